"""Solve the steps once, and then estimate many things."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from nrjax._chain.chain import Chain, chain
from nrjax._chain.fit import Estimator, Fit, Step
from nrjax._chain.user import holds_user_code, holds_user_link
from nrjax._data.check import Check
from nrjax._data.design import Design
from nrjax._data.log import Log
from nrjax._data.record import Record
from nrjax._data.sample import Sample
from nrjax._errors import InputError, listing
from nrjax._frontdoor import compiler
from nrjax._frontdoor.conversion import is_instance
from nrjax._frontdoor.display import Blocks, displayed
from nrjax._frontdoor.estimate import (
    answer,
    as_estimator,
    as_variance,
    is_little_work,
    load_table,
    raise_first,
    with_columns_read,
    without_evidence,
)
from nrjax._frontdoor.padding import Padding
from nrjax._frontdoor.result import Result, finish
from nrjax._frontdoor.seal import Seal, StepsNeeded, Withheld
from nrjax._frontdoor.session import computing_in, float_type, warn_of, without_internal_frames
from nrjax._frontdoor.step_tables import balance_table, weights_table
from nrjax._frontdoor.table import Table
from nrjax._pytree import pytree
from nrjax._variance.inference import Variance
from nrjax._variance.kept import Kept, Resumed

if TYPE_CHECKING:
    import pandas as pd


@displayed
@dataclass(frozen=True, eq=False)
class Survey:
    """Data whose weighting and imputation are done. `adjust` makes one.

    Attributes:
        weights: The final weights, in the data's order.
        steps: Each step's record, by name, as in `Result`.
        warnings: The warnings that `adjust` issued. Each result lists them too.
    """

    weights: np.ndarray
    steps: dict[str, Record]
    warnings: tuple[str, ...]
    _links: tuple[Any, ...]
    _kept: Kept | None
    _padding: Padding
    _seal: Seal | None
    _variance: Variance
    _sample: Sample
    _table: Table
    _data: Any

    @without_internal_frames
    def estimate(self, estimand: Estimator, *, deff: bool = False) -> Result:
        """What `nr.estimate` gives for the steps followed by `estimand`.

        Args:
            estimand: It may read any column, and may be a chain with further steps.
            deff: Whether to compute design effects too.
        """
        later = chain(as_estimator(estimand))
        with computing_in(self.weights.dtype):
            try:
                links = (Withheld(),) * len(self._links) if self._seal else self._links
                result, checks = self._answer(links, later, deff)
            except StepsNeeded:
                assert self._seal is not None
                self._seal.require_intact(Chain(self._links), self._sample)
                result, checks = self._answer(self._links, later, deff)
        return finish(result, warn_of(checks, issued=self.warnings))

    def _answer(
        self, links: tuple[Any, ...], later: Chain, deff: bool
    ) -> tuple[Result, list[Check]]:
        estimator, kept, padding = Chain(links + later.links), self._kept, None
        if kept is None or holds_user_link(later):
            sample = self._read_for(estimator)
        else:
            unpadded = self._padding.removed(Kept(kept.changes, kept.records))
            resumed = Resumed(estimator.links, len(links), unpadded, self._seal)
            if self._padding.suits(later, sample := self._read_for(resumed)):
                estimator, padding = replace(resumed, kept=kept), self._padding
        return answer(estimator, self._variance, sample, deff, padding)

    def diagnostics(self) -> "pd.DataFrame":
        """As in `Result`: one row for the design's weights, and one for those after each step."""
        return weights_table(self._sample.layout.weights, self.steps)

    def balance(self) -> "pd.DataFrame":
        """As in `Result`: each covariate's target, and its value around a step that reweights."""
        return balance_table(self.steps)

    def _read_for(self, estimator: Estimator) -> Sample:
        try:
            return with_columns_read(estimator, self._table, self._sample)
        except InputError as error:
            new = set(Table(self._data).names).difference(self._table.names)
            if not (late := [name for name in new if repr(name) in str(error)]):
                raise
        raise InputError(
            f"Column {listing(late)} was added to the data after nr.adjust, which keeps them as "
            "they were. Call nr.adjust again, or make the column with nr.compute."
        )

    def _blocks(self) -> Blocks:
        return [self.diagnostics(), *(f"Warning: {warning}" for warning in self.warnings)]


@without_internal_frames
def adjust(
    steps: Step | None,
    data: Any,
    design: Design | None = None,
    variance: Variance | None = None,
    *,
    dtype: Any = None,
) -> Survey:
    """Solve the steps once, for many estimates whose standard errors account for them.

    It keeps the steps' derivative under Taylor variance, and what they make of each replicate
    under replication.

    Args:
        steps: A step, a chain of steps, or None.
        data, design, variance, dtype: As in `estimate`. Later changes to `data` have no effect.
    """
    dtype = float_type(dtype)
    links = _Steps(() if steps is None else chain(as_estimator(steps)).links)
    with computing_in(dtype):
        table = Table(_snapshot(data), design)
        sample, variance = load_table(links, table, as_variance(variance), dtype)
        weights, kept, checks = np.array(sample.weights), None, list(sample.log.checks)
        padding = Padding.of(links, variance, sample)
        if steps is not None:
            arguments = links, variance, (padded := padding.added(sample))
            quick = is_little_work(padded, variance)
            weights, kept, checks = compiler.run(_solve, *arguments, quick=quick)
            weights, checks = padding.removed(weights), padding.removed_from_checks(checks)
            raise_first(checks, _checks, *arguments)
        sample = replace(sample, log=Log())
        seal = Seal.of(Chain(links.links), sample) if holds_user_code(links) else None
    records = jax.tree.map(lambda leaf: leaf[()], () if kept is None else kept.records)
    return Survey(
        weights,
        {record.name: padding.removed_from_record(record) for record in records},
        warn_of(checks),
        links.links,
        kept if kept is not None and kept.changes.suit_other_columns else None,
        padding,
        seal,
        variance,
        sample,
        table,
        data,
    )


@pytree
class _Steps(Chain):
    def __call__(self, sample: Sample) -> Sample:
        finished = Chain(self.links)(sample)
        if isinstance(finished, Fit):
            raise InputError(
                "nr.adjust takes steps alone, but these end in an estimand. Give that to the "
                "estimate method of what nr.adjust returns."
            )
        return finished


def _solve(steps: Step, variance: Variance, sample: Sample) -> tuple[Any, Kept, list[Check]]:
    finished, kept = variance.keep(steps, sample)
    finished = finished.by_row()
    return (
        finished.weights,
        replace(kept, records=finished.log.records),
        without_evidence(finished.log.checks),
    )


def _checks(steps: Step, variance: Variance, sample: Sample) -> tuple[Check, ...]:
    return variance.keep(steps, sample)[0].by_row().log.checks


def _snapshot(data: Any) -> Any:
    """Columns are read when an estimand asks, and by then the user may have sorted the data."""
    if isinstance(data, Mapping):
        return {name: copy.copy(values) for name, values in data.items()}
    changeable = any(is_instance(data, library, "DataFrame") for library in ("pandas", "polars"))
    return copy.copy(data) if changeable else data
