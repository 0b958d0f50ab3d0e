"""AIPW and Heckman's two steps: simulations in which each replicate fits two regressions."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from bench import peers
from bench.contestants import (
    Answer,
    Columns,
    Contestant,
    Program,
    Workload,
    loop,
    nrjax_simulation,
)

ROWS = 1000
Terms = Callable[[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray], np.ndarray]


def _model(a: Any, b: Any, c: Any, e: Any, v: Any) -> tuple[Any, Any]:
    """The outcome and its response, from five standard normal columns."""
    return 1 + a + 0.5 * b + e, 0.5 + 0.4 * a + 0.7 * c + 0.5 * e + 0.866 * v > 0


def draw(rng: np.random.Generator, rows: int = ROWS) -> Columns:
    """`r` is 1 for a respondent, and y is zero where it is not."""
    a, b, c, *errors = rng.standard_normal((5, rows))
    y, r = _model(a, b, c, *errors)
    return {"a": a, "b": b, "c": c, "y": r * y, "r": r.astype(float)}


def _first_sample(rows: int) -> Columns:
    return draw(np.random.default_rng(0), rows)


def with_nrjax(name: str, data: Columns) -> Program:
    import jax
    import jax.numpy as jnp

    import nrjax as nr

    def jax_draw(key: jax.Array) -> tuple[dict[str, jax.Array], float]:
        a, b, c, *errors = jax.random.normal(key, (5, len(data["a"])))
        y, r = _model(a, b, c, *errors)
        return {"a": a, "b": b, "c": c, "y": jnp.where(r, y, jnp.nan)}, 1.0

    if name == "aipw":
        step = nr.doubly_robust("y", ["a", "b"], ["a", "c"])
    else:
        step = nr.impute_heckman("y", ["a", "b"], ["a", "c"], method="two_step")
    columns = data | {"y": np.where(data["r"], data["y"], np.nan)}
    return nrjax_simulation(jax_draw, nr.chain(step, nr.mean("y")), nr.Design(), columns)


def _aipw(theta: np.ndarray, x: np.ndarray, z: np.ndarray, y: np.ndarray, r: np.ndarray) -> Any:
    p, m = 1 / (1 + np.exp(-theta[1:4] @ z)), theta[4:] @ x
    residual = r * (y - m)
    return np.vstack([m + residual / p - theta[0], (r - p) * z, residual * x])


def _heckman(theta: np.ndarray, x: np.ndarray, z: np.ndarray, y: np.ndarray, r: np.ndarray) -> Any:
    from scipy.special import ndtr

    u, sign = theta[1:4] @ z, 2 * r - 1
    v = sign * np.exp(-u * u / 2) / (np.sqrt(2 * np.pi) * ndtr(sign * u))  # E(error | response)
    expected = theta[4:7] @ x + theta[7] * v
    residual = r * (y - expected)
    return np.vstack([expected + residual - theta[0], v * z, residual * x, residual * v])


def with_delicatessen(terms: Terms, parameters: int, data: Columns) -> Program:
    from delicatessen import MEstimator

    def fit(a: Any, b: Any, c: Any, y: Any, r: Any) -> Answer:
        x, z = (np.stack([np.ones_like(a), a, other]) for other in (b, c))
        start = np.full(parameters, 0.1)
        estimator = MEstimator(lambda theta: terms(np.asarray(theta), x, z, y, r), start)
        estimator.estimate(solver="hybr")  # fewer evaluations than the default, "lm"
        return estimator.theta[0], np.sqrt(estimator.variance[0, 0] * len(y) / (len(y) - 1))

    return loop(draw, fit, data)


def _workload(name: str, title: str, terms: Terms, size: int) -> Workload:
    return Workload(
        name,
        f"{title}, n = 1,000",
        "Each replicate draws a new sample, with two covariates in each model. delicatessen solves "
        "the stacked equations, written out in NumPy, and differentiates numerically.",
        _first_sample,
        ROWS,
        [
            Contestant("nrjax", partial(with_nrjax, name), 10_000),
            Contestant(
                "delicatessen",
                partial(with_delicatessen, terms, size),
                200,
                peers.missing_package("delicatessen"),
                must=20,
                tolerance=1e-7,
                se_tolerance=1e-5,
            ),
        ],
    )


AIPW = _workload("aipw", "AIPW", _aipw, 7)
HECKMAN = _workload("heckman", "Heckman's two steps", _heckman, 8)
