"""On the host, find out why a calibration has no solution."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from nrjax._errors import listing
from nrjax._models.covariates import Covariates
from nrjax._steps.calibration.distances import Distance

_SECONDS_ALLOWED = 10
OR_RIDGE = " To come near the totals without meeting them, give their margins a ridge=."


@dataclass(frozen=True)
class Disagreement:
    """Names the margins that determine a total which the weights then miss."""

    owners: tuple[str, ...]

    def __call__(self, evidence: tuple[Any, ...]) -> str:
        x, weights, totals, free, missed = evidence
        matrix = x.sparse()[weights != 0]
        gram = (matrix.T @ matrix).toarray()
        scale, column = np.sqrt(np.diag(gram)), np.flatnonzero(missed)[0]
        cosines = gram / np.maximum(np.outer(scale, scale), np.finfo(float).tiny)
        parts = np.linalg.lstsq(cosines[free][:, free], cosines[free, column])[0]
        implied = np.sum(parts * totals[free] * scale[column] / scale[free])
        own = self.owners[column]
        others = dict.fromkeys(np.array(self.owners)[free][np.abs(parts) > 1e-6].tolist())
        others.pop(own, None)
        return (
            f"calibrate: the totals of {own!r} disagree with those of {listing(others)}. Among "
            f"these respondents the others make {x.names[column]} {implied:,.12g}, but it is given "
            f"as {totals[column]:,.12g}. Make margins that overlap add up to the same, or drop one."
            + OR_RIDGE
        )


@dataclass(frozen=True)
class Infeasibility:
    """Finds, by linear programming, whether any weights within the bounds meet the totals.

    Its evidence marks the totals that must be met, or holds None if all must.
    """

    distance: Distance

    def __call__(self, evidence: tuple[Covariates, np.ndarray, np.ndarray, Any, Any]) -> str | None:
        x, weights, totals, free, exact = evidence
        exact = np.ones_like(free) if exact is None else exact
        free, margins = free & exact, _margins(list(itertools.compress(x.names, exact)))
        lower, upper = self.distance.lower, self.distance.upper
        if (math.isinf(lower) and math.isinf(upper)) or not free.any():
            return None
        weighted = (x.sparse()[weights != 0].T * weights[weights != 0]).tocsr()
        current = weighted.sum(axis=1)
        scale = np.maximum(abs(weighted).sum(axis=1), np.finfo(float).tiny)
        shares = (weighted.T / scale).T.tocsr()[free]
        reach = _Reach(shares, (totals / scale)[free])
        needed = reach.width(upper, -1, 0) if math.isinf(lower) else reach.width(lower, 0, 1)
        if needed is None or needed < 0.999 * (upper - lower):
            return None

        counts = exact & np.isclose(scale, current) & (current > 0)
        ratios = np.divide(totals, current, out=np.ones_like(current), where=counts)
        outside = np.flatnonzero(counts & ((ratios <= lower) | (ratios >= upper)) & (totals != 0))
        needs = ", ".join(f"{x.names[i]} needs {ratios[i]:.3g} on average" for i in outside[:4])
        detail = f" ({needs})" if needs else ""
        if not self.distance.bounded:
            return (
                f"calibrate: no positive weights meet the totals of {margins}{detail}. "
                'Check the totals and their units, merge levels, or use distance="linear".'
                + OR_RIDGE
            )
        suggestion = _wider_bounds(reach, lower, upper)
        remedy = "Widen them" if suggestion is None else f"bounds={suggestion} can be met. Use them"
        return (
            f"calibrate: no ratios of new weight to old within bounds=({lower:g}, {upper:g}) meet "
            f"the totals of {margins}{detail}. {remedy}, or merge levels.{OR_RIDGE}"
        )


def _margins(names: Sequence[str]) -> str:
    return listing(dict.fromkeys(name.partition("[")[0] for name in names))


@dataclass(frozen=True)
class _Reach:
    """The constraint `shares @ g == totals` on the ratios g."""

    shares: Any
    totals: np.ndarray

    def width(self, origin: float, low: float, high: float) -> float | None:
        """The least t for which some g between origin + t low and origin + t high meets it.

        With g = origin + s t and 1 / t as the unknown, this is linear. None means unknown.
        """
        from scipy import optimize, sparse

        gap = self.totals - origin * self.shares.sum(axis=1)
        count = self.shares.shape[1]
        found = optimize.linprog(
            np.append(np.zeros(count), -1),
            A_eq=count * sparse.hstack([self.shares, sparse.csr_array(-gap[:, None])]),
            b_eq=np.zeros(len(gap)),
            bounds=np.vstack([np.tile([low, high], (count, 1)), [0, 1e9]]),
            method="highs-ipm",
            options={"time_limit": _SECONDS_ALLOWED},
        )
        if not found.success:
            return None
        return 1 / found.x[-1] if found.x[-1] > 1e-9 else math.inf


def _wider_bounds(reach: _Reach, lower: float, upper: float) -> tuple[float, float] | None:
    """Bounds with some room to spare, which keep the weights positive if that is possible."""
    for floor in dict.fromkeys([lower, lower * 0.75, lower / 2, lower / 4, lower / 20, 0.0]):
        width = reach.width(floor, 0, 1) if 0 <= floor <= lower else None
        if width is not None and (
            width < 10 * (upper - floor) or (floor == 0 and width < math.inf)
        ):
            return _rounded(0.9 * floor, math.floor), max(
                _rounded(floor + 1.1 * width, math.ceil), upper
            )
    width = reach.width(1, -1, 1)
    if width is None or math.isinf(width):
        return None
    low, high = _rounded(1 - 1.1 * width, math.floor), _rounded(1 + 1.1 * width, math.ceil)
    return min(low, lower), max(high, upper)


def _rounded(value: float, direction: Any) -> float:
    """To two significant digits."""
    unit = 10.0 ** (math.floor(math.log10(abs(value))) - 1) if value else 1.0
    return float(f"{direction(value / unit) * unit:.2g}")
