"""A fractionally imputed file as a long table, for use in other software."""

from collections import OrderedDict
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from nrjax._chain.chain import chain
from nrjax._chain.fit import Estimator, Step
from nrjax._data.check import Check
from nrjax._data.columns import Column
from nrjax._data.design import Design
from nrjax._data.factor import Factor
from nrjax._data.sample import Sample
from nrjax._data.scale import warn_if_shrunk
from nrjax._errors import InputError
from nrjax._frontdoor import compiler
from nrjax._frontdoor.display import Blocks, displayed
from nrjax._frontdoor.estimate import (
    as_estimator,
    as_variance,
    is_little_work,
    load,
    raise_first,
    without_evidence,
)
from nrjax._frontdoor.session import computing_in, warn_of, without_internal_frames
from nrjax._frontdoor.weight_table import after_steps, exportable, redone
from nrjax._replication.replicates import BoundScheme, require_scheme
from nrjax._variance.inference import Variance

if TYPE_CHECKING:
    import pandas as pd


@displayed
@dataclass(frozen=True, eq=False)
class CompletedTable:
    """A line for each set of values that a row takes. A row without weight has none.

    The variance of any statistic is sum(scale (replicate - center)^2). Without a replication
    method there are no replicates, and `center` and `df` are None.

    Attributes:
        rows: Each line's position in the data, from zero.
        values: Its value of each imputed column, by name.
        fractions: Its share of the row.
        weights: Its final weight, which includes that share.
        replicates: Lines by replicates. They are whole weights, not factors.
        scale, center, df: As in `WeightTable`.
    """

    rows: np.ndarray
    values: dict[str, np.ndarray]
    fractions: np.ndarray
    weights: np.ndarray
    replicates: np.ndarray
    scale: np.ndarray
    center: str | None
    df: int | None

    def to_frame(self) -> "pd.DataFrame":
        """The columns row, each imputed one, fraction, weight, replicate_0, replicate_1 and so on.

        Where an imputed column has one of these names, the added column's name ends in "_".
        """
        import pandas as pd

        def free(name: str) -> str:
            return free(f"{name}_") if name in self.values else name

        columns = {free("row"): self.rows, **self.values}
        columns |= {free("fraction"): self.fractions, free("weight"): self.weights}
        columns |= {free(f"replicate_{i}"): own for i, own in enumerate(self.replicates.T)}
        return pd.DataFrame(columns)

    def _blocks(self) -> Blocks:
        lines, count = self.replicates.shape
        scheme = f", with {count:,} replicates; center {self.center}; df {self.df}" * (count > 0)
        return [
            replace(self, replicates=self.replicates[:, :3]).to_frame().head(),
            f"The start of {lines:,} lines for {len(np.unique(self.rows)):,} rows{scheme}.",
        ]


@without_internal_frames
def completed_table(
    steps: Step | Estimator,
    data: Any,
    design: Design | None = None,
    variance: Variance | None = None,
) -> CompletedTable:
    """The file after fractional imputation, with a line for each value and its replicate weights.

    The values are the same in every replicate, and the weights carry the variance of imputation.

    A line's `row` is its position in the data, from zero. The table's `scale`, `center` and `df`
    are as in `weight_table`.

    Args:
        steps: A step or a chain, with `impute_fractional` or `impute_hot_deck` in it.
        data, design: As in `estimate`.
        variance: A replication method. Without one, the table gives estimates only.

    Example:
        >>> step = nr.impute_hot_deck("income", by="sex", donors=10)
        >>> lines = nr.completed_table(step, survey, design).to_frame()
        >>> lines = lines.join(survey[["age", "sex"]].reset_index(drop=True), on="row")
    """
    if variance is not None:
        require_scheme(variance)
    dtype = np.dtype(np.float64)
    with computing_in(dtype):
        steps = chain(as_estimator(steps))
        sample, method = load(steps, data, design, as_variance(variance), dtype)
        bound = None if variance is None else exportable(method)
        arguments, quick = (steps, bound, sample), is_little_work(sample, method)
        (columns, weights, df), checks = compiler.run(_copies, *arguments, quick=quick)
        raise_first(checks, lambda *args: _with_evidence(*args)[1], *arguments)
    warn_of(checks)
    rows, values, (fractions, final, replicates) = _merged(columns, weights, sample.rows)
    scheme = (np.zeros(0), None, None)
    if bound is not None:
        scheme = np.array(bound.scales), bound.center, int(df)  # type: ignore[assignment]
    return CompletedTable(rows, values, fractions, final, replicates.T, *scheme)


def _with_evidence(
    steps: Any, bound: BoundScheme | None, sample: Sample
) -> tuple[tuple, list[Check]]:
    final = after_steps(steps, sample)
    if final.copies is None or not final.copies.drawn:
        raise InputError(
            "completed_table needs nr.impute_fractional or nr.impute_hot_deck among the steps. For "
            "other steps, use nr.weight_table and result.imputed."
        )
    replicates: Any = np.zeros((0, final.rows))
    df, checks = None, list(warn_if_shrunk(final.by_row(), "completed_table").log.checks)
    if bound is not None:
        replicates, df, more = redone(steps, bound, sample, final, by_row=False)
        checks += more
    columns = OrderedDict((name, final.stored(name)) for name in final.copies.drawn)
    return (columns, (final.copies.fractions.ravel(), final.weights, replicates), df), checks


def _copies(steps: Any, bound: BoundScheme | None, sample: Sample) -> tuple[tuple, list[Check]]:
    arrays, checks = _with_evidence(steps, bound, sample)
    return arrays, without_evidence(checks)


def _merged(
    columns: dict[str, Column], weights: tuple[np.ndarray, ...], rows: int
) -> tuple[np.ndarray, dict[str, np.ndarray], list[np.ndarray]]:
    """One line for the copies of a row that have the same values: its row, those, and its sums."""
    _, final, replicates = weights
    kept = np.flatnonzero((final != 0) | (replicates != 0).any(axis=0))
    keys = [kept // (len(final) // rows)]
    keys += [(c.codes if isinstance(c, Factor) else c)[kept] for c in columns.values()]
    order = np.lexsort(keys[::-1])
    changes = np.any([key[order][1:] != key[order][:-1] for key in keys], axis=0)
    starts = np.flatnonzero(np.append(True, changes))
    row, *entries = (key[order[starts]] for key in keys)
    values = {
        name: _labels(column, entry) if isinstance(column, Factor) else entry
        for (name, column), entry in zip(columns.items(), entries, strict=True)
    }
    return row, values, [np.add.reduceat(w[..., kept[order]], starts, axis=-1) for w in weights]


def _labels(column: Factor, codes: np.ndarray) -> np.ndarray:
    import pandas as pd

    return pd.Index(list(column.levels), tupleize_cols=False).to_numpy()[codes]
