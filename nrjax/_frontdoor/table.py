"""Read the columns that an estimator asks for from any data frame, without changing it."""

import functools
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sized
from numbers import Integral, Real
from typing import Any, Generic, TypeVar

import jax
import numpy as np

from nrjax._data.check import Check
from nrjax._data.columns import (
    Column,
    Columns,
    as_factor,
    as_numbers,
    indicator_name,
    read_indicator,
)
from nrjax._data.comparable import refusing_text
from nrjax._data.containers import Shaped
from nrjax._data.design import Design, as_names, with_named_matrix
from nrjax._data.factor import Factor, recoded
from nrjax._data.labels import near_twins
from nrjax._data.missing import decoded, extremes, may_be_coded, suspect_labels, suspect_numbers
from nrjax._data.sample import common_length
from nrjax._errors import InputError, NrjaxWarning, listing
from nrjax._frontdoor.conversion import convert, is_instance
from nrjax._frontdoor.suspects import Suspect
from nrjax.solvers import Status

T = TypeVar("T")


@jax.tree_util.register_static
class _OnDemand(Mapping[str, T], Generic[T]):
    """A mapping that loads each entry at its first use, and so learns which are needed."""

    __eq__, __hash__ = object.__eq__, object.__hash__

    def __init__(
        self, names: Iterable[str], load: Callable[[str], T], loaded: dict[str, T] | None = None
    ) -> None:
        self._names, self._load = dict.fromkeys(names), load
        self.loaded = {} if loaded is None else loaded

    def __getitem__(self, name: str) -> T:
        if name not in self.loaded:
            self.loaded[name] = self._load(name)
        return self.loaded[name]

    def __contains__(self, name: object) -> bool:
        return name in self._names

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)


