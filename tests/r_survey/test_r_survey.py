"""Estimates, covariances, intervals and tests against R survey, on synthetic data.

answers.R wrote answers.json, under the names of the cases here. To run them all:
pytest tests/r_survey -m ""
"""

import json
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import nrjax as nr

HERE = Path(__file__).parent
ANSWERS = json.loads((HERE / "answers.json").read_text())
DATA = pd.read_csv(HERE / "survey.csv")
TOTALS = nr.totals_from_table(pd.read_csv(HERE / "totals.csv"))
MARGINS = {name: TOTALS[name] for name in ("sex", "region")}

TOLERANCE = 1e-8
# R's side of these is a central difference, or an optimiser that stops early.
LOOSER = dict.fromkeys(["raking", "logit", "truncated", "chain", "ordinal"], 1e-6)

TOWNS = nr.Design("w", "region", "psu")
STAGES = nr.Design(strata="region", clusters="psu", fpc=["towns", "people"])
TOTAL, TWO_TOTALS = nr.total("last_income"), nr.total(["age", "last_income"])
RATIO = nr.ratio("last_income", "age")
BY_SEX = nr.mean("last_income", by="sex", where="coastal")
TABLE = nr.crosstab("region", "band")
CHAIN = nr.chain(
    nr.propensity("responded", "age + tenure"),
    nr.calibrate(MARGINS, distance="raking"),
    nr.impute_ratio("income", "last_income"),
    nr.mean("income", by="region"),
)


def case(estimator, design=TOWNS, variance=None, **options):
    return lambda: nr.estimate(estimator, DATA, design, variance, **options)


def joint_probabilities():
    """Those of drawing 10 of 25 towns in each region, and 10 people in each town."""
    p, psu, region, people = (DATA[name].to_numpy() for name in ("w", "psu", "region", "people"))
    within_town = 25 / 10 * 9 / 10 * people / (people - 1)
    between = np.where(region[:, None] == region, 9 / 10 * 25 / 24, 1)
    joint = np.where(psu[:, None] == psu, within_town, between) / np.outer(p, p)
    np.fill_diagonal(joint, 1 / p)
    return joint


def unequal(formula):
    return case(TOTAL, nr.Design(joint_probabilities=joint_probabilities(), pps_variance=formula))


def regression(y, family, variance=None):
    return case(nr.glm(y, "age + region", family, df="residual"), variance=variance)


def calibrated(totals=TOTALS, variance=None, **options):
    return case(nr.chain(nr.calibrate(totals, **options), TOTAL), variance=variance)


def supplied(name):
    factors = np.transpose(ANSWERS[name]["factors"])[DATA["psu"]]
    estimator = nr.chain(nr.calibrate(TOTALS), nr.mean("last_income", by="sex"))
    return case(estimator, nr.Design("w"), nr.replicate_weights(factors, ANSWERS[name]["scale"]))


