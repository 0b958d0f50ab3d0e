"""The performance of estimators over replicates, each measure with its Monte Carlo error."""

import functools
import itertools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from nrjax._errors import InputError, listing
from nrjax._simulation.limits import INTERVALS, each_interval
from nrjax._simulation.moments import RunningMoments
from nrjax._simulation.reasons import WarningCounts
from nrjax._simulation.replicates import KEPT_LEVELS, Replicates, Terms, columns_of
from nrjax._simulation.robust import ROBUST_MEASURES, robust_measures
from nrjax.solvers import Status

_TALLIED = (
    "bias",
    "relative_bias",
    "empirical_se",
    "rmse",
    "mean_se",
    "variance_relative_bias",
    "coverage",
    "interval_width",
    "rejection_rate",
)
MEASURES = _TALLIED + ROBUST_MEASURES
USUAL_LEVEL = 0.95

# The features of one number. Without a truth, the error is the value itself.
_ERROR, _DEVIATION_SQUARED, _TRUTH, _SE, _VARIANCE = range(5)
# The features of a pair of numbers.
_DIFFERENCE, _FIRST_SQUARED, _SECOND_SQUARED = range(3)
# The features of a pair of intervals.
_COVERAGE_DIFFERENCE, _FIRST_WIDTH, _SECOND_WIDTH = range(3)
_UNKNOWN = (np.nan, np.nan)


