"""Tables, tests and models of real survey data, against R survey."""

import jax.numpy as jnp
import numpy as np
import pytest
from checks import assert_close
from jax.scipy.special import logit
from reference import (
    as_column,
    calibration_of,
    design_of,
    oracle_cases,
    oracle_data,
    replication_of,
)
from scipy import special, stats

import nrjax as nr

# These samples have few PSUs, and R makes no allowance for that.
pytestmark = pytest.mark.filterwarnings("ignore:A few PSUs have high leverage")

# The other cases are slow.
QUICK = {
    "proportion_rare",
    "table_fay",
    "glm_linear_clus1",
    "margins_linear",
    "ordinal_strat",
    "multinomial_clus2",
}


def cases(*types):
    def keep(case):
        return case["analysis"]["type"] in types and "imputations" not in case

    def marked(case):
        speed = pytest.mark.thorough if case.id in QUICK or not case.id else pytest.mark.slow
        return pytest.param(*case.values, id=case.id, marks=[*case.marks, speed])

    chosen = list(map(marked, oracle_cases(keep, "analysis.json")))
    return pytest.mark.parametrize("analysis", chosen, indirect=True)


class Analysis:
    def __init__(self, case):
        self.case, self.spec, self.frame = case, case["analysis"], oracle_data(case["data"])
        for name, cut in case.get("cuts", {}).items():
            self.frame[name] = 1 + np.digitize(self.frame[cut["from"]], cut["breaks"])
        named = [np.ravel(self.spec.get(key, [])) for key in ("y", "x", "group")]
        used = [self.column(str(term)) for term in np.concatenate(named) if term != "1"]
        self.where = [nr.observed(name) for name in used if self.frame[name].isna().any()]
        if "domain" in self.spec:
            self.where.append(self.column(self.spec["domain"]))

    def column(self, term):
        return as_column(self.frame, term)

    def covariates(self, terms):
        """The dummies of a factor become its name."""
        return list(dict.fromkeys(term.split("=")[0] for term in terms if term != "1"))

    def estimate(self, estimand):
        estimator = nr.chain(*calibration_of(self.case, self.frame), estimand)
        design, df = design_of(self.case["design"]), None
        if "domain" in self.spec and "replication" in self.case:
            # R takes the rank of the domain's replicate weights, 9, where its PSUs give 8.
            design, df = nr.Design(design.weights), self.case["df_domain"]
        return nr.estimate(estimator, self.frame, design, replication_of(self.case, df))

    def check(self, value, se):
        assert_close(np.ravel(value), self.case["estimate"], 1e-9)
        assert_close(np.ravel(se), self.case.get("se_derivative", self.case["se"]), 1e-8)


@pytest.fixture
def analysis(request):
    return Analysis(request.param)


def assert_test(test, expected):
    assert_close(test.statistic, expected["statistic"], 1e-7)
    assert_close(test.df, (expected["ndf"], expected.get("ddf", np.inf)), 1e-7)
    assert_close(test.p_value, expected["p_value"], 1e-6)


@cases("shares")
def test_shares(analysis):
    case, spec = analysis.case, analysis.spec
    result = analysis.estimate(nr.shares(spec["y"], by=spec.get("by")))
    analysis.check(result.value, result.se)
    assert result.n.sum() == case["n"]
    assert result.to_frame()[spec["y"]].unique().tolist() == case["levels"]
    assert np.equal(result.df.T, case.get("df_by", case["df_domain"])).all()
    if "cov" in case:
        assert_close(result.cov, case["cov"], 1e-7)


@cases("proportion")
def test_intervals_of_a_proportion(analysis):
    case, expected = analysis.case, analysis.case["intervals"]
    shares = nr.shares(analysis.spec["y"], where=analysis.where)
    result = analysis.estimate(shares)
    analysis.check(result.value[1], result.se[1])
    assert (result.n[1], result.n.sum()) == (case["events"], case["n"])
    assert result.df[1] == case["df_domain"]
    for method, name in {None: "beta", "logit": "xlogit", "wilson": "wilson"}.items():
        assert_close(np.array(result.confint(method=method))[:, 1], expected[name], 1e-7)
    if "replication" in case:  # R's other logit interval replicates the logit itself
        limits = analysis.estimate(nr.derive(lambda p: logit(p[1]), shares)).confint()
        assert_close(special.expit(limits), expected["logit"], 1e-7)


