"""Covariances, margins, models of several levels, tests of coefficients, and derive's labels."""

import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from checks import assert_close, assert_same_result
from jax.test_util import check_grads
from scipy import stats
from statsmodels.miscmodels.ordinal_model import OrderedModel

import nrjax as nr
from nrjax._diagnostics.hypothesis import _matching
from nrjax._estimands.categorical import _order_is_doubtful

ROWS = 300
DESIGN = nr.Design("w")


def survey():
    """Whole weights, so that a weighted fit is a plain fit to repeated rows."""
    rng = np.random.default_rng(0)
    x, u, g = rng.normal(size=ROWS), rng.normal(size=ROWS), rng.integers(0, 3, ROWS)
    latent = x + 0.5 * g + rng.logistic(size=ROWS)
    return pd.DataFrame(
        {
            "w": rng.integers(1, 4, ROWS),
            "x": x,
            "u": u,
            "g": np.array(["a", "b", "c"])[g],
            "half": np.arange(ROWS) % 2,
            "y": latent + g * x,
            "yes": (latent > 0).astype(int),
            "grade": np.digitize(latent, [-0.5, 0.5, 1.5]),
            "responded": rng.random(ROWS) < 0.8,
        }
    )


FRAME = survey()


def repeated(frame):
    return frame.loc[frame.index.repeat(frame.w)].reset_index(drop=True)


@pytest.fixture(scope="module")
def logistic():
    return nr.estimate(nr.glm("yes ~ x + g", family="binomial", df="residual"), FRAME)


@pytest.mark.thorough
def test_p_values_odds_ratios_and_wald_tests(logistic):
    fit = smf.logit("yes ~ x + g", FRAME).fit(disp=0, tol=1e-12, cov_type="HC0")
    order, df = ["Intercept", "x", "g[T.b]", "g[T.c]"], ROWS - 4
    value, cov = fit.params[order], fit.cov_params().loc[order, order] * ROWS / (ROWS - 1)
    se, table = np.sqrt(np.diag(cov)), logistic.to_frame(0.9, exponentiate=True)
    assert_close(table["p_value"], 2 * stats.t.sf(abs(value / se), df), 1e-6)
    assert_close(table[["value", "se"]].T, np.exp(value.to_numpy()) * [np.ones(4), se], 1e-7)
    assert_close(table[["lower", "upper"]].T, np.exp(stats.t.interval(0.9, df, value, se)), 1e-7)

    statistic = value[2:] @ np.linalg.solve(cov.iloc[2:, 2:], value[2:]) / 2
    for terms in ("g", ["g[b]", "g[c]", "g"], "~ factor(g)"):
        test = nr.wald_test(logistic, terms)
        assert_close((test.statistic, *test.df), (statistic, 2, df), 1e-7)
        assert_close(test.p_value, stats.f.sf(statistic, 2, df), 1e-6)
    adjusted = nr.wald_test(logistic, "g", method="adjusted_wald")
    assert_close((adjusted.statistic, *adjusted.df), (statistic * (df - 1) / df, 2, df - 1), 1e-7)
    assert_close(nr.wald_test(logistic, "x").p_value, logistic.p_value[1])


NAMES = ["age", "ages", "I(age ** 2)", "C(g)[2]", "C(g)[3]", "s[(0, 5]]", "s[a:b]", "s[a:b]:age"]
NAMES += ["s[a:b]:C(g)[2]", "I(age + 1)", "net pay[x]"]


@pytest.mark.parametrize(
    ("term", "found"),
    {
        "age": [0],
        "I(age^2)": [2],
        "g": [3, 4],
        "s": [5, 6],
        "s[a:b]": [6],
        "age:s": [7],
        "factor(g):s": [8],
        "age + I(age+1) + g": [0, 9, 3, 4],
        "`net pay`": [10],
    }.items(),
)
def test_what_a_term_stands_for(term, found):
    assert _matching(term, NAMES) == [NAMES[i] for i in found]


def test_an_unknown_term_is_refused():
    with pytest.raises(nr.InputError, match=r"no term 'ag'\. Choose from 'age'"):
        _matching("g + ag", NAMES)


@pytest.mark.slow
def test_slopes_that_use_up_the_degrees_of_freedom():
    frame, design = FRAME.assign(psu=np.arange(ROWS) % 4), nr.Design("w", clusters="psu")
    with pytest.warns(nr.NrjaxWarning, match="slopes use up"):
        result = nr.estimate(nr.glm("y", "x + u + g", df="residual"), frame, design)
    assert np.isnan(result.p_value).all() and np.isinf(result.confint()).all()
    with pytest.raises(nr.InputError, match="too few PSUs"):
        nr.wald_test(nr.estimate(nr.glm("y", "x + u + g"), frame, design), "x + u + g")


