"""Guarded arithmetic."""

import jax
import jax.numpy as jnp
from jax import Array


def divide(numerator: Array, denominator: Array) -> Array:
    """A quotient that is zero, with finite derivatives, where the denominator is."""
    return jnp.where(denominator == 0, 0, numerator / jnp.where(denominator == 0, 1, denominator))


@jax.custom_jvp
def reciprocal(x: Array) -> Array:
    """1 / x, with derivatives that need no further division."""
    return 1 / x


reciprocal.defjvps(lambda tangent, result, _: -tangent * result * result)
