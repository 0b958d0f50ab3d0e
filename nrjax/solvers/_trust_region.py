"""The exact minimum of a quadratic model within a radius, even where the model is not convex."""

from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from nrjax._errors import InputError
from nrjax._numerics import divide
from nrjax._pytree import pytree
from nrjax.solvers._kinks import free_block, is_held
from nrjax.solvers._linalg import eigen, invert, is_positive, times
from nrjax.solvers._normal_map import NormalMap
from nrjax.solvers._problem import FlatProblem
from nrjax.solvers._protocol import BuiltIn, Solver

_SECULAR_STEPS = 10


@pytree
class _Trial:
    """The last accepted point, and the step from it that is being tried.

    Attributes:
        base: That point.
        radius: The limit of the step.
        length: Its length.
        predicted: The decrease in the loss that the model expects of it.
        settled: Whether it is a Newton step too small for its gain to be measured.
    """

    base: Any
    radius: Array
    length: Array
    predicted: Array
    settled: Array


@dataclass(frozen=True, kw_only=True)
class TrustRegion(BuiltIn):
    """Each trial is one step, so a batch never waits in a nested loop."""

    needs_jacobian = True
    leaves_saddles = True

    radius: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.radius, int | float) or not 0 < self.radius < float("inf"):
            raise InputError(f"radius must be a positive number, not {self.radius!r}.")

    def init(self, problem: FlatProblem, x: Array) -> _Trial:
        zero = jnp.zeros((), x.dtype)
        return _Trial(problem.unevaluated(True), zero + self.radius, zero, zero, jnp.array(True))

    def step(self, problem: FlatProblem, point: Any, state: _Trial) -> tuple[Array, _Trial]:
        eps = jnp.finfo(point.x.dtype).eps
        kinked = isinstance(problem, NormalMap) and problem.smooth.has_loss
        before, now = (p.smooth.loss if kinked else p.loss for p in (state.base, point))
        rounding = 16 * eps * jnp.abs(now)
        gain = jnp.where(state.settled, 1, (before - now + rounding) / (state.predicted + rounding))
        accept = point.finite & (gain > 1e-4)
        radius = jnp.where(gain > 0.75, jnp.maximum(state.radius, 3 * state.length), state.radius)
        shorter = jnp.minimum(state.radius, state.length) / 4
        radius = lax.stop_gradient(jnp.where(accept & (gain > 0.25), radius, shorter))

        base = jax.tree.map(lambda new, old: jnp.where(accept, new, old), point, state.base)
        x, move, predicted = (_kinked_step if kinked else _smooth_step)(problem, base, radius)
        length = jnp.linalg.norm(lax.stop_gradient(move))
        settled = accept & (base.error < eps**0.3) & (length < radius / 2)
        hopeless = ~accept & (radius < eps**0.75 * (1 + jnp.max(jnp.abs(base.x))))
        return jnp.where(hopeless, jnp.nan, x), _Trial(base, radius, length, predicted, settled)


def _smooth_step(problem: Any, base: Any, radius: Array) -> tuple[Array, Array, Array]:
    """The next point, the step to it, and its predicted decrease."""
    gradient, hessian, convex = base.residual, base.jacobian, jnp.array(True)
    if not problem.has_loss:
        gradient, hessian = times(hessian.T, gradient), hessian.T @ hessian
    elif not problem.source.convex:
        convex = is_positive(lax.stop_gradient(hessian))
    move = _within(radius, gradient, hessian, base.newton_step, convex)
    return base.x + move, move, _decrease(gradient, hessian, move)


