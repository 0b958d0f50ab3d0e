"""Replication variances against R survey."""

import pytest
from checks import assert_close
from reference import build, oracle_cases, replication_of

import nrjax as nr


@pytest.mark.thorough
@pytest.mark.parametrize("case", oracle_cases(lambda case: "replication" in case))
def test_matches_r_survey(case):
    result = nr.estimate(*build(case), replication_of(case)).to_frame()
    assert_close(result["value"], case["estimate"], case["estimate_rtol"])
    assert_close(result["se"], case["se"], 1e-8)
    assert (result["df"] == case["df"]).all()
