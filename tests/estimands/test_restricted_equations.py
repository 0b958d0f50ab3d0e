"""`solve` and `maximize` under bounds and penalties: the scale, the variance and the warnings."""

import catalogue
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from checks import assert_close, assert_same_result

import nrjax as nr

FRAME = catalogue.survey(120)
DESIGN = catalogue.DESIGN
X, W = FRAME.x.to_numpy(), FRAME.w.to_numpy()


def deviation(mu, unit):
    return unit["x"] - mu


def loglik(b, unit):
    return -((unit["x"] - b["level"] - b["slope"] * unit["u"]) ** 2) / 2


LINE = {"level": 0.0, "slope": 0.0}


def test_a_penalty_is_for_each_unit_of_weight():
    mean = nr.estimate(nr.mean("x"), FRAME, DESIGN)
    estimator = nr.solve(deviation, 0.0, ridge=0.25, lasso=0.5)
    for frame in (FRAME, FRAME[::-1].assign(w=1000 * FRAME.w)):
        found = nr.estimate(estimator, frame, DESIGN)
        assert_close([found.value, found.se], [(mean.value - 0.5) / 1.25, mean.se / 1.25])


@pytest.mark.slow
def test_ridge_regression_and_its_sandwich():
    result = nr.estimate(nr.maximize(loglik, LINE, ridge={"slope": 2}), FRAME, DESIGN)
    z, penalty = np.column_stack([np.ones(120), FRAME.u]), np.array([0, 2])
    bread = np.linalg.inv(z.T @ (z * W[:, None]) + W.sum() * np.diag(penalty))
    b = bread @ z.T @ (W * X)
    scores = W[:, None] * (z * (X - z @ b)[:, None] - (penalty * b)[None])
    se = np.sqrt(np.diag(bread @ (120 * np.cov(scores.T)) @ bread))
    assert_close([list(result.value.values()), list(result.se.values())], [b, se])


@pytest.mark.slow
def test_the_lasso_names_what_it_removes():
    with pytest.warns(nr.NrjaxWarning, match="'slope' is set to zero by the lasso.*not the usual"):
        result = nr.estimate(nr.maximize(loglik, LINE, lasso={"slope": 5}), FRAME, DESIGN)
    mean = nr.estimate(nr.mean("x"), FRAME, DESIGN)
    assert_close([result.value["level"], result.se["level"]], [mean.value, mean.se])
    assert result.value["slope"] == result.se["slope"] == 0
    at_zero = result.steps["maximize"].solution.at_zero
    assert at_zero["slope"].all() and not at_zero["level"].any()


@pytest.mark.thorough
def test_a_bound_is_reported_in_the_domain_that_reaches_it_and_only_there():
    means = nr.estimate(nr.mean("x", by="group"), FRAME, DESIGN)
    cap, highest = np.sort(means.value)[1:].mean(), np.argmax(means.value)

    def capped(cap):
        return nr.estimate(nr.solve(deviation, 0.0, by="group", bounds=(None, cap)), FRAME, DESIGN)

    with pytest.warns(nr.NrjaxWarning, match=f"solve: 'params in {'abc'[highest]}' is at a bound"):
        result = capped(cap)
    assert_close(result.value, np.minimum(means.value, cap))
    assert_close(result.se, np.where(np.arange(3) == highest, 0, means.se))
    assert_same_result(capped(99.0), means)


@pytest.mark.slow
def test_a_chain_under_the_jackknife_and_an_fpc():
    def same(estimand, design, variance):
        chain = nr.chain(nr.impute_ratio("y", "x"), estimand)
        return nr.estimate(chain, FRAME.assign(size=600), design, variance=variance)

    shrunk = nr.solve(lambda mu, unit: unit["y"] - mu, 0.0, bounds=(0, None), ridge=1)
    for options in [(DESIGN, nr.jackknife()), (nr.Design(weights="w", fpc="size"), nr.taylor())]:
        assert_same_result(same(shrunk, *options), same(nr.mean("y"), *options), scale=0.5)


@pytest.mark.thorough
def test_traced_penalties_under_jit_vmap_and_grad():
    sample = nr.Sample.from_columns({"x": X, "w": W}, DESIGN)

    def value(lasso):
        fit = nr.maximize(lambda mu, unit: -(deviation(mu, unit) ** 2) / 2, 0.0, lasso=lasso)(
            sample
        )
        return fit.value, fit.status

    each = jax.jit(jax.vmap(jax.value_and_grad(value, has_aux=True)))
    (values, status), slopes = each(jnp.array([1.0, 9.0, -1.0]))
    np.testing.assert_allclose(values, [np.average(X, weights=W) - 1, 0, np.nan])
    assert status.tolist() == [0, 0, nr.Status.INVALID_INPUT]
    assert_close(slopes[:2], [-1, 0])


@pytest.mark.slow
def test_a_penalty_on_an_equation_that_rises_is_refused():
    with pytest.raises(nr.SolveError, match="negate any that rises"):
        nr.estimate(nr.solve(lambda mu, unit: mu - unit["x"], 0.0, ridge=0.5), FRAME, DESIGN)
