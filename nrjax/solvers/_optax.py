"""Any optax optimiser as a solver."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from nrjax._errors import InputError, as_count
from nrjax._pytree import PyTree, pytree
from nrjax.solvers._problem import FlatProblem, Point
from nrjax.solvers._protocol import Solver


@pytree
class _Descent:
    """The optimiser's state, the least loss and residual so far, and the steps since either."""

    inner: PyTree
    best: Array
    idle: Array
    evaluations: Array


@dataclass(frozen=True, kw_only=True)
class FromOptax(Solver):
    """An optimiser, with the rule for giving up that optax leaves to its caller."""

    optimizer: Any
    patience: int = 200

    def __post_init__(self) -> None:
        super().__post_init__()
        as_count(self.patience, "patience")
        if not all(callable(getattr(self.optimizer, name, None)) for name in ("init", "update")):
            raise InputError(
                "from_optax takes an optimiser, such as optax.lbfgs() or optax.adam(0.05), not "
                f"{self.optimizer!r}."
            )

    def init(self, problem: FlatProblem, x: Array) -> _Descent:
        zero = jnp.zeros((), jnp.int32)
        return _Descent(self.optimizer.init(x), jnp.full(2, jnp.inf, x.dtype), zero, zero)

    def step(self, problem: FlatProblem, point: Point, state: _Descent) -> tuple[Array, _Descent]:
        import optax

        x = point.x
        gradient = point.residual if problem.has_loss else jax.grad(problem.loss)(x)
        move, inner = optax.with_extra_args_support(self.optimizer).update(
            gradient, state.inner, x, value=point.loss, grad=gradient, value_fn=problem.loss
        )
        searches = optax.tree.get_all_with_path(inner, "num_linesearch_steps")
        spent = sum(count for _, count in searches) + (not problem.has_loss)

        now = jnp.stack([point.loss, jnp.max(jnp.abs(point.residual))])
        idle = jnp.where(jnp.any(now < state.best), 0, state.idle + 1)
        still = jnp.all(jnp.abs(move) <= jnp.finfo(x.dtype).eps ** 0.75 * (1 + jnp.abs(x)))
        stuck = (idle >= self.patience) | (still & (idle >= 3))
        after = _Descent(inner, jnp.minimum(now, state.best), idle, state.evaluations + spent)
        # Some optimisers widen their state to JAX's default precision, which a loop forbids.
        after = jax.tree.map(with_dtype_of, state, after)
        return jnp.where(stuck, jnp.nan, x + move), after

    def extra_evaluations(self, state: _Descent) -> Array:
        return state.evaluations


def with_dtype_of(old: Any, new: Any) -> Any:
    dtype = jax.typeof(old).dtype
    return new if jax.typeof(new).dtype == dtype else jnp.asarray(new, dtype)


def from_optax(
    optimizer: Any, max_steps: int = 2000, *, patience: int = 200, **options: Any
) -> Solver:
    """Minimise the loss, or half the squared residual, with an optax optimiser.

    The optimiser sees parameters of order one, so a learning rate carries over between problems.
    It stops when the residual is within the tolerance, and succeeds only if the Newton step from
    there is small too.

    Args:
        optimizer: Such as `optax.lbfgs()` or `optax.adam(0.05)`.
        max_steps: The cap on updates.
        patience: Stop after this many updates that lower neither the loss nor the residual.
        **options: Attributes of `Solver`.
    """
    return FromOptax(optimizer=optimizer, max_steps=max_steps, patience=patience, **options)
