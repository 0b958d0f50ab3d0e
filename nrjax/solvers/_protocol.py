"""The interface of a solver, and the result of a solve."""

import abc
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array

from nrjax._errors import InputError, as_count
from nrjax._pytree import PyTree, pytree
from nrjax.solvers._problem import FlatProblem, Point
from nrjax.solvers._status import Status


@dataclass(frozen=True, kw_only=True)
class Solver(abc.ABC):
    """A rule for choosing the next point. Subclass it as a frozen dataclass.

    The driving loop evaluates the problem, decides when to stop and whether the point is a
    solution, and attaches derivatives. A solver gives up by proposing a non-finite point.

    Attributes:
        max_steps: The cap on calls of `step`.
        tolerance: Stop when the relative Newton step is this small or, without the Jacobian, the
            largest scaled residual. By default it is 1e-10 in float64, and 4e-5 in float32.
        fallback: A solver to try from the same start when this one fails. A batch without a
            failure never runs it.
        trace: Keep every iterate, in `Solution.trace`.
        unroll: Differentiate through the iterations, for comparison with the implicit rule. That
            derivative converges more slowly than the value, and is zero from a start that is the
            root. Reverse mode stores `max_steps` iterations, and cannot pass optax's line searches.
        needs_jacobian: Set it in a subclass whose `step` reads the point's Jacobian.
        leaves_saddles: Set it too if `step` can move on from a root that is no minimum of the loss.
    """

    needs_jacobian: ClassVar[bool] = False
    leaves_saddles: ClassVar[bool] = False

    max_steps: int = 100
    tolerance: float | None = None
    fallback: "Solver | None" = None
    trace: bool = False
    unroll: bool = False

    def __post_init__(self) -> None:
        as_count(self.max_steps, "max_steps")
        if self.fallback is not None:
            require_solver("fallback", self.fallback)
        if self.tolerance is not None and not 0 < self.tolerance <= 1e-3:
            raise InputError(f"tolerance must be above 0 and at most 1e-3, not {self.tolerance}.")

    def init(self, problem: FlatProblem, x: Array) -> PyTree:
        """The state to carry between steps."""
        return ()

    @abc.abstractmethod
    def step(self, problem: FlatProblem, point: Point, state: PyTree) -> tuple[Array, PyTree]:
        """The next point to evaluate, and the new state."""

    def extra_evaluations(self, state: PyTree) -> Array | int:
        """How many times `init` and `step` have evaluated the problem themselves."""
        return 0

    def with_options(self, **options: Any) -> Self:
        """A copy with some attributes changed."""
        return replace(self, **options)


class BuiltIn(Solver):
    """A solver whose steps depend on its fields alone, so that its trace can be reused."""


def runs_user_code(solver: Solver) -> bool:
    """Whether it, or a solver that it holds, may step differently from one call to the next."""
    held = [value for value in vars(solver).values() if isinstance(value, Solver)]
    return not isinstance(solver, BuiltIn) or any(map(runs_user_code, held))


def require_solver(argument: str, value: Any) -> None:
    """Refuse anything but a solver."""
    if not isinstance(value, Solver):
        raise InputError(
            f"{argument} must be a Solver, such as nr.solvers.newton(), "
            "nr.solvers.from_optax(optimizer) or nr.solvers.from_optimistix(solver), not "
            f"{value!r}."
        )


@pytree
class Trace:
    """One row for each step of the first solver tried, and NaN after its last.

    Attributes:
        params: The parameters, flattened, in the problem's own units.
        residual: The largest scaled residual.
        loss: The scaled loss.
    """

    params: Array
    residual: Array
    loss: Array


@pytree
class Solution:
    """The result of a solve.

    Attributes:
        value: The parameters. They are NaN, with zero derivative, unless the solve converged.
        status: A `Status` code.
        steps: Steps taken, by the solver and its fallback together.
        evaluations: Passes over the problem, with or without the Jacobian.
        residual: The largest scaled residual at the last point.
        condition: The Jacobian's condition there, in a measure that ignores units.
        trace: The iterates, if the solver asked for them.
        at_bound: Under bounds, True for each parameter that lies on one. It is shaped like `value`.
        at_zero: Under a lasso, True for each penalised parameter that is zero.
    """

    value: PyTree
    status: Array
    steps: Array
    evaluations: Array
    residual: Array
    condition: Array
    trace: Trace | None = None
    at_bound: PyTree = None
    at_zero: PyTree = None

    @property
    def converged(self) -> Array:
        """Whether `value` is a solution."""
        return self.status == int(Status.CONVERGED)

    def value_or(self, default: PyTree) -> PyTree:
        """`value`, or `default` after a failure, so that no NaN reaches shared derivatives."""
        return jax.tree.map(lambda a, b: jnp.where(self.converged, a, b), self.value, default)
