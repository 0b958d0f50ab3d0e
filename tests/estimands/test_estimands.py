import catalogue
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from catalogue import DESIGN
from checks import assert_close, assert_same_result
from scipy import stats

import nrjax as nr

ROWS = 300


@pytest.fixture
def frame():
    frame = catalogue.survey(ROWS)
    counts = np.random.default_rng(3).poisson(frame.x)
    return frame.assign(counts=counts, is_a=frame.group == "a", is_b=frame.group == "b")


def test_an_unweighted_mean_has_the_t_interval(frame):
    result = nr.estimate(nr.mean("x"), frame)
    assert_close(result.confint(0.9), stats.ttest_1samp(frame.x, 0).confidence_interval(0.9))


def test_several_outcomes_have_their_joint_covariance(frame):
    result = nr.estimate(nr.total(["x", "u"]), frame, DESIGN)
    assert_close(result.cov, ROWS * np.cov(frame.w * frame.x, frame.w * frame.u))
    assert result.labels == ("x", "u")


@pytest.mark.thorough
@pytest.mark.parametrize(
    "estimand",
    [
        lambda **scope: nr.ratio(["u", "counts"], "x", **scope),
        lambda **scope: nr.quantile("x", [0.25, 0.5], **scope),
        lambda **scope: nr.glm("counts", "x", "poisson", **scope),
        lambda **scope: nr.solve(lambda m, unit: jnp.log(unit["x"] / m), 1.0, **scope),
    ],
    ids=["ratio", "quantile", "glm", "solve"],
)
def test_by_agrees_with_where(frame, estimand):
    design = nr.Design("w", clusters="cluster")
    every = nr.estimate(estimand(by="group"), frame, design)
    one = nr.estimate(estimand(where="is_b"), frame, design)
    assert_close([every.value[1], every.se[1], every.df[1]], [one.value, one.se, one.df])
    assert every.to_frame()["group"].unique().tolist() == ["a", "b", "c"]


def test_an_empty_domain_is_reported(frame):
    with pytest.warns(nr.NrjaxWarning, match="'b', 'c' is empty"):
        result = nr.estimate(nr.mean("x", by="group", where="is_a"), frame, DESIGN)
    assert result.empty.tolist() == [False, True, True]
    assert np.isnan(result.value).tolist() == np.isnan(result.se).tolist() == [False, True, True]
    with pytest.raises(nr.InputError, match="is empty"):
        nr.estimate(nr.mean("x", where="is_a"), frame.assign(is_a=False), DESIGN)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("y", "family"), [("u", "Gaussian"), ("responded", "Binomial"), ("counts", "Poisson")]
)
def test_glm_matches_statsmodels(frame, y, family):
    result = nr.estimate(nr.glm(y, "group + log(x)", family.lower()), frame)
    x = np.c_[np.ones(ROWS), frame.is_b, frame.group == "c", np.log(frame.x)]
    model = sm.GLM(frame[y].astype(float), x, getattr(sm.families, family)())
    expected = model.fit(cov_type="HC0", tol=1e-13)
    assert result.labels == ("intercept", "group[b]", "group[c]", "log(x)")
    assert_close(result.value, expected.params, 1e-8)
    assert_close(result.se, expected.bse * np.sqrt(ROWS / (ROWS - 1)), 1e-6)


@pytest.mark.thorough
def test_glm_refuses_what_it_cannot_fit(frame):
    with pytest.raises(nr.InputError, match="'is_b' is not identified"):
        nr.estimate(nr.glm("x", ["group", "is_b"]), frame)
    with pytest.raises(nr.SolveError, match="'is_a' is always 0 in level 'b', 'c'"):
        nr.estimate(nr.glm("is_a", "group", "binomial"), frame)
    with pytest.raises(nr.InputError, match="'u' is negative in rows"):
        nr.estimate(nr.glm("u", "x", "poisson"), frame)
    with pytest.raises(nr.SolveError, match=r"^glm: "):
        nr.estimate(nr.glm("is_a", "group", "poisson"), frame)


