"""The one loop that drives every solver, and the verdict on where it stopped."""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array, lax

from nrjax._pytree import PyTree, pytree
from nrjax.solvers._linalg import condition
from nrjax.solvers._problem import FlatProblem, Point
from nrjax.solvers._protocol import Solution, Solver, Trace
from nrjax.solvers._status import Status


@pytree
class _Progress:
    x: Array
    state: PyTree
    point: Point
    steps: Array
    arrived: Array
    degenerate: Array
    running: Array
    trace: Trace | None


def iterate(problem: FlatProblem, solver: Solver, wanted: Array) -> tuple[Solution, PyTree]:
    """Run `solver` and its fallbacks: the flat solution, and what its derivative needs."""
    first = _attempt(problem, solver, wanted)
    fallback = solver.fallback
    if fallback is None:
        return first
    needed = wanted & ~first[0].converged

    def retry(needed: Array) -> tuple[Solution, PyTree]:
        second, inverse = iterate(problem, replace(fallback, unroll=solver.unroll), needed)
        steps = first[0].steps + second.steps
        evaluations = first[0].evaluations + second.evaluations
        return replace(second, steps=steps, evaluations=evaluations, trace=first[0].trace), inverse

    if solver.unroll:
        return lax.cond(needed, retry, lambda _: first, needed)
    # Under vmap a `cond` runs both branches always. A loop of one trip runs only if it is needed.
    # Its body reads the loop's state, or the compiler would move it out of the loop.
    done = jnp.array(False)
    return lax.while_loop(lambda c: c[0], lambda c: (done, retry(c[0])), (needed, first))[1]


def _attempt(problem: FlatProblem, solver: Solver, wanted: Array) -> tuple[Solution, PyTree]:
    eps = float(jnp.finfo(problem.start.dtype).eps)
    tolerance = eps**0.64 if solver.tolerance is None else solver.tolerance
    nearly = max(eps**0.5, tolerance)

    def advance(progress: _Progress) -> _Progress:
        point = problem.evaluate(progress.x, solver.needs_jacobian)
        if solver.needs_jacobian:
            arrived, degenerate = _arrival(progress.point, point, tolerance, nearly)
            if solver.leaves_saddles:
                arrived = problem.confirmed(point, arrived)
        else:
            arrived = jnp.max(jnp.abs(point.residual)) <= tolerance
            degenerate = progress.degenerate
        x, state = solver.step(problem, point, progress.state)
        steps = progress.steps + 1
        running = ~arrived & jnp.all(jnp.isfinite(x)) & (steps < solver.max_steps)
        trace = _extended(progress.trace, progress.steps, problem, point)
        x = x.astype(point.x.dtype)
        return _Progress(x, state, point, steps, arrived, degenerate, running, trace)

    progress = _begin(problem, solver, wanted)
    if solver.unroll:
        progress = lax.fori_loop(
            0, solver.max_steps, lambda _, p: lax.cond(p.running, advance, lambda p: p, p), progress
        )
    else:
        progress = lax.while_loop(lambda p: p.running, advance, progress)

    point, arrived, degenerate = progress.point, progress.arrived, progress.degenerate
    evaluations = progress.steps + solver.extra_evaluations(progress.state)
    if not solver.needs_jacobian:
        point, arrived, degenerate = _certify(problem, point.x, nearly)
        evaluations += 2
    conditioning = condition(point.jacobian, point.inverse)
    if problem.source.standardized:
        # This catches a Jacobian that is all rounding error, which no relative measure can.
        conditioning = jnp.maximum(conditioning, jnp.max(jnp.abs(point.inverse)))
    arrived = problem.confirmed(point, arrived)
    degenerate |= _on_plateau(point, nearly)
    status = jnp.where(arrived, int(Status.CONVERGED), int(Status.NO_CONVERGENCE))
    status = jnp.where((conditioning < eps**-0.75) & ~degenerate, status, int(Status.SINGULAR))
    status = jnp.where(point.finite, status, int(Status.NON_FINITE))
    # A last Newton step doubles the correct digits. Unrolled derivatives must not gain from it.
    polish = lax.stop_gradient(point.newton_step)
    solution = Solution(
        point.x + polish,
        status.astype(jnp.int32),
        progress.steps,
        jnp.asarray(evaluations, jnp.int32),
        jnp.max(jnp.abs(point.residual)),
        conditioning,
        progress.trace,
    )
    return solution, problem.for_derivative(point)


def _arrival(before: Point, point: Point, tolerance: float, nearly: float) -> tuple[Array, Array]:
    """Whether the Newton step is small enough to stop, and whether this is a multiple root."""
    # Rounding error can stop an ill-conditioned problem just short of the tolerance.
    stalled = (point.error <= jnp.finfo(point.x.dtype).eps ** 0.5) & (
        point.error > before.error / 2
    )
    again = before.error <= 4 * nearly
    # Beside a pole the step is small although the residual is not, but only once.
    credible = again | _small_residual(point, nearly)
    return ((point.error <= tolerance) | stalled) & credible, again & _drifts(before, point)


def _certify(problem: FlatProblem, x: Array, nearly: float) -> tuple[Point, Array, Array]:
    """A small residual is not convergence: the Newton step must be small, and then shrink.

    Returns the point after that step, whether it is a solution, and whether it is a multiple root.
    """
    near = problem.evaluate(x)
    close = jnp.max(jnp.abs(near.newton_step) / (1 + jnp.abs(x))) <= nearly**0.6
    point = problem.evaluate(x + lax.stop_gradient(jnp.where(close, near.newton_step, 0)))
    return point, close & (point.error <= nearly), close & _drifts(near, point)


def _drifts(before: Point, after: Point) -> Array:
    """Whether the Jacobian changed much. Over a tiny step, that means it is about to be singular.

    No condition number shows this for one equation, such as x^2 = 0.
    """
    change = jnp.abs(jnp.sum(after.inverse * before._jacobian_beside(after).T) - after.x.size)
    # The trace also adds up the ordinary, slight changes in all other directions.
    return change > 0.25 + 10 * (after.x.size - 1) * before.error


def _on_plateau(point: Point, nearly: float) -> Array:
    """Whether a residual remains while a row or column of the Jacobian has all but vanished.

    A solver that runs far enough downhill makes any Newton step small beside the parameters.
    """
    slopes = jnp.abs(point.jacobian)
    flattest = jnp.minimum(jnp.min(jnp.max(slopes, axis=0)), jnp.min(jnp.max(slopes, axis=1)))
    vanished = flattest < jnp.finfo(slopes.dtype).eps ** 0.5
    return vanished & ~_small_residual(point, nearly)


def _small_residual(point: Point, nearly: float) -> Array:
    return jnp.max(jnp.abs(point.residual)) <= nearly**0.75


def _begin(problem: FlatProblem, solver: Solver, wanted: Array) -> _Progress:
    x = problem.start
    point, trace = problem.unevaluated(solver.needs_jacobian), None
    if solver.trace:
        blank = jnp.full(solver.max_steps, jnp.nan, x.dtype)
        trace = Trace(jnp.full((solver.max_steps, x.size), jnp.nan, x.dtype), blank, blank)
    steps, no = jnp.zeros((), jnp.int32), jnp.array(False)
    return _Progress(x, solver.init(problem, x), point, steps, no, no, wanted, trace)


def _extended(trace: Trace | None, step: Array, problem: FlatProblem, point: Point) -> Trace | None:
    if trace is None:
        return None
    row = Trace(problem.in_own_units(point.x), jnp.max(jnp.abs(point.residual)), point.loss)
    return jax.tree.map(lambda rows, value: rows.at[step].set(value), trace, row)
