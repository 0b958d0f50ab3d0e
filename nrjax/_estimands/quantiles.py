"""Quantiles."""

from collections.abc import Sequence
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from nrjax._chain.fit import Distribution, Estimator, Fit, Labels
from nrjax._chain.links import Estimand
from nrjax._chain.reading import Reading
from nrjax._data.copies import row_totals
from nrjax._data.design import Names, as_name
from nrjax._data.imputed_values import imputed_rows, warn_if_curved
from nrjax._data.reuse import settled
from nrjax._data.sample import Sample
from nrjax._errors import InputError
from nrjax._estimands.domains import Scope, Where
from nrjax._pytree import naming, pytree, static


@pytree
class Quantile(Estimand):
    y: str = naming()
    probabilities: tuple[float, ...] = static()
    scalar: bool = static()
    scope: Scope = naming()

    def __call__(self, sample: Sample) -> Fit:
        sample, domains = self.scope.open(sample, "quantile")
        sample = domains.require_observed(sample, [self.y])
        sample = warn_if_curved(sample, [self.y], "quantile", domains.rows, about_result=False)
        y = lax.stop_gradient(sample.numbers(self.y, fill=0))
        weights = domains.each(lambda rows, _: jnp.where(rows, sample.weights, 0))
        total = jnp.sum(weights, axis=1, keepdims=True)
        shares = weights / jnp.where(total == 0, 1, total)

        order = jnp.argsort(y)
        support = y[order]
        cumulative = jnp.cumsum(lax.stop_gradient(shares)[:, order], axis=1)
        cumulative /= jnp.where(total == 0, 1, cumulative[:, -1:])
        # Tied values reach their level together, which matters once a weight is negative.
        last_of_tie = jnp.append(jnp.diff(support) != 0, True)
        cumulative = jnp.where(last_of_tie[None], cumulative, 0)
        wanted = jnp.tile(jnp.array(self.probabilities, y.dtype), (len(shares), 1))
        distribution = Distribution(support, cumulative, wanted, wanted)
        value = distribution.quantiles(wanted)

        # A replicate measures the distribution function at the full sample's quantile.
        at = settled(sample, "quantile", lambda: value)
        level = jnp.sum(jnp.where(y[None, None] <= at[..., None], shares[:, None], 0), axis=2)
        fixed = settled(sample, "level", lambda: lax.stop_gradient(level))
        of_rows = row_totals(shares, sample.data_rows)
        slope = settled(sample, "slope", lambda: _slope(distribution, fixed, of_rows))
        tangent = at - slope * (level - fixed)
        distribution = replace(distribution, level=level, tangent=tangent)

        terms = Labels.of("term", [f"{self.y} {100 * p:g}%" for p in self.probabilities])
        sample = sample.record("quantile", quantile=at, level=fixed, slope=slope)
        # An estimand that a user builds on this value would otherwise have no Taylor variance.
        value += tangent - lax.stop_gradient(tangent)
        value = value[:, 0] if self.scalar else value
        fit = domains.fit(sample, value, terms, distribution=distribution)
        warned = imputed_rows(sample.log, [self.y], by_means=True) is not None
        predicted = sample.is_estimated(self.y) and not warned
        return replace(fit, through_imputed=predicted, reading=Reading("summary"))


def _slope(distribution: Distribution, level: Array, shares: Array) -> Array:
    """The reciprocal of the density, over about the width of a confidence interval."""
    squares = jnp.sum(lax.stop_gradient(shares) ** 2, axis=1, keepdims=True)
    half_width = 2 * jnp.sqrt(jnp.maximum(level * (1 - level), squares) * squares)
    low, high = jnp.maximum(level - half_width, 0), jnp.minimum(level + half_width, 1)
    rise = distribution.quantiles(high) - distribution.quantiles(low)
    return rise / jnp.where(high > low, high - low, 1)


def quantile(
    y: str,
    probabilities: float | Sequence[float],
    *,
    by: Names = None,
    where: Where = None,
) -> Estimator:
    """The smallest y at which the weighted distribution function reaches each probability.

    The interval is Woodruff's: that of the distribution function at the quantile, mapped back
    through the function. The standard error is the 95% interval's width over 2t.

    It assumes a continuous y, and warns if the interval reaches past the data. Inside `derive`, a
    quantile is linearised with the density over about the width of that interval.

    Args:
        y: A numeric column.
        probabilities: One number between 0 and 1, or several.
        by, where: As in `mean`.

    References:
        Woodruff, "Confidence intervals for medians and other position measures".
    """
    try:
        levels = np.asarray(probabilities, float)
    except (TypeError, ValueError):
        levels = np.array(np.nan)
    if levels.ndim > 1 or levels.size == 0 or not np.all((levels > 0) & (levels < 1)):
        raise InputError(
            f"probabilities must lie strictly between 0 and 1, such as 0.5, not {probabilities!r}."
        )
    scalar, scope = levels.ndim == 0, Scope.of(by, where)
    return Quantile(as_name(y, "y"), tuple(levels.ravel().tolist()), scalar, scope)
