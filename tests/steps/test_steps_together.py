"""Steps in unusual orders, and responses that are not independent of one another."""

import jax
import numpy as np
import pandas as pd
import pytest
from checks import assert_close

import nrjax as nr

ROWS = 300
CENSUS, WEIGHTED = nr.Design(fpc="N"), nr.Design(weights="w")


@pytest.fixture(scope="module")
def frame():
    rng = np.random.default_rng(0)
    x, r = rng.gamma(4, 0.75, ROWS), rng.random(ROWS) < 0.6
    y = np.where(r, 1.5 * x + rng.normal(size=ROWS), np.nan)
    columns = {"x": x, "y": y, "twin": y, "r": r, "g": rng.integers(0, 3, ROWS)}
    return pd.DataFrame({**columns, "w": rng.uniform(5, 15, ROWS), "N": ROWS})


def census_se(frame, *links):
    return nr.estimate(nr.chain(*links), frame, CENSUS).se


def textbook_se(frame):
    """That of the respondents' mean, if response is a Bernoulli sample of the census."""
    return np.sqrt((1 - frame.r.mean()) * frame.y.var(ddof=0) / frame.r.sum())


def imputed_se(frame):
    """The same by Kim and Rao's form, whose missing values have the unbiased variance."""
    seen, missing = frame.r.sum(), (~frame.r).sum()
    return np.sqrt(missing**2 / seen * frame.y.var(ddof=0) + missing * frame.y.var()) / len(frame)


def test_imputing_before_weighting_counts_one_nonresponse_once(frame):
    links = nr.impute_mean("y"), nr.weighting_classes("r", None), nr.mean("y")
    assert_close(census_se(frame, *links), textbook_se(frame))


def test_two_stages_of_response_in_a_census_add_up_to_one(frame):
    contacted = frame.assign(contacted=frame.r | (frame.g == 0))
    stages = nr.weighting_classes("contacted", None), nr.weighting_classes("r", None)
    assert_close(census_se(contacted, *stages, nr.mean("y")), textbook_se(frame))


def test_a_second_phase_keeps_only_its_share_of_the_response_variance(frame):
    sample = nr.Sample.from_columns(
        {**frame, "second": frame.g > 0}, nr.Design(fpc="N", phase2="second")
    )
    estimator = nr.chain(nr.weighting_classes("r", None), nr.mean("y"))
    random, fixed = jax.jit(
        lambda: [nr.linearize(estimator, sample, kind).se for kind in ("random", "fixed")]
    )()
    assert_close(random**2 - fixed**2, np.mean(frame.g > 0) * textbook_se(frame[frame.g > 0]) ** 2)


def test_imputing_a_complete_column_adds_no_variance(frame):
    links = nr.impute_mean("y"), nr.impute_ratio("y", "x"), nr.mean("y")
    with pytest.warns(nr.NrjaxWarning, match="nothing to impute"):
        assert_close(census_se(frame, *links), imputed_se(frame))


def test_items_that_go_missing_together_have_correlated_errors(frame):
    links = nr.impute_mean("y"), nr.impute_mean("twin"), nr.mean(["y", "twin"])
    result = nr.estimate(nr.chain(*links), frame, CENSUS)
    assert_close(result.cov, np.full((2, 2), imputed_se(frame) ** 2))


def test_one_response_under_two_names_cancels_in_a_difference(frame):
    steps = nr.impute_mean("y"), nr.weighting_classes("r", None)
    gap = nr.derive(lambda a, b: a - b, *(nr.chain(step, nr.mean("y")) for step in steps))
    assert census_se(frame, gap) < 1e-6 * textbook_se(frame)