def test_covariance_in_each_domain_keeps_its_digits():
    shifted = FRAME.assign(x=FRAME.x + 1e8)
    result = nr.estimate(nr.covariance(["x", "y"], by="g"), shifted, DESIGN)
    for value, (_, own) in zip(result.value, FRAME.groupby("g"), strict=True):
        expected = np.cov(own.x, own.y, aweights=own.w, ddof=0) * len(own) / (len(own) - 1)
        assert_close(value, expected, 1e-7)
    assert result.labels[1] == "a, x, y"


@pytest.mark.thorough
def test_correlation_and_a_domain_without_one():
    frame = FRAME.assign(u=FRAME.u.where(FRAME.g != "b", 0.1))
    with pytest.warns(nr.NrjaxWarning, match="'u' does not vary in domain 'b'"):
        result = nr.estimate(nr.correlation("y", "u", by="g"), frame, DESIGN)
    expected = repeated(frame[frame.g != "b"]).groupby("g")[["y", "u"]].corr().iloc[::2, 1]
    assert_close(result.value[::2], expected)
    assert np.isnan(result.value[1]) and np.all(result.se[::2] > 0)


@pytest.mark.slow
def test_margins_with_an_interaction_and_with_absent_levels():
    """One half lacks the first group, and the baseline of a covariate."""
    frame = FRAME.assign(band=np.digitize(FRAME.u, [-1, 0]))
    frame["kept"] = (frame.half == 0) | ((frame.g != "a") & (frame.band > 0))
    estimand = nr.margins("y", "g * x + C(band)", "g", by="half", where="kept")
    with pytest.warns(nr.NrjaxWarning, match="margin of 'a in 1' is not identified"):
        result = nr.estimate(estimand, frame, DESIGN)
    for value, (_, own) in zip(
        result.value, repeated(frame[frame.kept]).groupby("half"), strict=True
    ):
        fit = smf.ols("y ~ g * x + C(band)", own).fit()
        expected = [fit.predict(own.assign(g=g)).mean() for g in sorted(set(own.g))]
        assert_close(value[-len(expected) :], expected)
    assert np.isnan(result.se).tolist() == [[False] * 3, [True, False, False]]
    np.testing.assert_array_equal(result.n, pd.crosstab(frame.half[frame.kept], frame.g))
    with pytest.raises(nr.InputError, match="the covariates determine 'g'"):
        nr.estimate(nr.margins("y", "twin", "g"), FRAME.assign(twin=FRAME.g))


def multinomial(frame):
    return smf.mnlogit("grade ~ x + u", frame).fit(disp=0, tol=1e-12).params.to_numpy()


def ordinal(frame):
    model = OrderedModel(frame.grade, frame[["x", "u"]], distr="logit")
    params = model.fit(disp=0, method="newton").params.to_numpy()
    return np.r_[params[:2], model.transform_threshold_params(params)[1:-1]]


@pytest.mark.slow
@pytest.mark.parametrize("absent", [1, 3])
@pytest.mark.parametrize("reference", [multinomial, ordinal])
def test_a_domain_without_one_level_of_the_outcome(reference, absent):
    frame = FRAME.assign(kept=(FRAME.half == 0) | (FRAME.grade != absent))
    model = nr.glm("grade", "x + u", reference.__name__, by="half", where="kept")
    with pytest.warns(nr.NrjaxWarning, match="a level of 'grade' has no row"):
        result = nr.estimate(model, frame, DESIGN)
    for value, (_, own) in zip(
        result.value, repeated(frame[frame.kept]).groupby("half"), strict=True
    ):
        assert_close(value[~np.isnan(value)], reference(own).ravel(), 1e-6)
    np.testing.assert_array_equal(np.isnan(result.se), np.isnan(result.value))
    if reference is ordinal:
        assert nr.wald_test(result, "x + u").df[0].tolist() == [2, 2]
    else:
        with pytest.warns(nr.NrjaxWarning, match="the test is NaN in domain 1"):
            assert nr.wald_test(result, "x").df[0][0] == 3


@pytest.mark.slow
@pytest.mark.parametrize("family", ["multinomial", "ordinal"])
def test_outcomes_that_have_no_model(family):
    model = nr.glm("grade", "x + g", family)
    separated = FRAME.assign(grade=FRAME.grade.where(FRAME.g != "c", 3))
    cause = "'grade' is never 0 in level 'c'" if family == "multinomial" else "separation"
    with pytest.raises(nr.SolveError, match=cause):
        nr.estimate(model, separated, DESIGN)
    with pytest.raises(nr.InputError, match="only one level"):
        nr.estimate(model, FRAME.assign(w=FRAME.w * (FRAME.grade == 0)), DESIGN)
    with pytest.raises(nr.InputError, match="'x' is not identified"):
        nr.estimate(model, FRAME.assign(x=0.1), DESIGN)
    if family == "multinomial":
        with pytest.raises(nr.InputError, match="no row has 0, the baseline"):
            nr.estimate(model, FRAME.assign(w=FRAME.w * (FRAME.grade > 0)), DESIGN)
    base, moved = (
        nr.estimate(model, f, DESIGN) for f in (FRAME, FRAME.assign(x=1e6 * FRAME.x + 1e9))
    )
    slope = int(family == "multinomial")
    assert_close(
        1e6 * np.array([moved.value[slope], moved.se[slope]]),
        [base.value[slope], base.se[slope]],
        1e-7,
    )


