"""Taylor estimates on real survey data, against R survey."""

import contextlib

import numpy as np
import pytest
from checks import assert_close
from reference import build, oracle_cases

import nrjax as nr

HIGH_LEVERAGE = "clus2_logistic", "cal_linear_clus2_regression"


@pytest.mark.thorough
@pytest.mark.parametrize(
    "case", oracle_cases(lambda case: "se_derivative" in case or not case.get("replication"))
)
def test_taylor_case(case):
    estimator, frame, design = build(case)
    leverage = pytest.warns(nr.NrjaxWarning, match="high leverage")
    with leverage if case["id"] in HIGH_LEVERAGE else contextlib.nullcontext():
        result = nr.estimate(estimator, frame, design, nr.taylor(response="fixed"))
    assert_close(np.ravel(result.value), case["estimate"], 1e-9)
    assert_close(np.ravel(result.se), case.get("se_derivative") or case["se"], 1e-8)
    if not case.get("replication"):
        assert result.design_df == case["df"]
        assert np.all(result.df == case.get("df_domain", case["df"]))
    if "ci_lower" in case:
        assert_close(result.confint(), (case["ci_lower"], case["ci_upper"]))
