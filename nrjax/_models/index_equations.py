"""Equations in which each row enters through one linear predictor.

Regression, response models and calibration all solve sum(x f(z'b)) = target. Autodiff gives each
row's f', so the Jacobian costs one weighted cross product however many coefficients there are.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax

from nrjax._models.basis import Basis
from nrjax._models.covariates import Covariates
from nrjax.solvers import Problem, Solution, Solver
from nrjax.solvers._linalg import invert
from nrjax.solvers._solve import solve_or_start

RowFunction: TypeAlias = Callable[[Array], Array]


def excess(terms: Array, x: Covariates, target: Array | float) -> Array:
    """sum(x f) - target, from each row's f."""
    return x.total(terms) - target


def objective(potentials: Array, b: Array, target: Array | float) -> Array:
    """sum(F) - b'target, from each row's F. Where F' = f and z is x, its gradient is `excess`."""
    return jnp.sum(potentials) - jnp.sum(target * b)


def row_derivative(function: RowFunction) -> RowFunction:
    """The derivative of a function that acts on each row by itself."""
    return lambda index: jax.jvp(function, (index,), (jnp.ones_like(index),))[1]


@dataclass(frozen=True)
class IndexEquations:
    """sum(x * terms(z'b)) = target.

    Attributes:
        x: The columns that multiply the terms.
        terms: Each row's weighted term, from its linear predictor.
        size: The order of magnitude of the terms' sum.
        potential: Each row's weighted loss, if `terms` is its derivative and z is x.
        convex: Whether that loss is strictly convex.
        target: Totals of the columns of x as they were given. None is zero.
        z: The columns of the linear predictor, by default x. As many must be free as in x.
        penalty: Adds penalty * b to the sums, where z is x. A free intercept has none.
    """

    x: Basis
    terms: RowFunction
    size: Array
    potential: RowFunction | None = None
    convex: bool = True
    target: Array | None = None
    z: Basis | None = None
    penalty: Array | None = None

    @property
    def predictors(self) -> Basis:
        return self.x if self.z is None else self.z

    def problem(self, start: Array) -> Problem:
        """The problem in standardized coefficients, from `start` in the original ones."""
        x, z, size = self.x, self.predictors, lax.stop_gradient(self.size)
        target = 0.0 if self.target is None else self.target - x.center * self.target[0]
        held = (~z.free).astype(size.dtype)
        if self.penalty is not None:
            held += self.penalty * z.multiplier**2 / size

        def aligned(per_equation: Array) -> Array:
            """Put the k-th free equation in the place of the k-th free coefficient."""
            if self.z is None:
                return per_equation
            chosen = jnp.argsort(~x.free, stable=True)[jnp.cumsum(z.free) - 1]
            return (per_equation[chosen].T * z.free.reshape(*[1] * (per_equation.ndim - 1), -1)).T

        def residual(terms: Array, b: Array) -> Array:
            return aligned(excess(terms, x.matrix, target) * x.multiplier / size) + held * b

        def jacobian(b: Array) -> tuple[Array, Array]:
            index = z.index(b)
            terms, slopes = jax.jvp(self.terms, (index,), (jnp.ones_like(index),))
            gram = x.matrix.gram(slopes, z.matrix) * jnp.outer(x.multiplier / size, z.multiplier)
            return residual(terms, b), aligned(gram) + jnp.diag(held)

        def loss(b: Array) -> Array:
            assert self.potential is not None
            value = objective(self.potential(z.index(b)), b * z.multiplier, target)
            return value / size + jnp.sum(held * b**2) / 2

        return Problem(
            lambda b: residual(self.terms(z.index(b)), b),
            z.standardized(lax.stop_gradient(start)),
            None if self.potential is None or self.z is not None else loss,
            convex=self.convex,
            standardized=True,
            jacobian=jacobian,
        )

    def effective_parameters(self, index: Array) -> Array:
        """The trace of the hat matrix at this linear predictor, for penalised equations."""
        assert self.penalty is not None
        x, slopes = self.x, row_derivative(self.terms)(index)
        gram = x.matrix.gram(slopes) * jnp.outer(x.multiplier, x.multiplier) / self.size
        diagonal = jnp.where(x.free, self.penalty * x.multiplier**2 / self.size, 1)
        return lax.stop_gradient(jnp.sum(invert(gram + jnp.diag(diagonal)) * gram))

    def solve(
        self, start: Array, solver: Solver | None, skip: Array | bool = False
    ) -> tuple[Solution, Array]:
        """The solution in the original coefficients, and the linear predictor, always finite."""
        solution, standardized = solve_or_start(self.problem(start), solver, skip=skip)
        original = jnp.where(solution.converged, self.predictors.original(standardized), jnp.nan)
        return replace(solution, value=original), self.predictors.index(standardized)
