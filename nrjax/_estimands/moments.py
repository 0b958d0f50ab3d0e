"""The generalized method of moments, on any totals that should be zero."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
from jax import Array, lax

from nrjax import solvers
from nrjax._data.sample import Sample
from nrjax._pytree import pytree
from nrjax.solvers import Problem, Solution, Solver
from nrjax.solvers._linalg import invert, is_positive

WEIGHTINGS = ("identity", "two_step", "iterated")


@pytree
class MomentFit:
    """A fit by the method of moments.

    Attributes:
        solution: The last solve or, if an earlier one failed, that one.
        weight_matrix: The matrix of the last solve.
        singular: Whether that matrix should invert a covariance that has no inverse.
        j_statistic: Hansen's statistic. It is NaN if the covariance has no inverse.
    """

    solution: Solution
    weight_matrix: Array
    singular: Array
    j_statistic: Array


@dataclass(frozen=True)
class MomentConditions:
    """Totals as functions of a vector of parameters.

    Attributes:
        totals: The totals g, at least one for each parameter.
        covariance: Their covariance S.
        magnitude: The totals of their terms' absolute values.
        solver: Newton's method by default.
        skip: As in `solvers.solve`.
        standardized: As in `Problem`.
    """

    totals: Callable[[Array], Array]
    covariance: Callable[[Array], Array]
    magnitude: Callable[[Array], Array]
    solver: Solver | None
    skip: Array
    standardized: bool = False

    def fit(self, start: Array, matrix: Array, weighting: str) -> MomentFit:
        """Minimise g' W g with W = `matrix`, and then as `weighting` says with W = S^-1."""
        never = jnp.zeros((), bool)
        if len(matrix) == len(start):
            root = self._solve(Problem(self.totals, start, magnitude=self.magnitude))
            return MomentFit(root, matrix, never, jnp.zeros((), start.dtype))

        solution = self._minimize(start, matrix)
        estimate = solution.value_or(start)
        efficient, singular = self._precision(estimate)
        if weighting != "identity":
            solution = _after(solution, self._minimize(estimate, efficient))
            estimate = solution.value_or(start)
        if weighting == "iterated":
            solution = _after(solution, self._fixed_point(estimate))
            estimate = solution.value_or(start)
            efficient, now_singular = self._precision(estimate)
            singular |= now_singular
        j = jnp.where(singular, jnp.nan, self._j_statistic(estimate, efficient))
        if weighting == "identity":
            return MomentFit(solution, matrix, never, j)
        return MomentFit(solution, efficient, singular & ~self.skip, j)

    def _solve(self, problem: Problem) -> Solution:
        init = lax.stop_gradient(problem.init)
        problem = replace(problem, init=init, standardized=self.standardized)
        return solvers.solve(problem, self.solver, skip=self.skip)

    def _minimize(self, start: Array, matrix: Array) -> Solution:
        def loss(params: Array) -> Array:
            totals = self.totals(params)
            return totals @ matrix @ totals / 2

        return self._solve(Problem.minimum(loss, start, magnitude=self._gradient_size(matrix)))

    def _fixed_point(self, start: Array) -> Solution:
        """Where iterating ends: the minimum under the matrix that is estimated there."""

        def equations(params: Array) -> Array:
            totals, pull_back = jax.vjp(self.totals, params)
            return pull_back(self._precision(params)[0] @ totals)[0]

        magnitude = self._gradient_size(self._precision(start)[0])
        return self._solve(Problem(equations, start, magnitude=magnitude))

    def _gradient_size(self, matrix: Array) -> Callable[[Array], Array]:
        return lambda p: self.magnitude(p) @ jnp.abs(matrix @ jax.jacfwd(self.totals)(p))

    def _precision(self, params: Array) -> tuple[Array, Array]:
        """S^-1, or a harmless matrix where there is none, and whether that is so."""
        covariance = self.covariance(params)
        eps, identity = (
            jnp.finfo(covariance.dtype).eps,
            jnp.eye(len(covariance), dtype=params.dtype),
        )
        variances = lax.stop_gradient(jnp.diag(covariance))
        varies = variances > (16 * eps * lax.stop_gradient(self.magnitude(params))) ** 2
        scale = lax.rsqrt(jnp.where(varies, variances, 1))
        rescaling = jnp.outer(scale, scale)
        correlation = covariance * rescaling
        singular = ~(jnp.all(varies) & is_positive(lax.stop_gradient(correlation)))
        return invert(jnp.where(singular, identity, correlation)) * rescaling, singular

    def _j_statistic(self, params: Array, precision: Array) -> Array:
        """g' S^-1 g, less what a change of parameters could remove: nothing, if W = S^-1."""
        totals, slopes = self.totals(params), jax.jacfwd(self.totals)(params)
        weighted = slopes.T @ precision
        left = totals - slopes @ invert(weighted @ slopes) @ (weighted @ totals)
        return left @ precision @ left


def squaring_factors(sample: Sample) -> Array:
    """What multiplies each row's weighted term before it enters a sum of squares.

    A PSU that a variance method counts twice adds twice its square, and not four times.
    """
    copies = sample.multiplicity
    return lax.rsqrt(jnp.where(copies > 0, copies, 1))


def _after(earlier: Solution, later: Solution) -> Solution:
    return jax.tree.map(lambda a, b: jnp.where(earlier.converged, b, a), earlier, later)
