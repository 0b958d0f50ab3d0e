"""The sample that flows through a chain."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nrjax._data.check import WARNING, Check, first_failure
from nrjax._data.columns import (
    Column,
    Columns,
    as_column,
    as_factor,
    as_numbers,
    combine,
    indicator_name,
    is_missing,
    read_indicator,
)
from nrjax._data.copies import Copies, repeated, row_totals, with_levels
from nrjax._data.design import Design, Indicator, observed, with_named_matrix
from nrjax._data.factor import Factor, namespace
from nrjax._data.folding import folded_layout, folded_log, folded_probe
from nrjax._data.layout import Layout, bind
from nrjax._data.log import Log
from nrjax._data.probe import Probe
from nrjax._data.record import Balance, Record, Response
from nrjax._data.shapes import require_broadcastable
from nrjax._errors import InputError
from nrjax._pytree import AnyArray, PyTree, pytree
from nrjax.solvers import Solution

FOR_A_GAP = (
    "Impute it in an earlier step, or do without it. Or give those rows zero weight, unless they "
    "are the nonrespondents that this step makes up for."
)


@pytree
class Sample:
    """Columns, weights and a design, as a pytree. Every method returns a new sample.

    Make one with `nr.prepare` from a data frame, or with `Sample.from_columns` from arrays,
    which may be traced.

    Attributes:
        columns: The data as given.
        layout: The design, bound to the data.
        weights: The current weights.
        filled: The columns that steps have completed or added.
        log: The steps' checks, records and response models.
        probe: What a variance method has done to it.
        copies: After fractional imputation, how its rows are copies of the data's.
        unfolded: For a sample from `by_row`, the one with the copies.
    """

    columns: Columns
    layout: Layout
    weights: AnyArray
    filled: dict[str, Column]
    log: Log
    probe: Probe
    copies: Copies | None = None
    unfolded: "Sample | None" = None
    _luck: AnyArray | None = None  # in a study, two words that no other sample has

    @classmethod
    def from_columns(
        cls, columns: Mapping[str, Any], design: Design | None = None, *, dtype: Any = None
    ) -> "Sample":
        """A sample from arrays. A scalar stands for a constant column.

        A column that serves as categories must be an `nr.Factor`, or hold text, if the sample is
        to be an argument of a jitted function. Estimators compute in `dtype`, which by default
        follows the columns and JAX's own precision.
        """
        design, columns = with_named_matrix(design, columns)
        data = {name: as_column(name, values) for name, values in columns.items()}
        shapes = {name: jax.tree.leaves(c)[0].shape for name, c in data.items()}
        rows = common_length(shapes)
        for name in (name for name, shape in shapes.items() if not shape):
            data[name] = jax.tree.map(lambda a: namespace(a).broadcast_to(a, (rows,)), data[name])
        if dtype is None:
            floats = [
                c.dtype for c in jax.tree.leaves(data) if jnp.issubdtype(c.dtype, jnp.floating)
            ]
            dtype = np.result_type(np.float32, *floats) if floats else float
        return bound_sample(Columns(data, {}), design, rows, dtype)

    # Reading

    @property
    def rows(self) -> int:
        """The number of rows. After fractional imputation, each copy is one."""
        return self.weights.shape[0]

    @property
    def data_rows(self) -> int:
        """The number of rows in the data, however many copies there are of each."""
        return self.rows if self.copies is None else self.copies.rows

    @property
    def copied_rows(self) -> int:
        """The number of copies, which is what takes memory, even after `by_row`."""
        return (self.unfolded or self).rows

    @property
    def dtype(self) -> Any:
        """The floating-point type that estimators compute in."""
        return jax.dtypes.canonicalize_dtype(self.weights.dtype)

    @property
    def active(self) -> Array:
        """The rows with nonzero weight."""
        return jnp.asarray(self.weights != 0)

    @property
    def multiplicity(self) -> Array:
        """How many times each row counts: once, or its replicate factor, or never without weight.

        Whatever ignores the weights must use this, or its rows will be missing from the variance.
        A copy counts for its fraction of that.
        """
        return self.probe.copies(self.active, self.log.responses, self.dtype)

    @property
    def status(self) -> Array:
        """A `Status` code: that of the first thing to go wrong."""
        return first_failure(self.log.checks)

    def __getitem__(self, name: str) -> Column:
        """A column as it now stands: an array, NaN where missing, or a `Factor`."""
        column = self.stored(name)
        if isinstance(column, Factor) or not jnp.issubdtype(column.dtype, jnp.floating):
            return column
        return self.probe.blended(name, column)

    def stored(self, name: str) -> Column:
        """The same values, with no derivative in a row's own response that a verb would add."""
        return self.filled[name] if name in self.filled else self.given(name)

    def given(self, name: str) -> Column:
        """A column as the data hold it. Unlike one of `columns`, it has an entry for each copy."""
        return repeated(self.columns[name], self.rows // self.data_rows)

    def is_estimated(self, name: str) -> bool:
        """Whether some of a column's values are imputed or predicted, or computed from such.

        Drawn values are not: when an estimate moves, only their fractions do.
        """
        origin, drawn = self.log.origin(name), self.copies is not None and name in self.copies.drawn
        if origin is None:
            return name in self.filled and not drawn
        return origin.estimated or (self.log.models(observed(name)) and not drawn)

    def numbers(self, name: str, fill: float = np.nan) -> Array:
        """A numeric column, with `fill` where it is missing."""
        values = jnp.asarray(as_numbers(name, self.stored(name)), self.dtype)
        values = self.probe.blended(name, values)
        return values if fill != fill else jnp.where(jnp.isnan(values), fill, values)

    def factor(self, name: str) -> Factor:
        """A column as categories."""
        if name not in self.filled:
            return repeated(self.columns.factor(name), self.rows // self.data_rows)
        column, known = self[name], dict(self.copies.levels if self.copies else ())
        if name in known and not isinstance(column, Factor):
            return with_levels(column, known[name] or self.columns.factor(name).levels)
        return as_factor(name, column)

    def groups(self, names: Sequence[str]) -> Factor:
        """The combinations of some columns. No columns make one group."""
        return combine(names, [self.factor(name) for name in names], self.rows)

    def indicator(self, indicator: Indicator) -> tuple["Sample", Array]:
        """The sample with a true/false column checked, and that column."""
        known = {*self.filled, *self.columns.data}
        if isinstance(indicator, str) and indicator not in known and set(indicator) & set("<>=&|"):
            raise InputError(
                f"{indicator!r} looks like a condition, but a column's name is needed. Add it to "
                "the data as a true/false column, and give that name."
            )
        values, checks = read_indicator(
            indicator, self.stored(indicator_name(indicator)), self.active
        )
        return self.with_checks(*checks), jnp.asarray(values)

    def response_amount(self, indicator: Indicator, responded: Array) -> Array:
        """`responded` as numbers r, with respect to which the variance differentiates.

        Write each row's term as r * (a respondent's term) + (1 - r) * (a nonrespondent's).
        """
        amount = responded.astype(self.dtype)
        return amount if self.log.models(indicator) else self.probe.shifted(amount, indicator)

    def starting_value(self, default: PyTree) -> PyTree:
        """In a replicate, the solution that this step found in the full sample."""
        record = self.probe.anchored_record(len(self.log.records))
        solution = None if record is None else record.solution
        if solution is None:
            return default
        # A solve in each domain has a status for each, but a failed one's value is always NaN.
        known = jax.lax.stop_gradient(solution.value)
        return jax.tree.map(lambda a, b: jnp.where(jnp.isnan(a), b, a), known, default)

    def by_row(self) -> "Sample":
        """The sample with one entry for each row of the data, whose weight is that of its copies.

        A column that was made among the copies becomes a matrix, of rows by copies.
        """
        if (copies := self.copies) is None:
            return self
        fractions = copies.fractions
        filled = jax.tree.map(lambda values: values.reshape(fractions.shape), self.filled)
        filled |= {name: jax.tree.map(lambda v: v[:, 0], filled[name]) for name in copies.shared}
        weights, log = row_totals(self.weights, copies.rows), folded_log(self.log, fractions)
        layout, probe = folded_layout(self.layout, copies), folded_probe(self.probe, fractions)
        return Sample(self.columns, layout, weights, filled, log, probe, unfolded=self)

    # Changing

    def reweighted(self, factors: AnyArray) -> "Sample":
        """The sample with its design weights multiplied by `factors`, before any step."""
        if np.shape(factors) != self.weights.shape:  # so that a variance need not import chex
            message = f"factors has shape {{shape}}. Give one for each of the {self.rows:,} rows."
            require_broadcastable(jnp.asarray(factors), self.weights.shape, message)
        return replace(self, weights=self.weights * factors, probe=self.probe.times(factors))

    def with_weights(self, weights: AnyArray) -> "Sample":
        """The sample with new current weights."""
        return replace(self, weights=jnp.asarray(weights, self.dtype))

    def with_column(self, name: str, values: Column) -> "Sample":
        """The sample with a column completed or added."""
        filled, probe = {**self.filled, name: values}, self.probe.knowing(name, None)
        copies = self.copies and self.copies.without(name)
        return replace(self, filled=filled, probe=probe, copies=copies)

    def with_response(
        self, indicator: Indicator, responded: Array, probability: Array, *, weighting: bool
    ) -> "Sample":
        """Declare a response model, so that the variance includes random response.

        A step that is `weighting` calls this before it gives nonrespondents zero weight.
        """
        before = self.weights if weighting else None
        response = Response(indicator, self.active, responded & self.active, probability, before)
        probe = self.probe.weighted_for(indicator) if weighting else self.probe
        return replace(self, log=self.log.with_response(response), probe=probe)

    def record(
        self,
        name: str,
        params: PyTree = None,
        *,
        solution: Solution | None = None,
        response_rate: Array | None = None,
        balance: Balance | None = None,
        **details: Any,
    ) -> "Sample":
        """Close a step, keeping its parameters and diagnostics."""
        record = Record(name, params, self.weights, solution, response_rate, balance, details)
        return replace(self, log=self.log.with_record(record))

    # Checking

    def with_checks(self, *checks: Check) -> "Sample":
        """The sample with more checks."""
        return replace(self, log=self.log.with_checks(*checks))

    def fail_if(
        self, failed: AnyArray, message: str, labels: Sequence[Any] | None = None
    ) -> "Sample":
        """Make the estimate invalid if any of `failed` is true.

        In `message`, `{rows}` stands for the failed rows, or `{levels}` for their `labels`.
        """
        return self.with_checks(Check(failed, message, labels))

    def warn_if(
        self, failed: AnyArray, message: str, labels: Sequence[Any] | None = None
    ) -> "Sample":
        """Like `fail_if`, but `estimate` only warns."""
        return self.with_checks(Check(failed, message, labels, WARNING))

    def require_complete(
        self, names: Iterable[str], step: str, rows: AnyArray | None = None
    ) -> "Sample":
        """Make the estimate invalid if a column is missing in `rows`, by default the active."""
        rows = self.active if rows is None else rows
        sample = self
        for name in dict.fromkeys(names):
            sample = sample.fail_if(
                rows & is_missing(self.stored(name)),
                f"{step}: column {name!r} is missing in {{rows}}. {FOR_A_GAP}",
            )
        return sample

    def require_solved(
        self,
        solution: Solution,
        step: str,
        advice: str,
        evidence: PyTree = None,
        explain: Callable[[PyTree], str | None] | None = None,
    ) -> "Sample":
        """Pass a failed solve's status on to the estimate. See `Check` for `explain`."""
        message = f"{step}: {{status}}. {advice}"
        check = Check(~solution.converged, message, None, solution.status, evidence, explain)
        return self.with_checks(check)


def bound_sample(columns: Columns, design: Design | None, rows: int, dtype: Any) -> Sample:
    """A sample from columns that are already read."""
    if design is not None and not isinstance(design, Design):
        raise InputError(f"design must be an nr.Design, not a {type(design).__name__}.")
    layout, checks = bind(design or Design(), columns, rows)
    dtype = jax.dtypes.canonicalize_dtype(dtype)
    layout = jax.tree.map(
        lambda a: a.astype(dtype) if jnp.issubdtype(a.dtype, jnp.floating) else a, layout
    )
    return Sample(columns, layout, layout.weights, {}, Log(checks), Probe(np.ones(rows, dtype)))


def common_length(shapes: Mapping[str, tuple[int, ...]]) -> int:
    """The number of rows, on which all columns must agree. Scalars agree with anything."""
    lengths = {shape: name for name, shape in shapes.items() if shape}
    if len(lengths) != 1 or len(next(iter(lengths))) != 1:
        found = ", ".join(f"{name!r} has shape {shape}" for shape, name in lengths.items())
        raise InputError(f"Columns must be vectors of one length, but {found or 'there are none'}.")
    (rows,) = next(iter(lengths))
    if rows == 0:
        raise InputError("The data have no rows. Check the filter that produced them.")
    return rows
