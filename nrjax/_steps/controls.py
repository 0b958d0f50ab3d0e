"""Known totals or shares, and their match to the columns and levels of a sample."""

import difflib
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from decimal import Decimal
from numbers import Real
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nrjax._data.columns import reads_as_number
from nrjax._data.containers import Keyed, Tabular
from nrjax._data.cross_tables import by_level, is_by_level
from nrjax._data.factor import Factor
from nrjax._data.labels import respelt
from nrjax._data.sample import Sample
from nrjax._errors import InputError, listing
from nrjax._models import formula
from nrjax._models.blocks import Block
from nrjax._models.covariates import evaluate_in
from nrjax._pytree import AnyArray, pytree, static


@pytree
class Control:
    """One entry of a dict of totals.

    Attributes:
        key: A column or an expression, or a tuple of columns.
        levels: The labels that `values` belong to, or None for the total of a numeric column.
        values: One number for each label, or one in all.
        source: In place of `values`, the name of a constant column that holds the total.
        single: Whether the values came in single precision.
    """

    key: str | tuple[str, ...] = static()
    levels: tuple[Any, ...] | None = static()
    values: AnyArray | None
    source: str | None = static(default=None)
    single: bool = static(default=False)

    @property
    def name(self) -> str:
        return self.key if isinstance(self.key, str) else ":".join(self.key)


def read_controls(totals: Any, argument: str) -> tuple[Control, ...]:
    """The entries of a mapping from column to a number, or to a mapping from level to number."""
    if not isinstance(totals, Keyed) or isinstance(totals, Tabular):
        raise InputError(
            f'{argument} must be a dict, such as {{"sex": {{"F": 51, "M": 49}}, "age": 4120}}, not '
            f"a {type(totals).__name__}. See nr.totals_from_table and nr.totals_from_population."
        )
    return tuple(read_control(key, value, argument) for key, value in totals.items())


def read_control(key: Any, value: Any, argument: str) -> Control:
    """One entry of `read_controls`."""
    names = key if isinstance(key, tuple) else (key,)
    if not names or not all(isinstance(name, str) for name in names):
        raise InputError(f"A key of {argument} must be a column, or a tuple of them, not {key!r}.")
    key = names[0] if len(names) == 1 else names
    subject = argument if key == argument else f"{argument}[{key!r}]"
    if isinstance(value, str):
        return Control(key, None, None, value)
    if not is_by_level(value):
        return _control(key, None, [value], subject)
    pairs = by_level(key, value)
    labels = tuple(label for label, _ in pairs)
    if not labels or len(set(labels)) < len(labels):
        raise InputError(f"{subject} must list each level once, but lists [{listing(labels)}].")
    return _control(key, labels, [number for _, number in pairs], subject)


def _control(key: Any, labels: tuple[Any, ...] | None, values: list[Any], subject: str) -> Control:
    single = any(getattr(value, "dtype", None) == np.float32 for value in values)
    return Control(key, labels, _numbers(values, subject), single=single)


def _numbers(values: Sequence[Any], subject: str) -> AnyArray:
    for value in values:
        traced = isinstance(value, jax.core.Tracer)
        numeric = isinstance(value, Real | Decimal | np.ndarray | Array)
        if not numeric or np.ndim(value) != 0 or not (traced or math.isfinite(value)):
            raise InputError(
                f"{subject} must be a finite number, or a dict of them by level, but holds "
                f"{value!r}."
            )
    if any(isinstance(value, jax.core.Tracer) for value in values):
        return jnp.stack([jnp.asarray(value, jnp.result_type(value, 1.0)) for value in values])
    return np.array([float(value) for value in values])


@dataclass(frozen=True)
class Margin:
    """Some columns of a model matrix, with their known totals, in the order of the control."""

    name: str
    block: Block
    labels: tuple[str, ...]
    totals: Array

    @property
    def counts_everyone(self) -> bool:
        """Whether the totals add up to the population size."""
        return self.block.values is None


def known_values(sample: Sample, control: Control, step: str) -> tuple[Sample, Array]:
    """A control's numbers, read from the data if it names a column."""
    if control.source is None:
        return sample, jnp.asarray(control.values, sample.dtype)
    column = sample.numbers(control.source)
    message = (
        f"{step}: column {control.source!r} stands for a known total, so it must hold one number, "
        "but it is missing or differs in {rows}."
    )
    return sample.fail_if(column != column[0], message), column[:1]


