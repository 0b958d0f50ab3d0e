"""Read one column as numbers, as categories or as true and false."""

from collections.abc import Hashable, Mapping, Sequence
from decimal import Decimal
from numbers import Real
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from nrjax._data.check import Check
from nrjax._data.design import Indicator, Observed
from nrjax._data.factor import Factor, cross, namespace, on_host
from nrjax._data.limits import MAX_GROUPS
from nrjax._data.missing import is_blank
from nrjax._errors import InputError, listing, unknown_column
from nrjax._pytree import AnyArray, pytree

Column: TypeAlias = AnyArray | Factor


def as_column(name: str, values: Any) -> Column:
    """An array of numbers or a Factor, from an array or a list of anything."""
    if isinstance(values, Factor):
        if not jnp.issubdtype(values.codes.dtype, jnp.floating):
            return Factor(values.codes.astype(np.int32), values.levels)
        raise InputError(f"The codes of the Factor {name!r} must be integers.")
    if isinstance(values, jax.Array):
        return values
    if isinstance(values, np.ma.MaskedArray):
        values = values.tolist()
    listed = isinstance(values, list | tuple)
    array = np.fromiter(values, object, len(values)) if listed else np.asarray(values)
    if array.dtype.kind in "biuf":
        return array
    if array.ndim != 1 or array.dtype.kind == "V":
        raise InputError(f"Column {name!r} must hold one value for each row.")
    if array.dtype.kind not in "Oc":
        return Factor.of(array)
    try:
        return _from_objects(array)
    except TypeError:
        odd = next(
            (v for v in array if isinstance(v, complex) or not isinstance(v, Hashable)), None
        )
        raise InputError(
            f"Column {name!r} must hold one number or label for each row, but holds {odd!r:.60}. "
            "Put the part that you need in a column of its own."
        ) from None


def _from_objects(array: np.ndarray) -> Column:
    import pandas as pd

    missing = pd.isna(array)
    kind = pd.api.types.infer_dtype(array[~missing])
    if kind.startswith("mixed") and kind != "mixed-integer-float":
        array = np.fromiter(map(_scalar, array), object, len(array))
        missing = pd.isna(array)
        kind = pd.api.types.infer_dtype(array[~missing])
    if kind == "complex":
        raise TypeError(kind)
    if kind == "decimal" and all(v == v.to_integral() and v.is_finite() for v in array[~missing]):
        whole = (None if gap else int(value) for value, gap in zip(array, missing, strict=True))
        array, kind = np.fromiter(whole, object, len(array)), "integer"
    if kind == "integer" and max(map(abs, array[~missing])) > 2**53:
        return Factor.of(array)  # identifiers, which floats would merge
    if kind in ("boolean", "integer") and not missing.any():
        return array.astype(bool if kind == "boolean" else np.int64)
    if kind in ("boolean", "integer", "floating", "mixed-integer-float", "decimal", "empty"):
        return np.where(missing, np.nan, array).astype(float)
    return Factor.of(array)


def _scalar(value: Any) -> Any:
    """None for a blank among numbers, and the number in an array of no dimension."""
    if isinstance(value, np.ndarray | jax.Array) and value.ndim == 0:
        return value.item()
    return None if is_blank(value) else value


@pytree
class Columns:
    """Named columns of equal length.

    Attributes:
        data: The columns.
        codings: Numeric columns that also serve as categories. Their levels must be found on the
            host, before compilation. Small integers among them are packed in `data`.
    """

    data: Mapping[str, Column]
    codings: Mapping[str, Factor]

    def __getitem__(self, name: str) -> Column:
        if name not in self.data:
            raise unknown_column(name, self.data)
        column = self.data[name]
        packed = (
            name in self.codings and not isinstance(column, Factor) and column.dtype == np.int16
        )
        return column.astype(int) if packed else column  # type: ignore[union-attr]

    def numbers(self, name: str) -> AnyArray:
        """A numeric column, NaN where it is missing."""
        return as_numbers(name, self[name])

    def factor(self, name: str) -> Factor:
        """Any column, as categories."""
        column = self[name]
        # Ask even for a Factor: what is read is remembered, and other data may hold numbers here.
        coding = self.codings.get(name)
        return as_factor(name, column) if coding is None or isinstance(column, Factor) else coding