@cases("table")
def test_tables_and_their_tests(analysis):
    case, spec = analysis.case, analysis.spec
    result = analysis.estimate(nr.crosstab(spec["row"], spec["column"]))
    analysis.check(result.value, result.se)
    results = [result]
    if "replication" in case:
        results.append(analysis.estimate(nr.crosstab(spec["row"], spec["column"], kind="total")))
        assert_close(results[1].value.ravel(), case["totals"])
    pearson = stats.chi2_contingency(result.value * result.n.sum(), correction=False).statistic
    assert_close(pearson, case["pearson"], 1e-7)
    for name, expected in case["tests"].items():
        for table in results:
            assert_test(nr.independence_test(table, name.removesuffix("_f")), expected)


def assert_t_tests(table, case):
    assert (table["df"] == case["df_residual"]).all() and (table["n"] == case["n"]).all()
    assert_close(table["p_value"], case["p_value"], 1e-6)
    assert_close((table["lower"], table["upper"]), (case["ci_lower"], case["ci_upper"]), 1e-7)


@cases("glm")
def test_regressions_and_wald_tests(analysis):
    case, spec = analysis.case, analysis.spec
    x = analysis.covariates(spec["x"])
    model = nr.glm(spec["y"], x, spec["family"], where=analysis.where, df="residual")
    result = analysis.estimate(model)
    analysis.check(result.value, result.se)
    assert_t_tests(result.to_frame(), case)
    for terms, expected in zip(spec["tests"], case["tests"], strict=True):
        assert_test(nr.wald_test(result, analysis.covariates(terms)), expected)


@cases("t_test")
def test_difference_of_two_means(analysis):
    spec = analysis.spec
    model = nr.glm(spec["y"], spec["group"], where=analysis.where, df="residual")
    slope = analysis.estimate(model).to_frame()[1:]
    analysis.check(slope["value"], slope["se"])
    assert_t_tests(slope, analysis.case)


@cases("contrast")
def test_contrasts(analysis):
    spec = analysis.spec

    def contrasts(means):
        names = {f"m{i + 1}": mean for i, mean in enumerate(means)} | {"log": jnp.log}
        return jnp.array([eval(contrast, names) for contrast in spec["contrasts"]])

    result = analysis.estimate(nr.derive(contrasts, nr.mean(spec["y"], by=spec["by"])))
    analysis.check(result.value, result.se)


@cases("margins")
def test_margins(analysis):
    spec = analysis.spec
    x = analysis.covariates(spec["x"])
    result = analysis.estimate(nr.margins(spec["y"], x, spec["group"], family=spec["family"]))
    analysis.check(result.value, result.se)
    assert result.labels == tuple(analysis.case["levels"])
    assert result.n.sum() == analysis.case["n"]


@cases("ordinal", "multinomial")
def test_models_of_several_levels(analysis):
    case, spec = analysis.case, analysis.spec
    x = analysis.covariates(spec["x"])
    df = "residual" if "df_residual" in case else "design"
    result = analysis.estimate(nr.glm(spec["y"], x, spec["type"], df=df))
    analysis.check(result.value.T, result.se.T)
    assert np.all(result.df == case.get("df_residual", case["df"]))


@cases("covariance")
def test_covariance_and_correlation(analysis):
    columns, where = analysis.spec["y"], analysis.where
    both = nr.covariance(columns, where=where), nr.correlation(*columns, where=where)
    result = analysis.estimate(nr.derive(lambda s, r: jnp.append(s[np.triu_indices(2)], r), *both))
    analysis.check(result.value, result.se)