@pytest.mark.slow
@pytest.mark.parametrize("shared", [1.0, 0.7])
@pytest.mark.parametrize("order", ["imputed", "weighted first", "weighted last"])
def test_partly_shared_nonresponse_against_monte_carlo(order, shared):
    rng, rows, replicates = np.random.default_rng(0), 1000, 8000  # good to 1.6%
    y = rng.normal(size=rows)
    z, g = y + 0.5 * rng.normal(size=rows), np.arange(rows) % 2
    r = rng.random((replicates, rows)) < shared * np.where(g, 1, 0.8)
    ys, zs = (
        np.where(r & (rng.random(r.shape) < np.where(g, 0.9, 0.6)), v, np.nan) for v in (y, z)
    )
    steps = [nr.impute_mean("y", by="g"), nr.impute_mean("z", by="g")]
    if order != "imputed":
        steps.insert(0 if order == "weighted first" else 2, nr.weighting_classes("r", "g"))
    both = nr.derive(lambda m: (m[0], m[0] + m[1], m[0] - m[1]), nr.mean(["y", "z"]))

    def one(drawn):
        sample = nr.Sample.from_columns({**drawn, "g": g, "N": rows}, CENSUS)
        inference = nr.linearize(nr.chain(*steps, both), sample)
        return inference.value, inference.se

    values, ses = map(np.array, jax.lax.map(one, {"y": ys, "z": zs, "r": r}))
    assert_close((ses**2).mean(axis=1), values.var(axis=1), 0.06)


def test_a_second_model_of_one_response_is_reported_as_idle(frame):
    links = nr.weighting_classes("r", None), nr.weighting_classes("r", "g"), nr.mean("y")
    with pytest.warns(nr.NrjaxWarning, match="finds none to adjust for"):
        nr.estimate(nr.chain(*links), frame, WEIGHTED)


def test_calibrating_a_full_response_adds_no_response_variance(frame):
    step = nr.calibrate({"x": 1.05 * frame.x.sum()}, size=ROWS, responded="r")
    assert census_se(frame.assign(r=True), step, nr.mean("w")) == 0


def test_trimming_leaves_negative_weights_as_they_are(frame):
    step = nr.calibrate({"x": 4.6 * frame.w.sum()}, size=frame.w.sum())
    with pytest.warns(nr.NrjaxWarning, match="negative"):
        result = nr.estimate(nr.chain(step, nr.trim(upper=30), nr.mean("x")), frame, WEIGHTED)
    before, factor = result.steps["calibrate"].weights, result.params["trim"]["factor"]
    assert_close(result.weights, np.where(before < 0, before, np.minimum(factor * before, 30)))
    assert_close(result.weights.sum(), frame.w.sum())
    assert 1 < factor < 1.5


def test_regression_imputation_names_a_term_that_it_leaves_out(frame):
    estimator = nr.chain(nr.impute_regression("y", ["x", "double"]), nr.mean("y"))
    with pytest.warns(nr.NrjaxWarning, match="'double' is left out"):
        nr.estimate(estimator, frame.assign(double=2 * frame.x), WEIGHTED)


def test_a_column_of_text_may_hold_numbers_in_the_next_call(frame):
    frame = frame.rename(columns={"g": "recoded"})
    for codes in (frame.recoded.astype(str), frame.recoded):
        result = nr.estimate(nr.mean("x", by="recoded"), frame.assign(recoded=codes))
        assert_close(result.value, frame.groupby("recoded").x.mean().to_numpy())


@pytest.mark.thorough
def test_the_design_effect_of_a_function_of_a_chain_is_that_of_the_chain(frame):
    estimator = nr.chain(nr.calibrate({"x": 9100}, size=3000), nr.ratio("x", "w"))
    effects = [
        nr.estimate(form, frame, WEIGHTED, deff=True).deff
        for form in (estimator, nr.derive(lambda value: 2 * value, estimator))
    ]
    assert_close(*effects)
    with pytest.raises(nr.InputError, match="one set of final weights"):
        nr.estimate(nr.derive(lambda a, b: a - b, estimator, nr.mean("x")), frame, deff=True)