@pytest.mark.slow
def test_two_levels_give_the_logistic_model():
    step = nr.impute_mean("yes", by="g")
    frame = FRAME.assign(yes=FRAME.yes.where(FRAME.responded), N=900)
    models = [nr.glm("yes", "x", family) for family in ("binomial", "multinomial", "ordinal")]
    every = nr.derive(lambda b, m, o: (b, m[:, 0], o[::-1] * np.array([-1, 1])), *models)
    result = nr.estimate(nr.chain(step, every), frame, nr.Design("w", fpc="N"))
    assert_close(result.value[1:], [result.value[0]] * 2)
    assert_close(result.se[1:], [result.se[0]] * 2)


@pytest.mark.parametrize(
    ("levels", "doubtful"),
    [
        (("high", "low", "mid"), True),
        (("10-19", "2-9", "20+"), True),
        (("low", "mid", "high"), False),
        (("1 poor", "2 fair", "3 good"), False),
        (("A", "B", "C"), False),
        (("no", "yes"), False),
        ((1, 2, 3), False),
    ],
)
def test_levels_whose_order_may_be_an_accident(levels, doubtful):
    assert _order_is_doubtful(levels) == doubtful


SMOOTH = {
    "covariance": nr.covariance(["x", "y"], by="half"),
    "correlation": nr.correlation("x", "y", where="half"),
    "margins": nr.margins("yes", "x", "g", family="binomial"),
    "multinomial": nr.glm("grade", "x", "multinomial"),
    "ordinal": nr.glm("grade", "x", "ordinal"),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", SMOOTH)
def test_after_a_step_taylor_and_the_jackknife_agree_and_transforms_work(name):
    estimator = nr.chain(nr.weighting_classes("responded", "g"), SMOOTH[name])
    taylor, jackknife = (nr.estimate(estimator, FRAME, DESIGN, v) for v in (None, nr.jackknife()))
    assert_close(jackknife.se, taylor.se, 0.06)
    sample = nr.prepare(estimator, FRAME, DESIGN)
    value = jax.jit(lambda factors: estimator(sample.reweighted(factors)).value)
    assert_close(jax.vmap(value)(np.full((2, ROWS), 1.0))[1], taylor.value)
    check_grads(value, (np.ones(ROWS),), 1, modes=["rev"])


TOTALS = [nr.total(name, by="g") for name in ("y", "grade")]


def test_derive_keeps_the_domains_that_it_is_told_of():
    def both(y, x):
        return {"ratio": y / x, "shares": jax.numpy.stack([y / y.sum(), x / x.sum()], axis=1)}

    result = nr.estimate(nr.derive(both, *TOTALS, by="g"), FRAME, DESIGN)
    table = result.to_frame().set_index(["term", "g"])
    totals = repeated(FRAME).groupby("g")[["y", "grade"]].sum()
    assert_close(table.value["ratio"], totals.y / totals.grade)
    assert_close(table.value["shares[1]"], totals.grade / totals.grade.sum())
    assert table.n["ratio"].to_dict() == FRAME.g.value_counts().to_dict()
    assert (table.df == table.n - 1).all()
    assert_close(nr.wald_test(result, "ratio").p_value, table.p_value["ratio"])


@pytest.mark.slow
def test_derive_by_label_is_derive_by_position():
    means = nr.mean("y", by=["half", "g"]), nr.shares("g"), nr.mean("x")
    by_label = nr.derive(lambda m, s, x: m[1, "a"] * s["c"] - x, *means, labelled=True)
    by_position = nr.derive(lambda m, s, x: m[3] * s[2] - x, *means)
    assert_same_result(*(nr.estimate(e, FRAME, DESIGN) for e in (by_label, by_position)))


@pytest.mark.parametrize(
    ("function", "options", "message"),
    [
        (lambda t: t["a"], {}, "Add labelled=True"),
        (lambda t: t["d"], {"labelled": True}, "label 'd'. Choose from 'a', 'b', 'c'"),
        (lambda t: t[1:], {"by": "g"}, r"3 domains on their first axis, not of shape \(2,\)"),
        (lambda t: t, {"by": "half"}, "one of its estimators must have it too"),
    ],
)
def test_mistakes_with_labels_in_derive(function, options, message):
    with pytest.raises(nr.InputError, match=message):
        nr.prepare(nr.derive(function, TOTALS[0], **options), FRAME)
