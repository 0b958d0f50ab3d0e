"""A report of 50 estimates from a file with 80 replicate weights, as a whole program.

Each program reads a folder with a file of doubles for each column. It prints two lines for each
estimate: its numbers and their standard errors, in any order. See also peers/report.R.
"""

import os
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from bench.contestants import Columns
from bench.workloads import households
from bench.workloads.raking import SVY_TOLERANCE
from bench.workloads.replicates import NAMES, with_replicate_weights

AMOUNTS, ANSWERS = ([f"{stem}{number}" for number in range(10)] for stem in ("amount", "answer"))
FLAGS = [f"flag{number}" for number in range(5)]


def sample(rows: int) -> Columns:
    """Ten amounts, ten answers with four levels and five flags, for everyone."""
    data, rng = with_replicate_weights(rows), np.random.default_rng(2)
    del data["y"], data["responded"]
    for name in AMOUNTS:
        data[name] = rng.lognormal(0.01 * data["age"] + 0.05 * data["margin3"], 0.5)
    for name in ANSWERS:
        data[name] = np.digitize(rng.normal(0.2 * data["margin1"]), [-0.8, 0, 0.8])
    for name in FLAGS:
        data[name] = rng.logistic(size=rows) < 0.02 * data["age"] - 1 - 0.3 * data["urban"]
    return data


def _read(folder: str) -> Columns:
    data = {file.name: np.fromfile(file) for file in Path(folder).iterdir()}
    return data | {name: data[name].astype(int) for name in [*households.LEVELS, *ANSWERS]}


def _print(estimates: Iterable[tuple[Any, Any]]) -> None:
    for both in estimates:
        for numbers in both:
            print(*np.ravel(numbers).tolist())


def with_nrjax(folder: str, raked: bool) -> None:
    import nrjax as nr

    if "JAX_COMPILATION_CACHE_DIR" in os.environ:
        nr.enable_compilation_cache()
    data = _read(folder)
    steps = nr.calibrate(households.totals(data), distance="raking") if raked else None
    # That is the only center that svy has for a regression.
    variance = nr.replicate_weights(NAMES, 4 / len(NAMES), "replicate_mean", combined=True)
    survey = nr.adjust(steps, data, nr.Design(weights="w"), variance)
    estimands = [
        *(nr.mean(y) for y in AMOUNTS),
        *(nr.mean(y, by="margin3") for y in AMOUNTS),
        *(nr.total(y, by="margin2") for y in AMOUNTS),
        *(nr.shares(y, by="margin1") for y in ANSWERS),
        *(nr.ratio(y, "size") for y in AMOUNTS[:5]),
        *(nr.glm(y, households.COVARIATES, "binomial") for y in FLAGS),
    ]
    _print((np.asarray(r.value), np.asarray(r.se)) for r in map(survey.estimate, estimands))


def with_svy(folder: str, raked: bool) -> None:
    import polars as pl
    import svy

    data = _read(folder)
    design = svy.Design(wgt="w", rep_wgts=svy.SdrWgts(prefix="rep", n_reps=len(NAMES)))
    survey = svy.Sample(pl.DataFrame(data), design)
    if raked:
        survey.weighting.rake(controls=households.totals(data), tol=SVY_TOLERANCE, inplace=True)

    def estimates() -> Iterator[Any]:
        of, options = survey.estimation, {"method": "replication"}
        yield from (of.mean(y, **options).estimates for y in AMOUNTS)
        yield from (of.mean(y, by="margin3", **options).estimates for y in AMOUNTS)
        yield from (of.total(y, by="margin2", **options).estimates for y in AMOUNTS)
        yield from (of.prop(y, by="margin1", **options).estimates for y in ANSWERS)
        yield from (of.ratio(y, "size", **options).estimates for y in AMOUNTS[:5])
        for y in FLAGS:
            model = {"x": households.COVARIATES, "family": "binomial", "method": "replication"}
            yield survey.glm.fit(y, **model).coefs

    _print(([part.est for part in parts], [part.se for part in parts]) for parts in estimates())
