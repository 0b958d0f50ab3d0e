"""An optimistix root finder, least-squares solver or minimiser as a solver."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from nrjax._errors import InputError, as_count
from nrjax._pytree import PyTree, pytree, static
from nrjax.solvers._optax import with_dtype_of
from nrjax.solvers._problem import FlatProblem, Point
from nrjax.solvers._protocol import Solver


@dataclass(frozen=True, eq=False)
class _Opaque:
    """Known by its identity, since what it holds may have no hash."""

    value: Any


@pytree
class _Foreign:
    """The solver's state as its arrays and the rest, and the steps since its point last moved."""

    arrays: PyTree
    rest: _Opaque = static()
    idle: Array
    finished: Array


@dataclass(frozen=True, kw_only=True)
class FromOptimistix(Solver):
    """It calls the solver's `init`, `step` and `terminate`, none of which raises for a batch."""

    method: _Opaque
    patience: int = 50

    def __post_init__(self) -> None:
        super().__post_init__()
        as_count(self.patience, "patience")

    def init(self, problem: FlatProblem, x: Array) -> _Foreign:
        import equinox

        function = self._function(problem, x)
        shapes = jax.eval_shape(function, x, None)
        state = self.method.value.init(function, x, None, {}, *shapes, frozenset())
        arrays, rest = equinox.partition(state, equinox.is_array)
        return _Foreign(arrays, _Opaque(rest), jnp.zeros((), jnp.int32), jnp.array(False))

    def step(self, problem: FlatProblem, point: Point, state: _Foreign) -> tuple[Array, _Foreign]:
        import equinox
        import optimistix

        method, function = self.method.value, self._function(problem, point.x)
        inner = equinox.combine(state.arrays, state.rest.value)
        x, inner, _ = method.step(function, point.x, None, {}, inner, frozenset())
        satisfied, result = method.terminate(function, x, None, {}, inner, frozenset())
        # Its own tolerances may be met far from where the loop would accept a solution.
        satisfied &= jnp.max(jnp.abs(point.residual)) < jnp.finfo(x.dtype).eps ** 0.5
        idle = jnp.where(jnp.all(x == point.x), state.idle + 1, 0)
        finished = satisfied | (result != optimistix.RESULTS.successful) | (idle >= self.patience)
        arrays = jax.tree.map(with_dtype_of, state.arrays, equinox.filter(inner, equinox.is_array))
        # Giving up a step later lets the loop judge the last point.
        return jnp.where(state.finished, jnp.nan, x), _Foreign(arrays, state.rest, idle, finished)

    def _function(self, problem: FlatProblem, x: Array) -> Callable[..., tuple[Array, None]]:
        import equinox
        import optimistix

        minimises = isinstance(self.method.value, optimistix.AbstractMinimiser)
        target = problem.loss if minimises else problem.residual
        return equinox.filter_closure_convert(lambda y, _: (target(y), None), x, None)


def from_optimistix(
    solver: Any, max_steps: int = 1000, *, patience: int = 50, **options: Any
) -> Solver:
    """Take the steps of an optimistix solver, and judge and differentiate the result as usual.

    A minimiser gets the loss, or half the squared residual. The others get the equations. A
    failure is a status of its own replicate, and raises nothing. Each step counts as one
    evaluation, though the loop makes another. This needs the extra `nrjax[optimistix]`.

    Args:
        solver: Such as `optimistix.BFGS(rtol=1e-10, atol=1e-10)`. Its tolerances stop it only
            once the residual is small too.
        max_steps: The cap on its steps.
        patience: Stop after this many steps that leave the point where it was.
        **options: Attributes of `Solver`.
    """
    try:
        import optimistix as optx
    except ImportError as error:
        message = 'from_optimistix needs optimistix. Run: pip install "nrjax[optimistix]"'
        raise ImportError(message) from error

    kinds = optx.AbstractRootFinder | optx.AbstractLeastSquaresSolver | optx.AbstractMinimiser
    if not isinstance(solver, kinds) or isinstance(solver, optx.Bisection | optx.GoldenSearch):
        raise InputError(
            "from_optimistix takes a root finder, least-squares solver or minimiser that needs no "
            f"bracket, such as optimistix.Dogleg(rtol=1e-10, atol=1e-10), not {solver!r}."
        )
    return FromOptimistix(method=_Opaque(solver), max_steps=max_steps, patience=patience, **options)
