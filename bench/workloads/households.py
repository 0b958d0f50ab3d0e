"""A large synthetic survey, with five margins that have 50 levels in all."""

import numpy as np

from bench.contestants import Columns, Program, nrjax_answer, single

LEVELS = {"margin1": 2, "margin2": 6, "margin3": 8, "margin4": 14, "margin5": 20}
COVARIATES = ["age", "size", "urban"]


def complete_sample(rows: int, seed: int = 0) -> Columns:
    """Weights, an outcome, and margins that are correlated with it and miss their totals."""
    rng = np.random.default_rng(seed)
    common = rng.random(rows)
    columns = {"w": rng.uniform(5, 15, rows), "y": 10 + 3 * common + rng.standard_normal(rows)}
    for name, levels in LEVELS.items():
        position = np.where(rng.random(rows) < 0.4, common, rng.random(rows))
        columns[name] = (levels * position**1.2).astype(int)
    return columns


def sample(rows: int, seed: int = 0) -> Columns:
    """The same in 50 strata of 20 clusters, with about 70% responding."""
    columns, rng = complete_sample(rows, seed), np.random.default_rng([seed, 1])
    age, size = rng.uniform(18, 90, rows), 1.0 + rng.poisson(1.5, rows)
    urban, cluster = (rng.random(rows) < 0.6).astype(float), np.arange(rows) * 1000 // rows
    responded = rng.logistic(size=rows) < 0.02 * age + 0.1 * size - 0.7 * urban
    return columns | {
        "y": np.where(responded, columns["y"] + 0.03 * age - urban, np.nan),
        "responded": responded,
        "age": age,
        "size": size,
        "urban": urban,
        "stratum": cluster // 20,
        "cluster": cluster,
    }


def totals(data: Columns) -> dict[str, dict[int, float]]:
    """The population is ten times the sample, and a margin's levels have equal shares of it."""
    size = 10 * len(data["w"])
    return {name: dict.fromkeys(range(levels), size / levels) for name, levels in LEVELS.items()}


def steps(data: Columns) -> object:
    """Propensity, then raking."""
    import nrjax as nr

    raking = nr.calibrate(totals(data), distance="raking")
    return nr.chain(nr.propensity("responded", COVARIATES), raking)


def estimator(data: Columns) -> object:
    """Those steps, then the mean."""
    import nrjax as nr

    return nr.chain(steps(data), nr.mean("y"))


def weighting_chain(data: Columns) -> Program:
    """That estimator with its Taylor variance, from a data frame."""
    import pandas as pd

    import nrjax as nr

    frame, design = pd.DataFrame(data, copy=False), nr.Design("w", "stratum", "cluster")
    return single(lambda: nrjax_answer(estimator(data), frame, design))
