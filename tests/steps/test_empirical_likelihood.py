"""Empirical likelihood for nonignorable response."""

import jax
import jax.numpy as jnp
import numpy as np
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

FRAME, ANSWERS = golden("empirical_likelihood")
SEEN, X = nr.observed("y"), ["x1", "x2", "x3"]
slow, thorough = pytest.mark.slow, pytest.mark.thorough
CASES = {
    "exact": ("y", "x1", None),
    "sample_means": ("y", X, None),
    "known_means": ("y", X, dict.fromkeys(X, 0.0)),
    "with_covariate": ("y + x3", X, None),
}


def estimator(response_x="y", x=X, means=None):
    return nr.chain(nr.empirical_likelihood(SEEN, response_x, x, means=means), nr.mean("y"))


@thorough
@pytest.mark.parametrize(
    "case", [pytest.param(c, marks=[] if c == "known_means" else slow) for c in CASES]
)
def test_golden_answers(case):
    result = nr.estimate(estimator(*CASES[case]), FRAME, WEIGHTED)
    parts = {part: part for part in ("response", "rate", "multipliers")}
    assert_golden(result, ANSWERS[case], result.params["empirical_likelihood"], **parts)
    assert_close(result.balance()["after"], result.balance()["target"], 1e-9, 1e-12)
    if "weights" in ANSWERS[case]:
        assert_close(result.weights, ANSWERS[case]["weights"], 1e-8)


@thorough
def test_columns_with_known_means_may_be_missing_for_nonrespondents():
    frame = FRAME.assign(**{x: FRAME[x].where(FRAME.y.notna()) for x in X})
    result = nr.estimate(estimator(*CASES["known_means"]), frame, WEIGHTED)
    assert_golden(result, ANSWERS["known_means"], {})


@thorough
def test_means_that_no_positive_weights_meet_are_an_error():
    with pytest.raises(nr.SolveError, match="No positive weights may meet the means"):
        nr.estimate(estimator(means={"x1": 10.0, "x2": 0.0, "x3": 0.0}), FRAME, WEIGHTED)


@thorough
def test_auxiliaries_that_are_constant_or_contradict_each_other_are_errors():
    chain = estimator(*CASES["known_means"])
    with pytest.raises(nr.InputError, match="fewer independent auxiliaries"):
        nr.estimate(chain, FRAME.assign(x1=1.0, x2=1.0, x3=1.0), WEIGHTED)
    with pytest.raises(nr.InputError, match="'x3' follows from other auxiliaries"):
        nr.estimate(chain, FRAME.assign(x3=FRAME.x2 + 1), WEIGHTED)
    with pytest.raises(nr.InputError, match="means has 'x3', but the terms of x are 'x1'"):
        nr.estimate(estimator(x="x1", means={"x3": 0.0}), FRAME, WEIGHTED)


@slow
def test_invariance():
    assert_invariant(estimator(), FRAME)
    assert_ignores_padding_and_splitting(estimator(), FRAME)


@slow
def test_with_one_auxiliary_for_each_slope_it_is_instrument_calibration():
    options = {"distance": "logit", "bounds": (1, np.inf), "instruments": "y"}
    calibration = nr.calibrate(responded=SEEN, sample_totals=["1", "x1"], **options)
    frame, census = FRAME.assign(N=len(FRAME)), nr.Design(fpc="N")
    expected = nr.estimate(nr.chain(calibration, nr.mean("y")), frame, census)
    assert_same_result(nr.estimate(estimator(x="x1"), frame, census), expected)


@slow
def test_shares_of_a_category_mix_with_the_samples_means():
    frame = FRAME.assign(g=np.where(FRAME.x2 > 0, "high", "low"), high=1.0 * (FRAME.x2 > 0))

    def with_shares(high, low):
        means = {"g": {"low": low, "high": high}}
        return nr.estimate(estimator(x="x1 + g", means=means), frame, WEIGHTED)

    expected = nr.estimate(estimator(x="x1 + high", means={"high": 0.45}), frame, WEIGHTED)
    assert_same_result(with_shares(0.45, 0.55), expected)
    with pytest.raises(nr.InputError, match="shares of 'g' must be positive and sum to one"):
        with_shares(45.0, 55.0)


@slow
def test_the_verbs_spell_it():
    def parts(t, u):
        z, x = jnp.array([1, u.filled("y", 0.0)]), u.row(X)
        of_z, of_x, of_k = nr.equations.empirical_likelihood_terms(
            z @ t["b"], x @ t["eta"], t["k"], u.observed("y")
        )
        return of_z * z, (of_x - 1) * x, of_k

    def weighted(t, u):
        d = u.row(X) @ t["eta"] + t["k"] * jax.nn.sigmoid(
            t["b"][0] + t["b"][1] * u.filled("y", 0.0)
        )
        return u.filled("y", 0.0) / d

    model = nr.solve(parts, {"b": np.array([0.4, 0.4]), "eta": np.zeros(4), "k": 1.0})
    result = nr.estimate(nr.chain(nr.predict("z", model, weighted), nr.mean("z")), FRAME, WEIGHTED)
    assert_golden(result, ANSWERS["sample_means"], {})


def weak(seed):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(3, len(FRAME)))
    y = 1 + 0.12 * x.sum(axis=0) + rng.normal(size=len(FRAME))
    seen = rng.logistic(size=len(y)) < 0.4 + 0.5 * y
    return FRAME.assign(**dict(zip(X, x, strict=True)), y=np.where(seen, y, np.nan))


@slow
def test_weak_auxiliaries_give_counted_failures_and_a_warning_of_other_roots(recwarn):
    frames = [weak(seed) for seed in range(200)]
    status, value, _ = statuses(estimator(), frames)
    assert np.array_equal(status != 0, np.isnan(value))
    print(np.sum(status != 0), "failures")
    assert 0 < np.sum(status != 0) < 30
    solved = (frame for frame, code in zip(frames, status.tolist(), strict=True) if code == 0)
    results = [nr.estimate(estimator(), frame, WEIGHTED) for frame in solved]
    assert all(result.weights.min() >= 0 for result in results)
    warned = sum("another root" in text for result in results for text in result.warnings)
    print(warned, "with another root")
    assert 0 < warned < 20
