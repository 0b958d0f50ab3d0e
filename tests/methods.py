"""What the tests of the field's methods share."""

import jax
import numpy as np
import pandas as pd
from checks import assert_close, assert_same_result

import nrjax as nr

WEIGHTED = nr.Design(weights="w")


def assert_golden(result, expected, params, **parts):
    """The mean and its standard error, and each of `params` that `parts` gives a golden name."""
    assert_close(result.value, expected["mean"], 1e-8)
    assert_close(result.se, expected["se"], 1e-6)
    for part, name in parts.items():
        assert_close(params[part], expected[name], 1e-8, 1e-10)


def assert_invariant(estimator, frame, design=WEIGHTED, y="y", x="x1"):
    """Row order, units, origins and the scale of the weights do not matter. One program serves."""
    expected = nr.estimate(estimator, frame, design)
    shuffled = frame.sample(frac=1, random_state=0)
    assert_same_result(nr.estimate(estimator, shuffled, design), expected)
    for unit in (1e-6, 1e6):
        moved = frame.assign(**{y: frame[y] * unit, x: (frame[x] + 500) / unit})
        assert_same_result(nr.estimate(estimator, moved, design), expected, 1e-8, unit)


def assert_ignores_padding_and_splitting(estimator, frame):
    """Rows without weight change nothing, whatever they hold, nor does splitting a row in two."""
    frame = frame.assign(unit=range(len(frame)))
    design = nr.Design("w", clusters="unit")
    halves = frame.iloc[:6].assign(w=frame.w / 2)
    wild = frame.iloc[:6].assign(w=0.0, x1=[1e6, -1e6, np.nan] * 2, y=[np.nan, 1e9] * 3)
    changed = pd.concat([halves, frame.iloc[6:], halves, wild])
    assert_same_result(
        nr.estimate(estimator, changed, design), nr.estimate(estimator, frame, design)
    )


def statuses(estimator, frames, design=WEIGHTED):
    """The status and value of each of some like-shaped tables, from one batch."""
    samples = [nr.prepare(estimator, frame, design) for frame in frames]
    batch = jax.tree.map(lambda *leaves: np.stack(leaves), *samples)

    def infer(sample):
        inference = nr.linearize(estimator, sample)
        return inference.status, inference.value, inference.se

    return jax.jit(jax.vmap(infer))(batch)
