"""One estimate with 80 replicate weights, each of which refits a propensity and rakes again."""

from functools import partial

import numpy as np

from bench import peers
from bench.contestants import Answer, Columns, Contestant, Program, Workload, nrjax_answer, single
from bench.workloads import households
from bench.workloads.raking import SVY_TOLERANCE

NAMES = [f"rep{number}" for number in range(1, 81)]


def with_replicate_weights(rows: int) -> Columns:
    """The sample, with weights like the successive differences of a public-use file."""
    data, rng = households.sample(rows), np.random.default_rng(1)
    for name in NAMES:
        signs = rng.choice([-1, 1], rows + 1)
        data[name] = data["w"] * (1 + np.diff(signs) / 2**1.5)
    return data


def with_nrjax(data: Columns) -> Program:
    import pandas as pd

    import nrjax as nr

    frame = pd.DataFrame(data, copy=False)

    def estimate() -> Answer:
        variance = nr.replicate_weights(NAMES, scale=4 / len(NAMES), combined=True)
        return nrjax_answer(households.estimator(data), frame, nr.Design(weights="w"), variance)

    return single(estimate)


def _logistic(
    x: np.ndarray, r: np.ndarray, w: np.ndarray, start: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients and the probabilities, by Newton. `x` is covariates by rows."""
    slopes = start
    for _ in range(30):
        p = 1 / (1 + np.exp(-slopes @ x))
        step = np.linalg.solve((x * (w * p * (1 - p))) @ x.T, x @ (w * (r - p)))
        if np.abs(step).max() < 1e-8:
            return slopes, p
        slopes = slopes + step
    raise RuntimeError("The logistic fit did not converge.")


def with_svy(data: Columns) -> Program:
    import polars as pl
    import svy

    totals, r = households.totals(data), data["responded"]

    def estimate() -> Answer:
        x = np.array([np.ones(len(r)), *(data[name] for name in households.COVARIATES)])
        full, _ = _logistic(x, r, data["w"], np.zeros(len(x)))
        columns = {name: data[name][r] for name in ["y", *totals]}
        for name in ["w", *NAMES]:
            columns[name] = (data[name] / _logistic(x, r, data[name], full)[1])[r]
        design = svy.Design(wgt="w", rep_wgts=svy.SdrWgts(prefix="rep", n_reps=len(NAMES)))
        sample = svy.Sample(pl.DataFrame(columns), design)
        sample.weighting.rake(controls=totals, tol=SVY_TOLERANCE, inplace=True)
        result = sample.estimation.mean("y", method="replication", variance_center="estimate")
        return result.estimates[0].est, result.estimates[0].se

    return single(estimate)


_TOLERANCES = {"tolerance": 1e-7, "se_tolerance": 1e-4}  # the peers rake to 1e-7
WORKLOAD = Workload(
    "replicates",
    "Propensity then raking, 100,000 rows, 80 replicates",
    "A logistic model with three covariates, then the same 50 totals, both refitted under each "
    "supplied replicate weight. Neither peer has a propensity step: R takes it from `glm.fit` and "
    "svy from a NumPy Newton loop, each starting from the full sample's fit.",
    with_replicate_weights,
    100_000,
    [
        Contestant("nrjax", with_nrjax),
        Contestant(
            "R survey",
            partial(peers.r_program, "replicates.R"),
            missing=peers.missing_survey,
            must=20,
            aim=100,
            **_TOLERANCES,
        ),
        Contestant(
            "svy with NumPy",
            with_svy,
            missing=peers.missing_package("svy"),
            must=2.5,
            aim=4,
            **_TOLERANCES,
        ),
    ],
    scalable=True,
)
