"""Solve a problem that has bounds or penalties."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from nrjax._pytree import PyTree
from nrjax.solvers._implicit import with_implicit_derivative, without_derivatives
from nrjax.solvers._kinks import FREE, Kinks, free_block, is_held
from nrjax.solvers._loop import iterate
from nrjax.solvers._normal_map import NormalMap
from nrjax.solvers._problem import FlatProblem, Problem
from nrjax.solvers._protocol import Solution, Solver
from nrjax.solvers._proximal_newton import for_kinks
from nrjax.solvers._restrictions import Restrictions


def smooth_part(flat: FlatProblem, given: Restrictions) -> FlatProblem:
    """The problem with its ridge and nothing else, from a start within the bounds."""
    source = replace(flat.source, bounds=None, ridge=None, lasso=None)
    if "ridge" in given.given:
        source = _with_ridge(replace(flat, source=source), given.ridge)
    if "bounds" not in given.given:
        return replace(flat, source=source)
    # A change of units may round a bound to a point just beyond it.
    return FlatProblem(source, lambda x: flat.unravel(given.clip(x)), given.clip(flat.start))


def _with_ridge(flat: FlatProblem, ridge: Array) -> Problem:
    loss, jacobian = flat.source.loss, flat.source.jacobian

    def equations(params: PyTree) -> Array:
        return flat._equations(params) + ridge * ravel_pytree(params)[0]

    def penalized(params: PyTree) -> Array:
        assert loss is not None
        return loss(params) + jnp.sum(ridge * ravel_pytree(params)[0] ** 2) / 2

    def linearized(params: PyTree) -> tuple[Array, Array]:
        assert jacobian is not None
        residual, matrix = jacobian(params)
        return residual + ridge * ravel_pytree(params)[0], matrix + jnp.diag(ridge)

    return replace(
        flat.source,
        equations=equations,
        loss=None if loss is None else penalized,
        jacobian=None if jacobian is None else linearized,
    )


def kinked_root(
    smooth: FlatProblem, given: Restrictions, solver: Solver, wanted: Array
) -> tuple[Solution, Array, Array]:
    """The flat solution, the root or else the start, and which of those it is.

    In the root's derivative, a parameter that is held at zero or at a bound stays there.
    """

    def run() -> tuple[Solution, Array, Array]:
        problem = NormalMap.around(smooth.rescaled(), given)
        solution, (piece, inverse) = iterate(problem, for_kinks(solver), wanted)
        value = given.clip(problem.in_own_units(solution.value))
        return replace(solution, value=value), piece, free_block(piece, problem.unscaled(inverse))

    solution, piece, inverse = run() if solver.unroll else without_derivatives(run)
    solved = solution.converged & wanted
    kinks, piece = Kinks(given.lower, given.upper, given.lasso), jnp.where(solved, piece, FREE)

    def on_piece(x: Array) -> Array:
        free = smooth.residual(kinks.holding(x, piece)) + kinks.slope(piece)
        return jnp.where(is_held(piece), x, free)

    root = jnp.where(solved, solution.value, lax.stop_gradient(smooth.start))
    if not solver.unroll:
        root = with_implicit_derivative(on_piece, root, jnp.where(solved, inverse, 0))
    return solution, kinks.holding(root, piece), solved


def flagged(solution: Solution, flat: FlatProblem, given: Restrictions, root: Array) -> Solution:
    """`solution`, saying which parameters lie on a kink."""

    def flags(option: str, where: Array) -> PyTree:
        return flat.shaped(where & solution.converged) if option in given.given else None

    return replace(
        solution,
        at_bound=flags("bounds", (root == given.lower) | (root == given.upper)),
        at_zero=flags("lasso", (root == 0) & (given.lasso > 0)),
    )
