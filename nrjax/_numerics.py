"""Guarded arithmetic, and numbers on the host."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


def divide(numerator: Array | float, denominator: Array) -> Array:
    """A quotient that is zero, with finite derivatives, where the denominator is."""
    return jnp.where(denominator == 0, 0, numerator / jnp.where(denominator == 0, 1, denominator))


def select(condition: Array | bool, if_true: Array, if_false: Array) -> Array:
    """`where`, which costs nothing if the condition is known while tracing."""
    if isinstance(condition, bool):
        return if_true if condition else if_false
    return jnp.where(condition, if_true, if_false)


def cancels(total: Array, magnitude: Array) -> Array:
    """Whether a sum is zero but for rounding, given the sum of its terms' absolute values."""
    return jnp.abs(total) <= 16 * jnp.finfo(total.dtype).eps * magnitude


@jax.custom_jvp
def reciprocal(x: Array) -> Array:
    """1 / x, with derivatives that need no further division."""
    return 1 / x


reciprocal.defjvps(lambda tangent, result, _: -tangent * result * result)


@jax.custom_jvp
def log_expit(logit: Array) -> Array:
    """log p, with derivatives that need no logarithm, which costs five exponentials."""
    return jax.nn.log_sigmoid(logit)


log_expit.defjvps(lambda tangent, _, logit: tangent * jax.nn.sigmoid(-logit))


def inverse_expit(logit: Array) -> Array:
    """1 / p. It is capped far beyond any usable weight, so that one outlier cannot overflow."""
    cap = math.log(jnp.finfo(jnp.result_type(logit, 1.0)).max) / 4
    return 1 + jnp.exp(jnp.where(-logit > cap, cap, -logit))


def rounded(values: Any) -> np.ndarray:
    """Fractions cut to 24 bits, because machines disagree on the last bits of what they compute."""
    values = np.asarray(values, np.float64)
    mantissa, exponent = np.frexp(values)
    with np.errstate(over="ignore"):
        short = np.ldexp(np.rint(mantissa * 2**24), exponent - 24)
    whole = values == np.rint(values)
    return np.where(np.isnan(values), np.nan, np.where(whole, values, short) + 0.0)


def is_key(value: Any) -> bool:
    """Whether `value` is an array of JAX's random keys."""
    return isinstance(value, Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)


def as_numpy(value: Any) -> np.ndarray:
    """Any array on the host, with a key as its words."""
    return np.asarray(jax.random.key_data(value) if is_key(value) else value)


def root(values: Array) -> Array:
    """A square root that is zero below zero, and has a finite derivative there."""
    return jnp.where(values > 0, jnp.sqrt(jnp.where(values > 0, values, 1)), 0)


def nearest_correlation(pairs: Array) -> Array:
    """Correlations estimated pair by pair may allow a negative variance. Shrink them till not."""
    identity = jnp.eye(len(pairs), dtype=pairs.dtype)
    pairs = jnp.where(identity == 1, 1, pairs)
    lift = jnp.maximum(-jnp.linalg.eigvalsh(jax.lax.stop_gradient(pairs))[0], 0)
    lift += 64 * jnp.finfo(pairs.dtype).eps
    return (pairs + lift * identity) / (1 + lift)
