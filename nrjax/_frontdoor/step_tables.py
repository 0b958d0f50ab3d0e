"""What each step of a chain did, as tables."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from nrjax._data.record import Record

if TYPE_CHECKING:
    import pandas as pd


def weights_table(design_weights: np.ndarray, steps: Mapping[str, Record]) -> "pd.DataFrame":
    """A row for the design weights, and one for the weights after each step."""
    import pandas as pd

    rows = [_describe("design", design_weights)]
    for name, record in steps.items():
        row = _describe(name, record.weights)
        if record.response_rate is not None:
            row["response_rate"] = float(record.response_rate)
        if record.solution is not None:
            row["iterations"] = int(np.max(record.solution.steps))
        rows.append(row)
    columns = ["step", "response_rate", "rows", "sum", "min", "max", "effective_size", "iterations"]
    return pd.DataFrame(rows, columns=columns).astype({"iterations": "Int64"})


def _describe(step: str, weights: np.ndarray) -> dict[str, Any]:
    used = weights[weights != 0].astype(float)
    if used.size == 0:
        return {"step": step, "rows": 0, "sum": 0.0}
    return {
        "step": step,
        "rows": used.size,
        "sum": used.sum(),
        "min": used.min(),
        "max": used.max(),
        "effective_size": used.sum() ** 2 / np.sum(used**2),
    }


def balance_table(steps: Mapping[str, Record]) -> "pd.DataFrame":
    """A row for each covariate of each step that reweights."""
    import pandas as pd

    rows = [
        (name, *row, balance.statistic)
        for name, record in steps.items()
        if (balance := record.balance) is not None
        for row in zip(
            balance.names,
            *map(np.atleast_1d, (balance.target, balance.before, balance.after)),
            strict=True,
        )
    ]
    table = pd.DataFrame(rows, columns=["step", "term", "target", "before", "after", "statistic"])
    return table.assign(miss=table["after"] - table["target"])
