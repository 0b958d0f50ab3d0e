"""The observed values of a column beside the imputed ones."""

from typing import TYPE_CHECKING, Any

import numpy as np

from nrjax._data.factor import Factor
from nrjax._errors import InputError, require_choice
from nrjax._frontdoor.result import Result
from nrjax.plot import _canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_BARS = 12
# The axis leaves out this share of the weight at each end, since draws reach far into the tails.
_TAIL = 0.002
_COLORS = _canvas.GREY, "C1"


def imputed(
    result: Result, *, column: str | None = None, log: bool = False, ax: "Axes | None" = None
) -> "Axes":
    """The weighted distribution of a column's observed values, and that of its imputed ones.

    Numbers get histograms of one area. Categories, and numbers with few values, get bars. The two
    should differ only as far as the covariates of nonrespondents explain.

    Args:
        result: From a chain that imputes.
        column: The column to show, if several were imputed.
        log: Whether to use a logarithmic axis for a histogram, which needs positive values.
        ax: Where to draw. By default, a new figure.
    """
    _canvas.require_type(result, Result, "imputed", "nr.estimate")
    names = [name for name, observed in result._observed.items() if not observed.all()]
    if not names:
        raise InputError("plot.imputed needs a step that imputes, such as nr.impute_fractional.")
    column = names[0] if column is None and len(names) == 1 else column
    require_choice("column", column, names)
    assert column is not None
    values, weights, levels = _parts(result, column)
    if weights[1].sum() == 0:
        raise InputError(f"No row with weight has an imputed value of {column!r}.")

    ax = _canvas.axes(ax)
    total = weights.sum()
    labels = [
        f"{kind} ({100 * own.sum() / total:.0f}% of the weight)"
        for kind, own in zip(("observed", "imputed"), weights, strict=True)
    ]
    shares = weights / weights.sum(axis=1, keepdims=True)
    distinct = np.unique(values)
    if levels is None and len(distinct) > _MOST_BARS:
        artists = _histograms(ax, values, shares, log)
        ax.set_xlabel(column, **_canvas.LITERAL)
    else:
        names = [f"{v:g}" if levels is None else str(levels[v]) for v in distinct]
        artists = _bars(ax, np.searchsorted(distinct, values), shares, names)
        ax.set_ylabel(column, **_canvas.LITERAL)
    _canvas.legend(ax, list(zip(artists, labels, strict=True)))
    return ax


def _parts(result: Result, name: str) -> tuple[np.ndarray, np.ndarray, Any]:
    """Each value, its weight as an observed one and as an imputed one, and any labels."""
    column = result.imputed[name]
    levels = column.levels if isinstance(column, Factor) else None
    values = (column if levels is None else column.codes).reshape(len(result.weights), -1)
    weights = result.weights[:, None] * (1 if values.shape[1] == 1 else result.fractions)
    observed, used = result._observed[name][:, None], weights != 0
    return values[used], np.stack([(weights * observed)[used], (weights * ~observed)[used]]), levels


def _histograms(ax: "Axes", values: np.ndarray, shares: np.ndarray, log: bool) -> list[Any]:
    sizes = np.abs(shares).sum(axis=0)
    order = np.argsort(values)
    reached = np.cumsum(sizes[order]) / sizes.sum()
    low, high = values[order[np.searchsorted(reached, [_TAIL, 1 - _TAIL])]]
    if low == high:
        low, high = values.min(), values.max()
    if log and values.min() <= 0:
        raise InputError("Some values are not positive, so they cannot be shown with log=True.")
    count = int(np.clip(np.sqrt(len(np.unique(values[shares[0] != 0]))), 10, 40))
    edges = (np.geomspace if log else np.linspace)(low, high, count + 1)
    if not log and np.all(values == np.round(values)):  # each bin then holds as many counts
        width = np.ceil((high - low + 1) / 40)
        edges = np.arange(low - 0.5, high + width, width)
    observed, drawn = (np.histogram(values, edges, weights=own)[0] for own in shares)
    artists = [
        ax.stairs(observed, edges, fill=True, color=_COLORS[0], alpha=0.4),
        ax.stairs(drawn, edges, color=_COLORS[1], linewidth=1.8),
    ]
    if log:
        _canvas.logarithmic_x(ax)
        if 5 * low < high < 2000 * low:  # amounts have long labels, which need room
            from matplotlib.ticker import LogLocator

            ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    ax.set_ylabel("Share in each bin")
    _canvas.as_percent(ax.yaxis)
    return artists


def _bars(ax: "Axes", codes: np.ndarray, shares: np.ndarray, names: list[str]) -> list[Any]:
    places = np.arange(len(names))
    artists = [
        ax.barh(places + shift, np.bincount(codes, own), 0.38, color=color, alpha=alpha)
        for own, shift, color, alpha in zip(shares, (-0.2, 0.2), _COLORS, (0.4, 1), strict=True)
    ]
    _canvas.label_rows(ax, names)
    ax.set(xlabel="Share", ylim=(len(names) - 0.4, -0.6))
    _canvas.as_percent(ax.xaxis)
    return artists