class Table:
    """A pandas, polars or pyarrow table, or a mapping of arrays.

    Attributes:
        names: Its columns.
        rows: Their length.
        design: As given, with any matrix that it names.
    """

    def __init__(self, data: Any, design: Design | None = None) -> None:
        self.design, data = with_named_matrix(design, data)
        labels, self._fetch, self.rows = _opened(data)
        # A file without a header, or with years in it, gives columns numbers for names.
        self._labels: dict[str, Any] = {str(x): x for x in labels if isinstance(x, Integral)}
        self.names = tuple(
            str(label)
            for label in labels
            if isinstance(label, str) or (isinstance(label, Integral) and str(label) not in labels)
        )
        self._labels |= {label: label for label in labels if isinstance(label, str)}
        if not self.names:
            raise InputError(
                f"The columns must be named by text, but the data have [{listing(labels, 3)}]. "
                "Rename them."
            )
        self._design = design if isinstance(design, Design) else Design()
        self._exact: dict[str, Column] = {}
        self._extremes: dict[str, tuple[float, float]] = {}
        self._converted: dict[str, Column] = {}
        self._coded: dict[str, Factor] = {}

    @property
    def columns(self) -> Columns:
        """The columns, each read when it is first used.

        To keep this view would make a cycle, and hold the columns until Python collected it.
        """
        return Columns(
            _OnDemand(self.names, self._read, self._converted),
            _OnDemand(self.names, self._code, self._coded),
        )

    def read_by(self, reader: Callable[[Columns], Any]) -> tuple[tuple[str, ...], tuple[str, ...]]:
        """The columns that `reader` uses, and those among them that it codes as categories."""
        every = self.columns
        data = _OnDemand(self.names, lambda name: refusing_text(name, every.data[name]))
        codings = _OnDemand(self.names, every.codings.__getitem__)
        reader(Columns(data, codings))
        return tuple(data.loaded), tuple(codings.loaded)

    def select(self, names: Iterable[str], coded: Iterable[str]) -> Columns:
        """Some columns, as a plain pytree."""
        every = self.columns
        data, codings = {n: every[n] for n in names}, {n: every.codings[n] for n in coded}
        for name in codings.keys() & data.keys():
            # Numeric codes are seldom read as numbers too, so they travel in a quarter of the room.
            is_wide = getattr(data[name], "dtype", None) == np.int64
            if is_wide and max(map(abs, self._extremes[name])) < 2**15:
                data[name] = np.asarray(data[name], np.int16)
        return Columns(data, codings)

    def suspects(self, names: Iterable[str]) -> list[Suspect]:
        """What looks like a code for a missing value in some columns."""
        found, real = [], self._real
        for name in dict.fromkeys(names):
            column, values = self._exact[name], []
            if isinstance(column, Factor):
                values = suspect_labels(column.levels)
                if column.size > 1 and all(type(level) is int for level in column.levels):
                    ends = float(min(column.levels)), float(max(column.levels))
                    if may_be_coded(*ends):
                        numbers = self.columns.numbers(name)
                        values = suspect_numbers(numbers if real is None else numbers[real], *ends)
            elif name in self._extremes and name not in as_names(self._design.fpc, "fpc"):
                numbers = column if real is None else column[real]
                ends = self._extremes[name] if real is None else extremes(numbers)
                values = suspect_numbers(numbers, *ends)
            if name == self._design.weights:  # a stratum may well have the weight 99
                values = [value for value in values if value > 9000]
            if name in as_names(self._design.clusters, "clusters"):  # and a PSU the number 99
                values = [value for value in values if isinstance(value, str) or value < 0]
            if values:
                rows = (
                    column.isin(values) if isinstance(column, Factor) else np.isin(column, values)
                )
                found.append(Suspect(name, values, rows if real is None else rows & real))
        return found

    def misspellings(self, names: Iterable[str]) -> Iterator[Check]:
        """Warnings of one label in several spellings. Identifiers may well differ by case alone."""
        for name in dict.fromkeys(names):
            column = self._exact[name]
            levels = column.levels if isinstance(column, Factor) else ()
            if len(levels) <= 100 and (twins := near_twins(levels)):
                message = (
                    f"Column {name!r} has the labels {listing(twins)}, which count as different. "
                    "If they are the same, spell them alike, as str.strip and str.lower do in "
                    "pandas. If not, rename one."
                )
                yield Check(np.True_, message, status=int(Status.CONVERGED))

    def is_single(self, name: str) -> bool:
        """Whether a column that has been read came in single precision."""
        return getattr(self._exact[name], "dtype", None) == np.float32

    @property
    def read(self) -> tuple[str, ...]:
        """The columns that have been read so far."""
        return tuple(self._exact)

    @functools.cached_property
    def _real(self) -> np.ndarray | None:
        """The rows that are not padding, if some are. A faulty mark is for the design to report."""
        if (sampled := self._design.sampled) is None:
            return None
        name = indicator_name(sampled)
        if sampled == self._design.weights:
            real = self.columns.numbers(name) != 0
        else:
            real = read_indicator(sampled, self.columns[name], np.ones(self.rows, bool))[0]
        return real if real.any() and not real.all() else None

    def _code(self, name: str) -> Factor:
        self.columns.data[name]
        column = self._exact[name]
        if isinstance(column, Factor) or self._real is None:
            return as_factor(name, column)
        return _with_levels_of(self._real, as_factor(name, column))

    def _converted_column(self, name: str) -> Column:
        """Without the labels and the infinities that only padding holds."""
        given = self._fetch(self._labels[name])
        column, sampled = convert(name, given), self._design.sampled
        # A Factor declares its levels, whether or not a row holds them.
        if sampled is None or name == indicator_name(sampled) or isinstance(given, Factor):
            return column
        if (real := self._real) is None or not jax.tree.leaves(column)[0].ndim:
            return column
        if not isinstance(column, Factor):
            infinite = np.isinf(column) & ~real
            return np.where(infinite, np.nan, column) if infinite.any() else column
        kept = _with_levels_of(real, column)
        only_padding_is_text = _are_numbers(kept.levels) and any(
            isinstance(level, str) for level in column.levels
        )
        return as_numbers(name, kept) if only_padding_is_text else kept

    def _read(self, name: str) -> Column:
        if self.names.count(name) > 1:
            raise InputError(
                f"There are several columns called {name!r}. Rename or drop all but one."
            )
        column = self._converted_column(name)
        if not isinstance(column, Factor) and column.dtype != bool:
            ends = extremes(column)
            if column.dtype.kind == "f" and (plain := decoded(column, *ends)) is not column:
                column, ends = plain, extremes(plain)
            self._extremes[name] = ends
        column = jax.tree.map(lambda array: np.broadcast_to(array, self.rows), column)
        self._exact[name] = column
        if name not in self._extremes:
            return column
        least, greatest = self._extremes[name]
        # An infinite population is one that was drawn from with replacement.
        unbounded = greatest == np.inf and name not in as_names(self._design.fpc, "fpc")
        if unbounded or least == -np.inf:
            rows = listing(np.flatnonzero(np.isinf(column)).tolist())
            raise InputError(
                f"Column {name!r} is infinite in rows {rows}. Correct those values, or make them "
                "missing."
            )
        # Narrow integers would wrap in a user's arithmetic, and wide ones in 32-bit mode.
        small = column.dtype.kind != "f" and max(greatest, -least) < 2**31
        return column.astype(np.int64 if small else float, copy=False)


