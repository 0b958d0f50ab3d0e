"""Heckman's selection model."""

import jax
import jax.numpy as jnp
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
from reference import ORACLE, golden, needs_oracle, oracle_data
from scipy import special

import nrjax as nr

FRAME, ANSWERS = golden("selection")
slow, thorough = pytest.mark.slow, pytest.mark.thorough
METHODS = ["two_step", pytest.param("ml", marks=slow)]


def estimator(method, response_x="x1 + x2", x="x1", **options):
    return nr.chain(nr.impute_heckman("y", x, response_x, method=method, **options), nr.mean("y"))


@thorough
@pytest.mark.parametrize("method", METHODS)
def test_golden_answers(method):
    result = nr.estimate(estimator(method), FRAME, WEIGHTED)
    parts = {"response": "selection", "outcome": "outcome", "sigma": "sigma", "rho": "rho"}
    assert_golden(result, ANSWERS[method], result.params["impute_heckman"], **parts)
    if method == "ml":
        assert_close(result.steps["impute_heckman"].details["loglik"], ANSWERS["ml"]["loglik"])


@slow
@pytest.mark.parametrize("method", ["two_step", "ml"])
def test_golden_standard_errors_of_the_parameters(method):
    def parameters(sample):
        fit = estimator(method)(sample)
        return nr.make_fit(fit.sample, fit.params["impute_heckman"])

    se = nr.estimate(parameters, FRAME, WEIGHTED).se
    for part, name in {"response": "selection", "outcome": "outcome", "sigma": "sigma"}.items():
        assert_close(se[part], ANSWERS[method][f"{name}_se"], 1e-6)
    assert_close(se["rho"], ANSWERS[method]["rho_se"], 1e-6)


@thorough
@pytest.mark.parametrize("method", METHODS)
def test_invariance(method):
    assert_invariant(estimator(method), FRAME)


@slow
def test_padding_and_splitting():
    assert_ignores_padding_and_splitting(estimator("ml"), FRAME)


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-12), (np.float32, 3e-5)])
def test_mills_ratios_and_their_slopes_hold_far_into_the_tails(dtype, tolerance):
    u = np.array([-1e4, -40, -32.7, -32.5, -12, -11, -3, -0.1, 0, 2, 9])
    exact = np.sqrt(2 / np.pi) / special.erfcx(-u / np.sqrt(2))

    @jax.jit
    def both(u):
        ratios = nr.equations.mills_ratios
        return jax.jvp(lambda u: jnp.stack([ratios(u)[0], ratios(-u)[1]]), (u,), (1 + 0 * u,))

    values, slopes = both(u.astype(dtype))
    assert_close(values, [exact, exact], tolerance)
    assert_close(slopes[:, 6:], [(-exact * (exact + u))[6:]] * 2, 20 * tolerance)


MROZ = {
    "wooldridge": (
        "educ + exper + squared",
        "educ + exper + squared + nwifeinc + age + kids5 + kids618",
    ),
    "greene": ("exper + squared + educ + city", "age + I(age**2) + faminc + educ + child"),
}


@slow
@needs_oracle
@pytest.mark.parametrize("method", ["two_step", "ml"])
@pytest.mark.parametrize("example", MROZ)
def test_the_mroz_data_give_every_published_digit(example, method, recwarn):
    frame = oracle_data("mroz").assign(squared=lambda f: f.exper**2)
    wage = frame.wage.where(frame.lfp == 1)
    frame = frame.assign(y=wage if example == "greene" else np.log(wage))
    x, z = MROZ[example]
    result = nr.estimate(
        estimator(method, z, x), frame.assign(child=frame.kids5 + frame.kids618 > 0)
    )
    params = result.params["impute_heckman"]
    ours = {**params["outcome"], **params, "mills": params["rho"] * params["sigma"]}
    table = pd.read_csv(ORACLE.parent / "published" / "heckman_mroz.csv", dtype=str)
    table = table[(table.example == example) & (table.method == method)]
    assert len(table) >= 6
    for term, printed in zip(table.term.replace("exper^2", "squared"), table.value, strict=True):
        assert_close(ours[term], float(printed), 0, 10.0 ** -len(printed.split(".")[1]))
    if (example, method) != ("greene", "ml"):
        assert not recwarn.list
        return
    assert "higher maximum, reached from rho = 0.9." in str(recwarn.pop(nr.NrjaxWarning).message)
    details = result.steps["impute_heckman"].details
    assert_close(details["loglik"][[0, 2]], [-1581.26, -1479.65], 0, 0.005)
    assert_close(details["mean"][[0, 2]], [4.22, 1.20], 0, 0.005)


