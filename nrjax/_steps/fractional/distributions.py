"""The fitted distribution of an outcome in each row: its density, and its quantiles.

Values are on the model's own scale, as numbers, with shape (rows, values of each).
"""

from typing import Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy import special

from nrjax._pytree import pytree

# The Cornish-Fisher guess at a Poisson quantile is within a few counts.
_MOST_MOVES = 32


class Conditional(Protocol):
    def log_density(self, values: Array) -> Array:
        """Up to a term that depends on the value alone."""

    def quantiles(self, levels: Array) -> Array:
        """The smallest values at which the distribution function reaches `levels`."""


@pytree
class Normal:
    mean: Array
    sd: Array

    def log_density(self, values: Array) -> Array:
        return -(((values - self.mean[:, None]) / self.sd) ** 2) / 2 - jnp.log(self.sd)

    def quantiles(self, levels: Array) -> Array:
        return self.mean[:, None] + self.sd * special.ndtri(levels)


@pytree
class Poisson:
    log_mean: Array

    def log_density(self, values: Array) -> Array:
        return values * self.log_mean[:, None] - jnp.exp(self.log_mean)[:, None]

    def quantiles(self, levels: Array) -> Array:
        mean, z = jnp.exp(self.log_mean)[:, None], special.ndtri(levels)
        guess = jnp.round(mean + jnp.sqrt(mean) * z + jnp.minimum(mean, 1) * (z**2 - 1) / 6)
        guess = jnp.maximum(guess, 0)

        def mass(k: Array) -> Array:
            return jnp.exp(self.log_density(k) - special.gammaln(k + 1))

        def move(state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
            k, reached, _, moves = state
            up = reached < levels
            step = mass(jnp.where(up, k + 1, k))
            down = ~up & (k > 0) & (reached - step >= levels)
            sign = up.astype(k.dtype) - down
            return k + sign, reached + sign * step, jnp.any(up | down), moves + 1

        start = guess, special.gammaincc(guess + 1, mean), jnp.array(True), jnp.array(0)
        return lax.while_loop(lambda state: state[2] & (state[3] < _MOST_MOVES), move, start)[0]


@pytree
class Categorical:
    """Its values are the positions of the levels. `logits` is rows by levels."""

    logits: Array

    def log_density(self, values: Array) -> Array:
        logs = jax.nn.log_softmax(self.logits, axis=1)
        return jnp.take_along_axis(logs, values.astype(jnp.int32), axis=1)

    def quantiles(self, levels: Array) -> Array:
        reached = jnp.cumsum(jax.nn.softmax(self.logits, axis=1), axis=1)[:, :-1]
        return jnp.sum(reached[:, None] < levels[..., None], axis=2, dtype=levels.dtype)
