"""What imputed values do to the degrees of freedom, and which estimates they bias."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import nrjax as nr

IMPUTE = nr.impute_ratio("y", "x")


def table():
    rng, row = np.random.default_rng(0), np.arange(60)
    x = rng.uniform(1, 5, 60)
    y = 2 * x + np.sqrt(x) * rng.uniform(-1, 1, 60)
    seen = (row < 4) | (row >= 20)
    columns = {"x": x, "y": np.where(seen, y, np.nan), "known": y, "seen": seen, "part": row // 10}
    return pd.DataFrame(columns | {"v": np.where(row % 4 > 0, y + x, np.nan)})


def test_only_respondents_count_and_only_for_the_imputed_column():
    def df(sample):
        estimands = nr.mean("y", by="part"), nr.mean("x", by="part")
        return [nr.linearize(nr.chain(IMPUTE, estimand), sample).df for estimand in estimands]

    imputed, complete = jax.jit(df)(nr.prepare(nr.chain(IMPUTE, nr.mean("y", by="part")), table()))
    np.testing.assert_array_equal(imputed, [3, 1, 9, 9, 9, 9])
    np.testing.assert_array_equal(complete, 9)


@pytest.mark.thorough
def test_each_number_counts_the_respondents_to_its_own_columns():
    both = nr.estimate(nr.chain(IMPUTE, nr.mean(["y", "x"])), table())
    np.testing.assert_array_equal(both.df, [43, 59])
    slopes = nr.estimate(nr.chain(nr.impute_fractional("y", "x"), nr.glm("x", "y")), table())
    np.testing.assert_array_equal(slopes.df, 43)


def computed(function, estimand=None):
    return nr.chain(nr.compute("z", function), estimand or nr.mean("z"))


def predicting(term, step=nr.impute_regression):
    return nr.chain(step("v", term), nr.mean("v"))


def variance_equations(params, unit):
    return jnp.stack([unit["y"] - params[0], (unit["y"] - params[0]) ** 2 - params[1]])


def thorough(*values, id):
    return pytest.param(*values, id=id, marks=pytest.mark.thorough)


@pytest.mark.parametrize(
    ("rest", "curved"),
    [
        pytest.param(nr.ratio("y", "x"), False, id="ratio"),
        pytest.param(computed(lambda u: 3 * u["y"] / u["x"] - 1), False, id="rescaled"),
        pytest.param(computed(lambda u: jnp.log(u["y"])), True, id="logarithm"),
        pytest.param(computed(lambda u: u["y"] > 6, nr.mean("x", where="z")), True, id="domain"),
        thorough(nr.derive(jnp.log, nr.total("y")), False, id="function_of_a_total"),
        thorough(computed(lambda u: u["y"] ** 2, nr.mean("y")), False, id="unused"),
        thorough(computed(lambda u: u["y"] ** 2, nr.mean("z", where="seen")), False, id="unmet"),
        thorough(nr.glm("y", "x"), False, id="outcome"),
        thorough(nr.glm("x", "y"), True, id="covariate"),
        thorough(nr.quantile("y", 0.5), True, id="quantile"),
        thorough(nr.correlation("x", "y"), True, id="correlation"),
        thorough(nr.solve(variance_equations, np.array([5.0, 5.0])), True, id="variance"),
        thorough(nr.solve(lambda p, u: (u["y"] > 6) - p, 0.5), True, id="threshold"),
        thorough(nr.maximize(lambda p, u: -((u["y"] - p) ** 2), 0.0), False, id="linear_score"),
        thorough(nr.chain(nr.impute_ratio("v", "y"), nr.mean("v")), False, id="predictor"),
        thorough(predicting("I(y / 3 - x)"), False, id="straight_term"),
        thorough(predicting("I(y**2)"), True, id="curved_term"),
        thorough(predicting("y", nr.impute_fractional), True, id="spread_of_draws"),
        thorough(
            nr.chain(nr.impute_ratio("v", "x"), computed(lambda u: u["y"] * u["v"])),
            True,
            id="product",
        ),
    ],
)
def test_only_a_curved_function_of_conditional_means_warns(rest, curved):
    assert warns(nr.chain(IMPUTE, rest)) == curved


def test_values_that_are_known_do_not_warn():
    assert not warns(nr.chain(nr.impute("y", "known"), computed(lambda u: jnp.log(u["y"]))))


def warns(estimator):
    def failures(sample):
        checks = estimator(sample).sample.log.checks
        return [check.failed for check in checks if "not linear" in check.message]

    return any(jax.jit(failures)(nr.prepare(estimator, table())))


@pytest.mark.thorough
@pytest.mark.parametrize("variance", [nr.taylor(), nr.bootstrap(20)], ids=["taylor", "bootstrap"])
def test_the_warning_names_the_column_under_any_variance(variance):
    with pytest.warns(nr.NrjaxWarning, match="imputed values of 'y', through 'z'"):
        nr.estimate(nr.chain(IMPUTE, computed(lambda u: u["y"] ** 2)), table(), variance=variance)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("rest", "message"),
    [
        (nr.quantile("y", 0.5, where="seen"), "replaced every value|only the respondents"),
        (predicting("y"), "replaced every value"),
        (nr.mean("y", by="seen"), "holds only the respondents to 'y'"),
    ],
    ids=["quantile", "covariate", "domain"],
)
def test_doubly_robust_values_are_not_the_respondents_answers(rest, message):
    frame = pd.concat([table()] * 2)
    with pytest.warns(nr.NrjaxWarning, match=message):
        nr.estimate(nr.chain(nr.doubly_robust("y", "x"), rest), frame)


@pytest.mark.thorough
def test_a_small_domain_of_respondents_is_chance():
    estimator = nr.chain(nr.doubly_robust("y", "x"), nr.mean("y", by="part"))
    assert not nr.estimate(estimator, table()).warnings
