"""Each replicate's confidence limits, on the host."""

from collections.abc import Iterator, Sequence

import numpy as np

from nrjax._frontdoor.intervals import Limits, Proportions, critical_value
from nrjax._simulation.replicates import KEPT_LEVELS, Replicates

INTERVALS = ("t", "normal")


def each_interval(
    kept: Replicates, levels: Sequence[float], intervals: Sequence[str] = INTERVALS
) -> Iterator[Limits]:
    """The limits, columns by replicates, of each kind of interval at each level in turn.

    "t" is the interval that `estimate` reports. Limits are NaN without a standard error, and for a
    quantile at a level that was not kept.
    """
    value, se, df = (np.array(a.T, float, order="C") for a in (kept.value, kept.se, kept.df))
    freedoms, which = np.unique(df, return_inverse=True)
    has_se = np.isfinite(value + se)
    base, woodruff = kept.base.T, kept.limits.swapaxes(0, 1)
    shares = has_se & ~np.isnan(base) if len(base) else None
    quantiles = has_se & ~np.isnan(woodruff[..., 0, 0]) if len(woodruff) else None
    for level in levels:
        *student, normal = critical_value(level, np.append(freedoms, np.inf))
        for interval in intervals:
            critical = np.array(student)[which] if interval == "t" else normal
            with np.errstate(invalid="ignore"):
                half = np.where(np.isinf(critical) & has_se, np.inf, critical * se)
            lower, upper = value - half, value + half
            if interval == "t" and shares is not None:
                own = Proportions(value[shares].clip(0, 1), se[shares], df[shares], base[shares])
                lower[shares], upper[shares] = own.limits("korn_graubard", level)
            if interval == "t" and quantiles is not None:
                lower[quantiles] = upper[quantiles] = np.nan
                if level in KEPT_LEVELS:
                    at_level = woodruff[:, :, KEPT_LEVELS.index(level)]
                    lower[quantiles], upper[quantiles] = at_level[quantiles].T
            yield lower, upper


def lacks_limits(kept: Replicates, level: float, interval: str) -> bool:
    """Whether it has a quantile whose interval at this level was not kept."""
    return interval == "t" and level not in KEPT_LEVELS and kept.limits.shape[1] > 0