def match(
    sample: Sample, control: Control, rows: Array, step: str, noun: str = "total"
) -> tuple[Sample, Margin]:
    """The columns that `control` refers to, and the sample with them checked in `rows`."""
    sample, totals = known_values(sample, control, step)
    name, key = control.name, control.key
    if isinstance(key, str):
        key = (key,) if formula.is_column(sample, key) else tuple(map(str.strip, key.split(":")))
    # With one column more than its labels have parts, a control totals that column by level.
    parts = 0 if control.levels is None else _parts(control.levels, name, len(key))
    quantities, categories = key[: len(key) - parts], key[len(key) - parts :]
    values = None
    for expression in quantities:
        sample, column = _quantity(sample, expression, rows, step)
        values = column if values is None else values * column
    if control.levels is None:
        return sample, Margin(name, Block(values=values), (name,), totals)

    factor = sample.groups(categories)
    subject = f"{step}: the {noun}s of {name!r}"
    positions = _positions(factor.levels, _as_in_data(sample, categories, control.levels), subject)
    sample = sample.require_complete(categories, step, rows)
    if (positions < 0).any():
        sample = sample.fail_if(
            (factor.count(rows) > 0) & (positions < 0),
            f"{step}: level {{levels}} of {name!r} has respondents but no {noun}. Give it one, "
            "or merge it with another level.",
            factor.levels,
        )
    codes = factor.codes
    if not np.array_equal(positions, np.arange(len(control.levels))):
        codes = factor.expand(positions + 1) - 1
    labels = tuple(f"{name}[{_text(level)}]" for level in control.levels)
    return sample, Margin(name, Block(Factor(codes, control.levels), values), labels, totals)


def _as_in_data(sample: Sample, names: Sequence[str], levels: Sequence[Any]) -> list[Any]:
    """`levels` in the types that the columns have: a file gives "3" for 3."""
    if len(names) == 1:
        return respelt(levels, sample.factor(names[0]).levels)
    parts = zip(names, zip(*levels, strict=True), strict=True)
    return list(zip(*(respelt(part, sample.factor(n).levels) for n, part in parts), strict=True))


def _text(level: Any) -> str:
    return ", ".join(map(str, level)) if isinstance(level, tuple) else str(level)


def _parts(levels: Sequence[Any], name: str, columns: int) -> int:
    lengths = {len(level) if isinstance(level, tuple) else 1 for level in levels}
    if len(lengths) > 1 or not columns - 1 <= max(lengths) <= columns:
        raise InputError(
            f"Each level of {name!r} must have one label for each of its {columns} columns, but "
            f"the levels are {listing(levels, 4)}."
        )
    return max(lengths)


def _quantity(sample: Sample, expression: str, rows: Array, step: str) -> tuple[Sample, Array]:
    sample, column, names = evaluate_in(sample, expression, step, rows)
    if not isinstance(column, Factor):
        return sample, column
    if sum(map(reads_as_number, column.levels)) > column.size / 2:
        return sample, jnp.where(rows, sample.numbers(names[0], fill=0), 0)
    raise InputError(
        f"{step}: {expression!r} holds the categories {listing(column.levels)}. Give a dict with "
        "a number for each, in place of one number."
    )


def _positions(found: Sequence[Any], given: Sequence[Any], subject: str) -> np.ndarray:
    """Where each level of the data stands among the given ones, or -1."""
    place: Mapping[Any, int] = {level: position for position, level in enumerate(given)}
    unmatched = {_folded(level): level for level in found if level not in place}
    known = set(found)
    for level in (level for level in given if level not in known):
        if _folded(level) in unmatched:
            raise InputError(
                f"{subject} have the level {level!r}, but the data have "
                f"{unmatched[_folded(level)]!r}. They differ only in case, spaces or type: make "
                "them the same."
            )
    if not known & set(given):
        nearest = difflib.get_close_matches(str(given[0]), list(map(str, found[:1000])), n=1)
        hint = f" Is {given[0]!r} meant to be {nearest[0]!r}?" if nearest else ""
        raise InputError(
            f"{subject} have the levels {listing(given)}, but the data have "
            f"{listing(found)}. Use the same labels in both.{hint}"
        )
    return np.array([place.get(level, -1) for level in found], np.int32)


def _folded(label: Any) -> Any:
    if isinstance(label, tuple):
        return tuple(map(_folded, label))
    text = "".join(str(label).split()).casefold()
    try:
        return text if text in ("nan", "inf") else float(text)
    except ValueError:
        return text
