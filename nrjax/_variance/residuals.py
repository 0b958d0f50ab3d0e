"""How far a missing value is likely to lie from its prediction, judged by the respondents."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array, lax

from nrjax._data.factor import Factor
from nrjax._data.record import Predictions, Response
from nrjax._numerics import divide, root

_FEWEST_FOR_A_SCALE = 3


@dataclass(frozen=True)
class Residuals:
    """The errors of one imputation model.

    Attributes:
        deviation: Each row's residual standard deviation.
        seen: The respondents whose prediction rests on no imputed value.
        standardized: Their residuals over `deviation`, and zero in the other rows.
        own_share: For the other respondents, the part of a residual that is this model's error
            and not an earlier imputation's. It is one elsewhere.
    """

    deviation: Array
    seen: Array
    standardized: Array
    own_share: Array

    @classmethod
    def of(cls, response: Response, predictions: Predictions, strata: Factor) -> "Residuals":
        fitted, borrowed, classes = predictions.fitted, predictions.borrowed, predictions.classes
        answered = response.responded & response.eligible & jnp.isfinite(fitted)
        fitted = jnp.where(response.eligible & jnp.isfinite(fitted), fitted, 0)
        values = jnp.where(answered, predictions.values, 0)
        residual = jnp.where(answered, values - fitted, 0)
        # A class's own fit takes up one of its residuals.
        counts = classes.expand(classes.count(answered)).astype(fitted.dtype)
        squares, seen = residual**2 * divide(counts, counts - 1), answered & (counts > 1)
        if borrowed is not None:
            seen &= ~borrowed | jnp.all(borrowed | ~seen)

        variance = predictions.variance
        if variance is None:
            binary = jnp.all(values * (1 - values) == 0)
            bernoulli = jnp.maximum(fitted * (1 - fitted), 1e-3)
            variance = jnp.where(
                binary, bernoulli, _trend(fitted, squares, seen, response.eligible)
            )
        variance = variance * _ratio(squares, variance, seen)
        for groups in (groups for groups in (classes, strata) if groups.size > 1):
            parts = [jnp.where(seen, part, 0) for part in (squares, variance, 1)]
            found, expected, count = groups.sum(jnp.stack(parts, axis=1)).T
            scale = jnp.where(count >= _FEWEST_FOR_A_SCALE, divide(found, expected), 1)
            variance *= groups.expand(scale)

        deviation, own_share = root(variance), jnp.ones((), variance.dtype)
        if borrowed is not None:
            others = answered & ~seen & borrowed
            own_share = jnp.where(
                others, root(jnp.minimum(_ratio(variance, squares, others), 1)), 1
            )
        return cls(deviation, seen, jnp.where(seen, divide(residual, deviation), 0), own_share)


def _ratio(above: Array, below: Array, rows: Array) -> Array:
    return divide(jnp.sum(jnp.where(rows, above, 0)), jnp.sum(jnp.where(rows, below, 0)))


def _trend(fitted: Array, squares: Array, seen: Array, eligible: Array) -> Array:
    """The variance but for a factor: a power of the fitted mean if that is positive throughout,
    and otherwise an exponential. The fit is a gamma regression of the squared residuals."""
    positive = jnp.all((fitted > 0) | ~eligible)
    index = jnp.where(positive, jnp.log(jnp.where(fitted > 0, fitted, 1)), fitted)
    ones = jnp.ones_like(index)
    center = _ratio(index, ones, seen)
    spread = root(_ratio((index - center) ** 2, ones, seen))
    varies = spread > jnp.finfo(index.dtype).eps ** 0.5 * (abs(center) + positive)
    index = jnp.where(varies, divide(index - center, spread), 0)
    # The trend is followed for one standard deviation beyond the respondents.
    own, squares = jnp.where(seen, index, 0), jnp.where(seen, squares, 0)
    index = jnp.clip(index, jnp.min(own) - 1, jnp.max(own) + 1)

    def newton(_: int, slope: Array) -> Array:
        tilted = squares * jnp.exp(-slope * own)
        mean, mean_square = (divide(jnp.sum(tilted * own**k), jnp.sum(tilted)) for k in (1, 2))
        step = jnp.clip(divide(mean, jnp.maximum(mean_square - mean**2, 0.1)), -1, 1)
        return jnp.clip(slope + step, -3, 3)

    return jnp.exp(lax.fori_loop(0, 6, newton, jnp.zeros((), index.dtype)) * index)