@dataclass(frozen=True, eq=False)
class Tally:
    """All that the tables need to know of some replicates of one scenario.

    Attributes:
        statuses: Counts, by estimator and status.
        moments: By column, by whether the truth is known, and by whether there is a standard error.
        levels: The confidence levels whose coverage is counted.
        covered: Counts, by column, level and kind of interval.
        rejected: Counts of the intervals without the null value: by column, by whether the truth
            is known, by level and by kind.
        widths: The moments of their widths, likewise.
        pairs: The pairs of columns that can be compared.
        paired: The moments of each pair.
        paired_intervals: Those of its intervals, at one level.
        warnings: Counts of warnings.
    """

    statuses: np.ndarray
    moments: RunningMoments
    levels: np.ndarray
    covered: np.ndarray
    rejected: np.ndarray
    widths: RunningMoments
    pairs: np.ndarray
    paired: RunningMoments
    paired_intervals: RunningMoments
    warnings: WarningCounts

    @classmethod
    @np.errstate(all="ignore")
    def of(
        cls,
        kept: Replicates,
        levels: Sequence[float],
        pairs: Sequence[tuple[int, int]] = (),
        *,
        null: float = 0,
        paired_level: float = USUAL_LEVEL,
    ) -> "Tally":
        """Count and sum. The order of the replicates matters only to rounding."""
        value, se, truth = (
            np.array(a.T, float, order="C") for a in (kept.value, kept.se, kept.truth)
        )
        estimated, known, has_se = np.isfinite(value), np.isfinite(truth), np.isfinite(se)
        # Where the truth is random, what a standard error should match is the spread of the error.
        error = np.where(known, value - truth, value)
        groups = []
        for column, with_truth, with_se in np.ndindex(len(value), 2, 2):
            rows = estimated[column] & (known[column] == with_truth) & (has_se[column] == with_se)
            own = error[column][rows]
            zeros = np.zeros_like(own)
            own_truth = truth[column][rows] if with_truth else zeros
            own_se = se[column][rows] if with_se else zeros
            squares = (own - own.sum() / max(len(own), 1)) ** 2
            groups.append(RunningMoments.of([own, squares, own_truth, own_se, own_se**2]))

        shape = len(value), 2, len(levels), len(INTERVALS)
        covered, rejected = np.zeros((len(value), *shape[2:])), np.zeros(shape)
        widths, paired_intervals = (
            RunningMoments.none(1, *shape),
            RunningMoments.none(3, len(pairs)),
        )
        counted = estimated & has_se
        subsets = [(k, rows) for k in (0, 1) if (rows := counted & (known == k)).any()]
        places = np.ndindex(shape[2:])
        for (level, kind), (lower, upper) in zip(places, each_interval(kept, levels), strict=True):
            holds, width = (lower <= truth) & (truth <= upper), upper - lower
            excludes = (null < lower) | (upper < null)
            unkept = np.where((counted & np.isnan(width)).any(axis=1), np.nan, 0)
            covered[:, level, kind] = np.count_nonzero(holds, axis=1) + unkept
            for with_truth, rows in subsets:
                place = slice(None), with_truth, level, kind
                rejected[place] = np.count_nonzero(excludes & rows, axis=1) + unkept
                _fill(widths, place, width, rows)
            if (levels[level], INTERVALS[kind]) == (paired_level, "t"):
                hits = np.where(known & ~np.isnan(width), holds, np.nan)
                paired_intervals = _paired_intervals(pairs, counted, hits, width)

        paired = []
        for first, second in pairs:
            rows = estimated[first] & estimated[second]
            a, b = ((value[column] - truth[column])[rows] for column in (first, second))
            difference = np.where(np.isfinite(a - b), a - b, (value[first] - value[second])[rows])
            paired.append(RunningMoments.of([difference, a**2, b**2]))
        return cls(
            np.array([np.bincount(own, minlength=len(Status)) for own in kept.status.T]),
            RunningMoments.stacked(groups, 5, len(value), 2, 2),
            np.array(levels, float),
            covered,
            rejected,
            widths,
            np.array(pairs, np.int64).reshape(-1, 2),
            RunningMoments.stacked(paired, 3, len(pairs)),
            paired_intervals,
            WarningCounts.of(kept.warned, kept.replicate, kept.status.shape[1]),
        )

    def __len__(self) -> int:
        return int(self.statuses[0].sum())

    @np.errstate(all="ignore")
    def merged(self, other: "Tally") -> "Tally":
        """The tally of both sets of replicates."""
        return Tally(
            self.statuses + other.statuses,
            self.moments.merged_about_mean(other.moments),
            self.levels,
            self.covered + other.covered,
            self.rejected + other.rejected,
            self.widths.merged(other.widths),
            self.pairs,
            self.paired.merged(other.paired),
            self.paired_intervals.merged(other.paired_intervals),
            self.warnings.merged(other.warnings),
        )

    @np.errstate(all="ignore")
    def measures(self, column: int, level: float, interval: str) -> dict[str, float]:
        """One number's counts and measures. Monte Carlo errors come from the delta method."""
        if level not in self.levels:
            raise InputError(
                f"A study that keeps only summaries knows the coverage at the levels "
                f"{listing(self.levels.tolist())}, not at {level!r}."
            )
        known = int(self.moments.count[column, 1].any())
        with_se = self.moments[column, known, 1]
        every = with_se.merged_about_mean(self.moments[column, known, 0])
        bias, spread = every.mean[_ERROR], every.mean[_DEVIATION_SQUARED]
        mse = every.with_error(spread + bias**2, {_ERROR: 2 * bias, _DEVIATION_SQUARED: 1})
        variance = np.multiply(every.of_mean(_DEVIATION_SQUARED), _unbiasing(every))
        ratio = np.divide(with_se.of_ratio(_VARIANCE, _DEVIATION_SQUARED), _unbiasing(with_se))
        place = list(self.levels).index(level), INTERVALS.index(interval)
        covered, rejected = self.covered[column][place], self.rejected[column, known][place]
        widths = self.widths[column, known, *place]
        # Merging turns the infinite mean that an unbounded interval gives into NaN.
        unbounded = np.isfinite(covered) and not np.isfinite(widths.mean[0])
        measures = (
            every.of_mean(_ERROR) if known else _UNKNOWN,
            every.of_ratio(_ERROR, _TRUTH) if known else _UNKNOWN,
            _root(*variance),
            _root(*mse) if known else _UNKNOWN,
            with_se.of_mean(_SE),
            (ratio[0] - 1, ratio[1]),
            _share(covered, with_se.count) if known else _UNKNOWN,
            (np.inf, np.nan) if unbounded else widths.of_mean(0),
            _share(rejected, with_se.count),
        )
        counts = {"estimates": int(every.count), "standard_errors": int(with_se.count)}
        return counts | _beside_errors(dict(zip(_TALLIED, measures, strict=True)))

    def troubles(self, estimator: int) -> dict[str, float]:
        """How many of an estimator's replicates ended with each status but CONVERGED, or warned."""
        counts = dict(enumerate(self.statuses[estimator].tolist()))
        failed = {str(status): counts.get(status, 0) for status in Status if status}
        return {**failed, "warned": self.warnings.count(estimator)}

    @np.errstate(all="ignore")
    def differences(self, column: int, baseline: int) -> dict[str, float]:
        """One number against another, over the replicates in which both exist."""
        pair = self.pairs.tolist().index(sorted([column, baseline]))
        moments, intervals = self.paired[pair], self.paired_intervals[pair]
        sign = 1 if column < baseline else -1
        own, other = (_FIRST_SQUARED, _SECOND_SQUARED)[::sign]
        width, other_width = (_FIRST_WIDTH, _SECOND_WIDTH)[::sign]
        gap = moments.mean[own] - moments.mean[other]
        measures = {
            "bias_difference": moments.with_error(
                sign * moments.mean[_DIFFERENCE], {_DIFFERENCE: 1}
            ),
            "mse_difference": moments.with_error(gap, {own: 1, other: -1}),
            "mse_ratio": moments.of_ratio(own, other),
            "coverage_difference": intervals.with_error(
                sign * intervals.mean[_COVERAGE_DIFFERENCE], {_COVERAGE_DIFFERENCE: 1}
            ),
            "width_difference": intervals.with_error(
                intervals.mean[width] - intervals.mean[other_width], {width: 1, other_width: -1}
            ),
            "width_ratio": intervals.of_ratio(width, other_width),
        }
        return {"pairs": int(moments.count)} | _beside_errors(measures)