def test_psus_without_weight_give_no_degrees_of_freedom(frame):
    frame = frame.assign(psu=np.arange(ROWS) % 20, w=frame.w * (np.arange(ROWS) % 20 < 5))
    result = nr.estimate(nr.mean("x"), frame, nr.Design(weights="w", clusters="psu"))
    assert result.df == result.design_df == 4


def test_psus_without_weight_give_a_domain_no_degrees_of_freedom():
    data = {"y": np.arange(8.0), "w": [1, 1, 1, 0, 1, 1, 0, 0], "side": list("aaaabbbb")}
    assert nr.estimate(nr.mean("y", by="side"), data, WEIGHTED).df.tolist() == [2, 1]


def test_the_jackknife_warns_of_a_quantile_of_imputed_values(frame):
    estimator = nr.chain(nr.impute_ratio("y", "x"), nr.quantile("y", 0.5))
    with pytest.warns(nr.NrjaxWarning, match="not linear in the imputed values"):
        nr.estimate(estimator, frame, WEIGHTED, nr.jackknife())


def test_an_estimand_built_on_a_quantile_has_its_variance(frame):
    median = nr.quantile("x", 0.5)
    own = nr.estimate(lambda sample: nr.make_fit(sample, median(sample).value), frame)
    assert_close(own.se, nr.estimate(nr.derive(lambda value: value, median), frame).se)
    assert own.se > 0


@pytest.mark.parametrize(
    ("total", "size", "message"), [(3.0, 1, "look like shares"), (3.0, 3000, "If it is a mean")]
)
def test_shares_or_means_in_place_of_totals_get_a_warning(frame, total, size, message):
    with pytest.warns(nr.NrjaxWarning) as caught:
        nr.estimate(nr.chain(nr.calibrate({"x": total}, size=size), nr.total("w")), frame, WEIGHTED)
    assert message in str(caught[0].message)


def test_a_condition_is_not_a_column(frame):
    with pytest.raises(nr.InputError, match="true/false column"):
        nr.estimate(nr.mean("x", where="x > 3"), frame)


@pytest.mark.thorough
def test_a_panel_whose_nonrespondents_never_return_is_ratio_imputation_on_its_first_month(frame):
    frame = frame.assign(y=frame.y.abs(), later=frame.y.abs() * frame.w, last=frame.y**2)
    steps = nr.impute_panel(["x", "y", "later", "last"]), nr.impute_ratio("last", "x")
    panel, ratio = (nr.estimate(nr.chain(s, nr.mean("last")), frame, WEIGHTED) for s in steps)
    assert_close((panel.value, panel.se), (ratio.value, ratio.se))
    # The response term models each month's residuals in the one, and their sum in the other.
    assert_close(*(census_se(frame, step, nr.mean("last")) for step in steps), 0.05)


@pytest.mark.slow
@pytest.mark.parametrize(("ever", "monthly"), [(1, 0.72), (0.72, 1)])
def test_a_panel_census_against_monte_carlo(ever, monthly):
    rng, rows, replicates = np.random.default_rng(0), 600, 8000  # good to 1.6%
    a, b, c = rng.gamma(4, 1, rows) * np.cumprod(rng.lognormal(0, 0.1, (3, rows)), axis=0)
    reachable = rng.random((replicates, rows)) < ever
    b, c = (
        np.where(reachable & (rng.random(reachable.shape) < monthly), v, np.nan) for v in (b, c)
    )
    level_and_trend = nr.derive(lambda m: (m[1], m[1] / m[0]), nr.mean(["b", "c"]))
    estimator = nr.chain(nr.impute_panel(["a", "b", "c"]), level_and_trend)

    def one(drawn):
        sample = nr.Sample.from_columns({**drawn, "a": a, "N": rows}, CENSUS)
        inference = nr.linearize(estimator, sample)
        return inference.value, inference.se

    values, ses = map(np.array, jax.lax.map(one, {"b": b, "c": c}))
    assert_close((ses**2).mean(axis=1), values.var(axis=1), 0.06)
