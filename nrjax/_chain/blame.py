"""Trace a fault to the user's step that caused it, and not to the link that meets it."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import jax.numpy as jnp

from nrjax._chain.user import UserFunction
from nrjax._data.check import Check
from nrjax._data.sample import Sample
from nrjax.solvers import Status


def name_of(step: UserFunction, position: int) -> str:
    """How messages refer to a user's link."""
    function = step.function
    while isinstance(function, partial):
        function = function.func
    name = getattr(function, "__name__", type(function).__name__)
    return f"link {position} of the chain" if name == "<lambda>" else f"the step {name!r}"


def inspected(before: Sample, after: Sample, step: str) -> Sample:
    """`after`, with a check of the weights that a user's step gave it."""
    if after.weights is before.weights:
        return after
    subject = step[0].upper() + step[1:]
    message = (
        f"{subject} makes the weights NaN or infinite in {{rows}}. Look there for a missing "
        "value, a division by zero or the log of a negative number, and guard it with jnp.where."
    )
    return after.with_checks(
        Check(~jnp.isfinite(after.weights), message, status=int(Status.NON_FINITE))
    ).fail_if(
        jnp.all(after.weights == 0) & jnp.any(before.weights != 0),
        f"{subject} leaves no row with weight. Check the condition that it applies.",
    )


def written(before: Sample, after: Sample) -> list[str]:
    """The columns that a step added or changed."""
    if after.rows != before.rows:  # every column was copied
        return [name for name in after.filled if name not in before.filled]
    return [name for name, column in after.filled.items() if column is not before.filled.get(name)]


def attributed(before: Sample, after: Sample, authors: Mapping[str, str]) -> Sample:
    """`after`, in which each new complaint about a column names the user's step that wrote it.

    A NaN in a column is a missing value, which a later step may fill, so it is no fault by itself.
    """

    def naming(check: Check) -> Check:
        notes = [
            f" Column {name!r} comes from {step}."
            for name, step in authors.items()
            if repr(name) in check.message
        ]
        return replace(check, message=check.message + "".join(notes)) if notes else check

    if not authors:
        return after
    old = len(before.log.checks)
    checks = (*after.log.checks[:old], *map(naming, after.log.checks[old:]))
    return replace(after, log=replace(after.log, checks=checks))
