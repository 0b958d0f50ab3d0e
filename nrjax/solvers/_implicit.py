"""Derivatives of a root by the implicit function theorem, and none of the loop that found it."""

from collections.abc import Callable
from typing import TypeVar

from jax import Array, lax

from nrjax._compile import Traced
from nrjax.solvers._linalg import times

T = TypeVar("T")


def without_derivatives(compute: Callable[[], T]) -> T:
    """Run `compute` with all that it closes over held constant, so no loop is differentiated."""
    traced = Traced.of(compute)
    return traced.given(list(map(lax.stop_gradient, traced.constants)))


def with_implicit_derivative(
    residual: Callable[[Array], Array], root: Array, inverse: Array
) -> Array:
    """`root`, differentiable. The loop's last inverse Jacobian serves every linear solve."""

    def solve_linear(product: Callable[[Array], Array], right: Array) -> Array:
        return lax.custom_linear_solve(
            product, right, lambda _, b: times(inverse, b), lambda _, b: times(inverse.T, b)
        )

    return lax.custom_root(residual, root, lambda _, x: x, solve_linear)
