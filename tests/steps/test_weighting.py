"""Response propensities, weighting classes, trimming, and mean and regression imputation."""

import catalogue
import jax
import numpy as np
import pytest
import statsmodels.api as sm
from catalogue import DESIGN
from checks import assert_close, assert_same_result

import nrjax as nr

ROWS = 300


@pytest.fixture
def frame():
    return catalogue.survey(ROWS)


def after(step, frame, design=DESIGN):
    return nr.estimate(nr.chain(step, nr.mean("y")), frame, design)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("link", "weighted"), [("Logit", True), ("Probit", True), ("CLogLog", True), ("Logit", False)]
)
def test_propensity_matches_statsmodels(frame, link, weighted):
    result = after(nr.propensity("responded", "x + u", link.lower(), weighted=weighted), frame)
    model = sm.GLM(
        frame.responded.astype(float),
        sm.add_constant(frame[["x", "u"]]),
        sm.families.Binomial(getattr(sm.families.links, link)()),
        var_weights=frame.w if weighted else None,
    ).fit(tol=1e-15, tol_criterion="params", maxiter=60)
    assert_close(np.asarray(result.params["propensity"]), model.params, 1e-8)
    assert_close(result.weights, frame.w * frame.responded / model.fittedvalues, 1e-8)


@pytest.mark.thorough
@pytest.mark.parametrize("design", [DESIGN, nr.Design("w", fpc="N")], ids=["plain", "fpc"])
def test_four_routes_to_class_adjustment_agree(frame, design):
    frame["N"] = 2 * ROWS
    classes = after(nr.weighting_classes("responded", "group"), frame, design)
    groups = frame.dropna().groupby("group")[["y", "w"]]
    means = groups.apply(lambda part: np.average(part.y, weights=part.w))
    assert_close(classes.value, np.average(frame.group.map(means), weights=frame.w))
    for step in (
        nr.propensity("responded", "group", "probit"),
        nr.calibrate(responded="responded", sample_totals="group"),
    ):
        assert_same_result(after(step, frame, design), classes)
    imputed = after(nr.impute_mean("y", by="group"), frame, design)
    assert_close(imputed.value, classes.value)
    # Under an fpc, imputation has another estimator of the same response term.
    assert_close(imputed.se, classes.se, 0.01 if design.fpc else 1e-9)


def test_without_nonresponse_nothing_changes(frame):
    frame = frame.assign(y=frame.x, responded=True)
    plain = nr.estimate(nr.mean("y"), frame, DESIGN)
    for step in (nr.propensity("responded", "x + u"), nr.impute_regression("y", "u")):
        with pytest.warns(nr.NrjaxWarning, match="no nonresponse|nothing to impute"):
            assert_same_result(after(step, frame), plain)


def test_an_outcome_missing_for_a_whole_psu(frame):
    frame.loc[frame.cluster == 3, "y"] = np.nan
    result = after(
        nr.weighting_classes(nr.observed("y"), None), frame, nr.Design("w", None, "cluster")
    )
    w = frame.w * frame.y.notna()
    z = (w * (frame.y - result.value) / w.sum()).groupby(frame.cluster).sum()
    assert_close(result.se**2, 15 * z.var())
    assert result.df == 14


@pytest.mark.thorough
@pytest.mark.parametrize("link", ["logit", "probit", "cloglog"])
def test_separation_is_named(frame, link):
    step = nr.propensity("responded", "x + u + group", link)
    with pytest.raises(nr.SolveError, match="everyone responded in level 'a' of 'group'"):
        after(step, frame.assign(y=frame.x, responded=frame.responded | (frame.group == "a")))
    with pytest.raises(nr.SolveError, match="no one responded in level 'c' of 'group'"):
        after(step, frame.assign(responded=frame.responded & (frame.group != "c")))
    with pytest.raises(nr.SolveError, match=r"predicted perfectly.* by 'u', so"):
        after(step, frame.assign(y=frame.x, responded=frame.u > 0))


@pytest.mark.thorough
def test_an_aliased_covariate_is_left_out_with_a_warning(frame):
    with pytest.warns(nr.NrjaxWarning, match="'v' is left out"):
        result = after(nr.propensity("responded", "x + u + v"), frame.assign(v=frame.x - frame.u))
    assert_same_result(result, after(nr.propensity("responded", "x + u"), frame))


def test_a_class_without_respondents_is_named(frame):
    frame.loc[frame.group == "b", ["responded", "y"]] = False, np.nan
    for step, message in [
        (nr.weighting_classes("responded", "group"), "class 'b' has no respondent"),
        (nr.impute_mean("y", by="group"), "class 'b' has no respondent"),
        (nr.impute_regression("y", "x + group"), r"say nothing of 'group\[b\]'"),
    ]:
        with pytest.raises(nr.InputError, match=message):
            after(step, frame)
    with pytest.raises(nr.InputError, match="no respondents"):
        after(nr.weighting_classes("responded", "group"), frame.assign(responded=False))


