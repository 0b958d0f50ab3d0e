"""Weighted logit models of an outcome with several levels."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
from jax import Array, lax

from nrjax._models.basis import Basis
from nrjax._numerics import log_expit
from nrjax.solvers import Problem, Solution, Solver
from nrjax.solvers._solve import solve_or_start


@dataclass(frozen=True)
class LogitModel(ABC):
    """A model whose parameters are standardized by `basis`, which starts with an intercept.

    Attributes:
        amounts: Levels by rows: each row's weight, in the place of its level.
    """

    basis: Basis
    amounts: Array

    @property
    def present(self) -> Array:
        """The levels that some row has. The others have probability zero."""
        return jnp.any(self.amounts != 0, axis=1)

    @property
    def sizes(self) -> Array:
        """The levels' total weights, for starting values."""
        return lax.stop_gradient(jnp.abs(self.amounts)).sum(axis=1)

    @property
    @abstractmethod
    def free(self) -> Array:
        """The parameters that the rows determine. The others are held at zero."""

    @abstractmethod
    def log_probabilities(self, params: Array) -> Array:
        """Levels by rows. They are finite, and meaningless for a level that is not present."""

    @abstractmethod
    def start(self) -> Array:
        """The maximum when every slope is zero."""

    @abstractmethod
    def original(self, params: Array) -> Array:
        """The parameters in the units of the data."""

    @abstractmethod
    def standardized(self, original: Array) -> Array:
        """The reverse of `original`."""

    def fit(self, known: Array, solver: Solver | None, skip: Array) -> Solution:
        """The maximum, in the units of the data. `known` is a start, unless it is NaN."""
        size, free = self.sizes.sum(), self.free
        shares = self.amounts / jnp.where(size > 0, size, 1)

        def loss(params: Array) -> Array:
            held = jnp.sum(jnp.where(free, 0, params) ** 2) / 2
            return held - jnp.sum(shares * self.log_probabilities(params))

        start = jnp.where(jnp.isnan(known).any(), self.start(), self.standardized(known))
        start = lax.stop_gradient(jnp.where(free, start, 0))
        problem = Problem.minimum(loss, start, convex=True, standardized=True)
        solution, params = solve_or_start(problem, solver, skip=skip)
        value = jnp.where(solution.converged, self.original(params), jnp.nan)
        return replace(solution, value=value)


class Multinomial(LogitModel):
    """log(P(level j) / P(first level)) = x'b_j. Parameters are columns by the later levels."""

    @property
    def free(self) -> Array:
        return jnp.outer(self.basis.free, self.present[1:])

    def log_probabilities(self, params: Array) -> Array:
        later = jax.vmap(self.basis.index)(params.T)
        index = jnp.concatenate([jnp.zeros_like(later[:1]), later])
        counted = self.present.at[0].set(True)[:, None]
        largest = lax.stop_gradient(jnp.where(counted, index, 0).max(axis=0, keepdims=True))
        index = jnp.where(counted, index - largest, 0)
        return index - jnp.log(jnp.sum(counted * jnp.exp(index), axis=0, keepdims=True))

    def start(self) -> Array:
        logs = jnp.log(jnp.where(self.present, self.sizes, 1))
        return jnp.zeros(self.free.shape, logs.dtype).at[0].set(logs[1:] - logs[0])

    def original(self, params: Array) -> Array:
        return jax.vmap(self.basis.original, 1, 1)(params)

    def standardized(self, original: Array) -> Array:
        return jax.vmap(self.basis.standardized, 1, 1)(original)


class ProportionalOdds(LogitModel):
    """logit P(level j or below) = z_j - x'b. Parameters are the slopes b, and then the cuts z."""

    @property
    def has_cut(self) -> Array:
        """The levels that are present, other than the highest of them."""
        return self.present & (jnp.cumsum(self.present) < jnp.sum(self.present))

    @property
    def free(self) -> Array:
        return jnp.concatenate([self.basis.free[1:], self.has_cut[:-1]])

    def log_probabilities(self, params: Array) -> Array:
        slopes, cuts = self._split(params)
        index, upper = self.basis.index(jnp.pad(slopes, (1, 0)))[None], jnp.pad(cuts, (0, 1))
        latest = lax.cummax(jnp.where(self.present, jnp.arange(len(upper)), -1))
        below = jnp.pad(latest[:-1], (1, 0), constant_values=-1)
        lower, has_lower, has_upper = upper[below], self.present & (below >= 0), self.has_cut
        # expit(u) - expit(l) = expit(u) expit(-l) (1 - exp(l - u)), which loses no digits.
        between = jnp.log(-jnp.expm1(jnp.where(has_lower & has_upper, lower - upper, -1)))
        return (
            has_upper[:, None] * log_expit(upper[:, None] - index)
            + has_lower[:, None] * log_expit(index - lower[:, None])
            + ((has_lower & has_upper) * between)[:, None]
        )

    def start(self) -> Array:
        below, above = jnp.cumsum(self.sizes)[:-1], lax.cumsum(self.sizes, reverse=True)[1:]
        return jnp.pad(jnp.log(below / above), (self.basis.matrix.width - 1, 0))

    def original(self, params: Array) -> Array:
        slopes, cuts = self._split(params)
        coefficients = self.basis.original(jnp.pad(slopes, (1, 0)))
        return jnp.concatenate([coefficients[1:], cuts - coefficients[0]])

    def standardized(self, original: Array) -> Array:
        slopes, cuts = self._split(original)
        coefficients = self.basis.standardized(jnp.pad(slopes, (1, 0)))
        return jnp.concatenate([coefficients[1:], cuts - coefficients[0]])

    def _split(self, params: Array) -> list[Array]:
        return jnp.split(params, [self.basis.matrix.width - 1])
