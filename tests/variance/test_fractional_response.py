"""The response term of fractional imputation under an fpc."""

import numpy as np
import pytest
from checks import assert_close, assert_same_result
from fractional_data import MOMENTS, ROWS, survey

import nrjax as nr

FRAME = survey().assign(size=ROWS)
CENSUS = nr.Design(fpc="size")


@pytest.mark.thorough
def test_a_census_has_the_variance_of_its_donors_and_of_its_unknown_values():
    """Recipients' totals by a domain that is no class: Kim and Rao's form, worked by hand."""
    frame = FRAME.assign(high=FRAME["x"] > 0)
    estimator = nr.chain(nr.impute_hot_deck("y", "group"), nr.total("y", by="high"))
    result = nr.estimate(estimator, frame, CENSUS)
    expected = np.zeros((2, 2))
    for _, rows in frame.groupby("group"):
        y, gaps = rows["y"].dropna(), rows[rows["y"].isna()]
        needed = np.bincount(gaps["high"], minlength=2)
        expected += y.var(ddof=0) * (np.outer(needed, needed) / len(y) + np.diag(needed))
    assert_close(result.cov, expected)


@pytest.mark.slow
def test_the_hot_deck_equals_weighting_classes_under_an_fpc():
    frame = FRAME.assign(size=FRAME["group"].map({"a": 60, "b": 100, "c": 400}))
    design = nr.Design(strata="group", fpc="size")
    steps = nr.impute_hot_deck("y", "group"), nr.weighting_classes(nr.observed("y"), "group")
    results = [nr.estimate(nr.chain(step, MOMENTS), frame, design) for step in steps]
    assert_same_result(*results, 1e-10)
    assert_same_result(nr.adjust(steps[0], frame, design).estimate(MOMENTS), results[1], 1e-10)


@pytest.mark.slow
def test_an_item_imputed_afterwards_leaves_the_first_ones_term_as_it_was():
    first = nr.impute_hot_deck("code", "group", donors=5)
    later = nr.impute_hot_deck("kind")
    alone, followed = (
        nr.estimate(nr.chain(*steps, nr.mean("code")), FRAME, CENSUS)
        for steps in ([first], [first, later])
    )
    assert_same_result(followed, alone)


@pytest.mark.slow
def test_the_verbs_and_the_jackknife_get_the_same_term():
    step = nr.impute_fractional("y", "x")
    solved = nr.estimate(nr.chain(step, MOMENTS), FRAME, CENSUS)
    tail = nr.chain(step, nr.compute("tail", lambda unit: unit["y"] > 2), nr.mean("tail"))
    assert_close(nr.estimate(tail, FRAME, CENSUS).se, solved.se[2])
    frame = FRAME.assign(size=ROWS + 1)
    taylor, jackknife = (
        nr.estimate(nr.chain(step, nr.mean("y")), frame, CENSUS, variance).se
        for variance in (nr.taylor(), nr.jackknife(response="random"))
    )
    assert_close(jackknife, taylor, 0.005)
