"""Rubin's rules."""

from dataclasses import replace

import numpy as np
import pytest
from checks import assert_close
from fractional_data import hot_deck_result, normal_result
from reference import design_of, oracle_cases, oracle_data

import nrjax as nr


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore:A few PSUs have high leverage")
@pytest.mark.parametrize("case", oracle_cases(lambda c: "imputations" in c, "analysis.json"))
def test_pooled_cases_of_r(case):
    frame, spec, given = oracle_data(case["data"]), case["analysis"], case["imputations"]
    estimand = nr.mean(spec["y"])
    if spec["type"] == "glm":
        estimand = nr.glm(spec["y"], spec["x"][1:], df="residual")
    pooled = nr.pool(
        nr.estimate(estimand, frame.assign(**{given["column"]: values}), design_of(case["design"]))
        for _, values in oracle_data(given["file"]).items()
    )
    assert_close(np.ravel(pooled.value), case["estimate"], case["estimate_rtol"])
    assert_close(np.ravel(pooled.se), case["se"], case["se_rtol"])
    assert_close(pooled.cov, case["cov"], 1e-7)
    for name, expected in (*case["barnard_rubin"].items(), ("within", case["within"])):
        assert_close(np.ravel(getattr(pooled, name)), expected, 1e-7)


def versions(values, variance):
    one = replace(hot_deck_result(), se=np.sqrt(variance), _cov=np.full((1, 1), variance))
    return [replace(one, value=np.float64(value)) for value in values]


def test_a_case_worked_by_hand():
    """B = 1, so that T = 4 + 4/3, a quarter of which is added. The design has 19 df."""
    pooled = nr.pool(versions([1, 2, 3], 4.0))
    df = 1 / (1 / 32 + 1 / (19 * 20 / 22 * 0.75))
    assert isinstance(pooled, nr.Result)
    assert_close([pooled.value, pooled.se**2, pooled.between, pooled.df], [2, 16 / 3, 1, df])
    assert_close(pooled.to_frame()["fmi"], [(1 / 3 + 2 / (df + 3)) / (4 / 3)])
    assert "Rubin's rules over 3 imputations" in repr(pooled)


def test_equal_results_add_no_variance():
    result = normal_result()
    pooled = nr.pool([result, result])
    assert_close(pooled.cov, result.cov)
    assert_close(pooled.df, result.df * (result.df + 1) / (result.df + 3))
    assert pooled.labels == result.labels
    assert np.array_equal(pooled.n, result.n)


def test_a_census_has_the_imputations_degrees_of_freedom():
    pooled = nr.pool(versions([1, 2, 3], 0.0))
    assert_close([pooled.df, pooled.fmi], [2, 1])
    with pytest.warns(nr.NrjaxWarning, match="leaves no degree of freedom"):
        assert nr.pool(versions([1, 2, 3], 1e-3)).confint() == (-np.inf, np.inf)


def test_results_that_do_not_belong_together_are_refused():
    one, other = hot_deck_result(), normal_result()
    cases = {
        "results 0 and 2 have different terms. Only one has 'a, y'": [one, one, other],
        "two imputations or more, not 1": [one],
        "a list of results": one,
        "not a float": [one, 1.0],
        "pooled already": [one, nr.pool([one, one])],
        "from 120 and 50 rows": [one, replace(one, weights=one.weights[:50])],
    }
    for message, results in cases.items():
        with pytest.raises(nr.InputError, match=message):
            nr.pool(results)
