"""The errors and the warning that nrjax raises."""

import difflib
from collections.abc import Iterable, Sequence
from numbers import Integral
from typing import Any

from jax import Array


class NrjaxError(Exception):
    """Base class of every error that nrjax raises on purpose."""


class InputError(NrjaxError, ValueError):
    """The data or an argument cannot be used. The message names the cause and a remedy."""


class OuterTransformError(InputError):
    """A function that is to be compiled reads a value that the caller's transform is tracing."""


class SolveError(NrjaxError, RuntimeError):
    """An equation could not be solved, so there is no estimate."""


class NrjaxWarning(UserWarning):
    """The estimate exists, but something about it deserves a look."""


def listing(items: Iterable[Any], most: int = 8) -> str:
    """The first few items, for a message."""
    shown = [repr(item) for item in items]
    extra = f" and {len(shown) - most:,} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + extra


def unknown_column(name: str, known: Iterable[str]) -> InputError:
    """The error for a column that does not exist, with the nearest name."""
    known = list(known)
    if "~" in str(name).lstrip()[1:]:
        return InputError(
            f"There is no column {name!r}. Give the outcome and the covariates as two arguments. "
            "Only nr.glm takes a whole formula, with no x and with family= by keyword."
        )
    parts = [part.strip() for part in str(name).strip().removeprefix("~").split("+")]
    if parts != [str(name).strip()] and set(parts) <= set(known):
        names = parts if len(parts) > 1 else parts[0]
        return InputError(f"{name!r} is a formula, but this takes names. Write {names!r}.")
    if "(" in str(name):
        return InputError(
            f"There is no column {name!r}. Only covariates and totals may be expressions: add it "
            "to the data as a column."
        )
    by_folded = {column.casefold(): column for column in known}
    if len(by_folded) == 1 and (marks := [m for m in ";\t|," if m in next(iter(by_folded))]):
        return InputError(
            f"There is no column {name!r}: the data have the one column "
            f"{listing(by_folded.values())}. Read the file with sep={marks[0]!r}."
        )
    nearest = difflib.get_close_matches(str(name).casefold(), by_folded, n=1)
    if nearest:
        return InputError(f"There is no column {name!r}. Did you mean {by_folded[nearest[0]]!r}?")
    return InputError(
        f"There is no column {name!r}. Choose from {listing(by_folded.values(), 20)}."
    )


def require_choice(argument: str, value: Any, choices: Sequence[Any]) -> None:
    """Refuse an option that is not one of `choices`."""
    if value not in choices:
        raise InputError(f"{argument} must be one of {listing(choices)}, not {value!r}.")


def as_count(value: Any, argument: str, least: int = 1, most: int = 2**31 - 1) -> int:
    """A whole number that is known before compilation."""
    whole = isinstance(value, Integral) and not isinstance(value, bool)
    if whole and least <= int(value) <= most:
        return int(value)
    limit = f"at most {most:,}" if whole and int(value) > most else f"at least {least}"
    remedy = " Give a Python integer: it cannot be traced." if isinstance(value, Array) else ""
    raise InputError(f"{argument} must be a whole number of {limit}, not {value!r}.{remedy}")
