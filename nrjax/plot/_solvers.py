"""How solvers approach a solution, and how they compare."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from nrjax._errors import InputError, as_count
from nrjax._frontdoor.result import Result
from nrjax.plot import _canvas
from nrjax.problems import Comparison
from nrjax.solvers import Solution, Status

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_DASHES = ("-", "--", "-.", ":")
_MOST_LINEAR_STEPS = 120


def traces(
    source: Result | Solution | Comparison | Mapping[str, Result | Solution],
    *,
    instances: int = 20,
    ax: "Axes | None" = None,
) -> "Axes":
    """The largest scaled residual at each step of every solver that ran with `trace=True`.

    A line ends in a cross if its solve failed. A residual below the precision is drawn at it. A
    solver's fallback is not traced.

    Args:
        source: From `estimate`, `solvers.solve` or `problems.compare`, or a dict of the first two.
        instances: The most solves to draw for each solver, from the first.
        ax: Where to draw. By default, a new figure.

    Example:
        >>> step = nr.propensity("responded", "age", solver=nr.solvers.newton(trace=True))
        >>> nr.plot.traces(nr.estimate(nr.chain(step, nr.mean("age")), survey, design))
    """
    as_count(instances, "instances")
    found = [trace for trace in _traces_in(source) if np.isfinite(trace[2]).any()]
    if not found:
        raise InputError(
            "There is no trace to plot: no solver with trace=True took a step. Pass one such as "
            "solver=nr.solvers.newton(trace=True)."
        )
    ax, entries, longest, failures = _canvas.axes(ax), [], 1, False
    for index, name, residuals, statuses in found:
        residuals = np.reshape(residuals, (-1, residuals.shape[-1]))[:instances]
        color, alone = _canvas.style(index)["color"], len(residuals) == 1
        look = {"color": color, "alpha": 1 if alone else 0.45, "linewidth": 1.5 if alone else 0.9}
        for residual, status in zip(residuals, np.ravel(statuses), strict=False):
            steps = 1 + np.flatnonzero(np.isfinite(residual))
            shown = np.maximum(residual[steps - 1], np.finfo(residual.dtype).eps)
            marker = "." if alone and len(steps) <= 40 else ""
            ax.plot(steps, shown, marker=marker, label=name, **look)
            if status != Status.CONVERGED:
                ax.plot(steps[-1:], shown[-1:], "x", color=color)
                failures = True
            longest = max(longest, int(steps.max(initial=1)))
        entries.append((_canvas.key("", color=color, linestyle="-"), name))
    ax.set(xlabel="Step", ylabel="Largest scaled residual", yscale="log")
    if longest > _MOST_LINEAR_STEPS:
        _canvas.logarithmic_x(ax)
    else:
        ax.locator_params(axis="x", integer=True)
    entries = [(line, name) for line, name in entries if name]
    _canvas.legend(ax, entries + [(_canvas.key("x"), "failed")] * failures)
    return ax


def _traces_in(source: Any) -> list[tuple[int, str, Any, Any]]:
    """For each traced solver: the index of its colour, its name, its residuals and its statuses."""
    if isinstance(source, Comparison):
        return [
            (i, name, source.traces[name].residual, source.status[i])
            for i, name in enumerate(source.solvers)
            if name in source.traces
        ]
    named = []
    for name, item in source.items() if isinstance(source, Mapping) else [("", source)]:
        if not isinstance(item, Result | Solution):
            raise InputError(
                "plot.traces takes what nr.estimate, nr.solvers.solve or nr.problems.compare "
                f"returns, or a dict of the first two, not a {type(item).__name__}."
            )
        solves = {"": item} if isinstance(item, Solution) else _solves_of(item)
        traced = [(step, s.trace, s.status) for step, s in solves.items() if s.trace is not None]
        for step, trace, status in traced:
            label = f"{name}: {step}" if name and len(traced) > 1 else str(name) or step
            named.append((label, np.asarray(trace.residual), status))
    return [(i, *parts) for i, parts in enumerate(named)]


def _solves_of(result: Result) -> dict[str, Solution]:
    return {name: step.solution for name, step in result.steps.items() if step.solution is not None}


def profile(comparison: Comparison, *, cost: str = "seconds", ax: "Axes | None" = None) -> "Axes":
    """The performance profile: the share of instances solved within each multiple of the best cost.

    A curve starts at the share on which its solver was the best, and ends at its success rate.

    Args:
        comparison: From `problems.compare`.
        cost: "seconds", "evaluations" or "steps".
        ax: Where to draw. By default, a new figure.
    """
    _canvas.require_type(comparison, Comparison, "profile", "nr.problems.compare")
    corners = comparison.profile(cost)
    end = max(2, corners["ratio"].max() ** 1.1)
    ax, entries = _canvas.axes(ax), []
    for index, name in enumerate(comparison.solvers):
        own = corners[corners["solver"] == name]
        ratio, share = own["ratio"].to_numpy(), own["share"].to_numpy()
        look = {"color": _canvas.style(index)["color"], "linestyle": _DASHES[index % len(_DASHES)]}
        (line,) = ax.step([*ratio, end], [*share, share[-1]], where="post", label=name, **look)
        entries.append((line, name))
    ax.set(xlim=(0.97, end), ylim=(-0.02, 1.02))
    _canvas.logarithmic_x(ax)
    ax.set(xlabel=f"Multiple of the best solver's {cost}", ylabel="Instances solved")
    _canvas.as_percent(ax.yaxis)
    _canvas.legend(ax, entries)
    return ax
