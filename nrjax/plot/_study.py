"""A measure of performance across the scenarios of a study."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from nrjax._errors import InputError, listing, require_choice
from nrjax._simulation.measures import MEASURES
from nrjax._simulation.study import Study
from nrjax.plot import _canvas
from nrjax.plot._selection import label_columns, selected_summary
from nrjax.plot._tiers import draw_tiers, tiers_of
from nrjax.solvers import Status

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

_NORMAL_95 = 1.96
_HEIGHT = 3.5  # in inches, without the scenarios' labels
_TITLES = {
    "bias": "Bias",
    "relative_bias": "Relative bias",
    "empirical_se": "Empirical standard error",
    "rmse": "Root mean squared error",
    "mean_se": "Mean estimated standard error",
    "variance_relative_bias": "Relative bias of the variance",
    "coverage": "Coverage of the {level:g}% interval",
    "interval_width": "Mean width of the {level:g}% interval",
    "rejection_rate": "Rejections of {null:g} at the {size:g}% level",
    "median_bias": "Median bias",
    "robust_spread": "Robust standard error",
}
_BIASES = ("bias", "relative_bias", "variance_relative_bias", "median_bias")
_FRACTIONS = ("relative_bias", "variance_relative_bias", "coverage", "rejection_rate")
_FROM_STANDARD_ERRORS = (
    "mean_se",
    "variance_relative_bias",
    "coverage",
    "interval_width",
    "rejection_rate",
)


def bias(
    study: Study,
    *,
    relative: bool = False,
    only: Mapping[str, Any] | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Each estimator's bias in each scenario, with its 95% Monte Carlo interval.

    A hollow point leaves out some fits that failed. A cross marks a figure that is missing.

    Scenarios run along the x axis, over a table of the entries that tell them apart. With one
    scenario, the estimators do. About 100 scenarios are labelled. Where an entry's values cannot
    fit, the axis names the entry instead.

    Args:
        study: From `simulate`.
        relative: Whether to show the bias as a share of the truth.
        only: The rows of `study.summary()` to show: for some of its labels, a value or a list.
            A list of estimators also sets their order.
        ax: Where to draw. By default, a new figure that suits the size of the study.

    Example:
        >>> nr.plot.bias(study, relative=True, only={"rate": 0.5, "estimator": ["RAT", "ML"]})
    """
    _canvas.require_type(study, Study, "bias", "nr.simulate")
    return measure(study, "relative_bias" if relative else "bias", only=only, ax=ax)


def coverage(
    study: Study,
    *,
    level: float = 0.95,
    interval: str = "t",
    only: Mapping[str, Any] | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """How often each estimator's interval holds the truth, against a line at `level`.

    `level` and `interval` are as in `Study.summary`, and the rest as in `bias`.
    """
    _canvas.require_type(study, Study, "coverage", "nr.simulate")
    return measure(study, "coverage", level=level, interval=interval, only=only, ax=ax)


def measure(
    study: Study,
    name: str,
    *,
    level: float = 0.95,
    interval: str = "t",
    null: float = 0,
    only: Mapping[str, Any] | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Like `bias`, for any measure of `study.summary(level, interval=, null=)`, such as "rmse"."""
    _canvas.require_type(study, Study, "measure", "nr.simulate")
    require_choice("name", name, MEASURES)
    summary = study.summary(level, interval=interval, null=null)
    ax = _draw(study, selected_summary(summary, only), name, ax)
    references = dict.fromkeys(_BIASES, 0.0) | {"coverage": level, "rejection_rate": 1 - level}
    if name in references:
        ax.axhline(references[name], **_canvas.REFERENCE)
    title = _TITLES[name].format(level=100 * level, size=100 * (1 - level), null=null)
    ax.set_ylabel(title, **_canvas.LITERAL)
    return ax


def _draw(study: Study, summary: "pd.DataFrame", name: str, ax: "Axes | None") -> "Axes":
    if not np.isfinite(summary[name]).any():
        raise InputError(
            f"The study has no {name} to plot for {listing(summary['estimator'].unique())}. Look "
            "in study.summary() for failed fits. Bias and coverage need a truth from draw, and "
            "relative bias one that is not zero. summaries_only keeps no median or robust spread."
        )
    # A cell is one position on the x axis: a scenario's term or, if that is all, an estimator.
    labels = [column for column in label_columns(summary) if column != "estimator"]
    identity: list[str] = [column for column in ("scenario", "term") if column in labels]
    single = len(summary.drop_duplicates(identity)) == 1
    if single:
        labels = identity = ["estimator"]
    cells = summary.drop_duplicates(identity)[labels]
    position = summary.groupby(identity, sort=False).ngroup().to_numpy()
    tiers = {"": cells["estimator"].tolist()} if single else tiers_of(cells)

    names = summary["estimator"].drop_duplicates().tolist()
    width = np.clip(5.5 + len(cells) * max(0.07, 0.04 * len(names)), 6.4, 12)
    new, ax = ax is None, _canvas.axes(ax, width, _HEIGHT)
    size = float(np.clip(60 / np.sqrt(len(summary)), 3, 6))
    step = 0 if single else min(0.7 / len(names), 0.15)
    counted = summary["standard_errors" if name in _FROM_STANDARD_ERRORS else "estimates"]
    failures = summary[[str(status) for status in Status if status]].sum(axis=1)
    partial = ((counted < summary["replicates"]) & (failures > 0)).to_numpy()
    value, error = summary[name].to_numpy(), _NORMAL_95 * summary[f"{name}_mcse"].to_numpy()
    absent = ~np.isfinite(value)

    entries = []
    for order, estimator in enumerate(names):
        own = (summary["estimator"] == estimator).to_numpy()
        x, shown = position + step * (order - (len(names) - 1) / 2), own & ~absent
        # An estimator keeps its colour whichever others are shown.
        style = {**_canvas.style(study.estimators.index(estimator)), "markersize": size}
        style |= {"linestyle": "none", "markeredgewidth": 0.8}
        ax.errorbar(x[shown], value[shown], error[shown], elinewidth=1, label=estimator, **style)
        if (hollow := shown & partial).any():
            ax.plot(x[hollow], value[hollow], markerfacecolor="white", zorder=3, **style)
        if (own & absent).any():
            _canvas.mark_absent(ax, x[own & absent], style["color"])
        if not single:
            entries.append((_canvas.key(style["marker"], color=style["color"]), estimator))
    entries.append((_canvas.key("|", markersize=12), "95% Monte Carlo\ninterval"))
    if (partial & ~absent).any():
        entries.append((_canvas.key("o", markerfacecolor="white"), "some fits failed"))
    if absent.any():
        entries.append((_canvas.key("x"), "no figure"))

    if name in _FRACTIONS:
        _canvas.as_percent(ax.yaxis)
    _canvas.legend(ax, entries)
    below = draw_tiers(ax, tiers, len(cells))
    if new:
        ax.figure.figure.set_figheight(_HEIGHT + below)
    return ax
