"""Parametric fractional imputation, against fits made with NumPy and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from checks import assert_close, assert_same_result
from fractional_data import DESIGN, MOMENTS, ROWS, influence_by_differences, normal_result, survey
from scipy import optimize, stats

import nrjax as nr
from nrjax._steps.fractional.distributions import Poisson

FRAME = survey()
W, X = FRAME["w"].to_numpy(), np.column_stack([np.ones(ROWS), FRAME["x"]])


def normal_fit(y, w):
    seen = ~np.isnan(y)
    root = np.sqrt(w[seen])
    mean = X @ np.linalg.lstsq(X[seen] * root[:, None], y[seen] * root)[0]
    return mean[:, None], np.sqrt(np.average((y - mean)[seen] ** 2, weights=w[seen]))


def most_likely(log_likelihood, size):
    """A root of the score, which is taken by complex steps so that it is exact."""

    def score(b):
        return np.array([log_likelihood(b + 1e-30j * e).imag * 1e30 for e in np.eye(size)])

    start = optimize.minimize(
        lambda b: -log_likelihood(b), np.zeros(size), method="Nelder-Mead", bounds=[(-2, 2)] * size
    )
    return optimize.root(score, start.x, tol=1e-14).x


def normalized(odds):
    return odds / odds.sum(axis=1, keepdims=True)


def test_values_lie_at_evenly_spaced_quantiles_of_the_fit():
    result, y = normal_result(), FRAME["y"].to_numpy()
    values, gaps = result.imputed["y"], np.isnan(y)
    shifts = 20 * stats.norm.cdf(values, *normal_fit(y, W))[gaps] - np.arange(20)[None]
    assert_close(shifts, shifts[:, :1].repeat(20, axis=1), atol=1e-9)
    assert stats.kstest(shifts[:, 0], "uniform").pvalue > 0.001
    assert np.array_equal(values[~gaps], y[~gaps, None].repeat(20, axis=1))
    assert_close(result.fractions, np.full((ROWS, 20), 1 / 20))


def test_the_influence_is_that_of_frozen_values_with_moving_fractions():
    result, y = normal_result(), FRAME["y"].to_numpy()
    values, inside = result.imputed["y"], pd.get_dummies(FRAME["group"]).to_numpy(float)

    def means(w):
        odds = stats.norm.pdf(values, *normal_fit(y, w)) / stats.norm.pdf(values, *normal_fit(y, W))
        return (w * (normalized(odds) * values).sum(axis=1)) @ inside / (w @ inside)

    assert_close(result.value, means(W))
    assert_close(result.influence[:8], influence_by_differences(means, W), 1e-6, 1e-10)


def test_a_result_counts_rows_and_not_copies():
    result = normal_result()
    assert_close(result.weights, W)
    assert result.influence.shape == (ROWS, 3)
    assert result.n.tolist() == FRAME["group"].value_counts().sort_index().tolist()
    assert result.design_df == 19
    assert result.diagnostics()["rows"].tolist() == [ROWS, ROWS]
    assert f"{ROWS} of {ROWS} rows used" in repr(result)
    assert result.warnings == ()


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: nr.impute_fractional("y", "x", family="gamma"), "family must be one of"),
        (lambda: nr.impute_fractional("y", "x", copies=1), "copies must be .* at least 5"),
        (lambda: nr.impute_fractional("y", "x", seed=-1), "seed must be"),
        (lambda: nr.impute_fractional("kind", "x"), "'kind' holds categories.*multinomial"),
        (lambda: nr.impute_fractional("kind", "x", family="binomial"), "'kind' has 3 levels"),
        (lambda: nr.impute_fractional("y", "x", copies=10**7), "would take .* Use fewer copies"),
    ],
)
def test_unusable_arguments_are_named(build, message):
    with pytest.raises(nr.InputError, match=message):
        nr.prepare(build(), FRAME, DESIGN)


@pytest.mark.thorough
def test_bad_data_are_named():
    estimator = nr.chain(nr.impute_fractional("income", "group", family="lognormal"), nr.mean("x"))
    income, gaps = FRAME["income"], FRAME["income"].isna()
    row = int(np.flatnonzero(~gaps)[9])
    cases = {
        f"'income' is zero or negative in row {row}, ": income.mask(FRAME.index == row, 0),
        r"'group\[c\]'": income.mask(FRAME["group"] == "c"),
        "there are no respondents": income * np.nan,
        "no spread to draw from": income * 0 + 3,
    }
    for message, column in cases.items():
        with pytest.raises(nr.InputError, match=message):
            nr.estimate(estimator, FRAME.assign(income=column), DESIGN)
    x = FRAME["x"].mask(FRAME.index.isin([7, 100]))
    with pytest.raises(nr.InputError, match=r"'x' is missing in rows 7, 100\."):
        nr.estimate(estimator, FRAME.assign(x=x), DESIGN)


@pytest.mark.thorough
def test_a_category_gets_a_copy_for_each_level():
    step = nr.impute_fractional("code", "x", family="multinomial")
    result = nr.estimate(nr.chain(step, nr.mean("x", by="code")), FRAME, DESIGN)
    given = FRAME["code"].to_numpy()[:, None] == np.array([[1, 3, 5]])
    gaps = ~given.any(axis=1, keepdims=True)

    def chances(b):
        return normalized(np.exp(np.column_stack([0 * W, X @ b.reshape(2, 2).T])))

    def fractions(w):
        b = most_likely(lambda b: w @ (given * np.log(chances(b))).sum(axis=1), 4)
        return np.where(gaps, chances(b), given)

    def means(w):
        return (w * X[:, 1]) @ fractions(w) / (w @ fractions(w))

    assert_close(result.value, means(W), 1e-8)
    assert_close(result.influence[:8], influence_by_differences(means, W), 1e-5, 1e-9)
    assert result.n.tolist() == np.rint(fractions(W).sum(axis=0)).tolist()
    assert f"{ROWS} of {ROWS} rows used" in repr(result)


@pytest.mark.slow
def test_poisson_quantiles_are_exact():
    means = np.array([1e-9, 1e-3, 0.1, 0.9, 1.0, 3.3, 40.0, 1e3, 1e5])
    levels = np.tile(np.r_[1e-8, 1e-4, np.linspace(0.01, 0.99, 30), 1 - 1e-4, 1 - 1e-8], (9, 1))
    found = jax.jit(lambda m, u: Poisson(jnp.log(m)).quantiles(u))(means, levels)
    assert np.array_equal(found, stats.poisson.ppf(levels, means[:, None]))


LOG_DENSITIES = {
    "lognormal": ("income", 1, lambda y, i, s: -((np.log(y) - i) ** 2) / 2 / np.exp(2 * s) - s),
    "poisson": ("count", 0, lambda y, i, _: y * i - np.exp(i)),
    "binomial": ("flag", 0, lambda y, i, _: y * i - np.log(1 + np.exp(i))),
}


@pytest.mark.slow
@pytest.mark.parametrize("family", LOG_DENSITIES)
def test_each_family_has_the_influence_of_its_likelihood(family):
    name, scales, log_density = LOG_DENSITIES[family]
    estimator = nr.chain(nr.impute_fractional(name, "x", family=family), nr.mean(name))
    result = nr.estimate(estimator, FRAME, DESIGN)
    values, seen = result.imputed[name], FRAME[name].notna().to_numpy()

    def density(w):
        def logs(b):
            return log_density(values, (X @ b[:2])[:, None], b[-1])

        return np.exp(logs(most_likely(lambda b: (w * seen) @ logs(b)[:, 0], 2 + scales)))

    drawn_at = 1 if family == "binomial" else density(W)

    def mean(w):
        return np.average((normalized(density(w) / drawn_at) * values).sum(axis=1), weights=w)

    assert_close(result.value, mean(W), 1e-8)
    assert_close(result.influence[:8], influence_by_differences(mean, W), 1e-5, 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("family", LOG_DENSITIES)
def test_a_second_item_is_fitted_to_the_mixture_and_informs_the_first(family):
    name, scales, log_density = LOG_DENSITIES[family]
    steps = nr.impute_fractional("y", "x"), nr.impute_fractional(name, "y", family=family)
    result = nr.estimate(nr.chain(*steps, nr.mean(["y", name])), FRAME, DESIGN)
    first, second, y = result.imputed["y"], result.imputed[name], FRAME["y"].to_numpy()
    seen = FRAME[name].notna().to_numpy()
    assert first.shape == second.shape == (ROWS, 20)

    def densities(w):
        odds = stats.norm.pdf(first, *normal_fit(y, w)) / stats.norm.pdf(first, *normal_fit(y, W))

        def density(b):
            return np.exp(log_density(second, b[0] + b[1] * first, b[-1]))

        def log_likelihood(b):
            return (w * seen) @ np.log((normalized(odds) * density(b)).sum(axis=1))

        return odds, density(most_likely(log_likelihood, 2 + scales))

    drawn_at = np.where(seen[:, None], 1, densities(W)[1])

    def means(w):
        fractions = normalized(np.multiply(*densities(w)) / drawn_at)
        return np.array([w @ (fractions * v).sum(axis=1) for v in (first, second)]) / w.sum()

    assert_close(result.value, means(W), 1e-8)
    assert_close(result.influence[:8], influence_by_differences(means, W), 1e-5, 1e-9)


@pytest.mark.slow
def test_three_items_with_any_gaps_keep_their_relations():
    rng, rows = np.random.default_rng(1), 20_000
    kind = rng.choice(3, rows, p=[0.5, 0.3, 0.2])
    a = kind + rng.normal(size=rows)
    b = 0.8 * a - 0.5 * (kind == 1) + 0.7 * rng.normal(size=rows)
    whole = pd.DataFrame({"kind": np.array(["p", "q", "r"])[kind], "a": a, "b": b})
    frame = whole.mask(rng.random(whole.shape) < 0.3)
    estimand = nr.glm("b", "a + kind")
    steps = nr.chain(
        nr.impute_fractional("kind", None, family="multinomial"),
        nr.impute_fractional("a", "kind"),
        nr.impute_fractional("b", "a + kind"),
    )
    result = nr.estimate(nr.chain(steps, estimand), frame)
    print(result, result.params)
    assert result.fractions.shape == (rows, 18)
    assert np.all(np.abs(result.value - [0, 0.8, -0.5, 0]) < 3.5 * result.se)


@pytest.mark.slow
def test_an_item_that_all_but_determines_an_earlier_one_is_warned_of():
    rng = np.random.default_rng(0)
    a, noise = rng.normal(size=(2, 2000))
    gaps = rng.random((2000, 2)) < 0.3
    steps = nr.chain(nr.impute_fractional("a", None), nr.impute_fractional("b", "a"))

    def estimate(sd):
        frame = pd.DataFrame({"a": a, "b": a + sd * noise}).mask(gaps)
        return nr.estimate(nr.chain(steps, nr.mean("b")), frame)

    assert_close(estimate(0.3).params["impute_fractional_2"]["sd"], 0.3, 0.1)
    with pytest.warns(nr.NrjaxWarning, match="'b' tells so much of 'a'"):
        estimate(0.05)


@pytest.mark.slow
def test_the_jackknife_and_taylor_agree():
    frame = survey(1200)
    estimator = nr.chain(nr.impute_fractional("y", "x"), MOMENTS)
    taylor = nr.estimate(estimator, frame, DESIGN)
    assert_close(nr.estimate(estimator, frame, DESIGN, nr.jackknife()).se, taylor.se, 0.02)


@pytest.mark.slow
def test_units_scale_of_weights_and_added_rows_change_nothing():
    estimator = nr.chain(nr.impute_fractional("y", "x"), nr.mean("y", by="group"))
    changed = FRAME.assign(y=1e6 * FRAME["y"], x=2000 + FRAME["x"] / 10, w=FRAME["w"] * 1e3)
    assert_same_result(nr.estimate(estimator, changed, DESIGN), normal_result(), 1e-8, 1e6)
    padded = pd.concat([FRAME, FRAME[:13].assign(w=0.0)])
    assert_same_result(nr.estimate(estimator, padded, DESIGN), normal_result())


@pytest.mark.slow
def test_it_runs_under_jit_vmap_and_grad():
    estimator = nr.chain(nr.impute_fractional("y", "x"), nr.mean("y", by="group"))
    sample, result = nr.prepare(estimator, FRAME, DESIGN), normal_result()

    def first(factors):
        return estimator(sample.reweighted(factors)).value[0]

    factors = np.array([[1.0], [3.0]]).repeat(ROWS, axis=1)
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(first)))(factors)
    assert_close(values, [result.value[0]] * 2)
    assert_close(slopes * factors, [result.influence[:, 0]] * 2, atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "family", "constant", "message"),
    [
        ("flag", "binomial", 1, "separation: 'flag' has one value in level 'c' of 'group'"),
        ("kind", "multinomial", "low", "'kind' never takes some level"),
    ],
)
def test_a_likelihood_without_a_maximum_is_an_error(name, family, constant, message):
    frame = FRAME.assign(**{name: FRAME[name].mask(FRAME["group"] == "c", constant)})
    estimator = nr.chain(nr.impute_fractional(name, "group", family=family), nr.shares(name))
    with pytest.raises(nr.SolveError, match=message):
        nr.estimate(estimator, frame, DESIGN)


@pytest.mark.slow
def test_a_level_that_only_rows_without_weight_hold_is_never_imputed():
    frame = FRAME.assign(w=W * (FRAME["kind"] != "low"))
    estimator = nr.chain(
        nr.impute_fractional("kind", None, family="multinomial"), nr.shares("kind")
    )
    totals = frame.groupby("kind")["w"].sum().to_numpy()
    assert_close(nr.estimate(estimator, frame, DESIGN).value, totals / totals.sum(), 1e-8)
