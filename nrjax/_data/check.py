"""Conditions found inside a compiled function, and put into words outside it."""

import functools
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nrjax._errors import InputError, SolveError, listing
from nrjax._pytree import AnyArray, PyTree, pytree, static
from nrjax.solvers import Status

# The status of a check that only warns: the estimate stays as good as it was.
WARNING = int(Status.CONVERGED)
_STATUSES = 16  # a power of two above any status
_NO_FAILURE = np.int32(2**30)  # ranks after every check, and has the status zero
_CHECKS_IN_A_PASS = 16

_SOLVE_FAILURES = {
    Status.NO_CONVERGENCE: "the solver did not converge",
    Status.SINGULAR: "the equations are singular",
    Status.NON_FINITE: "a value is not finite",
}


@pytree
class Check:
    """One thing that may be wrong.

    Attributes:
        failed: True where it is wrong: a scalar, or one entry for each row or label.
        message: The cause and the remedy. `{rows}` and `{levels}` stand for the failed entries,
            and `{status}` for the way in which a solve failed.
        labels: The label of each entry, for `{levels}`.
        status: The status that failure gives the estimate. `WARNING` leaves the estimate valid.
        evidence: Arrays for `explain`. They are computed only when a message is needed.
        explain: Runs on the host, and returns a more exact message or None.
        cell_status: For a warning that some cells of a table are NaN, the way in which they failed.
        about_result: Whether it only explains the result, and so is nothing to a model's user.
        about_interval: Whether it only doubts the intervals, which a fit that is held fixed lacks.
    """

    failed: AnyArray
    message: str = static()
    labels: Sequence[Any] | None = static(default=None)
    status: AnyArray = int(Status.INVALID_INPUT)
    evidence: PyTree = None
    explain: Callable[[PyTree], str | None] | None = static(default=None)
    cell_status: int = static(default=0)
    about_result: bool = static(default=False)
    about_interval: bool = static(default=False)

    def describe(self) -> str:
        """The message, on the host."""
        if self.explain is not None and (exact := self.explain(self.evidence)):
            return exact
        entries = np.flatnonzero(self.failed).tolist()
        rows = (
            f"row{'s' * (len(entries) > 1)} {listing(entries)}" if "{rows}" in self.message else ""
        )
        text = self.message.replace("{rows}", rows)
        if self.labels is not None:
            text = text.replace("{levels}", listing(self.labels[entry] for entry in entries))
        status = Status(self.cell_status or int(self.status))
        return text.replace("{status}", _SOLVE_FAILURES.get(status, ""))

    def by_cell(self, everywhere: AnyArray, outcome: str) -> tuple["Check", ...]:
        """For a check of a table's cells: a failure if all are lost, and otherwise a warning."""
        statuses = [self.status] if isinstance(self.status, int) else _SOLVE_FAILURES
        warnings = (
            Check(
                self.failed & ~everywhere & (self.status == status),
                f"{self.message} {outcome} (status {Status(status)}).",
                self.labels,
                WARNING,
                cell_status=int(status),
            )
            for status in statuses
        )
        return self.as_a_whole(everywhere), *warnings

    def as_a_whole(self, everywhere: AnyArray = True) -> "Check":
        """With the first failed cell's status, where each cell has one of its own."""
        status = self.status[jnp.argmax(self.failed)] if jnp.ndim(self.status) else self.status
        return replace(self, failed=self.failed & everywhere, status=status)

    def error(self) -> Exception:
        """The exception that this failure deserves."""
        kind = SolveError if Status(int(self.status)) in _SOLVE_FAILURES else InputError
        return kind(self.describe())


def first_failure(checks: Iterable[Check]) -> Array:
    """The status of the earliest check that failed. Later failures are usually its echoes."""
    fatal = [c for c in checks if not (isinstance(c.status, int) and c.status == WARNING)]
    fixed = tuple(c.status if isinstance(c.status, int) else None for c in fatal)
    return _earliest(
        fixed, [(c.failed, None if isinstance(c.status, int) else c.status) for c in fatal]
    )


@functools.partial(jax.jit, static_argnums=0)
def _earliest(fixed: tuple[Any, ...], checks: list[tuple[Array, Array | None]]) -> Array:
    """Checks of one shape share a pass, because each reduction is a kernel to compile.

    A pass does not depend on the checks that follow its own. So a log that is judged again, with
    more checks, repeats passes exactly, and the compiler makes them once.
    """
    by_shape = defaultdict(list)
    for place, (failed, status) in enumerate(checks):
        code = fixed[place] if status is None else status.astype(np.int32)
        failed = failed.astype(bool) if status is None else failed & (code != 0)
        by_shape[failed.shape].append((failed, np.int32(place * _STATUSES) + code))
    least = jnp.asarray(_NO_FAILURE)
    for alike in by_shape.values():
        for start in range(0, len(alike), _CHECKS_IN_A_PASS):
            ranks: Any = _NO_FAILURE
            for failed, rank in reversed(alike[start : start + _CHECKS_IN_A_PASS]):
                ranks = jnp.where(failed, rank, ranks)
            least = jnp.minimum(least, jnp.min(ranks, initial=_NO_FAILURE))
    return least & (_STATUSES - 1)


def or_cell_failure(status: Array, checks: Iterable[Check]) -> Array:
    """`status` or, if nothing failed as a whole, that of the first cell which did."""
    for check in checks:
        if check.cell_status:
            status = jnp.where((status == 0) & jnp.any(check.failed), check.cell_status, status)
    return status
