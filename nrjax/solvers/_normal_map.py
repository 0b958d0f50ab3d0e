"""A problem with bounds or a lasso, as equations that any solver can take.

Robinson's normal map is F(prox(z)) + z - prox(z). Its roots z give the solutions prox(z), and it
evaluates F only within the bounds.
"""

from dataclasses import dataclass, replace
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from nrjax._pytree import PyTree, pytree
from nrjax.solvers._kinks import Kinks, free_block, is_held, jacobian_in
from nrjax.solvers._linalg import invert, is_positive, positive_inverse
from nrjax.solvers._problem import FlatProblem, Point
from nrjax.solvers._restrictions import Restrictions


@pytree
class KinkedPoint(Point):
    """One of the normal map. `smooth` is F at its parameters, and has the lasso in its loss."""

    piece: Any = None
    smooth: Any = None

    def _jacobian_beside(self, other: Any) -> Array:
        return jacobian_in(other.piece, self.smooth.jacobian)


@dataclass(frozen=True, kw_only=True)
class NormalMap(FlatProblem):
    """All in the units of `smooth`, whose Jacobian has `ridge` on its diagonal."""

    smooth: FlatProblem
    kinks: Kinks
    ridge: Array

    @classmethod
    def around(cls, smooth: FlatProblem, given: Restrictions) -> "NormalMap":
        of_x, of_f = smooth.parameter_scale, smooth.equation_scale
        kinks = Kinks(given.lower / of_x, given.upper / of_x, given.lasso / of_f)
        start = kinks.lift(smooth.start, smooth.residual(smooth.start))
        fields: dict[str, Any] = vars(smooth) | {"start": lax.stop_gradient(start)}
        return cls(**fields, smooth=smooth, kinks=kinks, ridge=given.ridge * of_x / of_f)

    @property
    def has_loss(self) -> bool:
        return False

    def residual(self, x: Array) -> Array:
        parameters = self.kinks.parameters(x, self.kinks.piece(x))
        return self.smooth.residual(parameters) + (x - parameters)

    def loss(self, x: Array) -> Array:
        return 0.5 * jnp.sum(self.residual(x) ** 2)

    def evaluate(self, x: Array, jacobian: bool = True) -> Point:
        if not jacobian:
            return super().evaluate(x, jacobian)
        piece, smooth = self.kinks.piece(x), self.smooth
        parameters = self.kinks.parameters(x, piece)
        gradient, matrix = smooth._linearize(parameters)
        loss = smooth._loss_given(parameters, gradient) + self.kinks.penalty(parameters)
        size = smooth._size(parameters, matrix) + jnp.abs(x - parameters)
        point = self._point(
            x, gradient + (x - parameters), jacobian_in(piece, matrix), lambda: size
        )
        return KinkedPoint(
            **vars(point), piece=piece, smooth=Point(parameters, gradient, loss, matrix)
        )

    def unevaluated(self, jacobian: bool) -> Point:
        point = super().unevaluated(jacobian)
        if not jacobian:
            return point
        smooth = Point(point.x, point.residual, point.loss, point.jacobian)
        return KinkedPoint(**vars(point), piece=self.kinks.piece(point.x), smooth=smooth)

    def confirmed(self, point: Any, is_root: Array) -> Array:
        if self.smooth.has_loss:
            free = replace(point.smooth, jacobian=free_block(point.piece, point.smooth.jacobian))
            return self.smooth.confirmed(free, is_root)
        # On an equation that falls, a penalty would push outwards and a bound would attract.
        kinks, slopes = self.kinks, jnp.diag(point.smooth.jacobian)
        acted_on = is_held(point.piece) | (self.ridge > 0) | (kinks.lasso > 0)
        falls = slopes < self.ridge * (1 - 64 * jnp.finfo(slopes.dtype).eps)
        return is_root & ~jnp.any(acted_on & falls & (kinks.lower < kinks.upper))

    def for_derivative(self, point: Any) -> PyTree:
        return point.piece, point.inverse

    def in_own_units(self, x: Array) -> Array:
        return self.smooth.in_own_units(self.kinks.parameters(x, self.kinks.piece(x)))

    def convex_model(self, smooth: Point) -> tuple[Array, Array]:
        """A positive definite stand-in for the Hessian, and whether it is exact where free."""
        hessian = lax.stop_gradient(smooth.jacobian)
        piece = self.kinks.piece(self.kinks.lift(smooth.x, smooth.residual))
        block = free_block(piece, hessian)
        whole, exact = is_positive(hessian), is_positive(block)
        reflected = invert(positive_inverse(block, wanted=~exact))
        return jnp.where(whole, hessian, jnp.where(exact, block, reflected)), exact
