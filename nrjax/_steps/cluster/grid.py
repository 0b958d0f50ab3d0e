"""Rows arranged for arithmetic within clusters."""

import functools
from dataclasses import dataclass
from typing import TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from nrjax._data.factor import Factor, run_length

# A real and an imaginary part. XLA's own complex numbers are not vectorised on a CPU.
Complex: TypeAlias = tuple[Array, Array]

_MOST_IN_TURN = 16  # rows to multiply one by one; more go through logarithms
_LANES = 8  # the doubles in a vector register, and in a cache line


@dataclass(frozen=True)
class Grid:
    """Clusters of any sizes, with the rows as they come. The cost follows the number of rows."""

    clusters: Factor

    @staticmethod
    def of(clusters: Factor) -> "Grid":
        return Rectangle(clusters) if run_length(clusters) else Grid(clusters)

    def arrange(self, rows: Array) -> Array:
        """Values whose last axis is the sample's rows, as the other methods take them."""
        return rows

    def restore(self, values: Array) -> Array:
        """The reverse of `arrange`, for one value in each row."""
        return values

    def restore_clusters(self, per_cluster: Array) -> Array:
        """One value for each of `clusters`, without any that the grid has added."""
        return per_cluster[: self.clusters.size]

    def sum(self, values: Array) -> Array:
        return jnp.asarray(self.clusters.sum(values))

    def max(self, values: Array) -> Array:
        return jnp.asarray(self.clusters.max(values))

    def expand(self, per_cluster: Array) -> Array:
        return jnp.asarray(self.clusters.expand(per_cluster))

    def product(self, values: Complex) -> Complex:
        """Each cluster's product of complex numbers, none of which is zero."""
        real, imaginary = values
        size = jnp.exp(self.sum(jnp.log(real**2 + imaginary**2)) / 2)
        phase = self.sum(jnp.arctan2(imaginary, real))
        return size * jnp.cos(phase), size * jnp.sin(phase)

    def dot(self, x: Array, coefficients: Array) -> Array:
        """X b, where the first axis of `x` is its columns."""
        return coefficients @ x

    def totals(self, x: Array, amounts: Array, factors: Array | None = None) -> Array:
        """X' a, after multiplying each cluster's amounts by its entry of `factors`."""
        return x @ (amounts if factors is None else amounts * self.expand(factors))


class Rectangle(Grid):
    """Clusters of one size as the columns of a matrix, so that every operation is vectorised.

    Where there are many, empty clusters are added to fill the last vector.
    """

    @functools.cached_property
    def _shape(self) -> tuple[int, int]:
        count = self.clusters.size
        return run_length(self.clusters), count + (-count % _LANES if count > 4 * _LANES else 0)

    def arrange(self, rows: Array) -> Array:
        (*others, length), (depth, width) = rows.shape, self._shape
        blank = jnp.zeros((*others, depth * width - length), rows.dtype)
        return jnp.concatenate([rows, blank], axis=-1).reshape(*others, width, depth).mT

    def restore(self, values: Array) -> Array:
        return values.T.ravel()[: len(self.clusters.codes)]

    def sum(self, values: Array) -> Array:
        return values.sum(axis=0)

    def max(self, values: Array) -> Array:
        return lax.reduce(values, np.array(-np.inf, values.dtype), _larger, (0,))

    def expand(self, per_cluster: Array) -> Array:
        return jnp.broadcast_to(per_cluster, self._shape)

    def product(self, values: Complex) -> Complex:
        if len(values[0]) > _MOST_IN_TURN:
            return super().product(values)
        # Written out, the product would be compiled again inside each of its derivatives.
        one = jnp.ones_like(values[0][0]), jnp.zeros_like(values[1][0])
        return lax.scan(lambda product, row: (times(product, row), None), one, values)[0]

    def dot(self, x: Array, coefficients: Array) -> Array:
        return jnp.sum(coefficients[:, None, None] * x, axis=0)

    def totals(self, x: Array, amounts: Array, factors: Array | None = None) -> Array:
        within = jnp.sum(x * amounts[None], axis=1)
        return jnp.sum(within if factors is None else within * factors[None], axis=1)


def _larger(a: Array, b: Array) -> Array:
    """Unlike `maximum`, this need not pass on a NaN, and so it is one instruction."""
    return lax.select(b > a, b, a)


def times(a: Complex, b: Complex) -> Complex:
    return a[0] * b[0] - a[1] * b[1], a[0] * b[1] + a[1] * b[0]
