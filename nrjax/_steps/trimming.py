"""Weight trimming."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from nrjax._chain.fit import Step
from nrjax._chain.links import WeightedRows
from nrjax._data.design import Names, as_names
from nrjax._data.factor import Factor
from nrjax._data.sample import Sample
from nrjax._errors import InputError
from nrjax._numerics import divide
from nrjax._pytree import pytree, static
from nrjax._steps.imputation import by_class

_LARGEST_LOG_FACTOR = 32.0


@pytree
class Trimming(WeightedRows):
    """The limits apply to one unit's weight, so a row that a replicate doubles gets twice each.

    Otherwise a trimmed row would have no derivative, and would vanish from the variance.
    """

    lower: Any
    upper: Any
    relative: bool = static()
    redistribute: bool = static()
    by: tuple[str, ...] = static()

    def __call__(self, sample: Sample) -> Sample:
        sample = sample.require_complete(self.by, "trim")
        groups, copies, active = sample.groups(self.by), sample.multiplicity, sample.active
        own = divide(jnp.asarray(sample.weights), copies)
        total = groups.sum(jnp.asarray(sample.weights))
        unit = groups.expand(divide(total, groups.sum(copies))) if self.relative else 1
        lower, upper = (
            jnp.asarray(default if limit is None else limit * unit, sample.dtype)
            for limit, default in ((self.lower, -math.inf), (self.upper, math.inf))
        )
        factor = jnp.ones_like(total)
        if self.redistribute:
            factor = _bisect(groups, *lax.stop_gradient((copies, own, lower, upper, total)))
        scaled = _rescaled(own, groups.expand(factor))
        cut = active & ((scaled < lower) | (scaled > upper))
        limits = jnp.where(cut, jnp.where(scaled < lower, lower, upper), 0)
        if self.redistribute:
            # Once it is known which rows are cut, the factor has a closed, differentiable form.
            fixed = groups.sum(copies * jnp.where(cut, limits, jnp.where(own < 0, own, 0)))
            free = groups.sum(jnp.where(cut | (own < 0), 0, copies * own))
            factor = divide(total - fixed, free)
        weights = copies * jnp.where(cut, limits, _rescaled(own, groups.expand(factor)))
        if self.redistribute:
            slack = jnp.finfo(sample.dtype).eps ** 0.5 * jnp.abs(total)
            place = " in class {levels}" if self.by else ""
            sample = sample.fail_if(
                jnp.abs(groups.sum(weights) - total) > slack,
                f"trim: the mean weight{place} is outside the limits, so the weights cannot keep "
                "their sum. Widen the limits, or use redistribute=False.",
                groups.levels,
            )
        params = {"factor": by_class(factor, groups, bool(self.by))}
        return sample.with_weights(weights).record("trim", params, trimmed=cut)


def _rescaled(weights: Array, factor: Array) -> Array:
    """Negative weights stay as they are. If they grew too, absurd factors would keep the sum."""
    return jnp.where(weights < 0, weights, factor * weights)


def _bisect(
    groups: Factor, copies: Array, own: Array, lower: Array, upper: Array, total: Array
) -> Array:
    """The factor by which each group's weights, then cut, keep their sum."""

    def halve(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        log_factor, step = state
        cut = jnp.clip(_rescaled(own, groups.expand(jnp.exp(log_factor))), lower, upper)
        return log_factor + jnp.sign(total - groups.sum(copies * cut)) * step, step / 2

    state = jnp.zeros_like(total), jnp.asarray(_LARGEST_LOG_FACTOR / 2, total.dtype)
    return jnp.exp(lax.fori_loop(0, jnp.finfo(total.dtype).nmant, halve, state)[0])


def trim(
    *,
    lower: Any = None,
    upper: Any = None,
    relative: bool = False,
    redistribute: bool = True,
    by: Names = None,
) -> Step:
    """Cut weights at limits. Rows without weight stay without.

    `lower=0` removes negative weights.

    Args:
        lower, upper: The limits. Give either or both.
        relative: Whether they are multiples of the mean weight.
        redistribute: Whether to rescale the other positive weights, so that all keep their sum and
            none ends outside the limits.
        by: Classes, each with its own mean and sum.

    Example:
        >>> nr.trim(upper=3.5, relative=True)
    """
    if lower is None and upper is None:
        raise InputError("trim needs lower=, upper= or both.")
    lower, upper = (float(v) if isinstance(v, int | float) else v for v in (lower, upper))
    if isinstance(upper, float) and not upper > (lower if isinstance(lower, float) else 0):
        raise InputError(f"trim needs upper to be above zero and above lower, not {upper:g}.")
    upper = None if isinstance(upper, float) and math.isinf(upper) else upper
    return Trimming(lower, upper, bool(relative), bool(redistribute), as_names(by, "by"))
