"""The calibration study: its populations, its figures, and the 891 published cells."""

import numpy as np
import pytest
from checks import assert_close

import nrjax as nr
from nrjax.studies import calibration


def test_populations_have_the_stated_structure():
    rng = np.random.default_rng(0)
    many = [calibration.population(rng, sl=3, fev=0.6, mc=0.5, rp=30) for _ in range(100)]
    x1, x2, y, r = (
        np.concatenate([p[name] for p in many]) for name in ("x1", "x2", "y", "responded")
    )
    assert r.mean() == 0.3
    assert_close(np.cov(x1, x2), [[1, 0.5], [0.5, 1]], 0, atol=0.02)
    for rows, slope in ((r, 0.5), (~r, 2)):
        assert_close(np.polyfit((x1 + x2)[rows], y[rows], 1), [slope, 1], 0, atol=0.05)
        assert_close(np.corrcoef((x1 + x2)[rows], y[rows])[0, 1] ** 2, 0.6, 0, atol=0.015)


@pytest.mark.thorough
def test_a_small_run_fills_every_cell_and_is_near_the_paper():
    report = calibration.run(200)
    table = report.table
    assert table["published"].notna().sum() == 891 and len(table) == 891 + 81
    assert table["value"].notna().all()
    assert all(f"Table {number}." in report.text for number in range(1, 6))
    gaps = (table["value"] - table["published"]).abs() / table["tolerance"]
    assert gaps.groupby(table["measure"]).median().drop("ARB_EQ4").max() < 1
    figures = table.pivot(index=["sl", "fev", "mc", "rp"], columns="measure", values="value")
    from_bias = figures[["ARB_EQ4", "ARB"]].sub(figures["RB"], axis=0).abs().mean()
    assert from_bias["ARB_EQ4"] < from_bias["ARB"]
    assert (figures["ERSE_JACK"] > figures["ERSE_SYG"]).all()


def test_the_number_of_populations_is_checked():
    with pytest.raises(nr.InputError, match="populations must be a positive integer"):
        calibration.run(populations=0)


@pytest.mark.slow
@pytest.mark.published
def test_99_percent_of_the_published_cells_are_within_tolerance():
    within = calibration.run(2000, populations=16).table["within"].dropna()
    assert len(within) == 891
    assert within.mean() >= 0.99
