"""The variance that a simple random sample of the same size would have had."""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array

from nrjax._chain.chain import Chain, apply
from nrjax._chain.fit import Estimator, Fit
from nrjax._chain.links import Composite
from nrjax._data.limits import require_memory
from nrjax._data.scale import people_per_weight
from nrjax._errors import InputError
from nrjax._numerics import cancels


def simple_random_variance(estimator: Estimator, fit: Fit) -> Array:
    """The estimand's variance without replacement, from as many rows as its domain has.

    The final weights and completed columns stand for the population, as fixed values.
    """
    estimand = _without_steps(estimator)
    final = jax.lax.stop_gradient(fit.sample.unfolded or fit.sample)
    final = replace(final, log=replace(final.log, checks=()))
    weights = jnp.asarray(final.weights)
    require_memory((final.rows, fit.statistic.size), "The design effects", "Ask for fewer domains")
    slopes = jax.jacrev(lambda w: apply(estimand, final.with_weights(w)).statistic)(weights)
    inside = jnp.broadcast_to(final.active, slopes.shape)
    count = final.rows // final.data_rows
    if (domains := fit.inside if count == 1 else estimand(final).inside) is not None:
        inside &= jnp.repeat(domains.T, final.rows // len(domains), axis=1)
    weights = jnp.where(inside, weights[None, :], 0)
    fractions = 1 if final.copies is None else final.copies.fractions.reshape(1, -1)
    population, rows = weights.sum(axis=1), jnp.sum(inside * fractions, axis=1)
    center = (weights * slopes).sum(axis=1) / population
    spread = (weights * (slopes - center[:, None]) ** 2).sum(axis=1) / population
    # A population no larger than the sample, to the digits that files keep, leaves nothing to
    # compare with, so the comparison is then with replacement.
    fraction = rows / (population * people_per_weight(final))
    correction = jnp.where(fraction < 0.999, 1 - fraction, 1)
    # A constant outcome leaves one rounding error to be divided by another.
    constant = cancels(population * jnp.sqrt(spread) / 64, jnp.abs(fit.statistic))
    return jnp.where(constant, jnp.nan, population**2 * correction * spread / (rows - 1))


def _without_steps(estimator: Estimator, alone: bool = True) -> Estimator:
    """The estimand. Its steps made the final weights, unless it is one of several side by side."""
    if isinstance(estimator, Chain):
        if len(estimator.links) > 1 and not alone:
            raise InputError(
                "A design effect needs one set of final weights, but the estimators of derive "
                "have steps of their own. Put the steps before derive, or leave out deff=True."
            )
        return _without_steps(estimator.links[-1], alone)
    if not isinstance(estimator, Composite):
        return estimator
    alone &= len(estimator.estimators) == 1
    return estimator.of(tuple(_without_steps(part, alone) for part in estimator.estimators))
