"""Response that goes by whole sampling units, such as households or PSUs, and not by rows."""

import jax.numpy as jnp
from jax import Array

from nrjax._data.design_variance import stage_covariance, weighted_squares
from nrjax._data.factor import Factor
from nrjax._data.layout import Layout
from nrjax._data.record import Response
from nrjax._numerics import divide, root

# In standard errors. Below it response counts as independent, so that chance adds no noise.
_EVIDENT = 3.5


def clusters_of(layout: Layout) -> list[Factor]:
    """The units of each stage that holds several rows, outermost first."""
    return [stage.units for stage in layout.stages if stage.units is not None]


def sum_over_pairs(units: Factor, values: Array) -> Array:
    """The sum of products over all pairs of different rows in one unit."""
    return jnp.sum(units.sum(values) ** 2) - jnp.sum(values**2)


def clustering(layout: Layout, response: Response) -> list[Array]:
    """For each of `clusters_of`, how far two rows respond together: 0 if not at all, 1 if always.

    It is 1 - p1 p2 / p12 over the square root of (1 - p1)(1 - p2), for the pairs that a later
    stage parts.
    """
    stages, eligible = clusters_of(layout), response.eligible
    if not stages:
        return []
    probability = jnp.where(response.responded, jnp.clip(response.probability, 0, 1), 1)
    inverse = divide(response.responded.astype(probability.dtype), probability)
    errors = eligible * (inverse - divide(jnp.sum(inverse), jnp.sum(eligible, dtype=inverse.dtype)))
    terms = errors, errors**2, inverse * root(1 - probability)
    sums = [jnp.stack([sum_over_pairs(units, term) for term in terms]) for units in stages]
    found: list[Array] = []
    for units, own, deeper in zip(stages, sums, [*sums[1:], 0 * sums[0]], strict=True):
        observed, chance, if_always = own - deeper
        evident = (observed > _EVIDENT * root(2 * chance)) & jnp.any(response.absent)
        mixed = jnp.any((units.count(response.responded) > 0) & (units.count(response.absent) > 0))
        degree = jnp.where(mixed, jnp.clip(divide(observed, if_always), 0, 1), 1)
        found.append(jnp.maximum(jnp.where(evident, degree, 0), found[-1] if found else 0))
    return found


def covariance_of_pairs(layout: Layout, depth: int, values: Array) -> Array:
    """What the fpc removes from the products of different rows in one unit of a stage.

    Later stages sample those pairs, and the design's formula has counted what that adds.
    """
    stage = layout.stages[depth]
    drawn = stage.parents.expand(stage.reach * stage.fraction)
    covariance = weighted_squares(stage.unit_totals(values), drawn)
    for later in layout.stages[depth + 1 :]:
        covariance -= stage_covariance(later, values, layout.lonely_psu)
    if layout.inclusion is None:
        return covariance
    return covariance - weighted_squares(values, layout.inclusion)