@pytest.mark.thorough
def test_own_equations_and_likelihoods_match_glm(frame):
    def loglik(params, unit):
        index = params["a"] + params["b"] * unit["x"]
        return unit["counts"] * index - jnp.exp(index)

    expected = nr.estimate(nr.glm("counts", "x", "poisson"), frame, DESIGN)
    init = {"a": 0.0, "b": 0.0}
    for estimand in (nr.maximize(loglik, init), nr.solve(jax.grad(loglik), init)):
        result = nr.estimate(estimand, frame, DESIGN)
        assert result.labels == ("a", "b")
        assert_close([result.value["a"], result.value["b"]], expected.value)
        assert_close(result.cov, expected.cov)
    with pytest.raises(nr.SolveError, match="solve: "):
        nr.estimate(nr.solve(lambda m, unit: unit["x"] + m**2, 1.0), frame)


def test_quantiles_match_numpy(frame):
    probabilities = [0.1, 0.5, 0.9]
    for design, weights in ((DESIGN, frame.w), (None, None)):
        result = nr.estimate(nr.quantile("x", probabilities), frame, design)
        expected = np.quantile(frame.x, probabilities, method="inverted_cdf", weights=weights)
        assert_close(result.value, expected)
    with pytest.raises(nr.InputError, match="strictly between 0 and 1"):
        nr.quantile("x", 50)


def test_more_weight_on_a_high_value_raises_a_quantile(frame):
    result = nr.estimate(nr.quantile("x", 0.5), frame, DESIGN)
    assert np.sign(result.influence).tolist() == np.where(frame.x > result.value, 1, -1).tolist()


def test_tied_values_reach_their_level_together_though_one_has_a_negative_weight():
    sample = nr.Sample.from_columns({"y": np.array([1.0, 2, 2, 3])})
    median = jax.jit(lambda weights: nr.quantile("y", 0.5)(sample.with_weights(weights)).value)
    assert median(np.array([2.0, 5, -4, 7])) == median(np.array([2.0, -4, 5, 7])) == 3


def test_a_quantile_of_imputed_values_warns_under_taylor(frame):
    with pytest.warns(nr.NrjaxWarning, match="not linear in the imputed values of 'y'"):
        nr.estimate(nr.chain(nr.impute_ratio("y", "x"), nr.quantile("y", 0.5)), frame, DESIGN)


@pytest.mark.thorough
def test_a_difference_of_domains_is_a_regression_coefficient(frame):
    gaps = nr.derive(lambda means: means[1:] - means[0], nr.mean("x", by="group"))
    result, glm = (nr.estimate(e, frame, DESIGN) for e in (gaps, nr.glm("x", "group")))
    assert_close([result.value, result.se], [glm.value[1:], glm.se[1:]])


@pytest.mark.thorough
def test_derived_chains_start_from_the_same_sample(frame):
    chains = [
        nr.chain(step, nr.mean("y"))
        for step in (nr.weighting_classes("responded", "group"), nr.impute_ratio("y", "x"))
    ]
    result = nr.estimate(nr.derive(lambda a, b: {"gap": a - b}, *chains), frame, DESIGN)
    first, second = (nr.estimate(chain, frame, DESIGN) for chain in chains)
    assert_close(result.value["gap"], first.value - second.value)
    assert_close(result.influence[:, 0], first.influence - second.influence, atol=1e-14)


def test_an_interquartile_range_has_the_normal_theory_error():
    rows = 40_000
    data = {"y": np.random.default_rng(4).normal(size=rows)}
    result = nr.estimate(nr.derive(lambda q: q[1] - q[0], nr.quantile("y", [0.25, 0.75])), data)
    assert_close(
        result.value, np.diff(np.quantile(data["y"], [0.25, 0.75], method="inverted_cdf"))[0]
    )
    # Each density rests on about 350 order statistics, so their mean is good to about 4%.
    assert_close(result.se, 0.5 / stats.norm.pdf(stats.norm.ppf(0.75)) / rows**0.5, rtol=0.12)


def test_design_effects(frame):
    simple = nr.estimate(nr.mean("x"), frame.assign(N=1000), nr.Design(fpc="N"), deff=True)
    assert_close(simple.deff, 1)
    copies = pd.concat([frame.assign(psu=range(ROWS))] * 3)
    clustered = nr.estimate(nr.mean("x"), copies, nr.Design(clusters="psu"), deff=True)
    assert_close(clustered.deff, (3 * ROWS - 1) / (ROWS - 1))
    assert_same_result(clustered, nr.estimate(nr.mean("x"), frame))
