"""Exponential tilting."""

import jax
import numpy as np
import pandas as pd
import pytest
from checks import assert_close, assert_same_result
from methods import (
    WEIGHTED,
    assert_golden,
    assert_ignores_padding_and_splitting,
    assert_invariant,
    statuses,
)
from reference import golden

import nrjax as nr
from nrjax._steps.tilting.step import PAIRS_IN_A_BLOCK

FRAME, ANSWERS = golden("exponential_tilting")
slow, thorough = pytest.mark.slow, pytest.mark.thorough


def estimator(response_x="x2"):
    return nr.chain(nr.exponential_tilting("y", "x1 + x2", response_x=response_x), nr.mean("y"))


@thorough
@pytest.mark.parametrize("case", [pytest.param("y_only", marks=slow), "with_covariate"])
def test_golden_answers(case):
    result = nr.estimate(estimator(None if case == "y_only" else "x2"), FRAME, WEIGHTED)
    parts = {part: part for part in ("response", "outcome", "sigma")}
    assert_golden(result, ANSWERS[case], result.params["exponential_tilting"], **parts)


@thorough
def test_invariance():
    assert_invariant(estimator(), FRAME)


@slow
def test_padding_and_splitting():
    assert_ignores_padding_and_splitting(estimator(), FRAME)


@thorough
def test_x_needs_a_column_that_the_response_model_lacks():
    with pytest.raises(nr.InputError, match="x has nothing that response_x lacks"):
        nr.estimate(estimator(), FRAME.assign(x1=3 * FRAME.x2), WEIGHTED)


SEPARATED = FRAME.assign(x2=FRAME.y.notna() + 0.1 * FRAME.x2)


@thorough
def test_equations_without_a_root_are_an_error():
    with pytest.raises(nr.SolveError, match=r"exponential_tilting: .* Strengthen x"):
        nr.estimate(estimator(), SEPARATED, WEIGHTED)


@thorough
def test_a_binary_outcome_gets_a_warning():
    frame = FRAME.assign(y=np.sign(FRAME.y))
    with pytest.warns(nr.NrjaxWarning, match="at most two values"):
        nr.estimate(estimator(), frame, WEIGHTED)


@slow
def test_failures_are_statuses_in_a_batch():
    status, value, se = statuses(estimator(), [SEPARATED, FRAME])
    assert (status != 0).tolist() == np.isnan(value).tolist() == [True, False]
    assert_close(se[1], ANSWERS["with_covariate"]["se"], 1e-6)


@slow
@pytest.mark.parametrize("fpc", [None, "N"])
def test_blocks_change_nothing(fpc):
    frame = FRAME.assign(unit=range(len(FRAME)), N=2 * len(FRAME))
    padding = frame.assign(w=0.0)
    padded = pd.concat([padding, frame, padding, padding.iloc[:7]])
    assert len(frame) ** 2 < PAIRS_IN_A_BLOCK < len(padded) ** 2
    design = nr.Design("w", clusters="unit", fpc=fpc and [fpc, "rows"])
    padded["rows"] = padded.groupby("unit")["w"].transform("size")
    if fpc is None:
        assert_golden(nr.estimate(estimator(), padded, design), ANSWERS["with_covariate"], {})
        return
    with pytest.warns(nr.NrjaxWarning, match="sampling fractions average over 20%"):
        results = [nr.estimate(estimator(), f, design) for f in (padded, frame.assign(rows=1))]
    assert_same_result(*results)


@slow
def test_twenty_thousand_rows_need_little_memory():
    sample = nr.prepare(estimator(), pd.concat([FRAME] * 100), WEIGHTED)
    program = jax.jit(lambda sample: nr.linearize(estimator(), sample).se).lower(sample).compile()
    assert program.memory_analysis().temp_size_in_bytes < 2e8
