"""Bad input gets an error that names the cause and a remedy, with no JAX traceback in front."""

import traceback

import catalogue
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import nrjax as nr

ROWS = 200
FRAME = catalogue.survey(ROWS).rename(columns={"x": "income"})
MEAN = nr.mean("income")
CLASSES = nr.chain(nr.weighting_classes("responded", "group"), nr.mean("y"))


def with_row(name, value, dtype=object):
    column = FRAME[name].astype(dtype)
    column[5] = value
    return FRAME.assign(**{name: column})


def branching(mu, unit):
    return unit["income"] - mu if unit["income"] > 1 else -mu


CASES = {
    "misspelt": (nr.mean("Incom"), FRAME, "no column 'Incom'. Did you mean 'income'"),
    "misspelt in a formula": (nr.glm("u", "log(incme)"), FRAME, "Did you mean 'income'"),
    "expression as outcome": (nr.mean("log(income)"), FRAME, "add it to the data"),
    "text": (MEAN, FRAME.astype({"income": str}), "numbers stored as text.*to_numeric"),
    "one word": (MEAN, with_row("income", "n/a"), "stored as text.*'n/a'"),
    "categories": (nr.mean("group"), FRAME, r"must hold numbers.*true/false.*notna\(\)"),
    "covariate of respondents alone": (
        nr.chain(nr.propensity(nr.observed("y"), "y"), MEAN),
        FRAME,
        "'y' is missing in rows.*unless they are the nonrespondents",
    ),
    "infinite": (MEAN, with_row("income", np.inf, float), "'income' is infinite in rows? 5"),
    "missing outcome": (nr.mean("y"), FRAME, "'y' is missing in rows.*where=nr.observed"),
    "null response": (CLASSES, with_row("responded", None), "holds None in rows? 5"),
    "yes and no": (
        CLASSES,
        FRAME.assign(responded=np.where(FRAME.responded, "Yes", "No")),
        "holds 'No', 'Yes'. Recode",
    ),
    "ones and twos": (CLASSES, FRAME.assign(responded=FRAME.responded + 1), "holds 2"),
    "missing class": (CLASSES, with_row("group", None), "'group' is missing in row 5"),
    "psi not finite": (
        nr.solve(lambda mu, unit: jnp.log(unit["income"]) - mu, 0.0),
        with_row("income", -1, float),
        "psi is not finite at init in row 5",
    ),
    "numpy in psi": (
        nr.solve(lambda mu, unit: np.log(unit["income"]) - mu, 0.0),
        FRAME,
        "passes a traced value to NumPy.*test_messages.py",
    ),
    "if in psi": (nr.solve(branching, 0.0), FRAME, "Python `if`.*jnp.where"),
    "too many equations": (
        nr.solve(lambda mu, unit: (unit["u"] - mu, unit["w"] - mu), 0.0),
        FRAME,
        "2 equations for 1 parameters",
    ),
    "identifier": (
        nr.glm("u", "person"),
        FRAME.assign(person=[f"p{i}" for i in range(ROWS)]),
        "'person' looks like an identifier",
    ),
    "too many domains": (
        nr.mean("u", by=["income", "w", "u"]),
        FRAME,
        "more than 1,000,000 combinations",
    ),
    "log of a negative": (nr.glm("w", "log(u)"), FRAME, r"'log\(u\)' is not finite in rows"),
    "two-sided formula": (nr.glm("w", "w ~ u"), FRAME, "only the right-hand side"),
    "no estimand": (nr.impute_mean("y"), FRAME, "no estimand"),
    "not an estimator": ("income", FRAME, "must be a function"),
    "data first": (FRAME, MEAN, "estimator comes first"),
    "a list of steps": ([nr.impute_mean("y"), MEAN], FRAME, "nr.chain"),
    "not called": (nr.mean, FRAME, r"Call it, as in nr.mean\("),
    "not a table": (MEAN, np.zeros((3, 3)), "must be a pandas, polars or pyarrow table"),
    "no rows": (MEAN, FRAME[:0], "no rows"),
    "ragged": (MEAN, {"income": [1, 2], "w": [1]}, "one length"),
    "duplicate column": (MEAN, pd.concat([FRAME, FRAME], axis=1), "several columns called"),
}


@pytest.mark.thorough
@pytest.mark.parametrize("case", CASES)
def test_message(case):
    estimator, data, message = CASES[case]
    with pytest.raises(nr.NrjaxError, match=message) as caught:
        nr.estimate(estimator, data)
    assert "/jax/" not in "".join(traceback.format_exception(caught.value))


def test_a_request_too_large_for_memory_is_refused(monkeypatch):
    monkeypatch.setenv("NRJAX_MEMORY_GB", "0.0001")
    with pytest.raises(nr.InputError, match=r"limit is 0\.0001 GB.*NRJAX_MEMORY_GB"):
        nr.estimate(nr.mean("u", by="w"), FRAME, deff=True)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: nr.mean(FRAME.u), "takes a column name"),
        (lambda: nr.chain(MEAN, nr.impute_mean("y")), "Only the last link"),
        (lambda: nr.propensity("responded", "u", link="log"), "'logit', 'probit', 'cloglog'"),
        (lambda: nr.Design(lonely_psu="drop"), "lonely_psu must be one of"),
        (lambda: nr.j_test(FRAME), "takes what nr.estimate returns"),
        (lambda: nr.totals_from_population(FRAME, None), "x names no column"),
        (lambda: nr.totals_from_population(FRAME, [3]), "x takes a column name"),
        (lambda: nr.studies.published("table"), "Choose from beaumont_table1"),
        (lambda: nr.trim(), "needs lower=, upper= or both"),
    ],
)
def test_bad_arguments_fail_at_once(build, message):
    with pytest.raises(nr.InputError, match=message):
        build()