Results = Replicates | Tally


def performance(
    results: Results, level: float = USUAL_LEVEL, interval: str = "t", null: float = 0
) -> tuple[Tally, list[dict[str, float]]]:
    """The tally of one scenario, and every measure of each of its columns."""
    if isinstance(results, Tally):
        if null != 0:
            raise InputError(
                "A study that keeps only summaries knows the rejection rate for null=0 alone. Have "
                "the estimator subtract the null value, with nr.derive."
            )
        tally, robust = results, [dict.fromkeys(ROBUST_MEASURES, _UNKNOWN)] * len(results.covered)
    else:
        tally = Tally.of(results, [level], null=null)
        robust = list(map(robust_measures, results.value.T, results.truth.T))
    return tally, [
        tally.measures(column, level, interval) | _beside_errors(own)
        for column, own in enumerate(robust)
    ]


def summarised(terms: Terms, results: Results) -> Tally:
    """What a study keeps of some replicates when it keeps only summaries."""
    if isinstance(results, Tally):
        return results
    return Tally.of(results, KEPT_LEVELS, comparable(terms))


def joined(parts: Iterable[Any]) -> Results:
    """All of `parts`, which are of one kind. Tallies are taken one at a time."""
    rest = iter(parts)
    first = next(rest)
    if isinstance(first, Tally):
        return functools.reduce(Tally.merged, rest, first)
    return Replicates.joined([first, *rest])


def comparable(terms: Terms) -> list[tuple[int, int]]:
    """The pairs of columns that estimate one thing: single numbers, or those of equal terms."""
    columns = columns_of(terms)
    return [
        pair
        for a, b in itertools.combinations(range(len(terms)), 2)
        if terms[a] == terms[b] or len(terms[a]) == len(terms[b]) == 1
        for pair in zip(columns[a], columns[b], strict=True)
    ]


def _fill(moments: RunningMoments, place: Any, feature: np.ndarray, rows: np.ndarray) -> None:
    """Set the moments of one feature, in every column at once."""
    count = moments.count[place] = np.count_nonzero(rows, axis=1)
    mean = np.sum(feature, axis=1, where=rows) / np.maximum(count, 1)
    moments.mean[place] = mean[:, None]
    moments.scatter[place] = np.sum((feature - mean[:, None]) ** 2, 1, where=rows)[:, None, None]


def _paired_intervals(
    pairs: Sequence[tuple[int, int]], counted: np.ndarray, hits: np.ndarray, width: np.ndarray
) -> RunningMoments:
    """Over the replicates in which both have a standard error."""
    moments = []
    for first, second in pairs:
        rows = counted[first] & counted[second]
        features = hits[first] - hits[second], width[first], width[second]
        moments.append(RunningMoments.of([feature[rows] for feature in features]))
    return RunningMoments.stacked(moments, 3, len(pairs))


def _share(hits: float, count: np.ndarray) -> tuple[float, float]:
    share = hits / count
    return share, np.sqrt(share * (1 - share) / (count - 1))


def _unbiasing(moments: RunningMoments) -> float:
    count = float(moments.count)
    return count / (count - 1) if count > 1 else np.nan


def _root(square: float, error: float) -> tuple[float, float]:
    return np.sqrt(square), error / (2 * np.sqrt(square)) if square else error


def _beside_errors(measures: dict[str, tuple[float, float]]) -> dict[str, float]:
    return {
        name + suffix: float(number)
        for name, pair in measures.items()
        for suffix, number in zip(("", "_mcse"), pair, strict=True)
    }
