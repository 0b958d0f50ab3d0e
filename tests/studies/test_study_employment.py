"""The employment study: its population, its report and its figures."""

import numpy as np
import pytest
from checks import assert_close

import nrjax as nr
from nrjax.studies import employment


def test_population_has_the_described_strata():
    stratum, sizes = employment.strata()
    counts = np.bincount(stratum).reshape(11, 6)
    assert counts[5].tolist() == [3000, 900, 600, 220, 120, 60]
    assert [sizes[30 + size_class] for size_class in range(6)] == [30, 27, 48, 44, 60, 60]
    months = employment.population(np.random.default_rng(0))
    assert months.shape == (7, counts.sum()) and months.min() >= 0
    largest = months[0, stratum % 6 == 5]
    assert 250 <= largest.min() < largest.max() <= 1500


@pytest.mark.parametrize("options", [{"populations": 0}, {"seed": 0.5}])
def test_bad_options_are_refused(options):
    with pytest.raises(nr.InputError, match=next(iter(options))):
        employment.experiments(**options)


@pytest.mark.thorough
def test_report_sets_every_figure_of_table_1_beside_a_synthetic_one(monkeypatch):
    # One month and two industries give the same report from a much smaller program.
    monkeypatch.setattr(employment, "MONTHS", employment.MONTHS[:2])
    monkeypatch.setattr(employment, "PRELIMINARY", employment.PRELIMINARY[:1])
    monkeypatch.setattr(employment, "INDUSTRY_SCALES", np.array([0.6, 1.0]))
    report = employment.run(200, workers=1, dtype="float32")
    assert "SYNTHETIC" in report.text and "None of the 800 fits failed" in report.text
    assert report.table["published"].notna().all() and len(report.table) == 2 * 2 * 7 * 4
    first = report.table.query("month == '1' and measure == 'variance_relative_bias'")
    bias = first.pivot(index="method", columns="statistic", values="value").dropna()
    # Month 0 is known, so the first trend has the first total's variance, as in the paper.
    assert_close(bias["trend"], bias["total"], atol=0.1)
    assert bias["trend"][1] < -30 and bias["trend"][[1, 3, 2, 4]].is_monotonic_increasing


@pytest.mark.slow
@pytest.mark.published
def test_trend_figures_follow_the_synthetic_pattern():
    report = employment.run()
    print(report.text)
    means = report.table.query(
        "statistic == 'trend' and month == 'mean' and measure == 'variance_relative_bias'"
    )
    assert_close(means["value"], [-52, -4, -40, 20], rtol=0, atol=12)
    assert "None of the 4,000 fits failed" in report.text
