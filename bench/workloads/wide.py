"""A logistic regression with 200 coefficients, and its sandwich covariance."""

import numpy as np

from bench.contestants import Columns

ROWS, COEFFICIENTS = 50_000, 200
NAMES = [f"x{i}" for i in range(1, COEFFICIENTS)]


def sample(rows: int) -> Columns:
    rng = np.random.default_rng(0)
    x = rng.normal(size=(len(NAMES), rows)) + 0.5 * rng.normal(size=rows)
    index = rng.normal(0, 0.1, len(NAMES)) @ x - 0.5
    columns = dict(zip(NAMES, x, strict=True))
    return columns | {"y": 1.0 * (rng.logistic(size=rows) < index), "w": rng.uniform(1, 3, rows)}


def with_nrjax(data: Columns) -> tuple[np.ndarray, np.ndarray]:
    import nrjax as nr

    result = nr.estimate(nr.glm("y", NAMES, "binomial"), data, nr.Design("w"))
    return result.value, result.se


def with_numpy(data: Columns) -> tuple[np.ndarray, np.ndarray]:
    """IRLS from zero, until a step is below 1e-8."""
    y, w = data["y"], data["w"]
    x = np.stack([np.ones_like(y), *(data[name] for name in NAMES)])
    beta, step = np.zeros(len(x)), np.inf
    while np.abs(step).max() > 1e-8:
        p = 1 / (1 + np.exp(-beta @ x))
        information = (x * (w * p * (1 - p))) @ x.T
        step = np.linalg.solve(information, x @ (w * (y - p)))
        beta += step
    scores, bread = x * (w * (y - p)), np.linalg.inv(information)
    covariance = bread @ (scores @ scores.T) @ bread * len(y) / (len(y) - 1)
    return beta, np.sqrt(np.diag(covariance))
