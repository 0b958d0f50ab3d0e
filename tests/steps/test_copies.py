"""Whatever follows a fractional imputation treats a row's copies as that one row."""

import catalogue
import jax
import numpy as np
import pytest
from checks import assert_close, assert_same_result
from fractional_data import DESIGN, ROWS, moments, survey

import nrjax as nr

FRAME = survey()
# It splits each row unevenly, and nothing else reads its column.
UNRELATED = nr.impute_hot_deck("other")


def with_other(frame):
    return frame.assign(other=np.array(["p", None, "q", "p", "p"])[np.arange(len(frame)) % 5])


def assert_unaffected(estimator, frame, design, variance=None, **options):
    plain, split = (
        nr.estimate(e, with_other(frame), design, variance, **options)
        for e in (estimator, nr.chain(UNRELATED, estimator))
    )
    assert_same_result(split, plain, 1e-7)
    assert_close(split.weights, plain.weights, 1e-7)
    assert np.array_equal(split.df, plain.df)
    assert np.array_equal(split.n, plain.n)
    assert split.warnings == plain.warnings
    return split, plain


@pytest.mark.parametrize("name", catalogue.CHAINS)
@pytest.mark.slow
def test_every_step_gives_what_it_gives_without_copies(name):
    estimator, frame = catalogue.chain(name, 400), with_other(catalogue.survey(400))
    if name == "cluster-conditional":
        with pytest.raises(nr.InputError, match="before the fractional imputation"):
            nr.prepare(nr.chain(UNRELATED, estimator), frame, catalogue.DESIGN)
        return
    assert_unaffected(estimator, frame, catalogue.DESIGN)


@pytest.mark.slow
@pytest.mark.parametrize(
    "design",
    [
        nr.Design("w", poisson=True),
        nr.Design("w", strata="stratum", clusters="psu", fpc=["psus", "size"], lonely_psu="adjust"),
    ],
)
def test_moments_are_weighted_by_the_covariance_of_whole_rows(design):
    frame = FRAME.assign(y=FRAME["x"], stratum=FRAME["psu"] // 19, psus=40, size=12)
    estimator = nr.gmm(lambda m, unit: (unit["y"] - m, (unit["y"] - m) ** 3), 0.0, by="group")
    assert_unaffected(estimator, frame, design)


@pytest.mark.slow
def test_volunteers_keep_the_probabilities_that_a_later_step_fits():
    volunteer = FRAME["y"].notna()
    frame = FRAME.assign(volunteer=volunteer, w=FRAME["w"].mask(volunteer))
    estimator = nr.chain(nr.volunteer_propensity("x"), nr.mean("y"))
    assert_unaffected(estimator, frame, nr.Design("w", volunteers="volunteer"))


@pytest.mark.slow
def test_design_effects_and_functions_of_quantiles_count_rows():
    median = nr.quantile("x", 0.5, by="group")
    split, plain = assert_unaffected(nr.derive(lambda m: m, median), FRAME, DESIGN, deff=True)
    assert_close(split.deff, plain.deff)


@pytest.mark.slow
@pytest.mark.parametrize("variance", [nr.bootstrap(20), nr.berger_skinner()])
def test_replicates_are_of_whole_rows(variance):
    step = nr.weighting_classes(nr.observed("y"), "group", weighted=False)
    assert_unaffected(nr.chain(step, nr.total("y", by="group")), FRAME, DESIGN, variance)


@pytest.mark.slow
def test_the_design_effect_counts_the_spread_among_a_rows_values():
    step = nr.impute_fractional("y", "x")
    result = nr.estimate(nr.chain(step, nr.mean("y")), FRAME, DESIGN, deff=True)
    weights = result.weights[:, None] * result.fractions
    spread = np.average((result.imputed["y"] - result.value) ** 2, weights=weights)
    assert_close(result.deff, result.se**2 / ((1 - ROWS / weights.sum()) * spread / (ROWS - 1)))


@pytest.mark.slow
def test_messages_name_the_rows_of_the_data():
    frame = with_other(FRAME).assign(flag=np.where(FRAME.index == 77, 2, 1))
    with pytest.raises(nr.InputError, match=r"holds 2.0 in rows 77\."):
        nr.estimate(nr.chain(UNRELATED, nr.mean("x", where="flag")), frame, DESIGN)
    estimand = nr.solve(lambda m, unit: 1 / (unit["flag"] - 2) - m, 0.0)
    with pytest.raises(nr.SolveError, match=r"not finite at init in row 77\."):
        nr.estimate(nr.chain(UNRELATED, estimand), frame, DESIGN)


@pytest.mark.slow
def test_a_users_steps_and_the_verbs_see_each_value():
    def doubled(sample):
        return nr.impute_fractional("y", "x")(sample.with_weights(2 * sample.weights))

    tail = nr.compute("tail", lambda unit: unit["y"] > 2)
    ours = nr.estimate(nr.chain(doubled, tail, nr.mean("tail")), FRAME, DESIGN)
    solved = nr.chain(nr.impute_fractional("y", "x"), nr.solve(moments, np.zeros(3)))
    theirs = nr.estimate(solved, FRAME, DESIGN)
    assert_close([ours.value, ours.se], [theirs.value[2], theirs.se[2]])
    assert ours.warnings == ()


@pytest.mark.slow
def test_branches_of_derive_may_impute_differently():
    hot, weighted = (
        nr.impute_hot_deck("y", "group"),
        nr.weighting_classes(nr.observed("y"), "group"),
    )
    means = (nr.chain(step, nr.mean("y")) for step in (hot, weighted))
    result = nr.estimate(nr.derive(lambda a, b: a - b, *means), FRAME, DESIGN)
    assert_close([result.value, result.se], [0, 0], atol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("variance", [nr.taylor(), nr.jackknife()])
def test_adjust_keeps_the_copies(variance):
    step, estimand = nr.impute_fractional("y", "x"), nr.mean("y", by="group")
    adjusted = nr.adjust(step, FRAME, DESIGN, variance)
    assert_close(adjusted.weights, FRAME["w"])
    expected = nr.estimate(nr.chain(step, estimand), FRAME, DESIGN, variance)
    assert_same_result(adjusted.estimate(estimand), expected)


@pytest.mark.slow
def test_held_imputation_keeps_values_and_fractions():
    estimator = nr.chain(nr.impute_hot_deck("y", "group"), nr.mean("y"))
    held = nr.estimate(estimator, FRAME, DESIGN, nr.jackknife(reimpute=False))
    filled = FRAME.assign(y=(held.imputed["y"] * held.fractions).sum(axis=1))
    assert_same_result(held, nr.estimate(nr.mean("y"), filled, DESIGN, nr.jackknife()))


@pytest.mark.slow
def test_a_study_draws_categories_and_numbers():
    def draw(key):
        x, noise, chance, answer = jax.random.normal(key, (4, 200))
        kind = nr.Factor(jax.numpy.where(answer > -0.5, (chance > 0).astype(int), -1), ["p", "q"])
        return {"x": x, "kind": kind, "y": jax.numpy.where(answer > -0.5, x + noise, np.nan)}, 0.0

    steps = nr.chain(nr.impute_hot_deck("kind"), nr.impute_fractional("y", "x + kind"))
    study = nr.simulate(draw, {"mean": nr.chain(steps, nr.mean("y"))}, replicates=200)
    summary = study.summary().iloc[0]
    assert abs(summary["bias"]) < 3.5 * summary["bias_mcse"]
    assert summary["coverage"] > 0.9
