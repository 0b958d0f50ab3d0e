"""Heckman's selection model, by unit.

The outcome is y = x'beta + sigma e, and is seen if u + v > 0. The errors e and v are standard
normal, with correlation rho.

    u       z'gamma, the probit's predictor.
    mean    x'beta.
    a       atanh(rho).
    y       The outcome. It may be NaN where `r` is zero.
    r       One for a respondent, and zero otherwise.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy import special


@jax.custom_jvp
def mills_ratios(u: Array) -> tuple[Array, Array]:
    """M(u) and M(-u), where M is the normal density over its distribution function.

    They are the means of v among respondents, and of -v among nonrespondents.
    """
    # Beyond this the density would underflow, and the series is exact to within rounding.
    far = math.sqrt(-1.5 * math.log(jnp.finfo(u.dtype).tiny))
    size = jnp.where(u < 0, -u, u)
    near = jnp.minimum(size, far)
    density = jnp.exp(-(near**2) / 2) / math.sqrt(2 * math.pi)
    tail = lax.erfc(near / math.sqrt(2)) / 2
    t = 1 / jnp.maximum(size, far) ** 2
    series = size * (1 + t * (1 + t * (-2 + t * (10 + t * (-74 + t * 706)))))
    large = jnp.where(size < far, density / tail, series)
    small = jnp.where(size < far, density / (1 - tail), 0)
    return jnp.where(u < 0, large, small), jnp.where(u < 0, small, large)


@mills_ratios.defjvp
def _mills_slopes(
    primals: tuple[Array], tangents: tuple[Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    (u,), (change,) = primals, tangents
    seen, unseen = mills_ratios(u)
    return (seen, unseen), (-seen * (seen + u) * change, unseen * (unseen - u) * change)


@jax.custom_jvp
def _log_ndtr(u: Array) -> Array:
    """log Phi(u), with derivatives that need no logarithm."""
    return special.log_ndtr(u)


_log_ndtr.defjvps(lambda change, _, u: change * mills_ratios(u)[0])


def probit_term(u: Array, population: Array, r: Array) -> Array:
    """(population - r) M(-u) - r M(u). Times z, it is minus the probit's score."""
    seen, unseen = mills_ratios(u)
    return (population - r) * unseen - r * seen


def second_step_terms(u: Array, mean: Array, c: Array, y: Array) -> tuple[Array, Array]:
    """For a respondent, the residual y - mean - c M(u), and an estimate of sigma^2.

    c is rho sigma. The estimate adds back the variance that selection takes from the residual.
    """
    seen = mills_ratios(u)[0]
    residual = y - mean - c * seen
    return residual, residual**2 + c**2 * seen * (seen + u)


def heckman_log_likelihood(
    u: Array, mean: Array, log_sigma: Array, a: Array, y: Array, r: Array
) -> Array:
    """log(phi(e) / sigma) + log Phi(u cosh a + e sinh a), or for a nonrespondent log Phi(-u)."""
    e = (jnp.where(r != 0, y, mean) - mean) * jnp.exp(-log_sigma)
    log_density = -(e**2) / 2 - log_sigma - math.log(2 * math.pi) / 2
    return r * log_density + _log_ndtr(jnp.where(r != 0, u * jnp.cosh(a) + e * jnp.sinh(a), -u))


def heckman_moments(
    u: Array, mean: Array, sigma: Array, rho: Array, r: Array
) -> tuple[Array, Array]:
    """The mean and variance of y given the response r.

    A nonrespondent's mean is x'beta - rho sigma M(-u).
    """
    seen, unseen = mills_ratios(u)
    v = jnp.where(r != 0, seen, -unseen)
    return mean + rho * sigma * v, sigma**2 * (1 - rho**2 * v * (v + u))
