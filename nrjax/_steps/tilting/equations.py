"""Riddles, Kim and Im's equations. Respondents are j, and i is any one unit.

    y       The outcome.
    mean    x'beta, the mean of the normal density f(y | x) among respondents.
    sigma   Its standard deviation.
    w       The respondents' weights, and zero for the other units.
    a, g    The response probability is p = expit(a + g y), where a is z'alpha.

Each function of one unit takes a pass over all the others.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax


def log_mixture(y_j: Array, mean: Array, sigma: Array, w: Array) -> Array:
    """log sum_k w_k f(y_j | x_k), less a constant: the respondents' density of y, at `y_j`."""
    masses, largest = _scaled(-(((y_j - mean) / sigma) ** 2) / 2, w)
    return largest + jnp.log(jnp.sum(masses))


def respondent_score(a: Array, g: Array, y: Array) -> tuple[Array, Array]:
    """1 - p, and that times y. The first multiplies z."""
    q = jax.nn.sigmoid(-a - g * y)
    return q, q * y


def nonrespondent_score(
    a_i: Array, mean_i: Array, g: Array, sigma: Array, y: Array, mixture: Array, w: Array
) -> tuple[Array, Array]:
    """Minus the means of p and of p y over unit i's fractions u_ij.

    These are in proportion to w_j exp(-g y_j) f(y_j | x_i), over the exponential of `mixture`,
    which holds each respondent's `log_mixture`.
    """
    u = _scaled(-g * y - ((y - mean_i) / sigma) ** 2 / 2 - mixture, w)[0]
    expected, total = u * jax.nn.sigmoid(a_i + g * y), jnp.sum(u)
    return -jnp.sum(expected) / total, -jnp.sum(expected * y) / total


def _scaled(logs: Array, w: Array) -> tuple[Array, Array]:
    """w exp(logs - c), and the c that keeps it from vanishing or overflowing."""
    logs = jnp.where(w != 0, logs, -jnp.inf)
    largest = jnp.max(lax.stop_gradient(logs))
    return w * jnp.exp(logs - largest), largest
