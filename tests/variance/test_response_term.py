"""The response term against formulas worked by hand, and against simulation."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import nrjax as nr

CENSUS = nr.Design(fpc="N")
RATIO_IMPUTED = nr.chain(nr.impute_ratio("y", "x"), nr.mean("y"))


def variance(estimator, frame, design=CENSUS, method=None):
    sample = nr.prepare(estimator, frame, design)
    method = (method or nr.taylor()).bind(sample)
    return float(jax.jit(lambda sample: method(estimator, sample).cov[0, 0])(sample))


def ratio_table(rows=120, fraction=1.0):
    rng = np.random.default_rng(0)
    x = rng.uniform(1, 5, rows)
    y = 2 * x + np.sqrt(x) * rng.normal(size=rows)
    responded = rng.logistic(size=rows) < 0.6 - 0.5 * (x - 3)
    columns = {"x": x, "y": np.where(responded, y, np.nan), "responded": responded}
    return pd.DataFrame(columns | {"N": rows / fraction, "everyone": 0})


def test_imputation_has_kim_and_raos_term_with_a_variance_for_each_stratum():
    rng, stratum = np.random.default_rng(1), np.arange(60) // 30
    y = rng.normal(size=60) * (1 + 4 * stratum)
    seen = rng.random(60) < 0.8 - 0.4 * stratum
    frame = pd.DataFrame({"y": np.where(seen, y, np.nan), "h": stratum, "N": 30})
    count, residuals = seen.sum(), y - y[seen].mean()
    donors = np.sum((residuals[seen] * (60 - count) / count) ** 2)
    spreads = [np.mean(residuals[seen & (stratum == h)] ** 2) * count / (count - 1) for h in (0, 1)]
    recipients = np.sum(np.array(spreads)[stratum[~seen]])

    estimator = nr.chain(nr.impute_mean("y"), nr.total("y"))
    found = variance(estimator, frame, nr.Design(strata="h", fpc="N"))
    assert found == pytest.approx(donors + recipients, rel=1e-10)


def refusing_psus():
    rng, psu = np.random.default_rng(2), np.arange(120) // 4
    y = rng.normal(size=30)[psu] + rng.normal(size=120)
    return pd.DataFrame({"y": np.where(psu % 3 > 0, y, np.nan), "psu": psu, "everyone": 0})


@pytest.mark.parametrize(
    "second",
    [None, pytest.param(10.0, marks=pytest.mark.thorough)],
    ids=["one_stage", "two_stages"],
)
def test_psus_that_refuse_whole_are_one_more_phase_of_sampling_psus(second):
    """The respondents are then 20 PSUs drawn from the census of 30, but for a factor of 19 / 20."""
    frame = refusing_psus().assign(N=30, M=second)
    design = nr.Design(clusters="psu", fpc=["N", "M"] if second else "N")
    estimator = nr.chain(nr.weighting_classes(nr.observed("y"), "everyone"), nr.mean("y"))
    psus = frame.dropna(subset="y").groupby("psu")["y"]
    expected = psus.mean().var(ddof=0) / 20 * (1 - 2 / 3)
    if second:
        expected += 2 / 3 * (1 - 4 / second) * psus.var().mean() / 80
    assert variance(estimator, frame, design) == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize(
    ("other", "order"),
    [
        pytest.param(nr.impute_ratio("y", "x"), -1, marks=pytest.mark.thorough),
        pytest.param(nr.weighting_classes(nr.observed("y"), "everyone"), 1, marks=pytest.mark.slow),
    ],
    ids=["imputation_first", "weighting"],
)
def test_a_response_counts_once_under_two_names(other, order):
    weighted = [
        nr.chain(nr.propensity(r, "x"), nr.mean("y")) for r in (nr.observed("y"), "responded")
    ]
    other, frame = nr.chain(other, nr.mean("y")), ratio_table()
    one_name = variance(nr.derive(jnp.subtract, weighted[0], other), frame)
    parts = [weighted[1], other][::order]
    assert variance(nr.derive(jnp.subtract, *parts), frame) == pytest.approx(one_name, rel=1e-10)


def side_by_side(*steps):
    chains = (nr.chain(step, nr.mean("y")) for step in steps)
    return nr.derive(lambda a, b: jnp.stack([a, b, a - b]), *chains)


@pytest.mark.parametrize("small_sample", [False, pytest.param(True, marks=pytest.mark.thorough)])
def test_two_models_of_one_item_keep_their_own_terms(small_sample):
    steps, frame = [nr.impute_ratio("y", "x"), nr.impute_mean("y")], ratio_table()
    method = nr.taylor(small_sample=small_sample)
    alone = [variance(nr.chain(step, nr.mean("y")), frame, CENSUS, method) for step in steps]
    both = nr.estimate(side_by_side(*steps), frame, CENSUS, method)
    np.testing.assert_allclose(both.se[:2] ** 2, alone, rtol=1e-10)


@pytest.mark.thorough
@pytest.mark.parametrize("step", [nr.impute_mean("y"), nr.impute_hot_deck("y")])
def test_a_chain_does_not_differ_from_itself(step):
    design = nr.Design(clusters="psu", fpc="N")
    result = nr.estimate(side_by_side(step, step), refusing_psus().assign(N=30), design)
    assert result.se[2] < 1e-6 * result.se[0]


@pytest.mark.slow
def test_the_gap_between_two_imputations_against_monte_carlo():
    def draw(key):
        x, error, luck = jax.random.normal(key, (3, 400))
        y = 5 + 2 * x + error
        columns = {"x": x, "y": jnp.where(luck < 0.5, y, jnp.nan), "N": 400}
        return columns, jnp.array([y.mean(), y.mean(), 0])

    estimator = side_by_side(nr.impute_mean("y"), nr.impute_regression("y", "x"))
    np.testing.assert_allclose(variance_ratios(draw, estimator, CENSUS, [{}]), 1, atol=0.1)


@pytest.mark.thorough
def test_drawn_values_beside_another_correction_warn_only_under_an_fpc():
    estimator = side_by_side(nr.impute_hot_deck("y"), nr.weighting_classes("responded", "everyone"))
    with pytest.warns(nr.NrjaxWarning, match="cannot match their errors"):
        nr.estimate(estimator, ratio_table(), CENSUS)
    assert not nr.estimate(estimator, ratio_table(fraction=0.001), CENSUS).warnings


@pytest.mark.slow
def test_a_second_name_in_a_later_step_adds_no_phase():
    frame = ratio_table().assign(copy=lambda frame: frame["responded"])

    def twice(name):
        again = nr.calibrate({"x": 400.0}, size=130, responded=name)
        return variance(nr.chain(nr.propensity("responded", "x"), again, nr.mean("y")), frame)

    assert twice("copy") == pytest.approx(twice("responded"), rel=1e-10)


@pytest.mark.thorough
@pytest.mark.parametrize("method", [nr.jackknife, nr.half_samples, nr.bootstrap])
def test_replication_adds_taylors_term_to_a_census(method):
    found, taylor = (
        nr.estimate(RATIO_IMPUTED, ratio_table(), CENSUS, variance)
        for variance in (method(response="random"), nr.taylor())
    )
    assert found.cov == pytest.approx(taylor.cov, rel=1e-10)
    assert found.df == taylor.df


@pytest.mark.thorough
def test_few_replicates_limit_the_degrees_of_freedom_of_their_own_share_alone():
    fixed, random = (
        nr.estimate(RATIO_IMPUTED, ratio_table(fraction=0.8), CENSUS, nr.bootstrap(9, response=how))
        for how in ("fixed", "random")
    )
    assert fixed.df == 8
    assert random.df == pytest.approx(8 * (random.se / fixed.se) ** 4, rel=1e-10)


def own_step(sample):
    return sample


@pytest.mark.parametrize(
    "estimator",
    [RATIO_IMPUTED, pytest.param(nr.chain(own_step, RATIO_IMPUTED), marks=pytest.mark.thorough)],
    ids=["by_derivative", "by_rates"],
)
def test_replication_warns_only_if_what_it_leaves_out_matters(estimator):
    nr.estimate(estimator, ratio_table(fraction=0.05), CENSUS, nr.jackknife())
    with pytest.warns(nr.NrjaxWarning, match='response="random"'):
        nr.estimate(estimator, ratio_table(fraction=0.8), CENSUS, nr.jackknife())


def test_random_response_needs_the_imputation_redone():
    with pytest.raises(nr.InputError, match="reimpute=False"):
        nr.jackknife(response="random", reimpute=False)


@pytest.mark.slow
def test_the_term_ignores_row_order_and_units_and_has_a_derivative():
    frame = ratio_table().assign(v=lambda frame: (frame["x"] ** 2).where(frame.index % 3 > 0))
    estimator = nr.chain(nr.impute_ratio("y", "x"), nr.impute_regression("v", "y"), nr.mean("v"))
    changed = frame.sample(frac=1, random_state=0).assign(v=lambda frame: 1e4 * frame["v"])
    assert variance(estimator, changed) == pytest.approx(1e8 * variance(estimator, frame), rel=1e-8)

    @jax.jit
    def se(power):
        columns = {"x": frame["x"].to_numpy() ** power, "N": 120}
        columns |= {name: frame[name].to_numpy() for name in ("y", "v")}
        return nr.linearize(estimator, nr.Sample.from_columns(columns, CENSUS)).se

    difference = float(se(1 + 1e-6) - se(1 - 1e-6)) / 2e-6
    assert jax.jit(jax.grad(se))(1.0) == pytest.approx(difference, rel=1e-4)


def variance_ratios(draw, estimator, design, scenarios):
    study = nr.simulate(draw, {"it": estimator}, design, replicates=8000, scenarios=scenarios)
    summary = study.summary()
    print(summary[["variance_relative_bias", "variance_relative_bias_mcse", "coverage"]])
    assert (summary["standard_errors"] > 7900).all()
    return 1 + summary["variance_relative_bias"].to_numpy()


@pytest.mark.slow
@pytest.mark.parametrize("source", ["x", "y"])
def test_two_items_with_correlated_errors_against_monte_carlo(source):
    def draw(key, together):
        x, first, second = jax.random.uniform(key, (3, 400))
        errors = jnp.sqrt(1 + 4 * x)[None] * jax.random.normal(jax.random.fold_in(key, 1), (2, 400))
        y = 3 + 8 * x + errors[0]
        v = 1.5 * y + errors[1]
        has_y = first < 0.85 - 0.4 * x
        has_v = jnp.where(together, has_y & (second < 0.85), second < 0.65)
        columns = {"x": x, "y": jnp.where(has_y, y, jnp.nan), "v": jnp.where(has_v, v, jnp.nan)}
        return columns | {"N": 400}, jnp.array([v.mean(), v.mean() - y.mean()])

    both = nr.derive(lambda means: jnp.array([means[0], means[0] - means[1]]), nr.mean(["v", "y"]))
    estimator = nr.chain(nr.impute_regression("y", "x"), nr.impute_regression("v", source), both)
    ratios = variance_ratios(draw, estimator, CENSUS, [{"together": 0.0}, {"together": 1.0}])
    np.testing.assert_allclose(ratios, 1, atol=0.1)


@pytest.mark.slow
def test_a_take_all_stratum_against_monte_carlo():
    stratum = np.repeat([0, 1], [1500, 60])
    drawn = np.r_[0:150, 1500:1560]

    def draw(key, large_respond):
        uniform = jax.random.uniform(key, (2, 1560))
        x = (1 + uniform[0]) * (1 + 30 * stratum)
        y = x + 0.2 * x * (1 + stratum) * jax.random.normal(jax.random.fold_in(key, 1), (1560,))
        seen = jnp.where(uniform[1] < jnp.where(stratum, large_respond, 0.7), y, jnp.nan)
        columns = {"x": x[drawn], "y": seen[drawn], "h": stratum[drawn]}
        return columns | {"N": np.array([1500, 60])[stratum[drawn]]}, y.mean()

    scenarios = [{"large_respond": 0.5}, {"large_respond": 0.9}]
    ratios = variance_ratios(draw, RATIO_IMPUTED, nr.Design(strata="h", fpc="N"), scenarios)
    np.testing.assert_allclose(ratios, 1, atol=0.1)


@pytest.mark.slow
@pytest.mark.parametrize(
    "step",
    [nr.weighting_classes(nr.observed("y"), "everyone"), nr.impute_mean("y")],
    ids=["weighting", "imputation"],
)
def test_refusal_at_every_stage_against_monte_carlo(step):
    """Of 80 PSUs all are drawn, of their six households four, and of those both people."""
    psu, home = np.arange(640) // 8, np.arange(640) // 2

    def draw(key, rates):
        keys, shapes = jax.random.split(key, (2, 3)), [(80, 1, 1), (80, 6, 1), (80, 6, 2)]
        y = sum(jax.random.normal(k, shape) for k, shape in zip(keys[0], shapes, strict=True))
        responded = True
        for k, shape, rate in zip(keys[1], shapes, rates, strict=True):
            responded &= jax.random.uniform(k, shape) < rate
        seen = jnp.where(responded, y, jnp.nan)[:, :4].ravel()
        return {"y": seen, "psu": psu, "home": home, "everyone": 0, "N": 80, "M": 6}, y.mean()

    design = nr.Design(clusters=["psu", "home"], fpc=["N", "M"])
    rates = [(0.7, 1, 1), (1, 0.7, 1), (1, 1, 0.7), (0.85, 0.85, 0.85)]
    scenarios = [{"rates": np.array(each, float)} for each in rates]
    ratios = variance_ratios(draw, nr.chain(step, nr.mean("y")), design, scenarios)
    np.testing.assert_allclose(ratios, 1, atol=0.1)
