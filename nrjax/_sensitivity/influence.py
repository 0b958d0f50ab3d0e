"""The rows or PSUs that drive an estimate."""

from typing import TYPE_CHECKING, Any

import numpy as np

from nrjax._chain.fit import Estimator
from nrjax._data.design import Design, as_names
from nrjax._data.factor import Factor
from nrjax._data.layout import Layout, bind
from nrjax._errors import as_count, require_choice
from nrjax._frontdoor.estimate import estimate
from nrjax._frontdoor.result import flatten, labelled
from nrjax._frontdoor.session import without_internal_frames
from nrjax._frontdoor.table import Table

if TYPE_CHECKING:
    import pandas as pd


@without_internal_frames
def influence_report(
    estimator: Estimator,
    data: Any,
    design: Design | None = None,
    *,
    unit: str = "psu",
    top: int | None = 10,
    dtype: Any = None,
) -> "pd.DataFrame":
    """The units whose removal would move the estimate most, through every step of the chain.

    It takes one gradient, not a refit for each unit, so it is a first-order approximation. That
    understates the effect of a unit with high leverage.

    Args:
        estimator, data, design, dtype: As in `estimate`.
        unit: "psu" or "row". They are the same in a design without clusters.
        top: How many units to keep for each number of the estimate. None keeps all.

    Returns:
        A row for each unit, the largest change first, with its stratum and cluster labels and:

        - `row`, its position in the data, or for a PSU `rows`, their number. A volunteer is a
          PSU of its own, with a `row` and without labels.
        - `weight`, the sum of its final weights
        - `influence`, the sum of its values of w * d(estimate)/dw
        - `change` in the estimate if the rest of its stratum took its place, as in a jackknife
        - `change_in_se`, the same in standard errors
        - `variance_share`, its part of that jackknife's variance
    """
    require_choice("unit", unit, ("psu", "row"))
    if top is not None:
        as_count(top, "top")
    result = estimate(estimator, data, design, dtype=dtype)
    table = Table(data, design)
    design = table.design or Design()
    layout = bind(design, table.columns, table.rows)[0]
    psus = layout.stages[0].units if unit == "psu" else None
    units = psus or Factor(np.arange(table.rows), table.rows)
    first = np.unique(units.codes, return_index=True)[1]
    first = first[~layout.strata.missing[first]]
    present = units.codes[first]

    def by_unit(values: np.ndarray) -> np.ndarray:
        return units.sum(values.astype(float))[present]

    strata = Factor(layout.strata.codes[first], layout.strata.size)
    unsampled = 1 - _probability(layout, psus is not None)[first]
    parts = []
    per_number = result.influence.reshape(table.rows, -1).T
    for number, (values, se) in enumerate(zip(per_number, flatten(result.se), strict=True)):
        if np.isnan(se):  # an empty domain
            continue
        influence = by_unit(values)
        change, scale = (-influence, 1) if design.poisson else _deletion(influence, strata)
        squares = unsampled * scale * change**2
        kept = np.argsort(-np.abs(change), kind="stable")[:top]
        measures = {
            "influence": influence,
            "change": change,
            "change_in_se": change / (se or np.nan),
            "variance_share": squares / (squares.sum() or np.nan),
        }
        part = {name: measure[kept] for name, measure in measures.items()}
        parts.append({"number": np.full(kept.size, number), "unit": kept, **part})

    found = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    numbers, kept = found.pop("number"), found.pop("unit")
    size = {"row": first} if psus is None else {"rows": units.count(~units.missing)[present]}
    columns = {name: values[kept].astype(int) for name, values in size.items()}
    rows = first[kept]
    volunteer = np.zeros(len(rows), bool)
    if layout.volunteers is not None:
        volunteer = layout.volunteers.rows[rows]
        if psus is not None:
            import pandas as pd

            columns = {"row": pd.arrays.IntegerArray(rows, ~volunteer), **columns}
    columns.update(weight=by_unit(result.weights)[kept], **found)
    labels = {}
    for name in (*as_names(design.strata, "strata"), *as_names(design.clusters, "clusters")[:1]):
        factor = table.columns.factor(name)
        heading = f"design_{name}" if name in (*columns, result._labels.names[-1]) else name
        labels[heading] = [
            None if code < 0 else factor.levels[code]
            for code in np.where(volunteer, -1, factor.codes[rows])
        ]
    return labelled(result, {**labels, **columns}, numbers)


def _probability(layout: Layout, of_psu: bool) -> np.ndarray:
    """For each row, its own or its PSU's chance of selection. It is zero with replacement."""
    if of_psu or layout.inclusion is None:
        return layout.strata.expand(layout.stages[0].fraction)
    return layout.inclusion


def _deletion(influence: np.ndarray, strata: Factor) -> tuple[np.ndarray, np.ndarray]:
    """Each unit's change, and its jackknife multiplier. Nothing replaces a lonely unit."""
    counts = strata.expand(strata.count(~strata.missing))
    others = strata.expand(strata.sum(influence)) - influence
    return others / np.maximum(counts - 1, 1) - influence, (counts - 1) / counts
