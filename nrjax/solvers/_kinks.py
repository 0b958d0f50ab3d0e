"""The proximal map of bounds and a lasso, and the exact root of linear equations under them.

The map takes z to the parameter clip(soft_threshold(z, lasso), lower, upper). It has five linear
pieces, some of which may be empty: at the lower bound, negative, at zero, positive, and at the
upper bound. In the even pieces the parameter is held. z less the parameter is a subgradient of the
penalty and the bounds.
"""

import jax.numpy as jnp
from jax import Array, lax

from nrjax._pytree import pytree
from nrjax.solvers._linalg import invert, times

_AT_ZERO = 2
FREE = 3


def is_held(piece: Array) -> Array:
    return piece % 2 == 0


def jacobian_in(piece: Array, matrix: Array) -> Array:
    """The derivative in z of F(parameters) + z - parameters, where that of F is `matrix`."""
    return jnp.where(is_held(piece)[None], jnp.eye(len(piece), dtype=matrix.dtype), matrix)


def free_block(piece: Array, matrix: Array) -> Array:
    """`matrix` among the free parameters, and the identity for the others."""
    held = is_held(piece)
    return jnp.where(held[:, None] | held[None], jnp.eye(len(piece), dtype=matrix.dtype), matrix)


@pytree
class _Path:
    """`inverse` is zero short of the root, and `last` is the parameter that changed piece last."""

    z: Array
    piece: Array
    inverse: Array
    last: Array
    turns_left: Array


@pytree
class Kinks:
    """Vectors, with an entry for each parameter."""

    lower: Array
    upper: Array
    lasso: Array

    def piece(self, z: Array) -> Array:
        """Where two meet, the free one."""
        knots = self._knots[1:-1]
        below, above = (jnp.sum(c, 0, jnp.int32) for c in (knots < z[None], knots <= z[None]))
        return jnp.where(is_held(above) & ~is_held(below), below, above)

    def parameters(self, z: Array, piece: Array) -> Array:
        return self.holding(z - self.slope(piece), piece)

    def holding(self, x: Array, piece: Array) -> Array:
        """`x`, with each held parameter in its place."""
        place = jnp.where(piece < _AT_ZERO, self.lower, jnp.where(piece > _AT_ZERO, self.upper, 0))
        return jnp.where(is_held(piece), place, x)

    def slope(self, piece: Array) -> Array:
        """The penalty's derivative in a free parameter."""
        return jnp.where(piece < _AT_ZERO, -self.lasso, self.lasso)

    def penalty(self, x: Array) -> Array:
        return jnp.sum(self.lasso * jnp.abs(x))

    def lift(self, x: Array, gradient: Array) -> Array:
        """Of all z with the parameters `x`, the one that comes nearest to cancelling `gradient`."""
        return x + jnp.clip(-gradient, *self._subgradients(x))

    def linear_root(self, x: Array, gradient: Array, matrix: Array) -> Array:
        """The parameters that solve the equations gradient + matrix (parameters - x).

        It follows Katzenelson's path from `x`: a Newton step, until some parameter changes piece.
        If `matrix` is positive definite the path ends at the root. Otherwise it may stop short.
        """

        def residual(z: Array, piece: Array) -> Array:
            parameters = self.parameters(z, piece)
            return gradient + times(matrix, parameters - x) + (z - parameters)

        knots, index = lax.stop_gradient(self._knots), jnp.arange(x.size)
        inner = knots[1:-1]

        def follow(path: _Path) -> _Path:
            inverse = invert(jacobian_in(path.piece, lax.stop_gradient(matrix)))
            move = -times(inverse, lax.stop_gradient(residual(path.z, path.piece)))
            edge = knots[path.piece + (move > 0), index]
            room = jnp.maximum(jnp.where(move == 0, jnp.inf, (edge - path.z) / move), 0)
            first, length = jnp.argmin(room).astype(jnp.int32), jnp.minimum(jnp.min(room), 1)
            turns_back = (first == path.last) & (length == 0)
            usable = jnp.all(jnp.isfinite(move)) & ~turns_back
            onward = usable & (length < 1)
            passed = jnp.where((move > 0)[None], inner <= edge[None], inner < edge[None])
            turning = onward & (index == first)
            return _Path(
                jnp.where(turning, edge, jnp.where(usable, path.z + length * move, path.z)),
                jnp.where(turning, jnp.sum(passed, 0, jnp.int32), path.piece),
                jnp.where(usable & ~onward, inverse, 0),
                first,
                jnp.where(onward, path.turns_left - 1, 0),
            )

        z, most = lax.stop_gradient(self._well_inside(x)), jnp.int32(8 * x.size + 8)
        start = _Path(z, self.piece(z), jnp.zeros_like(matrix), jnp.int32(-1), most)
        end = lax.while_loop(lambda path: path.turns_left > 0, follow, start)
        # One more step sheds the path's rounding error, and gives the result its derivative.
        z = end.z - times(end.inverse, residual(end.z, end.piece))
        return jnp.clip(self.parameters(z, end.piece), self.lower, self.upper)

    @property
    def _knots(self) -> Array:
        """The six ends of the pieces, by parameters."""
        first = self.lower + jnp.where(self.lower < 0, -self.lasso, self.lasso)
        last = self.upper + jnp.where(self.upper > 0, self.lasso, -self.lasso)
        # Equal bounds leave only the two outer pieces.
        first, last = (jnp.where(self.lower < self.upper, k, self.lower) for k in (first, last))
        inner = (jnp.clip(k, first, last) for k in (-self.lasso, self.lasso))
        far = jnp.full_like(first, jnp.inf)
        return jnp.stack([-far, first, *inner, last, far])

    def _subgradients(self, x: Array) -> tuple[Array, Array]:
        """The least and the greatest."""
        least = jnp.where(x > 0, self.lasso, -self.lasso)
        greatest = jnp.where(x < 0, -self.lasso, self.lasso)
        return (
            jnp.where(x <= self.lower, -jnp.inf, least),
            jnp.where(x >= self.upper, jnp.inf, greatest),
        )

    def _well_inside(self, x: Array) -> Array:
        """A z for `x` from which the held parameters are set free one at a time."""
        least, greatest = self._subgradients(x)
        return x + jnp.where(
            x <= self.lower,
            jnp.minimum(greatest, self.lasso) - 1,
            jnp.where(x >= self.upper, least + 1, (least + greatest) / 2),
        )