def test_regression_imputation_is_weighted_least_squares(frame):
    result = after(nr.impute_regression("y", "x * u", error_variance="x"), frame)
    x = np.c_[np.ones(ROWS), frame.x, frame.u, frame.x * frame.u]
    seen = frame.responded
    model = sm.WLS(frame.y[seen], x[seen], (frame.w / frame.x)[seen]).fit()
    assert_close(result.imputed["y"], np.where(seen, frame.y, model.predict(x)))


def test_binomial_imputation_gives_probabilities(frame):
    frame["y"] = frame.yes
    imputed = after(nr.impute_regression("y", "group", family="binomial"), frame)
    assert_same_result(imputed, after(nr.impute_mean("y", by="group"), frame))


def test_trimming_matches_repeated_redistribution(frame):
    frame["y"] = frame.x
    result = after(nr.trim(lower=0.7, upper=1.2, relative=True), frame)
    low, high = 0.7 * frame.w.mean(), 1.2 * frame.w.mean()
    factor = 1.0
    for _ in range(200):
        factor *= frame.w.sum() / np.clip(factor * frame.w, low, high).sum()
    assert_close(result.weights, np.clip(factor * frame.w, low, high))
    by_group = after(nr.trim(upper=12, by="group"), frame).weights
    assert by_group.max() == 12
    assert_close(*((w + 0 * frame.w).groupby(frame.group).sum() for w in (by_group, frame.w)))
    with pytest.raises(nr.InputError, match="mean weight is outside the limits"):
        after(nr.trim(upper=6), frame)


def test_trimmed_rows_stay_in_the_variance(frame):
    frame["y"] = frame.x
    trimmed = after(nr.trim(upper=9, redistribute=False), frame)
    assert_same_result(
        trimmed, nr.estimate(nr.mean("y"), frame.assign(w=frame.w.clip(upper=9)), DESIGN)
    )


def test_a_row_that_a_replicate_doubles_counts_twice_in_the_mean_weight(frame):
    step, copies = (
        nr.trim(upper=1.2, relative=True, redistribute=False),
        np.where(frame.w > 12, 2, 1),
    )
    sample = nr.prepare(step, frame, DESIGN)
    weights = jax.jit(lambda: step(sample.reweighted(copies)).weights)()
    assert_close(weights, copies * frame.w.clip(upper=1.2 * np.average(frame.w, weights=copies)))


def test_a_respondent_with_an_extreme_weight_is_named():
    data = {"kind": list("aabb"), "r": [False, True, True, False], "w": [1, 1, 1, 120], "y": 1.0}
    with pytest.warns(nr.NrjaxWarning) as caught:
        nr.estimate(nr.chain(nr.propensity("r", "kind"), nr.total("y")), data, DESIGN)
    assert any("probability is below 0.01 in row 2, so" in str(w.message) for w in caught)


def test_a_users_own_step_gets_a_variance(frame):
    def uniform_response(sample):
        sample, responded = sample.indicator("responded")
        weights = sample.weights * responded
        return sample.with_weights(weights * sample.weights.sum() / weights.sum())

    own, library = (
        nr.estimate(nr.chain(step, nr.total("y")), frame, DESIGN)
        for step in (uniform_response, nr.weighting_classes("responded", None))
    )
    assert_same_result(own, library)


def test_a_model_of_categories_alone_is_fitted_on_cells(frame):
    frame = frame.assign(heavy=frame.w > 10, block=frame.cluster % 4)
    result = after(nr.propensity("responded", "group + C(heavy) + C(block)"), frame)
    x = np.c_[
        np.ones(ROWS),
        frame.group == "b",
        frame.group == "c",
        frame.heavy,
        np.eye(4)[frame.block, 1:],
    ]
    dense = frame.assign(**{f"x{i}": column for i, column in enumerate(x.T)})
    expected = after(nr.propensity("responded", [f"x{i}" for i in range(1, 7)]), dense)
    assert_same_result(result, expected)
    assert_close(*(np.asarray(r.params["propensity"]) for r in (result, expected)))


def test_nonrespondents_whom_no_one_stands_for_get_a_warning(frame):
    frame.loc[:29, ["responded", "x"]] = False, 40
    with pytest.warns(nr.NrjaxWarning, match="hardly any respondent stands for them"):
        after(nr.propensity("responded", "x + u"), frame)