@thorough
def test_it_warns_without_an_exclusion_restriction():
    frame = FRAME.assign(x2=2 * FRAME.x1 + 1)
    with pytest.warns(nr.NrjaxWarning) as caught:
        nr.estimate(estimator("two_step"), frame, WEIGHTED)
    assert any("exclusion restriction" in str(warning.message) for warning in caught)


@thorough
def test_a_constant_mills_ratio_is_an_error():
    with pytest.raises(nr.InputError, match="rho is not identified"):
        nr.estimate(
            estimator("two_step"), FRAME.assign(x1=FRAME.x1 > 0, x2=0.0).astype(float), WEIGHTED
        )


def without_error():
    """The error of y is that of the response, so the likelihood rises all the way to rho = 1."""
    v = np.random.default_rng(0).normal(size=len(FRAME))
    return FRAME.assign(y=(FRAME.x1 + v).where(0.5 * FRAME.x2 + v > 0))


@slow
def test_a_likelihood_with_no_interior_maximum_is_an_error():
    with pytest.raises(nr.SolveError, match="no maximum with rho inside"):
        nr.estimate(estimator("ml"), without_error(), WEIGHTED)


@slow
def test_failures_are_statuses_in_a_batch():
    separated = FRAME.assign(x2=FRAME.y.notna() + 0.1 * FRAME.x2)
    status, value, se = statuses(estimator("ml"), [without_error(), separated, FRAME])
    assert (status != 0).tolist() == np.isnan(value).tolist() == [True, True, False]
    assert_close(se[2], ANSWERS["ml"]["se"], 1e-6)


@slow
@pytest.mark.parametrize("method", ["two_step", "ml"])
def test_holding_rho_runs_from_regression_imputation_to_the_free_fit(method):
    values = [0.0, ANSWERS[method]["rho"]]
    curve = nr.sensitivity(lambda rho: estimator(method, rho=rho), FRAME, WEIGHTED, grid=values)
    ignorable = nr.estimate(
        nr.chain(nr.impute_regression("y", "x1"), nr.mean("y")), FRAME, WEIGHTED
    )
    table = curve.to_frame()
    assert_close(table["value"], [ignorable.value, ANSWERS[method]["mean"]], 1e-8)
    assert_close(table["se"][0], ignorable.se, 1e-8)


@slow
def test_the_verbs_spell_it():
    def loglik(t, u):
        index, mean = u.row("x1 + x2") @ t["gamma"], u.row("x1") @ t["beta"]
        y, r = u.filled("y", 0.0), u.observed("y")
        return nr.equations.heckman_log_likelihood(index, mean, t["log_sigma"], t["a"], y, r)

    def expected(t, u):
        index, mean = u.row("x1 + x2") @ t["gamma"], u.row("x1") @ t["beta"]
        sigma, rho = jnp.exp(t["log_sigma"]), jnp.tanh(t["a"])
        return nr.equations.heckman_moments(index, mean, sigma, rho, 0.0)[0]

    init = {"gamma": np.zeros(3), "beta": np.ones(2), "log_sigma": 0.0, "a": 0.0}
    predict = nr.predict("m", nr.maximize(loglik, init), expected)
    result = nr.estimate(nr.chain(predict, nr.impute("y", "m"), nr.mean("y")), FRAME, WEIGHTED)
    assert_same_result(result, nr.estimate(estimator("ml"), FRAME, WEIGHTED), 1e-8)


@pytest.mark.parametrize("rho", [1.0, -2, "0.5", [0.1, 0.2], np.nan])
def test_rho_must_be_a_correlation(rho):
    with pytest.raises(nr.InputError, match="rho must be a number inside"):
        nr.impute_heckman("y", "x1", "x2", rho=rho)
