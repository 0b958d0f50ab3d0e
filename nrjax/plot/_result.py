"""What the steps of one estimate did: its weights, its balance and its residuals."""

from typing import TYPE_CHECKING

import numpy as np

from nrjax._diagnostics import normal_qq as qq
from nrjax._errors import InputError, as_count, require_choice
from nrjax._frontdoor.result import Result
from nrjax.plot import _canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_BINS = 60
_MOST_VECTOR_POINTS = 5_000


def weights(result: Result, *, log: bool = False, ax: "Axes | None" = None) -> "Axes":
    """A histogram of the design weights, and one after each step that changed them.

    Rows without weight are left out. Each histogram is scaled to its own peak, and stands on a
    line from the smallest weight to the largest. Its label gives Kish's effective sample size.

    Args:
        result: From `estimate`.
        log: Whether to use a logarithmic axis, which needs positive weights.
        ax: Where to draw. By default, a new figure.
    """
    _canvas.require_type(result, Result, "weights", "nr.estimate")
    every = [result._design_weights, *(record.weights for record in result.steps.values())]
    changed = [i for i, w in enumerate(every) if i == 0 or not np.array_equal(w, every[i - 1])]
    stages = [every[i][every[i] != 0].astype(float) for i in changed]
    table = result.diagnostics().iloc[changed]
    pooled = np.concatenate(stages)
    if log and pooled.min() < 0:
        raise InputError("Some weights are negative, so they cannot be shown with log=True.")
    low, high = pooled.min(), pooled.max()
    if high - low <= 1e-6 * abs(high):
        low, high = sorted([low * 0.9, high * 1.1])
    edges = (np.geomspace if log else np.linspace)(low, high, _BINS + 1)

    ax = _canvas.axes(ax, height=1.2 + 0.75 * len(stages))
    for row, (step, own) in enumerate(zip(table["step"], stages, strict=True)):
        counts, color = np.histogram(own, edges)[0], "C0" if row else _canvas.GREY
        tops = row - 0.8 * counts / counts.max()
        ax.stairs(tops, edges, baseline=row, fill=True, color=color, alpha=0.6, label=step)
        ax.plot([own.min(), own.max()], [row, row], "|-", color=color, linewidth=1)
    sizes = zip(table["step"], table["effective_size"], strict=True)
    _canvas.label_rows(ax, [f"{step}\neffective size {size:,.0f}" for step, size in sizes])
    for label in ax.get_yticklabels():
        label.set_verticalalignment("bottom")
    if low < 0:
        ax.axvline(0, **_canvas.REFERENCE)
    if log:
        _canvas.logarithmic_x(ax)
    ax.set(xlabel="Weight", ylim=(len(stages) - 0.8, -0.95))
    return ax


def balance(
    result: Result, *, step: str | None = None, top: int = 30, ax: "Axes | None" = None
) -> "Axes":
    """How far each covariate is from its target, before and after each step that reweights.

    The gap is a share of the target, not a standardized difference, so it is large for a target
    near zero. Where the target is zero, it is a share of the larger gap. "After" is just after
    that step, and a later step can undo it.

    Args:
        result: From `estimate`.
        step: The name of one step to show. By default, all.
        top: The most covariates to show. Those with the largest gaps are kept.
        ax: Where to draw. By default, a new figure.
    """
    _canvas.require_type(result, Result, "balance", "nr.estimate")
    as_count(top, "top")
    table = result.balance()
    if table.empty:
        raise InputError(
            "A balance plot needs a step that reweights on covariates, such as nr.propensity or "
            "nr.calibrate."
        )
    if step is not None:
        require_choice("step", step, table["step"].drop_duplicates().tolist())
        table = table[table["step"] == step]
    target = table["target"].to_numpy(float)
    gaps = table[["before", "after"]].to_numpy(float).T - target
    larger = np.abs(gaps).max(axis=0)
    # The mean of a centred covariate is zero only to rounding.
    zero = np.abs(target) <= 1e-6 * larger
    gaps /= np.where(zero, np.where(larger == 0, 1, larger), np.abs(target))
    labels = table["term"] + np.where(zero, " (target 0)", "")
    if table["step"].nunique() > 1:
        labels = table["step"] + ": " + labels
    shown = np.sort(np.argsort(-np.abs(gaps).max(axis=0), kind="stable")[:top])
    (before, after), rows = gaps[:, shown], np.arange(len(shown))

    names = labels.iloc[shown].tolist()
    ax = _canvas.axes(ax, 5.2 + 0.075 * max(map(len, names)), 1.3 + 0.22 * len(rows))
    ax.axvline(0, **_canvas.REFERENCE)
    ax.hlines(rows, before, after, color=_canvas.GREY, alpha=0.5, linewidth=1, zorder=1)
    points = [
        *ax.plot(before, rows, "o", color="C1", markerfacecolor="none", ms=8, label="before"),
        *ax.plot(after, rows, "o", color="C0", ms=5, label="after"),
    ]
    _canvas.label_rows(ax, names)
    omitted = f" (the {top:,} largest of {len(table):,})" if len(table) > top else ""
    ax.set(xlabel=f"Gap from the target{omitted}", ylim=(len(rows) - 0.4, -0.6))
    if np.abs(gaps).max() < 1e-6:  # rounding error would fill the axes
        ax.set_xlim(-0.01, 0.01)
    ax.locator_params(axis="x", nbins=5)
    _canvas.as_percent(ax.xaxis)
    _canvas.legend(ax, list(zip(points, ("before", "after"), strict=True)))
    return ax


def normal_qq(result: Result, *, step: str | None = None, ax: "Axes | None" = None) -> "Axes":
    """Beaumont's weighted normal QQ plot. Under normal errors the points follow the diagonal.

    The points are those of `nr.normal_qq`, and each one's area grows with its weight.

    Args:
        result: From a chain with `impute_ml` or `impute_robust`.
        step: The name of the step, by default the last such one.
        ax: Where to draw. By default, a new figure.
    """
    _canvas.require_type(result, Result, "normal_qq", "nr.estimate")
    points = qq.normal_qq(result, step=step)
    ax = _canvas.axes(ax, 4.4, 4.0)
    ax.axline((0, 0), slope=1, **_canvas.REFERENCE)
    ax.scatter(
        points["normal_quantile"],
        points["residual"],
        s=np.clip(14 * points["weight"] / points["weight"].mean(), 2, 300),
        color="C0",
        alpha=0.6,
        linewidths=0,
        rasterized=len(points) > _MOST_VECTOR_POINTS,
    )
    ax.set(xlabel="Normal quantile", ylabel="Standardized residual")
    return ax