def as_numbers(name: str, column: Column) -> AnyArray:
    """`column` as floating-point numbers."""
    if not isinstance(column, Factor):
        return column.astype(float if on_host(column) else jnp.result_type(column, 1.0))
    if all(isinstance(level, Real | Decimal) for level in column.levels):
        values = column.expand(np.array(column.levels or [0], float))
        return namespace(values).where(column.missing, np.nan, values)
    words = [level for level in column.levels if not reads_as_number(level)]
    if len(words) < column.size / 2:
        obstacles = f" The values {listing(words)} are not numbers: make them missing." * bool(
            words
        )
        raise InputError(
            f"Column {name!r} holds numbers stored as text, such as {listing(column.levels, 3)}. "
            f"Convert it, for example with pandas.to_numeric.{obstacles}"
        )
    raise InputError(
        f"Column {name!r} must hold numbers, but holds {listing(column.levels)}. For the share "
        "of each category use nr.shares. Or make a true/false column for one that keeps the gaps, "
        f"as in pandas: (s == {column.levels[-1]!r}).astype(float).where(s.notna())."
    )


def reads_as_number(label: Any) -> bool:
    """Whether `label` is a number, or the text of one."""
    try:
        float(str(label).replace(",", ""))
    except ValueError:
        return False
    return True


def as_factor(name: str, column: Column) -> Factor:
    """`column` as categories."""
    if isinstance(column, Factor):
        return column
    if not isinstance(column, jax.core.Tracer):
        return Factor.of(np.asarray(column))
    if column.dtype == bool:
        return Factor(jnp.asarray(column, jnp.int32), (False, True))
    raise InputError(
        f"Column {name!r} is used as categories, but its levels are not known at compile time. "
        "Give it as nr.Factor(codes, levels), or as a constant NumPy array."
    )


def is_missing(column: Column) -> AnyArray:
    """Which rows of `column` have no value."""
    return column.missing if isinstance(column, Factor) else column != column


def combine(names: Sequence[str], factors: Sequence[Factor], rows: int) -> Factor:
    """The groups that the combinations of `factors` form."""
    if not factors:
        return Factor.single(rows)
    if blank := [name for name, factor in zip(names, factors, strict=True) if factor.size == 0]:
        raise InputError(f"Column {listing(blank)} is missing in every row. Check how it was read.")
    if len(factors) > 1 and np.prod([float(factor.size) for factor in factors]) > MAX_GROUPS:
        raise InputError(
            f"The columns {listing(names)} have more than {MAX_GROUPS:,} combinations. Use fewer "
            "columns, or one column that labels the combinations that occur."
        )
    return cross(factors)


def indicator_name(indicator: Indicator) -> str:
    """The column behind an indicator."""
    return indicator.column if isinstance(indicator, Observed) else indicator


def read_indicator(
    indicator: Indicator, column: Column, rows: AnyArray
) -> tuple[AnyArray, tuple[Check, ...]]:
    """Where `indicator` is true, and the check that it is true or false in all of `rows`."""
    if isinstance(indicator, Observed):
        return ~is_missing(column), ()
    demand = f"Column {indicator!r} must be true/false or 0/1"
    remedy = "Recode it, or use nr.observed(column) for the rows in which a column is present."
    if isinstance(column, Factor) and not set(column.levels) <= {0, 1}:
        raise InputError(f"{demand}, but holds {listing(column.levels)}. {remedy}")
    if not isinstance(column, Factor) and column.dtype == bool:
        return column, ()
    values = as_numbers(indicator, column)
    wrong = rows & (values != 0) & (values != 1)

    def explain(evidence: tuple[np.ndarray, np.ndarray]) -> str:
        values, wrong = evidence
        found = [None if value != value else value for value in np.unique(values[wrong]).tolist()]
        where = listing(np.flatnonzero(wrong).tolist())
        return f"{demand}, but holds {listing(found)} in rows {where}. {remedy}"

    return values == 1, (Check(wrong, demand, evidence=(values, wrong), explain=explain),)
