"""What is to be solved, and the flat, rescaled form of it that a solver sees."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from nrjax._errors import InputError
from nrjax._pytree import PyTree, pytree
from nrjax.solvers._jacobian import value_and_jacobian
from nrjax.solvers._linalg import invert, is_positive, times
from nrjax.solvers._restrictions import Restrictions


@dataclass(frozen=True)
class Problem:
    """Find parameters at which `equations(params)` is zero.

    Attributes:
        equations: Maps a pytree of parameters to a pytree with as many numbers.
        init: The starting parameters.
        loss: A function whose gradient is `equations`, if there is one. Only a minimum of it
            counts as a solution.
        convex: Whether `loss` is known to be strictly convex, which saves a test of curvature.
        standardized: Whether parameters and equations are already of order one. Otherwise their
            scales are inferred, so that the units of measurement do not matter.
        magnitude: For equations that are sums, the sums of their terms' absolute values. It lets
            an unstandardized root at exactly zero be told from rounding error.
        jacobian: The flattened equations and their Jacobian together, where their structure makes
            that cheaper than differentiating one parameter at a time.
        bounds: (lower, upper). Each is None, one number, or shaped like `init`, as is a penalty.
        ridge: Adds ridge * params**2 / 2 to the loss, or its gradient to the equations.
        lasso: Adds lasso * |params| likewise. With any of these three and no loss, each equation
            must rise with the parameter in the same place, as a gradient does.
    """

    equations: Callable[[PyTree], PyTree]
    init: PyTree
    loss: Callable[[PyTree], Array] | None = None
    _: KW_ONLY
    convex: bool = False
    standardized: bool = False
    magnitude: Callable[[PyTree], PyTree] | None = None
    jacobian: Callable[[PyTree], tuple[Array, Array]] | None = None
    bounds: tuple[PyTree, PyTree] | None = None
    ridge: PyTree = None
    lasso: PyTree = None

    def __post_init__(self) -> None:
        self._restrictions()

    def _restrictions(self) -> Restrictions | None:
        return Restrictions.of(self.init, self.bounds, self.ridge, self.lasso)

    @classmethod
    def minimum(cls, loss: Callable[[PyTree], Array], init: PyTree, **options: Any) -> "Problem":
        """The problem of minimising `loss`."""
        return cls(jax.grad(loss), init, loss, **options)

    def starting_from(self, init: PyTree) -> "Problem":
        """The same problem with other starting values."""
        return replace(self, init=init)


@pytree
class Point:
    """A problem evaluated at `x`.

    The last four fields are None for a solver that does not ask for the Jacobian.

    Attributes:
        x: The parameters.
        residual: The equations' values, which are the gradient where there is a loss.
        loss: The loss, or half the squared norm of the residual where there is none.
        jacobian: The residual's Jacobian.
        inverse: Its inverse.
        newton_step: The full Newton step.
        error: The largest entry of that step, relative to the size of its parameter.
    """

    x: Array
    residual: Array
    loss: Array
    jacobian: Any = None
    inverse: Any = None
    newton_step: Any = None
    error: Any = None

    @property
    def finite(self) -> Array:
        """Whether the problem could be evaluated here."""
        finite = jnp.isfinite(self.loss) & jnp.all(jnp.isfinite(self.residual))
        return finite if self.jacobian is None else finite & jnp.all(jnp.isfinite(self.jacobian))

    def _jacobian_beside(self, other: "Point") -> Array:
        """The Jacobian, in the form that can be compared with that of `other`."""
        return self.jacobian


@dataclass(frozen=True)
class FlatProblem:
    """A problem in one vector of parameters, each of order one. This is what a solver is given."""

    source: Problem
    unravel: Callable[[Array], PyTree]
    start: Array
    parameter_scale: Any = 1.0
    equation_scale: Any = 1.0
    loss_scale: Any = 1.0

    @classmethod
    def of(cls, problem: Problem) -> "FlatProblem":
        """Flatten `problem`, without rescaling it."""
        init = jax.tree.map(
            lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf, 1.0)), problem.init
        )
        start, unravel = ravel_pytree(init)
        if start.size == 0:
            raise InputError("init holds no parameters. Give a starting value for each.")
        return cls(problem, unravel, start)

    @property
    def has_loss(self) -> bool:
        """Whether the residual is the gradient of `loss`."""
        return self.source.loss is not None

    @property
    def blocks(self) -> list[slice]:
        """The part of the vector that each leaf of the parameters takes."""
        blocks, end = [], 0
        for leaf in jax.tree.leaves(self.source.init):
            blocks.append(slice(end, end + jnp.size(leaf)))
            end += jnp.size(leaf)
        return blocks

    def shaped(self, vector: Array) -> PyTree:
        """A vector of any dtype, in the structure of the parameters."""
        leaves, structure = jax.tree.flatten(self.source.init)
        parts = zip(self.blocks, leaves, strict=True)
        return jax.tree.unflatten(structure, [vector[b].reshape(jnp.shape(a)) for b, a in parts])

    def residual(self, x: Array) -> Array:
        """The equations at `x`."""
        return self._equations(self._params(x)) / self.equation_scale

    def loss(self, x: Array) -> Array:
        """The loss at `x`, or half the squared norm of the residual where there is none."""
        if self.source.loss is None:
            return 0.5 * jnp.sum(self.residual(x) ** 2)
        return jnp.asarray(self.source.loss(self._params(x)), x.dtype) / self.loss_scale

    def evaluate(self, x: Array, jacobian: bool = True) -> Point:
        """Everything that a solver needs at `x`, from one pass over the data."""
        if not jacobian:
            residual = self.residual(x)
            return Point(x, residual, self._loss_given(x, residual))
        residual, matrix = self._linearize(x)
        return self._point(x, residual, matrix, lambda: self._size(x, matrix))

    def unevaluated(self, jacobian: bool) -> Point:
        """A point at the start, with the shapes that `evaluate` gives and an infinite error."""
        x = self.start
        vector, scalar = jnp.zeros_like(x), jnp.full((), jnp.inf, x.dtype)
        if not jacobian:
            return Point(x, vector, scalar)
        matrix = jnp.zeros((x.size, x.size), x.dtype)
        return Point(x, vector, scalar, matrix, matrix, vector, scalar)

    def confirmed(self, point: Point, is_root: Array) -> Array:
        """Whether `point` is a solution, given whether it is a root."""
        if not self.has_loss or self.source.convex:
            return is_root
        return is_root & is_positive(jax.lax.stop_gradient(point.jacobian))

    def for_derivative(self, point: Point) -> PyTree:
        """What the implicit derivative needs of the last point."""
        return point.inverse

    def in_own_units(self, x: Array) -> Array:
        """The flattened parameters that `x` stands for."""
        return x * self.parameter_scale

    def rescaled(self) -> "FlatProblem":
        """The same problem in units inferred from its behaviour at the start."""
        if self.source.standardized:
            return self
        residual, matrix = jax.lax.stop_gradient(self._linearize(self.start))
        start = jax.lax.stop_gradient(self.start)
        scale = _usable(self._resolution(start, matrix, jnp.abs(residual)), _usable(abs(start), 1))
        if self.has_loss:
            # One scale for all equations keeps them the gradient of the loss.
            diagonal = jnp.abs(jnp.diag(matrix))
            loss_scale = _usable(jnp.max(diagonal * scale**2), 1)
            scale = _usable(jnp.sqrt(loss_scale / diagonal), scale)
            equation_scale = loss_scale / scale
        else:
            loss_scale = jnp.ones((), start.dtype)
            equation_scale = _usable(jnp.max(jnp.abs(matrix) * scale[None, :], axis=1), 1)
        return replace(
            self,
            start=self.start / scale,
            parameter_scale=scale,
            equation_scale=equation_scale,
            loss_scale=loss_scale,
        )

    def unscaled(self, inverse: Array) -> Array:
        """An inverse Jacobian of this problem, in the units of its source."""
        return inverse * jnp.outer(self.parameter_scale, 1 / jnp.asarray(self.equation_scale))

    def _point(self, x: Array, residual: Array, matrix: Array, size: Callable[[], Array]) -> Point:
        inverse = invert(matrix)
        step = -times(inverse, residual)
        error = jnp.max(jnp.where(step == 0, 0, jnp.abs(step) / size()))
        loss = self._loss_given(x, residual)
        return Point(x, residual, loss, matrix, inverse, step, jax.lax.stop_gradient(error))

    def _params(self, x: Array) -> PyTree:
        rescaled = not isinstance(self.parameter_scale, float) or self.parameter_scale != 1
        return self.unravel(x * self.parameter_scale if rescaled else x)

    def _equations(self, params: PyTree) -> Array:
        values = ravel_pytree(self.source.equations(params))[0]
        if values.size != self.start.size:
            raise InputError(
                f"There are {values.size} equations for {self.start.size} parameters. Give one "
                "equation for each parameter, or use gmm when there are more."
            )
        return values.astype(self.start.dtype)

    def _loss_given(self, x: Array, residual: Array) -> Array:
        return self.loss(x) if self.has_loss else 0.5 * jnp.sum(residual**2)

    def _linearize(self, x: Array) -> tuple[Array, Array]:
        params = self._params(x)
        if self.source.jacobian is None:
            residual, matrix = value_and_jacobian(self._equations, params)
        else:
            residual, matrix = self.source.jacobian(params)
        rescaling = jnp.outer(1 / jnp.asarray(self.equation_scale), self.parameter_scale)
        return (residual / self.equation_scale).astype(x.dtype), (matrix * rescaling).astype(
            x.dtype
        )

    def _size(self, x: Array, matrix: Array) -> Array:
        """What a step in each parameter is measured against. It is positive even at zero."""
        if self.source.standardized:
            return jnp.abs(x) + 1
        # On the way to a root at infinity the resolution grows until any step would look small.
        size = jnp.abs(x) + jnp.minimum(self._resolution(x, matrix), 10)
        if self.source.magnitude is None:
            size += 16 * jnp.finfo(x.dtype).eps ** 0.5 * jnp.abs(self.start)
        return size

    def _resolution(self, x: Array, matrix: Array, extra: Array | float = 0.0) -> Array:
        """The least change in each parameter that moves some equation by that equation's size."""
        slopes = jnp.abs(matrix)
        sizes = times(slopes, jnp.abs(x)) + extra
        if self.source.magnitude is not None:
            magnitude = ravel_pytree(self.source.magnitude(self._params(x)))[0]
            sizes = sizes + magnitude.astype(x.dtype) / self.equation_scale
        least = jnp.min(_usable(sizes[:, None] / slopes, jnp.inf), axis=0)
        return jax.lax.stop_gradient(_usable(least, 0))


def _usable(scale: Array, otherwise: Array | float) -> Array:
    return jnp.where(jnp.isfinite(scale) & (scale > 0), scale, otherwise)
