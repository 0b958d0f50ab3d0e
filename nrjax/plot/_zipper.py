"""The zip plot: every interval of one estimator in one scenario."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from nrjax._errors import InputError
from nrjax._simulation.study import Study
from nrjax.plot import _canvas
from nrjax.plot._selection import label_columns, selected_summary

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

_MOST_INTERVALS = 1000  # more than a figure has rows of pixels
_COLORS = {"covers": "C0", "misses": "C3"}


def zipper(
    study: Study,
    *,
    level: float = 0.95,
    interval: str = "t",
    only: Mapping[str, Any] | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """A zip plot: each replicate's interval less the truth, with the worst at the top.

    Intervals are ranked by the error, as a share of the distance from the estimate to the limit on
    the truth's side. So the colour changes at the coverage. Bias puts the misses on one side, and
    a standard error that is too small puts them on both. Of more than 1,000 intervals, evenly
    spaced ranks are drawn.

    Args:
        study: From `simulate`, without `summaries_only`.
        level, interval: As in `Study.summary`.
        only: Labels that pick one row of `study.summary()`, if it has several.
        ax: Where to draw. By default, a new figure.

    Example:
        >>> nr.plot.zipper(study, only={"rate": 0.5, "estimator": "ML"})

    References:
        Morris, White and Crowther, "Using simulation studies to evaluate statistical methods".
    """
    _canvas.require_type(study, Study, "zipper", "nr.simulate")
    summary = study.summary(level, interval=interval)
    row = _one_row(selected_summary(summary, only))
    error, lower, upper = _ranked(study.to_frame(level, interval=interval), row)
    count = len(error)
    if count == 0:
        raise InputError(
            f"{row['estimator']!r} has no interval to plot in scenario {row['scenario']}. Look in "
            "study.summary() for failed fits. A zip plot needs a truth from draw."
        )
    ranks = np.linspace(0, count - 1, min(count, _MOST_INTERVALS)).round().astype(int)
    height, limits = (ranks + 0.5) / count, np.array([lower[ranks], upper[ranks]])
    covers = (limits[0] <= 0) & (limits[1] >= 0)
    reach = 1.05 * np.abs(limits[np.isfinite(limits)]).max(initial=0) or 1
    limits = limits.clip(-reach, reach)
    width = np.clip(150 / len(ranks), 0.4, 2)
    dots = limits[1] - limits[0] < reach / 200  # too short to show as a line

    ax = _canvas.axes(ax, 6.4, 4.4)
    coverage, margin = row["coverage"], 1.96 * np.nan_to_num(row["coverage_mcse"])
    entries = []
    for name, own, share in (("covers", covers, coverage), ("misses", ~covers, 1 - coverage)):
        ax.hlines(height[own], *limits[:, own], color=_COLORS[name], label=name, linewidth=width)
        ax.plot(limits[0, own & dots], height[own & dots], ".", color=_COLORS[name], ms=2 + width)
        entries.append((_canvas.key("s", color=_COLORS[name]), f"{name}: {share:.1%}"))
    band = ax.axhspan(coverage - margin, coverage + margin, color="0.85", zorder=0)
    nominal = ax.axhline(level, color="black", linewidth=0.9, linestyle="--", zorder=3)
    ax.axvline(0, color="black", linewidth=0.6)
    entries += [(nominal, "nominal level"), (band, "95% Monte Carlo\ninterval")]
    if left_out := row["replicates"] - count:
        entries.append((_canvas.key(""), f"{left_out:,} without an interval"))

    ax.set(xlim=(-reach, reach), ylim=(0, 1.01), ylabel="Rank among replicates")
    ax.set_xlabel(f"{100 * level:g}% interval, less the truth", **_canvas.LITERAL)
    ax.set_title(_title(summary, row), fontsize="medium", **_canvas.LITERAL)
    _canvas.as_percent(ax.yaxis)
    _canvas.legend(ax, entries)
    return ax


def _one_row(summary: "pd.DataFrame") -> dict[Any, Any]:
    row, *others = summary.to_dict("records")
    if others:
        names = [name for name in ("scenario", "estimator", "term") if name in row]
        example = {name: row[name] for name in names}
        raise InputError(
            f"A zip plot shows one row of study.summary(), not {len(summary):,}. Choose it, as in "
            f"only={example!r}."
        )
    return row


def _ranked(frame: "pd.DataFrame", row: Mapping[str, Any]) -> np.ndarray:
    """The estimates and the two limits, less the truth, from the safest cover to the worst miss."""
    own = frame[(frame["scenario"] == row["scenario"]) & (frame["estimator"] == row["estimator"])]
    if not own["replicate"].is_unique:
        own = own[own["term"] == row["term"]]
    ends = [f"result_{end}" if f"result_{end}" in own else end for end in ("lower", "upper")]
    centred = own[["value", *ends]].sub(own["truth"], axis=0).dropna().to_numpy(float).T
    error, lower, upper = centred
    with np.errstate(all="ignore"):
        used = np.where(error == 0, 0, abs(error / (error - np.where(error > 0, lower, upper))))
    return centred[:, np.lexsort((used, (lower > 0) | (upper < 0)))]


def _title(summary: "pd.DataFrame", row: Mapping[str, Any]) -> str:
    """The estimator, and what tells its row from the study's others."""
    varying = [name for name in label_columns(summary) if summary[name].nunique(dropna=False) > 1]
    names = [name for name in varying if name not in ("estimator", "scenario")]
    if "scenario" in varying and not set(names) - {"term"}:
        names.insert(0, "scenario")
    return "\n".join([row["estimator"], ", ".join(f"{n} = {row[n]}" for n in names)]).strip()
