import functools
import itertools

import numpy as np
import pytest
from scipy import stats

from nrjax._simulation.measures import MEASURES, Tally, performance
from nrjax._simulation.replicates import Replicates
from nrjax._simulation.robust import ROBUST_MEASURES

DF = 12


def replicates(value, se, truth):
    columns = [np.array(a, float)[:, None] for a in (value, se, np.full(len(value), DF), truth)]
    status = 3 * np.isnan(columns[1]).astype(np.int8)
    return Replicates.plain(np.arange(len(value)), *columns, status)


def measures(kept):
    return performance(kept)[1][0]


def side_by_side(*parts):
    names = "value", "se", "df", "truth", "status"
    columns = (np.hstack([getattr(part, name) for part in parts]) for name in names)
    return Replicates.plain(parts[0].replicate, *columns)


def skewed(rng, size, offset=0.0):
    """Estimates with a random truth, some of which lack a standard error or do not exist."""
    truth = offset + 10 + rng.normal(size=size)
    error = rng.gamma(4, 0.5, size) - 1.5
    se = np.sqrt(rng.chisquare(DF, size) / DF) + 0.1 * error
    kind = rng.choice(3, size, p=[0.8, 0.1, 0.1])
    return np.where(kind == 2, np.nan, truth + error), np.where(kind > 0, np.nan, se), truth


def test_measures_follow_their_definitions():
    value, se, truth = skewed(np.random.default_rng(0), 500)
    error, estimated, with_se = value - truth, ~np.isnan(value), ~np.isnan(se)
    critical = stats.t.ppf(0.975, DF)
    covered = np.abs(error[with_se]) <= critical * se[with_se]
    rejected = 2 * stats.t.sf(np.abs((value - 9) / se)[with_se], DF) < 0.05
    expected = {
        "estimates": estimated.sum(),
        "standard_errors": with_se.sum(),
        "bias": np.nanmean(error),
        "bias_mcse": stats.sem(error[estimated]),
        "relative_bias": np.nanmean(error) / truth[estimated].mean(),
        "empirical_se": np.nanstd(error, ddof=1),
        "rmse": np.sqrt(np.nanmean(error**2)),
        "mean_se": np.nanmean(se),
        "mean_se_mcse": stats.sem(se[with_se]),
        "variance_relative_bias": np.nanmean(se**2) / error[with_se].var(ddof=1) - 1,
        "coverage": covered.mean(),
        "coverage_mcse": stats.sem(covered.astype(float)),
        "interval_width": 2 * critical * np.nanmean(se),
        "interval_width_mcse": 2 * critical * stats.sem(se[with_se]),
        "rejection_rate": rejected.mean(),
        "rejection_rate_mcse": stats.sem(rejected.astype(float)),
        "median_bias": np.nanmedian(error),
        "robust_spread": stats.iqr(error[estimated], scale="normal"),
    }
    found = performance(replicates(value, se, truth), null=9)[1][0]
    assert found["standard_errors"] < found["estimates"] < 500
    assert {name: found[name] for name in expected} == pytest.approx(expected, rel=1e-12)


def test_normal_estimates_have_the_textbook_measures_and_errors():
    """Table 6 of Morris, White and Crowther, and the normal theory of order statistics."""
    rng, n, bias, sd = np.random.default_rng(3), 400_000, 0.5, 2.0
    value, se = rng.normal(3 + bias, sd, n), sd * np.sqrt(rng.chisquare(DF, n) / DF)
    found = measures(replicates(value, se, np.full(n, 3)))
    t = stats.t.ppf(0.975, DF)
    power, miss = (stats.nct.sf(t, DF, d) + stats.nct.sf(t, DF, -d) for d in (1.75, 0.25))
    mse, mean_se = bias**2 + sd**2, sd * stats.chi.mean(DF) / np.sqrt(DF)
    se_spread = sd * stats.chi.std(DF) / np.sqrt(DF)
    quartile = stats.norm.ppf(0.75)
    expected = {  # each measure, and the root of n times its Monte Carlo error
        "bias": (bias, sd),
        "empirical_se": (sd, sd / np.sqrt(2)),
        "rmse": (np.sqrt(mse), np.sqrt((2 * sd**4 + 4 * bias**2 * sd**2) / (4 * mse))),
        "mean_se": (mean_se, se_spread),
        "variance_relative_bias": (0, np.sqrt(2 / DF + 2)),
        "coverage": (1 - miss, np.sqrt(miss * (1 - miss))),
        "rejection_rate": (power, np.sqrt(power * (1 - power))),
        "interval_width": (2 * t * mean_se, 2 * t * se_spread),
        "median_bias": (bias, sd * np.sqrt(np.pi / 2)),
        "robust_spread": (sd, sd / (4 * quartile * stats.norm.pdf(quartile))),
    }
    for name, (measure, error) in expected.items():
        assert abs(found[name] - measure) < 4 * error / np.sqrt(n), name
        # A density from the 1,200 order statistics around a quantile is good to 3%.
        tolerance = 0.1 if name in ROBUST_MEASURES else 0.015
        assert found[f"{name}_mcse"] * np.sqrt(n) == pytest.approx(error, rel=tolerance), name


