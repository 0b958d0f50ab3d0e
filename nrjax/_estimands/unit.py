"""One row, as a user's function sees it."""

import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from nrjax._chain.user import UserFunction
from nrjax._compile import Traced
from nrjax._data.columns import Column
from nrjax._data.comparable import codes_as_numbers, comparable, looks_like_numbers
from nrjax._data.design import Names, as_names
from nrjax._data.factor import Factor
from nrjax._data.origin import Origin
from nrjax._data.sample import Sample
from nrjax._errors import InputError, listing
from nrjax._models.covariates import covariates
from nrjax._pytree import PyTree

Terms = tuple[str, ...]


class Unit(Mapping[str, Array]):
    """One row. `unit[name]` is its entry in a column, which must not be missing there.

    A category arrives as the index of its level, and can be compared with a label.
    """

    def __init__(
        self,
        sample: Sample,
        entry: Callable[[str, bool], Array],
        row: Callable[[Terms], Array],
    ) -> None:
        self._sample, self._entry, self._row = sample, entry, row
        self._names = dict.fromkeys([*sample.columns.data, *sample.filled])

    def __getitem__(self, name: str) -> Array:
        return self._typed(name, self._entry(name, False))

    def __contains__(self, name: object) -> bool:
        return name in self._names

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)

    def observed(self, name: str) -> Array:
        """Whether the entry is present."""
        entry = self._entry(name, True)
        if isinstance(column := self._sample.stored(name), Factor):
            return ~Factor(entry.codes, column.levels).missing  # type: ignore[attr-defined]
        return ~jnp.isnan(entry)

    def filled(self, name: str, value: ArrayLike | str) -> Array:
        """The entry, or `value` if it is missing. For a category, `value` is one of its labels."""
        entry, column = self._entry(name, True), self._sample.stored(name)
        if not isinstance(column, Factor):
            if isinstance(value, str) or value is None:
                raise InputError(f"unit.filled needs a number for {name!r}, not {value!r}.")
            floating = jnp.issubdtype(entry.dtype, jnp.floating)
            return jnp.where(jnp.isnan(entry), value, entry) if floating else entry
        if looks_like_numbers(column):
            raise InputError(
                f"unit.filled would give the codes of the categorical column {name!r}, not its "
                f"labels {listing(column.levels, 3)}. Convert the column to numbers."
            )
        if isinstance(value, Array) or value not in column.levels:
            raise InputError(
                f"Column {name!r} holds categories, so unit.filled needs one of "
                f"{listing(column.levels)} for it."
            )
        code = jnp.where(self.observed(name), entry, column.levels.index(value))
        return self._typed(name, comparable(code, name, column))

    def row(self, x: Names) -> Array:
        """This row of the model matrix of some columns or formulas, in the order of `glm`."""
        return self._row(as_names(x, "unit.row"))

    def _typed(self, name: str, entry: Array) -> Array:
        """A true/false column that a verb left missing in some rows is stored as categories."""
        made = self._sample.log.origin(name) is not None
        return entry == 1 if made and isinstance(self._sample.stored(name), Factor) else entry


class Entries(NamedTuple):
    """What a function reads, with rows on the first axis, or of one row."""

    columns: dict[str, Array]
    matrices: dict[Terms, Array]

    def within(self, rows: Array) -> "Entries":
        """The other rows borrow the values of one of `rows`, so that none can make a NaN."""
        donor = jnp.argmax(rows)
        return jax.tree.map(
            lambda v: jnp.where(rows if v.ndim == 1 else rows[:, None], v, v[donor][None]), self
        )

    @property
    def first(self) -> "Entries":
        return jax.tree.map(lambda values: values[0], self)


