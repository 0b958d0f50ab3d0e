"""Warn of values that may be a file's codes for "no answer", where they make a difference."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np
from jax import Array

from nrjax._chain.fit import Fit
from nrjax._data.check import WARNING, Check
from nrjax._data.columns import Column, Columns
from nrjax._data.factor import Factor
from nrjax._data.sample import Sample
from nrjax._errors import OuterTransformError, listing
from nrjax._frontdoor import compiler
from nrjax._variance.kept import at_rest


@dataclass(frozen=True)
class Suspect:
    """Some values of a column, and the rows that hold them."""

    name: str
    values: list[Any]
    rows: np.ndarray

    def check(self) -> Check:
        message = (
            f"Column {self.name!r} holds {listing(self.values)} in {{rows}}, which looks like a "
            "code for a missing value but counts as an answer. If it is one, make it missing, as "
            f"replace({self.values!r}, None) does in pandas. If not, silence this with "
            "warnings.filterwarnings('ignore', '.*code for a missing value')."
        )
        return Check(self.rows, message, status=WARNING)

    def removed_from(self, sample: Sample) -> Sample:
        """`sample` with the column missing in these rows."""

        def removed(column: Column) -> Column:
            if isinstance(column, Factor):
                return column.only(~self.rows)
            return np.where(self.rows, np.nan, column)

        columns = sample.columns
        data, codings = (
            {
                name: removed(column) if name == self.name else column
                for name, column in part.items()
            }
            for part in (columns.data, columns.codings)
        )
        return replace(sample, columns=Columns(data, codings))


def that_matter(suspects: Sequence[Suspect], estimator: Any, sample: Sample) -> list[Suspect]:
    """Those without which the answer changes: codes in rows that are left out do no harm."""
    if not suspects:
        return []
    try:
        answer = compiler.run(_answer, estimator, sample, quick=True)
    except (jax.errors.TracerArrayConversionError, OuterTransformError):  # `prepare`, transformed
        return list(suspects)

    def matters(suspect: Suspect) -> bool:
        try:
            again = compiler.run(_answer, estimator, suspect.removed_from(sample), quick=True)
        except (TypeError, ValueError):  # integers that serve as an index cannot be missing
            return True
        rounding = 100 * np.finfo(sample.dtype).eps
        pairs = zip(answer, again, strict=True)
        return not all(np.allclose(a, b, rounding, 0, equal_nan=True) for a, b in pairs)

    return [suspect for suspect in suspects if matters(suspect)]


def _answer(estimator: Any, sample: Sample) -> list[Array]:
    output = at_rest(estimator)(sample)
    if isinstance(output, Sample):
        output = output.weights, output.filled, output.status
    return jax.tree.leaves((output.value, output.status) if isinstance(output, Fit) else output)
