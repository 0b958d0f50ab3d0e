"""The equations of doubly robust estimation, by unit.

    y           The outcome. It may be NaN where `r` is zero.
    r           One for a unit whose y is seen, and zero otherwise.
    m           The outcome model's prediction, a function of x'beta.
    logit       z'alpha, the logit of the probability p of being seen.
    population  One for a unit that stands for the population. That is every unit under
                nonresponse. Beside volunteers it is the reference survey's units, whose r is zero.

`r` and `population` may carry the unit's weight.
"""

import jax
import jax.numpy as jnp
from jax import Array

from nrjax._numerics import inverse_expit


def weighted_residual(logit: Array, m: Array, y: Array, r: Array) -> Array:
    """r (y - m) / p. The total of m, with that of this added, is doubly robust."""
    return r * (jnp.where(r != 0, y, m) - m) * inverse_expit(logit)


def propensity_likelihood_term(logit: Array, population: Array, r: Array) -> Array:
    """population p - r. Times z, it is minus the score of the logit's (pseudo-)likelihood."""
    return population * jax.nn.sigmoid(logit) - r


def propensity_calibrated_term(logit: Array, population: Array, r: Array) -> Array:
    """population - r / p. Times z, it makes the weights 1 / p meet the population's totals."""
    return population - r * inverse_expit(logit)


def propensity_calibrated_loss(logit: Array, population: Array, r: Array) -> Array:
    """The convex function whose derivative is `propensity_calibrated_term`."""
    return (population - r) * logit + r * inverse_expit(logit)


def kim_haziza_terms(
    logit: Array, m: Array, slope: Array, y: Array, r: Array, population: Array
) -> tuple[Array, Array]:
    """Kim and Haziza's (r / p - population) `slope`, and r (1 / p - 1)(y - m).

    `slope` is that of m in x'beta. The first multiplies x and the second z. They are the total's
    derivatives in beta and in alpha, so that neither's estimation affects it to first order.
    """
    balance = -propensity_calibrated_term(logit, population, r) * slope
    return balance, weighted_residual(logit, m, y, r) * jax.nn.sigmoid(-logit)