@dataclass(frozen=True)
class RowFunction:
    """`function(params, unit)`, and what it reads of `sample`.

    Attributes:
        required: The columns that must be present.
        gaps: The columns that are only read in ways that allow them to be missing.
        matrices: The model matrices of `unit.row`.
        covariates: The columns that those are made from.
    """

    function: UserFunction
    sample: Sample
    required: tuple[str, ...]
    gaps: tuple[str, ...]
    matrices: dict[Terms, Array]
    covariates: tuple[str, ...]

    @classmethod
    def of(cls, function: UserFunction, sample: Sample, params: PyTree) -> "RowFunction":
        """Learn what `function` reads by tracing it once."""
        optional: dict[str, bool] = {}
        formulas: dict[Terms, None] = {}
        sources: dict[str, None] = {}

        def entry(name: str, may_be_missing: bool) -> Array:
            optional[name] = may_be_missing and optional.get(name, True)
            return comparable(_array(sample, sample[name])[0], name, sample.stored(name))

        def matrix(terms: Terms) -> Array:
            x = covariates(sample, terms, "unit.row", jnp.ones(sample.rows, bool))[1]
            sources.update(dict.fromkeys(x.sources))
            return x.dense(sample.dtype).T

        def row(terms: Terms) -> Array:
            formulas[terms] = None
            return matrix(terms)[0]

        jax.eval_shape(lambda params: function(params, Unit(sample, entry, row)), params)
        required, gaps = ([n for n in optional if optional[n] == kind] for kind in (False, True))
        matrices = {terms: matrix(terms) for terms in formulas}
        return cls(function, sample, tuple(required), tuple(gaps), matrices, tuple(sources))

    @property
    def names(self) -> tuple[str, ...]:
        return self.required + self.gaps

    @property
    def origin(self) -> Origin:
        """What the function's value depends on, apart from its parameters."""
        estimated = any(map(self.sample.is_estimated, self.names))
        own = Origin(frozenset(self.names), frozenset(self.gaps), estimated)
        own = replace(own, covariates=frozenset(self.covariates))
        return own.joined(filter(None, map(self.sample.log.origin, self.names)))

    def entries(self, columns: Sample | Mapping[str, Column]) -> Entries:
        """Its arguments for every row, taken from `columns`."""
        arrays = {name: _array(self.sample, columns[name]) for name in self.names}
        return Entries(arrays, self.matrices)

    def __call__(self, params: PyTree, one: Entries) -> PyTree:
        """The function of `one` row."""

        def entry(name: str, _: bool) -> Array:
            return comparable(one.columns[name], name, self.sample.stored(name))

        return self.function(params, Unit(self.sample, entry, one.matrices.__getitem__))

    def checked(self, sample: Sample, step: str, rows: Array, params: PyTree) -> Sample:
        """The sample with the model matrices checked in `rows`, and the use of categories."""
        for terms in self.matrices:
            sample = covariates(sample, terms, step, rows)[0]
        for name in self.required:
            column = sample.stored(name)
            if looks_like_numbers(column) and self._computes_with(name, params):
                sample = sample.warn_if(True, codes_as_numbers(self.function.role, name, column))
        return sample

    def _computes_with(self, name: str, params: PyTree) -> bool:
        """Whether the codes of `name` serve as a quantity, and not as an index or by their labels.

        A fraction can stand in for a quantity, and JAX refuses one as an index.
        """

        def run(fraction: Array, params: PyTree, one: Entries) -> PyTree:
            def entry(key: str, _: bool) -> Array:
                value = fraction if key == name else one.columns[key]
                return comparable(value, key, self.sample.stored(key), stand_in=key == name)

            return self.function(params, Unit(self.sample, entry, one.matrices.__getitem__))

        try:
            with warnings.catch_warnings(action="error", category=DeprecationWarning):
                return Traced.of(run, 0.5, params, self.entries(self.sample).first).reads(0)
        except (TypeError, ValueError, DeprecationWarning):
            return False


def _array(sample: Sample, column: Column) -> Array:
    if isinstance(column, Factor):
        return jnp.asarray(column.codes)
    return jnp.asarray(column, sample.dtype if jnp.issubdtype(column.dtype, jnp.floating) else None)
