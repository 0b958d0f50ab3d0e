"""What a row would have given if it had not responded, so that a user's function need not say.

The variance of random response needs each term as r (a respondent's) + (1 - r) (a nonrespondent's).
The library's steps are written so. A function of one unit is instead called a second time, with
the row's entries as a nonrespondent's, and a `where` that keeps to respondents puts r into the
weights. Either may come before the step that declares the response, so the variance first looks
ahead for the chain's mechanisms.

A column goes with a mechanism if it is named by it, or tells exactly the same rows apart. So
"responded" and `observed("income")` are one response wherever the data say that they are.

Without mechanisms, which is under every variance but Taylor's with an fpc, all this does nothing.
"""

import functools
import operator
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from nrjax._data.answers import as_imputed, own_amount
from nrjax._data.columns import Column, indicator_name, is_missing, read_indicator
from nrjax._data.design import Indicator, observed
from nrjax._data.factor import Factor
from nrjax._data.probe import Counterfactuals, Mechanism
from nrjax._data.sample import Sample


class MechanismsNeeded(Exception):
    """Tells the variance to find the chain's mechanisms, and to start it again."""


def require_mechanisms(sample: Sample) -> None:
    """Looking ahead costs a trace, so it is done only for a chain that asks."""
    if sample.probe.shifts is not None and sample.probe.mechanisms is None:
        raise MechanismsNeeded


def for_model(sample: Sample) -> Sample:
    """The sample as a model of `predict` gets it."""
    return replace(sample, probe=replace(sample.probe, fitting=True))


def given_response(sample: Sample, indicator: Indicator) -> Sample:
    """The sample for terms that count for respondents only, and so need no other value."""
    return replace(sample, probe=sample.probe.weighted_for(indicator))


def follows_response(sample: Sample, names: Iterable[str]) -> bool:
    """Whether an estimand of these columns is part of a method made with verbs."""
    made = any(sample.log.origin(name) is not None for name in names)
    return bool(sample.probe.mechanisms) and (sample.probe.fitting or made)


def as_it_stands(sample: Sample) -> Sample:
    """The sample with columns that have no derivative in a row's own response."""
    return replace(sample, probe=replace(sample.probe, counterfactuals={}))


def within(sample: Sample, where: Sequence[Indicator], names: Collection[str]) -> Sample:
    """The sample for sums of the columns `names` over the rows `where`.

    If a row would leave them by not responding, its response acts through its weight.
    """
    probe = sample.probe
    if not probe.mechanisms:
        return sample
    counted = _counted(sample, [*names, *map(indicator_name, where)])
    weights, mechanisms = jnp.asarray(sample.weights), list(probe.mechanisms)
    if where:
        flags = [read_indicator(c, sample.stored(indicator_name(c)), False)[0] for c in where]
        for i, mechanism in _in_values(sample):
            links = [_goes_missing(sample, i, name) for name in names]
            links += [_goes_with(sample, i, inside) for inside in flags]
            lost = _any([*links, mechanism.indicator in where])
            weights *= 1 + probe.shift(mechanism, counted[i] & lost, own=False)
            mechanisms[i] = replace(mechanism, in_values=~lost & jnp.asarray(mechanism.in_values))
            for condition, inside in zip(where, flags, strict=True):
                sample = sample.warn_if(
                    _goes_with(sample, i, ~inside),
                    f"where={condition!r} keeps to the nonrespondents, whose randomness the "
                    "variance under the fpc then leaves out. Multiply by the flag in nr.compute.",
                )
    sample = replace(sample, weights=weights, probe=replace(probe, mechanisms=tuple(mechanisms)))
    for name in names:
        if name not in probe.counterfactuals or any(m.indicator == name for m in mechanisms):
            columns = {i: _without(sample, i, name) for i, _ in _in_values(sample)}
            sample = _knowing(sample, name, columns, counted)
    return sample


def nonrespondents(
    sample: Sample, names: Collection[str], gaps: Collection[str]
) -> Iterator[tuple[int, Array, dict[str, Column]]]:
    """For each mechanism: its position, its shift, and the columns as a nonrespondent's.

    Only the columns in `gaps` may become missing.
    """
    counted = _counted(sample, names)
    for i, mechanism in _in_values(sample):
        columns = {}
        for name in names:
            other = _without(sample, i, name, may_be_missing=name in gaps)
            columns[name] = _select(mechanism.in_values, other, sample.stored(name))
        yield i, sample.probe.shift(mechanism, counted[i], own=not sample.probe.fitting), columns


def with_computed(sample: Sample, name: str, column: Column, others: dict[int, Column]) -> Sample:
    """The sample with a new column, and its value for each of `nonrespondents`."""
    return _knowing(sample.with_column(name, column), name, others, _counted(sample, [name]))


