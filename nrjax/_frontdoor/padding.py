"""Add rows that count for nothing, so that samples of nearly the same size share a program."""

from collections import OrderedDict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import jax
import numpy as np

from nrjax._chain.links import all_ignore_padding
from nrjax._data.check import Check
from nrjax._data.columns import Columns
from nrjax._data.factor import Factor
from nrjax._data.layout import Layout
from nrjax._data.record import Record
from nrjax._data.sample import Sample
from nrjax._frontdoor.result import Result
from nrjax._models.covariates import looks_like_identifier
from nrjax._variance.inference import Variance

T = TypeVar("T")

_FEWEST_ROWS = 32
_SIGNIFICANT_BITS = 3  # four sizes to each doubling, so at most a quarter more rows
_MOST_ENTRIES = 2**19  # rows times columns; beyond it the extra work begins to show


@dataclass(frozen=True)
class Padding:
    """From the user's `rows` to a `total`. The new rows come last, so no row changes its number."""

    rows: int
    total: int

    @classmethod
    def of(cls, estimator: Any, variance: Variance, sample: Sample) -> "Padding":
        """It adds no row unless that leaves every answer as it is."""
        rows, layout = sample.rows, sample.layout
        unit = 2 ** max(rows.bit_length() - _SIGNIFICANT_BITS, 0)
        total = max(-(-rows // unit) * unit, _FEWEST_ROWS)
        small = total * (len(sample.columns.data) + 1) <= _MOST_ENTRIES
        plain = layout.joint is None and layout.volunteers is None
        exact = plain and variance.ignores_padding and _is_exact(estimator, sample)
        return cls(rows, total if small and exact else rows)

    def suits(self, estimator: Any, sample: Sample) -> bool:
        """Whether it also serves for more links, which read the columns of `sample`."""
        return self.total == self.rows or _is_exact(estimator, sample)

    def added(self, sample: Sample) -> Sample:
        """A sample on the host, before any step, laid out as `Design(sampled=)` would have it."""
        if self.total == self.rows:
            return sample
        # The columns repeat a row that counts, so they gain no new value and no new gap.
        model = np.argmax(sample.weights != 0)

        def repeating(columns: Any) -> dict[str, Any]:
            return {
                name: jax.tree.map(lambda values: self._with(values, values[model]), column)
                for name, column in columns.items()
            }

        checks = tuple(
            replace(check, failed=self._with(check.failed, False))
            if np.shape(check.failed) == (self.rows,)
            else check
            for check in sample.log.checks
        )
        return replace(
            sample,
            columns=Columns(repeating(sample.columns.data), repeating(sample.columns.codings)),
            layout=self._layout(sample.layout),
            weights=self._with(sample.weights, 0),
            log=replace(sample.log, checks=checks),
            probe=replace(sample.probe, factors=self._with(sample.probe.factors, 1)),
        )

    def removed(self, tree: T) -> T:
        """Arrays of rows, for the user's own."""

        def trimmed(leaf: Any) -> Any:
            return leaf[: self.rows] if np.shape(leaf)[:1] == (self.total,) else leaf

        return tree if self.total == self.rows else jax.tree.map(trimmed, tree)

    def removed_from_checks(self, checks: Sequence[Check]) -> list[Check]:
        """A row of padding fails along with the row that it repeats."""
        return [
            self.removed(check)
            if "{rows}" in check.message and np.ravel(check.failed)[: self.rows].any()
            else check
            for check in checks
        ]

    def removed_from_record(self, record: Record) -> Record:
        return self._removed_from(record, "weights", "details")

    def removed_from_result(self, result: Result) -> Result:
        steps = OrderedDict((n, self.removed_from_record(r)) for n, r in result.steps.items())
        of_rows = "weights", "imputed", "_influence", "_design_weights", "_observed"
        return self._removed_from(replace(result, steps=steps), *of_rows)

    def _removed_from(self, holder: Any, *fields: str) -> Any:
        # Other fields may have this length by chance, as when there are that many domains.
        return replace(holder, **{name: self.removed(getattr(holder, name)) for name in fields})

    def _layout(self, layout: Layout) -> Layout:
        def outside(factor: Factor) -> Factor:
            return Factor(self._with(factor.codes, -1), factor.levels)

        stages = tuple(
            replace(stage, parents=outside(stage.parents))
            if stage.units is None
            else replace(stage, units=outside(stage.units))
            for stage in layout.stages
        )
        return replace(
            layout,
            weights=self._with(layout.weights, 0),
            strata=outside(layout.strata),
            stages=stages,
            inclusion=None if layout.inclusion is None else self._with(layout.inclusion, 0),
            phase2=layout.phase2 and replace(layout.phase2, strata=outside(layout.phase2.strata)),
        )

    def _with(self, values: Any, filling: Any) -> np.ndarray:
        return np.concatenate([values, np.full(self.total - self.rows, filling, values.dtype)])


def _is_exact(estimator: Any, sample: Sample) -> bool:
    """A column that looks like an identifier is judged, and reported, by the number of rows."""
    columns = *sample.columns.data.values(), *sample.columns.codings.values()
    factors = (column for column in columns if isinstance(column, Factor))
    judged = any(looks_like_identifier(factor, sample.rows) for factor in factors)
    return all_ignore_padding([estimator]) and not judged
