"""Put a nonprobability sample and its reference survey into one table."""

from typing import TYPE_CHECKING, Any

import numpy as np

from nrjax._data.design import as_name
from nrjax._data.factor import Factor
from nrjax._errors import InputError, listing
from nrjax._frontdoor.conversion import convert, is_instance
from nrjax._frontdoor.session import without_internal_frames
from nrjax._frontdoor.table import Table

if TYPE_CHECKING:
    import pandas as pd


@without_internal_frames
def stack(volunteers: Any, reference: Any = None, *, flag: str = "volunteer") -> "pd.DataFrame":
    """The volunteers' rows and then the reference survey's, for `Design(volunteers=flag)`.

    A column that only one table has is missing in the other's rows.

    Joint probabilities may be given for the reference survey's rows alone. In `simulate`, pad the
    volunteers to a fixed number with `Design(sampled=)`.

    Args:
        volunteers, reference: Tables of any kind that `estimate` takes. With known totals alone
            there is no `reference`.
        flag: The new column, which is true for the volunteers.
    """
    import pandas as pd

    flag = as_name(flag, "flag")
    frames = [_as_pandas(table) for table in (volunteers, reference) if table is not None]
    if any(flag in frame for frame in frames):
        raise InputError(f"stack: there is a column {flag!r} already. Choose another with flag=.")
    if len(frames) == 2:
        _require_alike(*frames)
    # A column with no value at all has no type to contribute.
    rows = pd.concat([frame.dropna(axis=1, how="all") for frame in frames], ignore_index=True)
    rows = rows.reindex(columns=list(dict.fromkeys(name for frame in frames for name in frame)))
    return rows.assign(**{flag: np.arange(len(rows)) < len(frames[0])})


def _as_pandas(data: Any) -> "pd.DataFrame":
    import pandas as pd

    table = Table(data)
    if is_instance(data, "pandas", "DataFrame"):
        if data.columns.has_duplicates:
            repeated = listing(data.columns[data.columns.duplicated()])
            raise InputError(f"stack: several columns are called {repeated}. Rename or drop some.")
        in_index = [name for name in data.index.names if name in table.names and name not in data]
        return data.reset_index(in_index) if in_index else data
    columns = {name: table.columns[name] for name in table.names}
    return pd.DataFrame(
        {
            name: np.array([*c.levels, None], object)[c.codes] if isinstance(c, Factor) else c
            for name, c in columns.items()
        }
    )


def _require_alike(volunteers: "pd.DataFrame", reference: "pd.DataFrame") -> None:
    shared = [name for name in volunteers if name in reference]
    if not shared:
        raise InputError(
            f"stack: the tables share no column. The volunteers have {listing(volunteers)}, and "
            f"the reference survey {listing(reference)}. Give their covariates the same names."
        )
    for name in shared:
        ours, theirs = (_kind(name, frame[name]) for frame in (volunteers, reference))
        if ours and theirs and ours != theirs:
            raise InputError(
                f"stack: column {name!r} holds {ours} for the volunteers, but {theirs} in the "
                "reference survey. Code it alike in both, or drop it."
            )


def _kind(name: str, values: "pd.Series") -> str | None:
    """Whether a column holds text or numbers, if it plainly holds one of them."""
    if values.isna().all():
        return None
    try:
        column = convert(name, values)
    except InputError:  # it matters only if an estimator reads it
        return None
    if not isinstance(column, Factor):
        return "numbers"
    return "text" if all(isinstance(level, str) for level in column.levels) else None
