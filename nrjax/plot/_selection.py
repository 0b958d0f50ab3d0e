"""`only=`: the rows of a table that a plot shows."""

from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from nrjax._errors import InputError, require_choice, unknown_column

if TYPE_CHECKING:
    import pandas as pd


def selected(
    table: "pd.DataFrame", labels: Sequence[str], only: Mapping[str, Any], subject: str
) -> tuple[np.ndarray, dict[str, list[Any]]]:
    """The rows that have all of `only`, and the values wanted of each of its `labels`."""
    if not isinstance(only, Mapping):
        raise InputError(
            f'only must be a dict, such as {{"{labels[-1]}": ["a", "b"]}}, not {only!r}.'
        )
    kept, wanted = np.ones(len(table), bool), {}
    for column, given in only.items():
        if column not in labels:
            raise unknown_column(column, labels)
        several = isinstance(given, Iterable) and not isinstance(given, str)
        wanted[column] = list(given) if several else [given]
        # A table holds an entry that is None, or absent, as NaN.
        own = table[column].astype(object).where(table[column].notna(), None).tolist()
        for value in wanted[column]:
            require_choice(f"only[{column!r}]", value, list(dict.fromkeys(own)))
        kept &= [label in wanted[column] for label in own]
    if not kept.any():
        raise InputError(f"No row of {subject} has all of {dict(only)!r}. Drop one.")
    return kept, wanted


def label_columns(summary: "pd.DataFrame") -> list[str]:
    """The columns that tell the rows of a study's summary apart."""
    return list(summary.columns[: summary.columns.get_loc("replicates")])


def selected_summary(summary: "pd.DataFrame", only: Mapping[str, Any] | None) -> "pd.DataFrame":
    """Its rows that have all of `only`, in the order of any list of estimators."""
    if only is None:
        return summary
    kept, wanted = selected(summary, label_columns(summary), only, "the study's summary")
    order = {name: i for i, name in enumerate(wanted.get("estimator", ()))}
    place = summary["estimator"].map(order).to_numpy() if order else np.zeros(len(summary))
    return summary[kept].iloc[np.lexsort((place[kept], summary["scenario"][kept]))]