def _kinked_step(problem: Any, base: Any, radius: Array) -> tuple[Array, Array, Array]:
    """The step among the free parameters as far as a kink, or a convex model's in a box."""
    kinks, x, gradient = problem.kinks, base.smooth.x, base.smooth.residual
    piece = kinks.piece(kinks.lift(x, gradient))
    slopes = jnp.where(is_held(piece), 0, gradient + kinks.slope(piece))
    block = free_block(piece, base.smooth.jacobian)
    newton_step, convex = -times(invert(block), slopes), is_positive(lax.stop_gradient(block))
    free = jnp.where(is_held(piece), 0, _within(radius, slopes, block, newton_step, convex))
    edge = jnp.where(free > 0, kinks.upper, kinks.lower)
    edge = jnp.where((free * kinks.slope(piece) < 0) & (edge * free > 0), 0, edge)
    share = lax.stop_gradient(jnp.min(jnp.where(free == 0, 1, (edge - x) / free), initial=1))
    cut_short = jnp.clip(x + share * free, kinks.lower, kinks.upper)

    model = problem.convex_model(base.smooth)[0]
    box = replace(
        kinks,
        lower=jnp.maximum(kinks.lower, x - radius),
        upper=jnp.minimum(kinks.upper, x + radius),
    )
    boxed = box.linear_root(x, gradient, model)
    own, other = (
        _decrease(gradient, hessian, end - x) + kinks.penalty(x) - kinks.penalty(end)
        for hessian, end in ((block, cut_short), (model, boxed))
    )
    # A convex model sees no way off a saddle.
    stays_free = (share == 1) | (~convex & (own > other))
    target, predicted = jnp.where(stays_free, cut_short, boxed), jnp.where(stays_free, own, other)
    move = target - x
    z = kinks.lift(target, gradient + times(base.smooth.jacobian, move))
    return z, move, jnp.maximum(predicted, 0)


def _decrease(gradient: Array, hessian: Array, move: Array) -> Array:
    return -jnp.sum(move * (gradient + times(hessian, move) / 2))


def _within(
    radius: Array, gradient: Array, hessian: Array, newton_step: Array, convex: Array
) -> Array:
    """The least point of the model in a ball, by Moré and Sorensen's conditions."""
    inside = convex & (jnp.sum(newton_step**2) <= radius**2)
    hessian = lax.stop_gradient(jnp.where(jnp.isfinite(hessian), hessian, 0))
    values, vectors = eigen((hessian + hessian.T) / 2, wanted=~inside)
    slopes = times(vectors.T, lax.stop_gradient(gradient))
    gaps = values - jnp.minimum(jnp.min(values), 0)

    def raised(_: Array, shift: Array) -> Array:
        """Newton's method on 1 / length, which never overshoots from below."""
        squares = divide(slopes, gaps + shift) ** 2
        excess = jnp.maximum(jnp.sqrt(jnp.sum(squares)) / radius - 1, 0)
        return shift + excess * divide(jnp.sum(squares), jnp.sum(divide(squares, gaps + shift)))

    least = jnp.maximum(jnp.max(jnp.abs(slopes) / radius - gaps), 0)
    parts = -divide(slopes, gaps + lax.fori_loop(0, _SECULAR_STEPS, raised, least))
    # With no slope along the most negative curvature, as at a saddle, that way fills the radius.
    negligible = jnp.finfo(values.dtype).eps ** 0.5 * jnp.max(jnp.abs(values))
    lowest = (jnp.arange(len(values)) == jnp.argmin(values)) & (values < -negligible)
    rest = jnp.sqrt(jnp.maximum(radius**2 - jnp.sum(jnp.where(lowest, 0, parts**2)), 0))
    parts = jnp.where(lowest, jnp.where(slopes > 0, -rest, rest), parts)
    return jnp.where(inside, newton_step, times(vectors, parts))


def trust_region(max_steps: int = 200, *, radius: float = 1.0, **options: Any) -> Solver:
    """Step to the least point of the loss's quadratic model within a radius, which adapts.

    It follows negative curvature, and so leaves a saddle or a line of symmetry on which Newton's
    method would stay. Without a loss it lowers the squared residual, by Gauss and Newton's model.

    Args:
        max_steps: The cap on trials.
        radius: The first one, in parameters of order one.
        **options: Attributes of `Solver`.

    References:
        Moré and Sorensen, "Computing a trust region step".
    """
    return TrustRegion(max_steps=max_steps, radius=radius, **options)
