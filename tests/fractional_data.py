"""A small clustered survey with gaps of every kind, and references for fractional imputation."""

import functools

import numpy as np
import pandas as pd

import nrjax as nr

ROWS = 120
DESIGN = nr.Design(weights="w", clusters="psu")


def survey(rows=ROWS, seed=0):
    """`y`, `kind` and `code` are missing together. `income`, `count` and `flag` each go alone."""
    rng = np.random.default_rng(seed)
    x, group = rng.normal(size=rows), rng.choice(["a", "b", "c"], rows)
    y = 1 + x + rng.normal(size=rows)
    code = 2 * np.digitize(0.5 * y + rng.logistic(size=rows), [-0.3, 1.2]) + 1
    answered = rng.random(rows) < 1 / (1 + np.exp(-0.8 - 0.5 * x))

    def with_gaps(values):
        return np.where(rng.random(rows) < 0.7, values, np.nan)

    return pd.DataFrame(
        {
            "w": rng.uniform(5, 15, rows),
            "psu": np.arange(rows) % (rows // 6),
            "x": x,
            "group": group,
            "y": np.where(answered, y, np.nan),
            "code": np.where(answered, code, np.nan),
            "kind": np.where(answered, np.array(["low", "mid", "top"])[code // 2], None),
            "income": with_gaps(np.exp(0.4 * y + 0.5 * rng.normal(size=rows))),
            "count": with_gaps(rng.poisson(np.exp(0.5 + 0.3 * y))),
            "flag": with_gaps(rng.random(rows) < 1 / (1 + np.exp(0.5 - 0.6 * y))),
        }
    )


def moments(mean, unit):
    """Three functions of y alone, one of which jumps."""
    y = unit["y"]
    return y - mean[0], y**2 - mean[1], (y > 2) - mean[2]


MOMENTS = nr.solve(moments, np.zeros(3))


@functools.cache
def normal_result():
    estimator = nr.chain(nr.impute_fractional("y", "x"), nr.mean("y", by="group"))
    return nr.estimate(estimator, survey(), DESIGN)


@functools.cache
def hot_deck_result():
    step = nr.impute_hot_deck(["y", "kind"], by="group")
    return nr.estimate(nr.chain(step, nr.mean("y")), survey(), DESIGN)


def influence_by_differences(statistic, w, rows=range(8), step=1e-5):
    """w d(statistic)/dw for the first few rows."""
    moves = [step * w * (np.arange(len(w)) == row) for row in rows]
    return np.array([(statistic(w + move) - statistic(w - move)) / (2 * step) for move in moves])