def with_imputed(sample: Sample, y: str, amount: Array, imputed: Array | str) -> Sample:
    """The sample with `y` completed from an array or a column, wherever there is weight."""
    responded = ~jnp.isnan(sample.numbers(y))

    def moved(values: Array) -> Array:
        return as_imputed(sample, values, observed(y), ~responded)

    if not sample.probe.mechanisms:
        amount = own_amount(sample, y, amount)
        others = sample.numbers(imputed, fill=0) if isinstance(imputed, str) else imputed
        values = moved(amount * sample.numbers(y, fill=0) + (1 - amount) * others)
        return sample.with_column(y, jnp.where(responded | sample.active, values, jnp.nan))

    def numbers(name: str, i: int | None, may_be_missing: bool = False) -> Array:
        column = sample.stored(name) if i is None else _without(sample, i, name, may_be_missing)
        return as_it_stands(sample).with_column(name, column).numbers(name)

    def completed(i: int | None) -> Array:
        values = numbers(y, i, may_be_missing=True)
        others = numbers(imputed, i) if isinstance(imputed, str) else imputed
        return jnp.where(jnp.isnan(values) & sample.active, others, values)

    columns: dict[int, Column] = {i: completed(i) for i, _ in _in_values(sample)}
    counted = _counted(sample, [y])
    filled = sample.with_column(y, moved(completed(None)))
    return _knowing(filled, y, columns, counted, imputed=True)


def unexplained(sample: Sample, lacking: Array) -> Array | None:
    """Those of the rows `lacking` that are no mechanism's nonrespondents, if that matters."""
    if sample.probe.mechanisms is None:
        return None
    return lacking & ~_any(mechanism.absent for mechanism in sample.probe.mechanisms)


def _knowing(
    sample: Sample,
    name: str,
    columns: dict[int, Column],
    counted: tuple[Array, ...],
    imputed: bool = False,
) -> Sample:
    known = Counterfactuals(tuple(map(columns.get, range(len(counted)))), counted, imputed)
    return replace(sample, probe=sample.probe.knowing(name, known if columns else None))


def _in_values(sample: Sample) -> list[tuple[int, Mechanism]]:
    mechanisms = enumerate(sample.probe.mechanisms or ())
    return [(i, mechanism) for i, mechanism in mechanisms if mechanism.in_values is not None]


def _counted(sample: Sample, names: Iterable[str]) -> tuple[Array, ...]:
    """Of mechanisms with the same nonrespondents one counts: by preference, one that is named."""
    mechanisms, named = sample.probe.mechanisms or (), set(names)
    named = named.union(*(o.sources for name in named if (o := sample.log.origin(name))))
    ranks = [
        (m.provisional, indicator_name(m.indicator) not in named, position)
        for position, m in enumerate(mechanisms)
    ]

    def superseded(i: int) -> Array:
        absent = mechanisms[i].absent
        before = (other for other, rank in zip(mechanisms, ranks, strict=True) if rank < ranks[i])
        return _any(jnp.all(other.absent == absent) & jnp.any(absent) for other in before)

    return tuple(~superseded(i) for i in range(len(mechanisms)))


def _without(sample: Sample, i: int, name: str, may_be_missing: bool = False) -> Column:
    """The column `name`, with each row's entry as if it had not responded to mechanism `i`."""
    assert sample.probe.mechanisms is not None
    mechanism, column = sample.probe.mechanisms[i], sample.stored(name)
    known = sample.probe.counterfactuals.get(name)
    other = None if known is None or mechanism.indicator == name else known.columns[i]
    if other is None:
        # A flag, its opposite or a status: respondents share a value that no other row has.
        values, absent = _entries(column), mechanism.absent
        marks = _goes_with(sample, i, lambda m: values == values[jnp.argmax(m.responded)])
        first = jnp.argmax(absent)
        marks = (marks & ~jnp.asarray(is_missing(column))[first]) | (mechanism.indicator == name)
        value = jnp.where(absent[first], values[first], jnp.zeros((), values.dtype))
        other = _select(marks, value, column)
    if may_be_missing and isinstance(column, Factor):
        return _select(_goes_missing(sample, i, name), -1, other)
    if may_be_missing and jnp.issubdtype(column.dtype, jnp.floating):  # type: ignore[union-attr]
        return _select(_goes_missing(sample, i, name), jnp.nan, other)
    return other


def _goes_missing(sample: Sample, i: int, name: str) -> Array | bool:
    assert sample.probe.mechanisms is not None
    indicator = sample.probe.mechanisms[i].indicator
    if indicator == observed(name):
        return not sample.log.models(indicator)
    return _goes_with(sample, i, ~is_missing(sample.stored(name)))


def _goes_with(sample: Sample, i: int, marked: Array | Callable[[Mechanism], Array]) -> Array:
    """Whether the `marked` rows are the respondents of mechanism `i`, or of a later phase of it."""
    assert sample.probe.mechanisms is not None
    mechanism, *later = sample.probe.mechanisms[i:]

    def are_respondents(phase: Mechanism) -> Array:
        rows = marked(phase) if callable(marked) else marked
        wrong = (phase.eligible & (rows != phase.responded)) | (mechanism.absent & rows)
        return ~jnp.any(wrong)

    phases = [mechanism, *later] if mechanism.weighting else [mechanism]
    return _any(map(are_respondents, phases)) & jnp.any(mechanism.absent)


def _entries(column: Column) -> Array:
    return jnp.asarray(column.codes if isinstance(column, Factor) else column)


def _select(condition: Array | bool | None, chosen: Column | float, column: Column) -> Column:
    values = jnp.where(jnp.asarray(condition), _entries(chosen), _entries(column))
    return Factor(values, column.levels) if isinstance(column, Factor) else values


def _any(conditions: Iterable[Array | bool]) -> Array:
    return functools.reduce(operator.or_, conditions, jnp.array(False))
