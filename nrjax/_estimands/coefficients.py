"""What all regressions report alike: coefficients that do not exist, and degrees of freedom."""

import itertools
from dataclasses import dataclass, replace
from typing import Literal, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from nrjax._chain.fit import Fit
from nrjax._chain.reading import Reading
from nrjax._errors import listing
from nrjax._estimands.domains import Domains
from nrjax._models.covariates import Covariates
from nrjax._models.estimability import lacks_a_level, undetermined

Freedom: TypeAlias = Literal["design", "residual"]

NOT_IDENTIFIED = (
    "glm: the coefficient of {levels} is not identified: its level or the baseline has no row, or "
    "its column is constant or follows from others. Drop the term, or merge levels. Centre a large "
    "number, such as a year, before taking its powers."
)


def unidentified(
    domains: Domains, x: Covariates, aliased: Array, dtype: jnp.dtype
) -> tuple[Domains, Array]:
    """The domains, failed if the model itself is at fault, and the coefficients that do not exist.

    A level may be absent, and a covariate constant, in one domain of a sound model.
    """
    aliased &= ~domains.empty[:, None]
    absent = domains.each(lambda rows, _: lacks_a_level(x, rows))
    unsound = jnp.all(domains.empty | (aliased.any(axis=1) & ~absent))
    undefined = aliased
    if domains.scope.by or x.categories or any(block.factor is not None for block in x.blocks):
        undefined = lax.cond(
            aliased.any(),
            lambda: domains.each(lambda rows, own: undetermined(x, rows, own, dtype), aliased),
            lambda: aliased,
        )
    failed = unsound | undefined.all(axis=1)
    message = f"glm{domains.place}: no coefficient is identified. Drop a term, or merge domains."
    return domains.fail_if(failed, message, evidence=aliased, explain=_Aliased(x.names)), undefined


@dataclass(frozen=True)
class _Aliased:
    names: tuple[str, ...]

    def __call__(self, aliased: np.ndarray) -> str:
        terms = listing(itertools.compress(self.names, aliased.any(axis=0)))
        return NOT_IDENTIFIED.replace("{levels}", terms)


def with_freedom(fit: Fit, df: Freedom, aliased: Array, equations: Array | int = 1) -> Fit:
    """`fit`, whose slopes each take a degree of freedom if `df` says so. `aliased` is by domain."""
    if df == "design":
        return fit
    slopes = equations * jnp.sum(~aliased[:, 1:], axis=1)
    spent = jnp.repeat(slopes.astype(fit.value.dtype), fit.value.size // len(slopes))
    return replace(fit, reading=Reading(spent_df=spent))
