"""Regressions of an outcome with several levels."""

import itertools
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array

from nrjax._chain.fit import Fit, Labels
from nrjax._chain.links import Estimand
from nrjax._data.factor import Factor
from nrjax._data.sample import Sample
from nrjax._errors import InputError, listing
from nrjax._estimands.coefficients import NOT_IDENTIFIED, Freedom, unidentified, with_freedom
from nrjax._estimands.domains import Domains, Scope
from nrjax._estimands.membership import Membership
from nrjax._models.basis import Basis
from nrjax._models.covariates import Covariates, covariates
from nrjax._models.logits import Multinomial, ProportionalOdds
from nrjax._models.separation import explain_separation
from nrjax._pytree import naming, pytree, static
from nrjax.solvers import Solution, Solver

LevelFamily: TypeAlias = Literal["multinomial", "ordinal"]


@pytree
class CategoricalGlm(Estimand):
    y: str = naming()
    x: tuple[str, ...] = static()
    family: LevelFamily = static()
    scope: Scope = naming()
    solver: Solver | None = static()
    df: Freedom = static()

    def __call__(self, sample: Sample) -> Fit:
        sample, domains = self.scope.open(sample, "glm")
        sample = domains.require_observed(sample, [self.y])
        sample, y = Membership.of(sample, self.y, "glm", domains.rows)
        sample, x = covariates(sample, self.x, "glm", domains.rows)
        sample = domains.not_linear_in(sample, x.sources)
        levels, ordinal = y.factor.levels, self.family == "ordinal"
        if len(levels) < 2:
            raise InputError(
                f"glm: {self.y!r} is always {levels[0]!r}. It needs two levels or more."
            )
        if ordinal and _order_is_doubtful(levels):
            sample = sample.warn_if(
                True,
                f"glm: the levels of {self.y!r} are taken in the alphabet's order: "
                f"{listing(levels)}. For another, make it an ordered categorical. If this one is "
                "right, use integer codes to silence the warning.",
            )
        inside = y.matrix(sample.dtype)

        def fit_within(rows: Array, known: Array) -> tuple[Solution, Array, Array, Array]:
            weights = jnp.where(rows, sample.weights, 0)
            basis = Basis.of(x, weights)
            model = (ProportionalOdds if ordinal else Multinomial)(basis, inside * weights[None])
            present = model.present
            skip = (present.sum() < 2) | (~present[0] & (not ordinal))
            return model.fit(known, self.solver, skip), ~basis.free, present, ~model.free

        shape = (x.width + len(levels) - 2,) if ordinal else (x.width, len(levels) - 1)
        unknown = jnp.full((domains.groups.size, *shape), jnp.nan, sample.dtype)
        solution, aliased, present, held = domains.each(fit_within, sample.starting_value(unknown))
        domains = self._require_levels(domains, present, levels[0])
        domains, undefined = unidentified(domains, x, aliased, sample.dtype)
        domains = self._require_solved(domains, solution, x, y.factor)

        if ordinal:
            cuts = [f"{a}|{b}" for a, b in itertools.pairwise(levels)]
            terms = Labels.of("term", [*x.names[1:], *cuts])
            undefined = undefined[:, np.r_[1 : x.width, [0] * len(cuts)]]
        else:
            terms = Labels.of("term", x.names).times(Labels.of(self.y, levels[1:]))
            undefined = jnp.broadcast_to(undefined[:, :, None], held.shape)
        stands = ~(domains.empty | domains.failed)[:, None]
        undefined, held = (stands & flags.reshape(len(stands), -1) for flags in (undefined, held))
        absent = (
            f"glm: the coefficient of {{levels}} does not exist, because a level of {self.y!r} has "
            "no row. Merge that level with another, or make it missing."
        )
        sample = domains.warn_of_numbers(sample, undefined, NOT_IDENTIFIED, terms.strings)
        sample = domains.warn_of_numbers(sample, held & ~undefined, absent, terms.strings)
        sample = sample.record("glm", solution=solution)
        fit = domains.fit(sample, solution.value, terms, undefined=(undefined | held).ravel())
        return with_freedom(fit, self.df, aliased, 1 if ordinal else present.sum(axis=1) - 1)

    def _require_levels(self, domains: Domains, present: Array, first: Any) -> Domains:
        domains = domains.fail_if(
            present.sum(axis=1) < 2,
            f"glm: {self.y!r} has only one level{domains.place}. Widen the domain.",
        )
        return domains.fail_if(
            ~present[:, 0] & (self.family == "multinomial"),
            f"glm: no row has {first!r}, the baseline of {self.y!r}{domains.place}. Put another "
            "level first in an ordered categorical, or make that one missing.",
        )

    def _require_solved(
        self, domains: Domains, solution: Solution, x: Covariates, y: Factor
    ) -> Domains:
        advice = f"Look for separation: a covariate may rule out some levels of {self.y!r}."
        if self.family == "ordinal":
            return domains.require_solved(solution, advice)
        first = jnp.argmax(~solution.converged & ~domains.empty)
        evidence = x, y, domains.rows & (domains.groups.codes == first)
        explain = _RuledOut("glm in some domain" if self.scope.by else "glm", self.y)
        return domains.require_solved(solution, advice, evidence, explain)


@dataclass(frozen=True)
class _RuledOut:
    """Finds a level that the covariates tell apart from all the others."""

    step: str
    y: str

    def __call__(self, evidence: tuple[Covariates, Factor, np.ndarray]) -> str | None:
        x, y, rows = evidence
        for code in np.flatnonzero(y.count(rows)):
            never, always = (
                f"{self.y!r} is {how} {y.levels[code]!r}" for how in ("never", "always")
            )
            explain = explain_separation(self.step, (never, always), "")
            if found := explain((x, y.codes == code, rows)):
                return found
        return None


def _order_is_doubtful(levels: Sequence[Any]) -> bool:
    """Whether words such as "high", "low" and "mid" may stand in no order but the alphabet's."""
    words = all(isinstance(level, str) for level in levels)
    if not words or len(levels) < 3 or list(levels) != sorted(levels):
        return False
    numbers = [float(found[0]) for x in levels if (found := re.search(r"\d+\.?\d*", x))]
    if len(numbers) == len(levels):
        return numbers != sorted(numbers)
    return max(map(len, levels)) > 1
