"""Whether weights count people, or are in some other scale."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array, lax

from nrjax._data.sample import Sample
from nrjax._numerics import divide


@dataclass(frozen=True)
class WeightScale:
    """How a sample's current weights stand to its population.

    Attributes:
        total: Their sum.
        relative: Whether they follow design weights that cannot be inverse probabilities.
        shrinkage: What steps have multiplied the weights by, if that is too small to be meant.
            Otherwise it is one.
        grown: Whether steps have raised their sum well above that of the design weights.
    """

    total: Array
    relative: Array
    shrinkage: Array
    grown: Array

    @classmethod
    def of(cls, sample: Sample) -> "WeightScale":
        sample = sample.by_row()
        weights = lax.stop_gradient(jnp.asarray(sample.weights))
        design = lax.stop_gradient(jnp.asarray(sample.layout.weights))
        total, kept = jnp.sum(weights), jnp.sum(jnp.where(weights != 0, design, 0))
        rows, design_total = jnp.sum(design != 0, dtype=total.dtype), jnp.sum(design)
        # A file's own calibration may leave a few weights below one, but not many.
        below_one = jnp.sum((design != 0) & (design < 0.99), dtype=total.dtype)
        unreal = (below_one > 0.05 * rows) & (design_total < 2 * rows)
        if sample.layout.inclusion is not None:
            unreal |= (design_total < 1.05 * rows) & (_declared_size(sample) > 2 * rows)
        grown = total > 2 * design_total
        too_few = total < 0.9 * jnp.sum(weights != 0, dtype=total.dtype)
        shrunk = ~unreal & (too_few | (total < 0.2 * kept))
        return cls(total, unreal & ~grown, jnp.where(shrunk, divide(total, kept), 1), grown)


def _declared_size(sample: Sample) -> Array:
    """The population that the design's own probabilities imply."""
    inclusion = jnp.asarray(sample.layout.inclusion)
    return jnp.sum(divide(jnp.ones_like(inclusion), inclusion))


def warn_of_scale(sample: Sample, estimand: str) -> Sample:
    """Warn if the weights are in a scale that makes a total meaningless."""
    # Control totals in the weights' own scale show that it is meant.
    return warn_if_shrunk(sample, estimand).warn_if(
        WeightScale.of(sample).relative & (not _calibrated(sample)),
        f"{estimand}: the weights {sample.layout.weights_name!r} are too small to count the "
        "population, so this is not its total. If they are probabilities, give 1 / probability. "
        "If they are rescaled, multiply them back or add nr.calibrate(size=...).",
    )


def warn_if_shrunk(sample: Sample, subject: str) -> Sample:
    """Warn if steps have put the weights in a smaller scale. Shares have their own warning."""
    scale = WeightScale.of(sample)
    return sample.warn_if(
        (scale.shrinkage != 1) & ~(_calibrated(sample) & (abs(scale.total - 1) < 0.02)),
        f"{subject}: the steps have shrunk the weights far below the design's, so they no longer "
        "give the population's totals. If control totals are percentages or thousands, give "
        "counts.",
    )


def _calibrated(sample: Sample) -> bool:
    return any(record.name == "calibrate" for record in sample.log.records)


def people_per_weight(sample: Sample) -> Array:
    """How many of the population one unit of current weight is. It is infinite if unknown."""
    sample = sample.by_row()
    scale, layout = WeightScale.of(sample), sample.layout
    if layout.inclusion is None:
        # Weights that are all one stand in for weights that were not given.
        ones = jnp.all((layout.weights == 0) | (abs(layout.weights - 1) < 0.01)) & ~scale.grown
        return jnp.where(scale.relative | ones, jnp.inf, 1 / scale.shrinkage)
    rescaled = _declared_size(sample) / jnp.sum(layout.weights)
    return jnp.where(scale.relative, rescaled, 1 / scale.shrinkage)
