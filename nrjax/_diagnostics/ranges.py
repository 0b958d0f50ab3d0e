"""Compare the auxiliary variables of respondents with those of nonrespondents."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from nrjax._data.columns import indicator_name, read_indicator
from nrjax._data.design import Design, Indicator, Names, as_indicator, as_names
from nrjax._data.factor import cross
from nrjax._data.layout import bind
from nrjax._errors import InputError
from nrjax._frontdoor.session import without_internal_frames
from nrjax._frontdoor.table import Table
from nrjax._frontdoor.terms import Term, read_terms

if TYPE_CHECKING:
    import pandas as pd

_REMEDY = "An auxiliary must be known for respondents and nonrespondents alike."


@without_internal_frames
def auxiliary_ranges(
    data: Any, design: Design | None = None, *, responded: Indicator, x: Names
) -> "pd.DataFrame":
    """The range of each auxiliary variable among respondents, beside that among nonrespondents.

    Calibration carries the respondents' regression over to the nonrespondents. Where these lie
    outside the respondents' range that is extrapolation, and the variable is a poor choice.

    Args:
        data: A sample, or a population whose respondents are known.
        design: Gives the weights, which are equal by default. Rows of zero weight are left out.
        responded: A true/false column, or `nr.observed(...)`.
        x: Columns or formulas. Each level of a category counts as a 0/1 variable.

    Returns:
        One row for each variable: its `respondent_` and `nonrespondent_` `min`, `max` and `mean`,
        and `outside`, the weighted share of nonrespondents beyond the respondents' range.

    References:
        Fattorini, Franceschi and Maffei, "Design-based treatment of unit nonresponse by the
        calibration approach", section 4.
    """
    import pandas as pd

    responded, names = as_indicator(responded, "responded"), as_names(x, "x")
    if not names:
        raise InputError("auxiliary_ranges needs at least one column in x.")
    if design is not None and not isinstance(design, Design):
        raise InputError(f"design must be an nr.Design, not a {type(design).__name__}.")
    table = Table(data, design)
    design = table.design or Design(lonely_psu="certainty")
    weights = bind(design, table.columns, table.rows)[0].weights
    active = weights != 0
    yes, checks = read_indicator(responded, table.columns[indicator_name(responded)], active)
    for check in checks:
        if np.any(check.failed):
            raise check.error()
    sides = {"respondent": active & yes, "nonrespondent": active & ~yes}
    for side, rows in sides.items():
        if not rows.any():
            raise InputError(f"By {responded!r} there is no {side}, so nothing can be compared.")

    def describe(label: str, values: np.ndarray) -> dict[str, Any]:
        row: dict[str, Any] = {"variable": label}
        for side, rows in sides.items():
            row[f"{side}_min"], row[f"{side}_max"] = values[rows].min(), values[rows].max()
            row[f"{side}_mean"] = np.average(values[rows], weights=weights[rows])
        outside = (values < row["respondent_min"]) | (values > row["respondent_max"])
        rows = sides["nonrespondent"]
        return {**row, "outside": np.average(outside[rows], weights=weights[rows])}

    return pd.DataFrame(
        describe(*variable)
        for name in names
        for term in read_terms(table, name, active, _REMEDY)
        for variable in _variables(table, term)
    )


def _variables(table: Table, term: Term) -> Iterator[tuple[str, np.ndarray]]:
    name = ":".join(term.quantities + term.categories)
    if not term.categories:
        yield name, term.values
        return
    groups = cross([table.columns.factor(category) for category in term.categories])
    for code, level in enumerate(groups.levels):
        label = ", ".join(map(str, level)) if len(term.categories) > 1 else level
        yield f"{name}[{label}]", term.values * (groups.codes == code)
