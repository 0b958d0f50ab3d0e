"""The performance of estimators over replicates, each measure with its Monte Carlo error."""

import functools
import itertools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from nrjax._errors import InputError, listing
from nrjax._frontdoor.intervals import critical_value
from nrjax._simulation.moments import RunningMoments
from nrjax._simulation.replicates import Replicates, Terms, columns_of
from nrjax.solvers import Status

MEASURES = (
    "bias",
    "relative_bias",
    "empirical_se",
    "rmse",
    "mean_se",
    "variance_relative_bias",
    "coverage",
)
KEPT_LEVELS = (0.5, 0.8, 0.9, 0.95, 0.99)
INTERVALS = ("t", "normal")

# The features of one number. Without a truth, the error is the value itself.
_ERROR, _DEVIATION_SQUARED, _TRUTH, _SE, _VARIANCE = range(5)
# The features of a pair of numbers.
_DIFFERENCE, _FIRST_SQUARED, _SECOND_SQUARED = range(3)
_UNKNOWN = (np.nan, np.nan)


@dataclass(frozen=True, eq=False)
class Tally:
    """All that the tables need to know of some replicates of one scenario.

    Attributes:
        statuses: Counts, by estimator and status.
        moments: By column, by whether the truth is known, and by whether there is a standard error.
        levels: The confidence levels whose coverage is counted.
        covered: Counts, by column, level and kind of interval.
        pairs: The pairs of columns that can be compared.
        paired: The moments of each pair.
    """

    statuses: np.ndarray
    moments: RunningMoments
    levels: np.ndarray
    covered: np.ndarray
    pairs: np.ndarray
    paired: RunningMoments

    @classmethod
    @np.errstate(all="ignore")
    def of(
        cls, kept: Replicates, levels: Sequence[float], pairs: Sequence[tuple[int, int]] = ()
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

        covered = np.zeros((len(value), len(levels), len(INTERVALS)), np.int64)
        counted, distance = estimated & known & has_se, np.abs(error)
        freedoms, which = np.unique(kept.df.T, return_inverse=True)
        for position, level in enumerate(levels):
            *student, normal = critical_value(level, np.append(freedoms, np.inf))
            for interval, critical in enumerate((np.array(student)[which], normal)):
                misses = distance > critical * se  # an unbounded interval gives NaN, and covers
                covered[:, position, interval] = np.sum(counted & ~misses, axis=1)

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
            np.array(pairs, np.int64).reshape(-1, 2),
            RunningMoments.stacked(paired, 3, len(pairs)),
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
            self.pairs,
            self.paired.merged(other.paired),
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
        covered = self.covered[column, list(self.levels).index(level), INTERVALS.index(interval)]
        coverage = covered / with_se.count
        coverage_error = np.sqrt(coverage * (1 - coverage) / (with_se.count - 1))
        measures = (
            every.of_mean(_ERROR) if known else _UNKNOWN,
            every.of_ratio(_ERROR, _TRUTH) if known else _UNKNOWN,
            _root(*variance),
            _root(*mse) if known else _UNKNOWN,
            with_se.of_mean(_SE),
            (ratio[0] - 1, ratio[1]),
            (coverage, coverage_error) if known else _UNKNOWN,
        )
        counts = {"estimates": int(every.count), "standard_errors": int(with_se.count)}
        return counts | _beside_errors(dict(zip(MEASURES, measures, strict=True)))

    def failures(self, estimator: int) -> dict[str, int]:
        """How many of an estimator's replicates ended with each status but CONVERGED."""
        counts = dict(enumerate(self.statuses[estimator].tolist()))
        return {str(status): counts.get(status, 0) for status in Status if status}

    @np.errstate(all="ignore")
    def differences(self, column: int, baseline: int) -> dict[str, float]:
        """One number against another, over the replicates in which both exist."""
        moments = self.paired[self.pairs.tolist().index(sorted([column, baseline]))]
        own, other, sign = _FIRST_SQUARED, _SECOND_SQUARED, 1
        if column > baseline:
            own, other, sign = other, own, -1
        gap = moments.mean[own] - moments.mean[other]
        measures = {
            "bias_difference": moments.with_error(
                sign * moments.mean[_DIFFERENCE], {_DIFFERENCE: 1}
            ),
            "mse_difference": moments.with_error(gap, {own: 1, other: -1}),
            "mse_ratio": moments.of_ratio(own, other),
        }
        return {"pairs": int(moments.count)} | _beside_errors(measures)


Results = Replicates | Tally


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
    return Replicates.joined([part for part in (first, *rest) if len(part)] or [first])


def comparable(terms: Terms) -> list[tuple[int, int]]:
    """The pairs of columns that estimate one thing: single numbers, or those of equal terms."""
    columns = columns_of(terms)
    return [
        pair
        for a, b in itertools.combinations(range(len(terms)), 2)
        if terms[a] == terms[b] or len(terms[a]) == len(terms[b]) == 1
        for pair in zip(columns[a], columns[b], strict=True)
    ]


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
