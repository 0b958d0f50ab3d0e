"""The response term of fractional imputation under an fpc."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from checks import assert_close, assert_same_result
from fractional_data import MOMENTS, ROWS, survey

import nrjax as nr

FRAME = survey().assign(size=ROWS)
CENSUS = nr.Design(fpc="size")


@pytest.mark.thorough
def test_a_census_has_the_variance_of_its_donors_and_of_its_unknown_values():
    """Recipients' totals by a domain that is no class: Kim and Rao's form, worked by hand."""
    frame = FRAME.assign(high=FRAME["x"] > 0)
    estimator = nr.chain(nr.impute_hot_deck("y", "group"), nr.total("y", by="high"))
    result = nr.estimate(estimator, frame, CENSUS)
    expected = np.zeros((2, 2))
    for _, rows in frame.groupby("group"):
        y, gaps = rows["y"].dropna(), rows[rows["y"].isna()]
        needed = np.bincount(gaps["high"], minlength=2)
        expected += y.var(ddof=0) * (np.outer(needed, needed) / len(y) + np.diag(needed))
    assert_close(result.cov, expected)


@pytest.mark.slow
def test_the_hot_deck_equals_weighting_classes_under_an_fpc():
    frame = FRAME.assign(size=FRAME["group"].map({"a": 60, "b": 100, "c": 400}))
    design = nr.Design(strata="group", fpc="size")
    steps = nr.impute_hot_deck("y", "group"), nr.weighting_classes(nr.observed("y"), "group")
    results = [nr.estimate(nr.chain(step, MOMENTS), frame, design) for step in steps]
    assert_same_result(*results, 1e-10)
    assert_same_result(nr.adjust(steps[0], frame, design).estimate(MOMENTS), results[1], 1e-10)


@pytest.mark.slow
def test_an_item_imputed_afterwards_leaves_the_first_ones_term_as_it_was():
    first = nr.impute_hot_deck("code", "group", donors=5)
    later = nr.impute_hot_deck("kind")
    alone, followed = (
        nr.estimate(nr.chain(*steps, nr.mean("code")), FRAME, CENSUS)
        for steps in ([first], [first, later])
    )
    assert_same_result(followed, alone)


@pytest.mark.slow
def test_the_verbs_and_the_jackknife_get_the_same_term():
    step = nr.impute_fractional("y", "x")
    solved = nr.estimate(nr.chain(step, MOMENTS), FRAME, CENSUS)
    tail = nr.chain(step, nr.compute("tail", lambda unit: unit["y"] > 2), nr.mean("tail"))
    assert_close(nr.estimate(tail, FRAME, CENSUS).se, solved.se[2])
    frame = FRAME.assign(size=ROWS + 1)
    taylor, jackknife = (
        nr.estimate(nr.chain(step, nr.mean("y")), frame, CENSUS, variance).se
        for variance in (nr.taylor(), nr.jackknife(response="random"))
    )
    assert_close(jackknife, taylor, 0.005)


def sum_and_gap(first, second):
    return jnp.array([first + second, first - second])


def of_both(*steps):
    return nr.chain(*steps, nr.derive(lambda means: sum_and_gap(*means), nr.mean(["y", "z"])))


@pytest.mark.thorough
def test_a_hot_deck_and_a_mean_of_items_that_are_missing_together_have_their_covariance():
    """With every answer for a donor, that is Kim and Rao's form for the sum and for the gap."""
    y = FRAME["y"]
    frame = FRAME.assign(z=y + FRAME["x"])
    estimator = of_both(nr.impute_hot_deck("y"), nr.impute_mean("z"))
    answers = frame[["y", "z"]].dropna().to_numpy() @ np.array([[1, 1], [1, -1]])
    seen, gaps = len(answers), ROWS - len(answers)
    deviations = np.sqrt([1, seen / (seen - 1)])  # a mean's residual variance has the divisor n - 1
    signs = np.array([[1, 1], [1, -1]])
    of_items = np.cov(frame[["y", "z"]].dropna().T, ddof=0) * np.outer(deviations, deviations)
    expected = np.cov(answers.T, ddof=0) * gaps**2 / seen + signs @ of_items @ signs * gaps
    assert_close(nr.estimate(estimator, frame, CENSUS).cov, expected / ROWS**2)


@pytest.mark.thorough
def test_the_term_for_drawn_labels_does_not_depend_on_their_order_or_on_units():
    def estimate(frame, level):
        gap = nr.derive(lambda y, p: y - p[level], nr.mean("y"), nr.shares("kind"))
        steps = nr.impute_regression("y", "x"), nr.impute_hot_deck("kind")
        return nr.estimate(nr.chain(*steps, gap), frame, CENSUS)

    levels = sorted(FRAME["kind"].dropna().unique())
    turned = FRAME["kind"].map(dict(zip(levels, [*levels[1:], levels[0]], strict=True)))
    other = FRAME.assign(kind=turned, x=1e6 * FRAME["x"])
    assert_close(estimate(other, 1).se, estimate(FRAME, 0).se)


