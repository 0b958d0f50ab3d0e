"""Qin, Leung and Shao's empirical likelihood, by unit.

Their respondent has the mass 1 / (n D), where D = 1 + L (p - W) + lambda'(x - the means of x), W is
the mean of p, and L = (N / n - 1) / (1 - W). Here d = D n / N, so that its new weight is w / d:

    d       eta + k p.
    logit   z'b, the logit of the response probability p.
    eta     A linear function of x, with an intercept. Its slopes are lambda n / N.
    k       L n / N.
    r       One for a respondent, and zero otherwise.

With as many auxiliaries as slopes the root has eta = 0 and k = 1, so that d is p.
"""

import jax
import jax.numpy as jnp
from jax import Array


def divisor(logit: Array, eta: Array, k: Array, r: Array) -> Array:
    """A respondent's d, and one for the others. It is NaN unless it is positive."""
    d = jnp.where(r != 0, eta + k * jax.nn.sigmoid(logit), 1)
    return jnp.where(d > 0, d, jnp.nan)


def empirical_likelihood_terms(
    logit: Array, eta: Array, k: Array, r: Array
) -> tuple[Array, Array, Array]:
    """r (1 - p) eta / d, r / d, and r k (1 - p) / d - (1 - r).

    The first times z sums to zero, which is the score of b. The second times (1, x) sums to the
    population's totals. The third sums to zero, which defines L.
    """
    inverse, q = r / divisor(logit, eta, k, r), jax.nn.sigmoid(-logit)
    return inverse * q * eta, inverse, inverse * q * k - (1 - r)


def rate(k: Array, response_rate: Array) -> Array:
    """W, from k and n / N."""
    return 1 - (1 - response_rate) / k