CASES = {
    # Designs
    "independent": case(TWO_TOTALS, nr.Design("w")),
    "stratified": case(TWO_TOTALS, nr.Design(strata="region", fpc="residents")),
    "clustered": case(TWO_TOTALS, nr.Design("w", clusters="psu")),
    "first_stage_fpc": case(TWO_TOTALS, nr.Design("w", "region", "town", fpc="towns")),
    "two_stages": case(TWO_TOTALS, STAGES),
    **{
        f"lonely_{rule}": case(TWO_TOTALS, nr.Design("w", "lonely", "psu", lonely_psu=rule))
        for rule in ("certainty", "adjust", "average")
    },
    "yates_grundy": unequal("yates_grundy"),
    "horvitz_thompson": unequal("horvitz_thompson"),
    "poisson": case(TOTAL, nr.Design("w", poisson=True)),
    "two_phases": case(
        TOTAL, nr.Design(strata="region", fpc="residents", phase2="followed", phase2_strata="sex")
    ),
    # Estimands and domains
    "means": case(nr.mean(["age", "last_income"]), STAGES, deff=True),
    "ratio": case(nr.ratio("income", "last_income", where=nr.observed("income"))),
    "domains": case(BY_SEX),
    "contrast": case(nr.derive(lambda m: jnp.array([m[1] - m[0], jnp.log(m[1] / m[0])]), BY_SEX)),
    "crossed_domains": case(nr.total("age", by=["sex", "tenure"])),
    "quantiles": case(nr.quantile("last_income", [0.25, 0.5, 0.9])),
    "covariance": case(nr.covariance(["age", "last_income"])),
    "shares": case(nr.shares("band")),
    "table": case(TABLE),
    # Models
    "linear": regression("last_income", "gaussian"),
    "logistic": regression("owner", "binomial"),
    "log_linear": regression("band", "poisson"),
    "ordinal": case(nr.glm("band", "age + sex", "ordinal")),
    # Calibration and nonresponse
    "poststratified": calibrated({"region": TOTALS["region"]}),
    "regression_estimator": calibrated(),
    "raking": calibrated(distance="raking"),
    "logit": calibrated(distance="logit", bounds=(0.8, 1.2)),
    "truncated": calibrated(distance="truncated", bounds=(0.85, 1.15)),
    "chain": case(CHAIN),
    # Replication
    "jackknife_chain": case(CHAIN, variance=nr.jackknife()),
    "jackknife_raked": calibrated(MARGINS, nr.jackknife(), distance="raking"),
    "jackknife_table": case(TABLE, variance=nr.jackknife()),
    "jackknife_logistic": regression("owner", "binomial", nr.jackknife()),
    "jackknife_unstratified": case(
        RATIO, nr.Design("w", clusters="psu"), nr.jackknife("replicate_mean")
    ),
    "jackknife_fpc": case(RATIO, nr.Design("w", "region", "psu", fpc="towns"), nr.jackknife()),
    "half_samples": case(TWO_TOTALS, nr.Design("w", "pair", "psu"), nr.half_samples()),
    "supplied_fay": supplied("supplied_fay"),
    "supplied_bootstrap": supplied("supplied_bootstrap"),
    "pooled": lambda: nr.pool(
        [
            nr.estimate(nr.mean("income"), DATA.assign(income=DATA[f"income_{i}"]), TOWNS)
            for i in "123"
        ]
    ),
}

# Each case compiles a program. Those named in neither set are thorough.
DEFAULT = {"two_stages", "domains", "shares", "table", "chain"}
SLOW = {"linear", "log_linear", "ordinal", "poststratified", "raking", "logit", "truncated"}
SLOW |= {"jackknife_chain", "jackknife_logistic", "supplied_fay", "supplied_bootstrap"}


def speed(name):
    mark = pytest.mark.slow if name in SLOW else pytest.mark.thorough
    return pytest.param(name, marks=[] if name in DEFAULT else mark)


def outcome(test):
    df = [number for number in test.df if np.isfinite(number)]
    return {"statistic": test.statistic, "df": df, "p_value": test.p_value}


def reported(result, key, expected):
    """What nrjax has in place of one entry of R's answer."""
    match key:
        case "limits":
            return result.confint()
        case "korn_graubard" | "logit" | "wilson":
            return result.confint(method=key)
        case "weights":
            return result.weights[::20]
        case "df":
            return np.unique(result.df)
        case "wald":
            return outcome(nr.wald_test(result, "region"))
        case "independence":
            return {method: outcome(nr.independence_test(result, method)) for method in expected}
    return getattr(result, key)


def assert_equal(found, expected, tolerance, label):
    if isinstance(expected, dict):
        for key, part in expected.items():
            assert_equal(found[key], part, tolerance, f"{label}: {key}")
    else:
        found, expected = np.ravel(found).astype(float), np.ravel(expected).astype(float)
        np.testing.assert_allclose(
            found, expected, rtol=tolerance, equal_nan=False, err_msg=label, strict=True
        )


def assert_same_covariance(found, upper_triangle, tolerance):
    """An entry near zero is measured against the product of its two standard errors."""
    expected = np.zeros_like(found)
    expected[np.triu_indices_from(found)] = upper_triangle
    scale = np.sqrt(np.outer(np.diag(expected), np.diag(expected)))
    np.testing.assert_allclose(np.triu(found) / scale, expected / scale, rtol=0, atol=tolerance)


@pytest.mark.parametrize("name", [speed(name) for name in CASES])
def test_agrees_with_r(name):
    result, tolerance = CASES[name](), LOOSER.get(name, TOLERANCE)
    for key, expected in ANSWERS[name].items():
        if key == "cov":
            assert_same_covariance(result.cov, expected, tolerance)
            assert_equal(np.square(result.se), np.diag(result.cov), TOLERANCE, "se")
        elif key not in ("factors", "scale"):
            assert_equal(reported(result, key, expected), expected, tolerance, key)


def test_every_answer_is_compared():
    assert set(ANSWERS) == {"versions", *CASES}
    assert set(CASES) >= DEFAULT | SLOW | set(LOOSER)