def test_an_unbounded_interval_covers_rejects_nothing_and_is_infinitely_wide():
    kept = replicates([5, 5, 5], [1, 0, 1], [0, 0, 0])
    kept.df[1] = 0
    merged = functools.reduce(Tally.merged, (Tally.of(kept[i : i + 1], [0.95]) for i in range(3)))
    for found in (measures(kept), merged.measures(0, 0.95, "t")):
        assert (found["coverage"], found["rejection_rate"]) == pytest.approx((1 / 3, 2 / 3))
        assert found["interval_width"] == np.inf


def test_monte_carlo_errors_match_the_spread_over_repeated_studies():
    rng = np.random.default_rng(1)
    rows = []
    for _ in range(600):
        first, second = (replicates(*skewed(rng, 1000)) for _ in range(2))
        second.value[:] = 0.6 * second.value + 0.4 * (first.value - first.truth + second.truth)
        differences = Tally.of(side_by_side(first, second), [0.95], [(0, 1)]).differences(1, 0)
        rows.append(performance(first, null=9)[1][0] | differences)
    compared = [name for name in differences if f"{name}_mcse" in differences]
    assert len(compared) == 6
    for name in (*MEASURES, *compared):
        spread = np.std([row[name] for row in rows], ddof=1)
        claimed = np.mean([row[f"{name}_mcse"] for row in rows])
        # The spread of 600 studies is itself known to 3%.
        assert claimed == pytest.approx(spread, rel=0.1), name


@pytest.mark.parametrize("offset, tolerance", [(0.0, 1e-12), (1e8, 1e-6)])
@pytest.mark.parametrize("known", [True, False])
def test_tallies_merge_to_the_tally_of_the_whole(offset, tolerance, known):
    value, se, truth = skewed(np.random.default_rng(2), 400, offset)
    order = np.argsort(value)  # pieces with very different means
    kept = replicates(value, se, truth if known else truth * np.nan)[order]
    edges = [0, 0, 1, 3, 50, 50, 390, 400]
    pieces = [Tally.of(kept[a:b], [0.95]) for a, b in itertools.pairwise(edges)]
    merged = functools.reduce(Tally.merged, pieces)
    assert len(merged) == 400
    whole = {n: a for n, a in measures(kept).items() if not n.startswith(ROBUST_MEASURES)}
    expected = pytest.approx(whole, rel=tolerance, nan_ok=True)
    assert merged.measures(0, 0.95, "t") == expected


def test_without_a_truth_only_the_spread_is_measured():
    found = measures(replicates([1, 2, 6], [1, 1, 1], [np.nan] * 3))
    assert found["empirical_se"] == pytest.approx(np.sqrt(7))
    assert found["variance_relative_bias"] == pytest.approx(1 / 7 - 1)
    assert found["rejection_rate"] == 1 / 3
    assert found["robust_spread"] == pytest.approx(2.5 / 1.349, rel=1e-4)
    needing_it = "bias", "relative_bias", "rmse", "coverage", "median_bias"
    assert np.isnan([found[name] for name in needing_it]).all()


def test_a_replicate_without_its_truth_is_left_out_where_others_have_one():
    found = measures(replicates([1, 2, 600], [1, 1, 1], [1, 1, np.nan]))
    assert (found["estimates"], found["bias"], found["median_bias"]) == (2, 0.5, 0.5)
    assert found["rejection_rate"] == 0


def test_too_few_replicates_give_nan_and_no_warning():
    assert np.isnan([measures(replicates([np.nan], [np.nan], [1]))[n] for n in MEASURES]).all()
    one = measures(replicates([3], [1], [0]))
    assert (one["bias"], one["rmse"], one["coverage"]) == (3, 3, 0)
    assert np.isnan([one["relative_bias"], one["empirical_se"]]).all()
    assert np.isnan([one[f"{name}_mcse"] for name in MEASURES]).all()
