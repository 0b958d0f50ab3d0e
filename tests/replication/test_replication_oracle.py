"""Replication variances against R survey."""

import pytest
from checks import assert_close
from reference import build, oracle_cases, replication_of

import nrjax as nr


@pytest.mark.thorough
@pytest.mark.parametrize("case", oracle_cases(lambda case: "replication" in case))
def test_matches_r_survey(case):
    result = nr.estimate(*build(case), replication_of(case))
    table = result.to_frame()
    assert_close(table["value"], case["estimate"], case["estimate_rtol"])
    assert_close(table["se"], case["se"], 1e-8)
    if "impute" in case["id"]:  # R counts the PSUs without a respondent too
        assert (table["df"] <= case["df"]).all()
        assert result.design_df == case["df"]
    else:
        assert (table["df"] == case["df"]).all()