def related_items(key, by_psu, together):
    """A census whose items' residuals have the correlation 0.9, and a part shared within PSUs."""
    own_key, psu_key = jax.random.split(key)
    x, error, other, luck, second_luck = jax.random.normal(own_key, (5, 400))
    shared, psu_luck = jax.random.normal(psu_key, (2, 80)).repeat(5, axis=1)
    error, luck = 0.7 * (error + shared), by_psu * psu_luck + (1 - by_psu**2) ** 0.5 * luck
    y, z = 5 + x + error, 2 + x + 0.9 * error + 0.44 * other
    gaps = luck > 0.3, jnp.where(together, luck, second_luck) > 0.3
    answers = {"y": jnp.where(gaps[0], jnp.nan, y), "z": jnp.where(gaps[1], jnp.nan, z)}
    columns = {"x": x, "psu": np.arange(400) // 5, "size": 80, **answers}
    return columns, sum_and_gap(y.mean(), z.mean())


@pytest.mark.slow
@pytest.mark.parametrize("first", [nr.impute_fractional, nr.impute_regression])
def test_related_items_against_monte_carlo(first):
    steps = first("y", "x"), nr.impute_regression("z", "x")
    branches = [nr.chain(step, nr.mean(name)) for step, name in zip(steps, "yz", strict=True)]
    estimators = {"in turn": of_both(*steps), "side by side": nr.derive(sum_and_gap, *branches)}
    scenarios = [{"by_psu": p, "together": t} for p in (0.0, 0.85, 1.0) for t in (0, 1)]
    design = nr.Design(clusters="psu", fpc="size")
    study = nr.simulate(related_items, estimators, design, replicates=4000, scenarios=scenarios)
    fits = study.to_frame().eval("variance = se ** 2").eval("square = (value - truth) ** 2")
    means = fits.groupby(["scenario", "estimator", "term"])[["variance", "square"]].mean()
    assert fits["se"].notna().all()
    np.testing.assert_allclose(means["variance"], means["square"], rtol=0.12)


@pytest.mark.thorough
def test_a_sample_of_donors_that_lacks_some_levels_keeps_the_covariance():
    """The item is a function of the label, so their gap has almost no error."""
    rng = np.random.default_rng(0)
    label = np.where(rng.random(600) < 0.6, rng.integers(0, 8, 600), np.nan)
    frame = {"z": (label >= 4) + 0.2 * rng.normal(size=600) + 0 * label}
    frame |= {"kind": np.where(np.isnan(label), None, label.astype(str)), "size": np.full(600, 600)}
    both = nr.derive(lambda p, z: sum_and_gap(p[4:].sum(), z), nr.shares("kind"), nr.mean("z"))
    few, every = (
        nr.estimate(nr.chain(deck, nr.impute_mean("z"), both), frame, CENSUS).se
        for deck in (nr.impute_hot_deck("kind", donors=7), nr.impute_hot_deck("kind"))
    )
    assert every[1] < every[0] / 4
    np.testing.assert_allclose(few, every, rtol=0.15)


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore:.*negative")
def test_donors_with_negative_weights_give_a_finite_term():
    """In a small class, such weights can give the answers a negative variance."""
    steps = nr.impute_hot_deck("y", "group", donors=20), nr.impute_regression("z", "x")
    estimator = of_both(nr.calibrate({"x": 200.0}, size=400), *steps)
    rng = np.random.default_rng(0)
    for _ in range(20):
        x, error, other = rng.normal([[-0.1], [0], [0]], size=(3, 400))
        y = np.where(rng.random(400) < 0.3, np.nan, x + error)
        frame = {"x": x, "y": y, "z": y + 0.4 * other, "group": np.arange(400) // 20}
        result = nr.estimate(estimator, frame | {"size": np.full(400, 800)}, nr.Design(fpc="size"))
        assert (result.weights < 0).any()
        assert 0 < result.se[1] < result.se[0] < np.inf


@pytest.mark.thorough
def test_a_label_of_many_levels_beside_another_item_warns():
    band = (FRAME["y"].rank() % 15).astype("category")
    deck = nr.chain(nr.impute_hot_deck("band"), nr.shares("band"))
    gap = nr.derive(lambda p, y: p[0] - y, deck, nr.chain(nr.impute_mean("y"), nr.mean("y")))
    with pytest.warns(nr.NrjaxWarning, match="over 12 levels"):
        nr.estimate(gap, FRAME.assign(band=band), CENSUS)


@pytest.mark.slow
def test_the_gradient_of_the_standard_error_follows_the_fractions_and_the_answers():
    estimator = of_both(nr.impute_hot_deck("y", "group"), nr.impute_mean("z"))
    sample = nr.prepare(estimator, FRAME.assign(z=FRAME["y"] + FRAME["x"]), CENSUS)
    x, y, gaps = FRAME["x"].to_numpy(), FRAME["y"].fillna(0).to_numpy(), FRAME["y"].isna()

    @jax.jit
    def standard_error(change):
        moved = sample.with_column("y", jnp.where(gaps.to_numpy(), jnp.nan, y * (1 + change[0])))
        return nr.linearize(estimator, moved.reweighted(jnp.exp(change[1] * x))).se[0]

    differences = [(standard_error(h) - standard_error(-h)) / 2e-5 for h in 1e-5 * np.eye(2)]
    assert_close(jax.jit(jax.grad(standard_error))(jnp.zeros(2)), differences, 1e-5)
