"""What Newton's method becomes under bounds or a lasso."""

from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from nrjax._pytree import pytree
from nrjax.solvers._linalg import times
from nrjax.solvers._newton import Newton
from nrjax.solvers._normal_map import NormalMap
from nrjax.solvers._problem import Point
from nrjax.solvers._protocol import BuiltIn, Solver


@pytree
class _Segment:
    """The last accepted point, its model's solution, and how far along the current trial lies."""

    base: Point
    target: Array
    error: Array
    length: Array


@dataclass(frozen=True, kw_only=True)
class ProximalNewton(BuiltIn):
    """Solves the linearized equations with their kinks, and backtracks in the parameters."""

    needs_jacobian = True

    def init(self, problem: Any, x: Array) -> _Segment:
        zero = jnp.zeros((), x.dtype)
        return _Segment(problem.unevaluated(True).smooth, x, zero, zero)

    def step(self, problem: Any, point: Any, state: _Segment) -> tuple[Array, _Segment]:
        eps, here, kinks = jnp.finfo(point.x.dtype).eps, point.smooth, problem.kinks
        if problem.smooth.has_loss:
            matrix, exact = problem.convex_model(here)
        else:
            # Until a lasso has removed some parameters, the others may be collinear.
            shift = eps**0.5 * jnp.minimum(jnp.max(jnp.abs(lax.stop_gradient(point.residual))), 1)
            matrix = here.jacobian + jnp.diag(shift * jnp.abs(jnp.diag(here.jacobian)))
            here, exact = replace(here, jacobian=matrix), jnp.array(True)
        target = kinks.linear_root(here.x, here.residual, matrix)
        usable = here.finite & jnp.all(jnp.isfinite(target))
        accept = usable & ((state.error < eps**0.3) | _progressed(problem, here, state))

        length = jnp.where(exact, 1, jnp.minimum(1, _reach(here.x, target)))
        fresh = _Segment(here, target, jnp.where(exact, point.error, jnp.inf), length)
        shorter = jnp.minimum(state.length / 2, _reach(state.base.x, state.target))
        state = jax.tree.map(
            lambda new, old: jnp.where(accept, new, old), fresh, replace(state, length=shorter)
        )
        base = state.base
        move = state.length * (state.target - base.x)
        # A whole step must land on its bounds and zeros exactly.
        x = jnp.where(state.length == 1, state.target, base.x + move)
        z = kinks.lift(x, base.residual + times(base.jacobian, move))
        least = eps**0.5 if problem.source.standardized else eps
        hopeless = ~accept & (state.length < eps**0.5) & (jnp.max(jnp.abs(move)) < least)
        return jnp.where(hopeless, jnp.nan, z), state


def _reach(x: Array, target: Array) -> Array:
    """The share of a step that is as long as the parameters are large."""
    return lax.stop_gradient((1 + jnp.max(jnp.abs(x))) / jnp.max(jnp.abs(target - x)))


def _progressed(problem: NormalMap, here: Point, state: _Segment) -> Array:
    base, kinks, direction = state.base, problem.kinks, state.target - state.base.x
    if problem.smooth.has_loss:
        slope = jnp.sum(base.residual * direction)
        slope += kinks.penalty(state.target) - kinks.penalty(base.x)
        rounding = 16 * jnp.finfo(here.x.dtype).eps * jnp.abs(base.loss)
        return here.loss <= base.loss + 1e-4 * state.length * slope + rounding
    remaining = kinks.linear_root(here.x, here.residual, base.jacobian) - here.x
    return jnp.sum(remaining**2) <= (1 - state.length / 4) ** 2 * jnp.sum(direction**2)


def for_kinks(solver: Solver) -> Solver:
    """`solver` and its fallbacks, with this in the place of Newton's method."""
    if solver.fallback is not None:
        solver = replace(solver, fallback=for_kinks(solver.fallback))
    return ProximalNewton(**vars(solver)) if isinstance(solver, Newton) else solver
