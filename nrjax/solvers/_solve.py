"""Solve a problem, with derivatives from the implicit function theorem."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from nrjax._pytree import PyTree
from nrjax.solvers._implicit import with_implicit_derivative, without_derivatives
from nrjax.solvers._loop import iterate
from nrjax.solvers._newton import newton
from nrjax.solvers._problem import FlatProblem, Problem
from nrjax.solvers._protocol import Solution, Solver, require_solver
from nrjax.solvers._restricted import flagged, kinked_root, smooth_part
from nrjax.solvers._status import Status


def solve(problem: Problem, solver: Solver | None = None, *, skip: ArrayLike = False) -> Solution:
    """Solve `problem`. This never raises for a numerical reason: read `Solution.status`.

    The value can be differentiated with respect to anything that the equations close over, in
    forward or reverse mode and to any order.

    Args:
        problem: The equations and their starting values.
        solver: Newton's method by default.
        skip: Where true, return the starting values as converged. It may be traced.
    """
    return solve_or_start(problem, solver, skip=skip)[0]


def solve_or_start(
    problem: Problem, solver: Solver | None = None, *, skip: ArrayLike = False
) -> tuple[Solution, PyTree]:
    """`solve`, and parameters to go on with: the root or, after a failure, the start.

    The implicit derivative evaluates the equations at these very parameters, so the compiler can
    share that work with whatever the caller computes from them.
    """
    chosen = newton() if solver is None else solver
    require_solver("solver", chosen)
    flat, given = FlatProblem.of(problem), problem._restrictions()
    skip = jnp.asarray(skip)
    if given is None:
        solution, root, solved = _smooth_root(flat, chosen, skip)
        return _finished(solution, flat, root, solved, skip), flat.unravel(root)

    given, valid = given.usable(flat.start.dtype)
    smooth = smooth_part(flat, given)
    if flat.has_loss and given.given == ("ridge",):
        solution, root, solved = _smooth_root(smooth, chosen, skip | ~valid)
    else:
        solution, root, solved = kinked_root(smooth, given, chosen, valid & ~skip)
    status = jnp.where(valid, solution.status, int(Status.INVALID_INPUT))
    solution = _finished(replace(solution, status=status), flat, root, solved, skip)
    return flagged(solution, flat, given, root), flat.unravel(root)


def _smooth_root(flat: FlatProblem, solver: Solver, skip: Array) -> tuple[Solution, Array, Array]:
    """The flat solution, the root or else the start, and which of those it is."""

    def run() -> tuple[Solution, Array]:
        scaled = flat.rescaled()
        solution, inverse = iterate(scaled, solver, ~skip)
        value = solution.value * scaled.parameter_scale
        return replace(solution, value=value), scaled.unscaled(inverse)

    solution, inverse = run() if solver.unroll else without_derivatives(run)
    solved = solution.converged & ~skip
    root = jnp.where(solved, solution.value, lax.stop_gradient(flat.start))
    if not solver.unroll:
        root = with_implicit_derivative(flat.residual, root, jnp.where(solved, inverse, 0))
    return solution, root, solved


def _finished(
    solution: Solution, flat: FlatProblem, root: Array, solved: Array, skip: Array
) -> Solution:
    return replace(
        solution,
        value=flat.unravel(jnp.where(solved | skip, root, jnp.nan)),
        status=jnp.where(skip, int(Status.CONVERGED), solution.status),
    )


def find_root(
    equations: Callable[[PyTree], PyTree],
    init: PyTree,
    solver: Solver | None = None,
    **options: Any,
) -> Solution:
    """Find parameters at which `equations` is zero. `options` are attributes of `Problem`."""
    return solve(Problem(equations, init, **options), solver)


def find_maximum(
    objective: Callable[[PyTree], Array],
    init: PyTree,
    solver: Solver | None = None,
    **options: Any,
) -> Solution:
    """Find a local maximum of `objective`. `options` are attributes of `Problem`."""
    return solve(Problem.minimum(lambda params: -objective(params), init, **options), solver)
