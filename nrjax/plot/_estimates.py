"""Estimates with their intervals."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from nrjax._errors import InputError, require_choice
from nrjax._frontdoor.intervals import Method
from nrjax._frontdoor.result import Result
from nrjax.plot import _canvas
from nrjax.plot._selection import selected

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

_MOST_POINTS = 300


def estimates(
    result: Result,
    *,
    series: str | None = None,
    only: Mapping[str, Any] | None = None,
    level: float = 0.95,
    method: Method | None = None,
    exponentiate: bool = False,
    ax: "Axes | None" = None,
) -> "Axes":
    """Each number of a result, as a point on its confidence interval.

    A hollow point is a share that the NCHS standard would suppress. A dotted line is an interval
    without limits, and a cross at the left a number that is NaN.

    Args:
        result: From `estimate`.
        series: A column of labels in `result.to_frame()`. Its levels go side by side, in colours.
        only: The numbers to show: for some columns of labels, a value or a list.
        level, method, exponentiate: As in `Result.to_frame`. The last makes the axis logarithmic.
        ax: Where to draw. By default, a new figure.
    """
    _canvas.require_type(result, Result, "estimates", "nr.estimate")
    table = result.to_frame(level, method=method, exponentiate=exponentiate)
    labels, kind = list(table.columns[: len(result._labels.names)]), result._reading.kind
    if only is not None:
        table = table[selected(table, labels, only, "the result")[0]]
    if len(table) > _MOST_POINTS:
        raise InputError(
            f"{len(table):,} numbers are too many to read in one plot. Choose at most "
            f"{_MOST_POINTS} with only=."
        )
    if series is not None:
        require_choice("series", series, labels)
    others = [label for label in labels if label != series]
    varying = [label for label in others if table[label].nunique() > 1] or others
    keys, row = _distinct(table.astype(object).apply(lambda r: tuple(r[varying]), axis=1))
    names = [", ".join(map(str, key)) for key in keys]
    colors, color = (["estimate"], 0) if series is None else _distinct(table[series].map(str))
    step = min(0.7 / len(colors), 0.22)
    y = row + step * (color - (len(colors) - 1) / 2)

    height = 1.1 + len(names) * max(0.3, 0.08 + 0.15 * len(colors))
    ax = _canvas.axes(ax, 5.4 + 0.075 * max(map(len, names)), max(height, 1.8))
    value, lower, upper = table[["value", "lower", "upper"]].to_numpy(float).T
    bounded, absent = np.isfinite(lower + upper), np.isnan(value)
    unbounded = ~bounded & ~np.isnan(lower)
    hollow = (table.iloc[:, -1] == "suppress").to_numpy() & ~absent
    entries, across = [], ax.get_yaxis_transform()
    for index, name in enumerate(colors):
        own, style = np.broadcast_to(color == index, len(y)), _canvas.style(index)
        shown, hue = own & ~absent, style["color"]
        ax.hlines(*(a[own & bounded] for a in (y, lower, upper)), color=hue, label=name)
        (points,) = ax.plot(value[shown], y[shown], linestyle="none", ms=5, label=name, **style)
        if (marked := own & hollow).any():
            ax.plot(value[marked], y[marked], linestyle="none", ms=5, mfc="white", **style)
        for place in y[own & unbounded]:
            ax.axhline(place, color=hue, linestyle=":", linewidth=1)
        for place in y[own & absent]:
            ax.plot(0.02, place, "x", color=hue, ms=5, transform=across)
        entries += [(points, name)] if series is not None else []
    if hollow.any():
        entries.append((_canvas.key("o", markerfacecolor="white"), "unreliable (NCHS)"))
    if absent.any():
        entries.append((_canvas.key("x"), "no estimate"))

    if kind == "effect":
        ax.axvline(float(exponentiate), **_canvas.REFERENCE)
    if exponentiate:
        _canvas.logarithmic_x(ax)
    if kind == "share":
        _canvas.as_percent(ax.xaxis)
    _canvas.label_rows(ax, names)
    ax.set_ylabel(", ".join(label for label in varying if label != "term"), **_canvas.LITERAL)
    shared = ", ".join(
        f"{label} = " * (label != "term") + str(table[label].iloc[0])
        for label in others
        if label not in varying
    )
    what = "Share" if kind == "share" else "Ratio" if exponentiate else "Estimate"
    subject = f"{what} ({shared})" if shared else what
    ax.set_xlabel(f"{subject}, with its {100 * level:g}% interval", **_canvas.LITERAL)
    ax.set_ylim(len(names) - 0.4, -0.6)
    _canvas.legend(ax, entries, title=None if series == "term" else series)
    return ax


def _distinct(column: "pd.Series") -> tuple[list[Any], Any]:
    """The entries in order of appearance, and each one's place among them."""
    places, entries = column.factorize()
    return list(entries), places
