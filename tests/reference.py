"""Answers from outside the library: the golden files, and R survey's cases in ../shared."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import nrjax as nr

GOLDEN = Path(__file__).parent / "golden"
ORACLE = Path(__file__).parents[2] / "shared" / "oracle"

needs_oracle = pytest.mark.skipif(not ORACLE.is_dir(), reason="../shared/oracle is absent")


def golden(name):
    """A golden data set and its answers."""
    answers = json.loads((GOLDEN / "answers.json").read_text())
    return pd.read_csv(GOLDEN / f"{name}.csv"), answers[name]


def oracle_data(name):
    return pd.read_csv(ORACLE / "data" / Path(name).with_suffix(".csv").name)


def oracle_cases(keep, file="cases.json"):
    """The cases for which `keep` is true, as parameters of a test."""
    if not ORACLE.is_dir():
        return [pytest.param(None, marks=needs_oracle)]
    cases = json.loads((ORACLE / file).read_text())["cases"]
    return [pytest.param(case, id=case["id"]) for case in cases if keep(case)]


def build(case):
    """The estimator, data and design of a case. Its variance method is left to the caller."""
    frame = oracle_data(case["data"])

    def column(term):
        return as_column(frame, term)

    def columns(terms):
        return [column(term) for term in terms if term != "1"]

    y, steps = column(case["estimator"]["y"]), []
    nonresponse = case.get("nonresponse") or {}
    if nonresponse.get("method") == "propensity":
        x, weighted = columns(nonresponse["x"]), nonresponse["weighted_fit"]
        steps.append(nr.propensity(nr.observed(y), x, weighted=weighted))
    steps += calibration_of(case, frame)
    if nonresponse.get("method") == "ratio_imputation":
        steps.append(nr.impute_ratio(y, nonresponse["x"], by=nonresponse["classes"]))

    spec, where = case["estimator"], None
    if spec.get("domain"):
        where = column(spec["domain"])
    elif not nonresponse and "phase2" not in case["design"] and frame[y].isna().any():
        where = nr.observed(y)
    estimand = {
        "mean": lambda: nr.mean(y, where=where),
        "total": lambda: nr.total(y, where=where),
        "ratio": lambda: nr.ratio(y, spec["denominator"], where=where),
        "quantile": lambda: nr.quantile(y, spec["probabilities"], where=where),
        "linear_regression": lambda: nr.glm(y, columns(spec["x"]), where=where),
        "logistic_regression": lambda: nr.glm(y, columns(spec["x"]), "binomial", where=where),
    }[spec["type"]]()
    return nr.chain(*steps, estimand), frame, design_of(case["design"], y)


def as_column(frame, term):
    """`term`, added to `frame` if it has the form column=value."""
    if "=" in term:
        name, value = term.split("=")
        frame[term] = frame[name].astype(str) == value
    return term


def calibration_of(case, frame):
    """A list of the case's calibration step, if it has one."""
    if not (spec := case.get("calibration")):
        return []
    totals = dict(zip((as_column(frame, x) for x in spec["x"]), spec["totals"], strict=True))
    distance = {"poststratify": "linear", "ipf": "raking"}.get(spec["method"], spec["method"])
    size = totals.pop("1", None)
    return [nr.calibrate(totals, size=size, distance=distance, bounds=spec.get("bounds"))]


def replication_of(case, df=None):
    """The case's replication method, if it has one."""
    if not (spec := case.get("replication")):
        return None
    if "factors" in spec:
        factors = oracle_data(spec["factors"])
        return nr.replicate_weights(factors, spec["scale"], spec["center"], df=df)
    return nr.jackknife(spec["center"])


def design_of(spec, y=None):
    options = {key: spec[key] for key in ("lonely_psu", "pps_variance") if key in spec}
    if "joint_probabilities" in spec:
        options["joint_probabilities"] = np.asarray(oracle_data(spec["joint_probabilities"]))
    if "phase2" in spec:
        options.update(phase2=nr.observed(y), phase2_strata=spec["phase2"]["strata"])
    return nr.Design(spec["weights"], spec["strata"], spec["clusters"], spec["fpc"], **options)
