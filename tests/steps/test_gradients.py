"""Every smooth step has correct derivatives in both modes, to second order."""

import catalogue
import jax
import numpy as np
import pytest
from jax.test_util import check_grads

import nrjax as nr

ROWS = 400
IN_CI = [pytest.mark.thorough, pytest.mark.newest]
CASES = [
    pytest.param(name, order, marks=IN_CI if quick else pytest.mark.slow)
    for name in catalogue.CHAINS
    for order, quick in ((1, name not in catalogue.LARGE), (2, False))
]


@pytest.mark.parametrize(("name", "order"), CASES)
def test_check_grads_with_respect_to_weights_and_data(name, order):
    frame, estimator = catalogue.survey(ROWS), catalogue.chain(name, ROWS)
    read = nr.prepare(estimator, frame, catalogue.DESIGN).columns.data
    # The correction ranks x, and a rank has no derivative.
    smooth = ("y", "u") if name.endswith("corrected") else ("y", "u", "x")
    varied = ["w", *(column for column in smooth if column in read)]
    columns = {column: frame[column].to_numpy() for column in frame}

    @jax.jit
    def value(shifts):
        changed = {column: columns[column] + shifts[i] for i, column in enumerate(varied)}
        return estimator(nr.Sample.from_columns(columns | changed, catalogue.DESIGN)).value

    shifts = np.zeros((len(varied), ROWS))
    assert np.isfinite(value(shifts))
    check_grads(value, (shifts,), order, modes=("fwd", "rev"), eps=1e-5, rtol=1e-5, atol=1e-9)