def _with_levels_of(rows: np.ndarray, factor: Factor) -> Factor:
    """`factor` with only the levels that `rows` hold. Rows with another become missing."""
    used = factor.count(rows) > 0
    if used.all():
        return factor
    levels = tuple(level for level, held in zip(factor.levels, used, strict=True) if held)
    return Factor(recoded(factor.codes, np.where(used, np.cumsum(used) - 1, -1)), levels)


def _are_numbers(levels: Iterable[Any]) -> bool:
    """Whether floats hold all of them exactly."""
    return all(isinstance(level, Real) and abs(float(level)) < 2**53 for level in levels)


def _opened(data: Any) -> tuple[list[Any], Callable[[Any], Any], int]:
    """A table's column labels, what fetches a column by its label, and its number of rows."""
    if isinstance(data, Mapping):
        rows = common_length({name: _shape(values) for name, values in data.items()})
        _warn_of_other_orders(data)
        return list(data), data.__getitem__, rows
    if is_instance(data, "pyarrow", "Table", "RecordBatch"):
        return data.column_names, data.column, common_length({"data": (len(data),)})
    frame = data if is_instance(data, "pandas", "DataFrame") else _as_narwhals(data)
    if is_instance(frame.columns, "pandas", "MultiIndex"):
        raise InputError(
            f"The columns are a MultiIndex, such as {listing(frame.columns[:2])}. Give each one "
            "name, as in data.columns = data.columns.get_level_values(0)."
        )
    labels, rows = list(frame.columns), common_length({"data": (len(frame),)})
    in_index = index_names(data)

    def fetch(label: Any) -> Any:
        return frame.index.get_level_values(label) if label in in_index else frame[label]

    return labels + in_index, fetch, rows


def index_names(data: Any) -> list[str]:
    """The named levels of a pandas index, which serve as columns."""
    names = data.index.names if is_instance(data, "pandas", "DataFrame") else ()
    return [name for name in names if isinstance(name, str) and name not in data.columns]


def _warn_of_other_orders(data: Mapping[str, Any]) -> None:
    """Columns are matched by position, but pandas would match these by their index."""
    series = [(name, s.index) for name, s in data.items() if is_instance(s, "pandas", "Series")]
    for name, index in series[1:]:
        first = series[0][1]
        if not index.equals(first) and index.is_unique and index.isin(first).all():
            message = (
                f"The Series {series[0][0]!r} and {name!r} have the same index in different "
                "orders, and are matched by position. Align them with pandas.DataFrame(data), or "
                "silence this by giving their to_numpy()."
            )
            warnings.warn(message, NrjaxWarning, stacklevel=7)


def _shape(values: Any) -> tuple[int, ...]:
    values = values.codes if isinstance(values, Factor) else values
    if isinstance(values, str) or not isinstance(values, Sized):
        return ()
    return tuple(values.shape) if isinstance(values, Shaped) else (len(values),)


def _as_narwhals(data: Any) -> Any:
    import narwhals.stable.v2 as nw

    frame = nw.from_native(data, pass_through=True)
    if isinstance(frame, nw.LazyFrame):
        return frame.collect()
    if not isinstance(frame, nw.DataFrame):
        raise InputError(
            "The data must be a pandas, polars or pyarrow table, or a dict of arrays, not a "
            f"{type(data).__name__}."
        )
    return frame
