"""Shares and cross tables, their intervals, and the columns of a report."""

import jax
import numpy as np
import pandas as pd
import pytest
from checks import assert_close, assert_same_result
from jax.test_util import check_grads
from scipy import stats
from statsmodels.stats.proportion import proportion_confint

import nrjax as nr
from nrjax._frontdoor.intervals import Proportions

ROWS = 240
DESIGN = nr.Design("w", clusters="psu")
METHODS = "korn_graubard", "logit", "wilson"


def survey(seed=0):
    """Level "z" of `b` is absent where `g` is 1, and level "p" of `a` is in four PSUs."""
    rng, row = np.random.default_rng(seed), np.arange(ROWS)
    frame = pd.DataFrame(
        {
            "w": rng.uniform(2, 9, ROWS),
            "psu": row // 10,
            "g": row % 2,
            "a": np.where(row < 40, "p", rng.choice(["q", "r"], ROWS)),
            "b": np.where(row % 2, rng.choice(["x", "y"], ROWS), rng.choice(["x", "y", "z"], ROWS)),
            "x": rng.normal(size=ROWS),
            "responded": rng.random(ROWS) < 0.7,
        }
    )
    return frame.assign(yes=np.where(frame.responded, rng.random(ROWS) < 0.4, np.nan))


FRAME = survey()
COUNTS = np.stack(
    [pd.crosstab(f.a, f.b).reindex(columns=[*"xyz"], fill_value=0) for _, f in FRAME.groupby("g")]
)


@pytest.fixture(scope="module")
def table():
    return nr.estimate(nr.crosstab("a", "b", by="g"), FRAME, DESIGN)


def test_cells_by_domain_against_the_sandwich(table):
    assert table.value.shape == (2, 3, 3) and table.cov.shape == (18, 18)
    assert table.influence.shape == (ROWS, 18)
    for cell in table.to_frame().itertuples():
        weights = FRAME.w * (FRAME.g == cell.g)
        inside = (FRAME.a == cell.a) & (FRAME.b == cell.b)
        share = np.average(inside, weights=weights)
        totals = (weights * (inside - share) / weights.sum()).groupby(FRAME.psu).sum()
        assert_close((cell.value, cell.se), (share, totals.std() * 24**0.5), atol=1e-15)
        assert (cell.n, cell.n_base) == ((inside & (weights > 0)).sum(), ROWS / 2)
    np.testing.assert_array_equal(table.n, COUNTS)


def test_row_order_labels_and_the_scale_of_weights_do_not_matter(table):
    other = FRAME.sample(frac=1, random_state=1).assign(w=lambda f: 1000 * f.w)
    other["a"] = other["a"].map({"p": "r", "q": "q", "r": "p"})
    again = nr.estimate(nr.crosstab("a", "b", by="g"), other, DESIGN)
    assert_close(again.value[:, ::-1], table.value)
    assert_close(np.array(again.confint())[:, :, ::-1], table.confint())
    tests = [nr.independence_test(result) for result in (again, table)]
    assert_close(*(test.to_frame() for test in tests))


def test_a_column_is_a_domain_and_may_be_empty(table):
    with pytest.warns(nr.NrjaxWarning, match=r"the column \(1, 'z'\) is empty"):
        result = nr.estimate(nr.crosstab("a", "b", kind="column", by="g"), FRAME, DESIGN)
    sizes = COUNTS.sum(axis=1, keepdims=True) + 0 * COUNTS
    with np.errstate(invalid="ignore"):
        np.testing.assert_allclose(result.value, table.value / table.value.sum(1, keepdims=True))
    np.testing.assert_array_equal(result.empty, sizes == 0)
    np.testing.assert_array_equal(result.to_frame()["n_base"], sizes.ravel())
    psus = FRAME[FRAME.g == 0].groupby("b").psu.nunique()
    assert (result.df[0] == psus.to_numpy() - 1).all()
    assert np.isnan(result.confint()[0][result.empty]).all()
    with pytest.raises(nr.InputError, match='whose kind is "cell" or "total"'):
        nr.independence_test(result)


@pytest.mark.slow
@pytest.mark.parametrize(
    "variance",
    [
        nr.taylor(),
        nr.jackknife(),
        nr.berger_skinner(),
        nr.bootstrap(40),
        nr.half_samples(split="pairs"),
    ],
    ids=["taylor", "jackknife", "berger_skinner", "bootstrap", "half_samples"],
)
def test_row_shares_are_means_of_indicators_under_every_variance(variance):
    frame = FRAME.join(pd.get_dummies(FRAME.b, prefix="is")).assign(N=40)
    design = nr.Design("w", clusters="psu", fpc="N")
    step = nr.calibrate(size=1500, responded="responded")
    means = nr.mean(["is_x", "is_y", "is_z"], by="a")
    estimands = nr.crosstab("a", "b", kind="row"), nr.derive(lambda m: m, means, by="a")
    rows, expected = (nr.estimate(nr.chain(step, e), frame, design, variance) for e in estimands)
    assert_same_result(rows, expected)
    np.testing.assert_array_equal(rows.df, expected.df)
    cells = nr.estimate(nr.chain(step, nr.crosstab("a", "b")), frame, design, variance)
    plain = nr.derive(lambda p: p, nr.crosstab("a", "b"))
    assert_same_result(cells, nr.estimate(nr.chain(step, plain), frame, design, variance))


@pytest.mark.thorough
def test_an_imputed_probability_counts_in_both_levels():
    frame, design = FRAME.assign(N=30), nr.Design("w", clusters="psu", fpc="N")
    both = nr.derive(lambda *parts: parts, nr.shares("yes", by="g"), nr.mean("yes", by="g"))
    result = nr.estimate(nr.chain(nr.impute_mean("yes", by="a"), both), frame, design)
    assert_close(result.value[0], np.c_[1 - result.value[1], result.value[1]])
    assert_close(result.se[0], np.c_[result.se[1], result.se[1]])


@pytest.mark.slow
def test_a_table_of_two_imputed_probabilities_warns():
    steps = nr.impute_mean("yes"), nr.impute_mean("again")
    with pytest.warns(nr.NrjaxWarning, match="crosstab: the estimate is not linear"):
        nr.estimate(nr.chain(*steps, nr.crosstab("yes", "again")), FRAME.assign(again=FRAME.yes))


@pytest.mark.slow
def test_shares_are_the_doubly_robust_means_of_volunteers():
    frame = nr.stack(FRAME[FRAME.responded][["x", "g", "yes"]], survey(1)[["x", "g", "w"]])
    parts = nr.shares("yes", by="g"), nr.crosstab("yes", "g", kind="column"), nr.mean("yes", by="g")
    every = nr.derive(lambda shares, table, means: (shares[:, 1], table[1], means), *parts)
    step = nr.doubly_robust("yes", "x", family="binomial")
    result = nr.estimate(nr.chain(step, every), frame, nr.Design("w", volunteers="volunteer"))
    assert_close(result.value[:2], [result.value[2]] * 2)
    assert_close(result.se[:2], [result.se[2]] * 2)


@pytest.mark.slow
def test_columns_that_steps_made():
    made = nr.compute("high", lambda unit: unit["x"] > 0)
    result = nr.estimate(nr.chain(made, nr.shares("high")), FRAME, DESIGN)
    assert result.labels == ("False", "True")
    assert_close(result.value[1], np.average(FRAME.x > 0, weights=FRAME.w))
    grade = FRAME.assign(grade=np.where(FRAME.responded, FRAME.psu % 3, np.nan))
    for name, step in {
        "grade": nr.impute_mean("grade"),
        "twice": nr.compute("twice", lambda unit: 2 * unit["x"]),
    }.items():
        with pytest.raises(nr.InputError, match="not one of the levels"):
            nr.estimate(nr.chain(step, nr.shares(name)), grade, DESIGN)


@pytest.mark.slow
def test_transforms():
    estimand = nr.crosstab("a", "b", kind="row")
    sample = nr.prepare(estimand, FRAME, DESIGN)
    value = jax.jit(lambda factors: estimand(sample.reweighted(factors)).value)
    factors = np.random.default_rng(0).uniform(0.5, 2, (2, ROWS))
    assert_close(jax.vmap(value)(factors)[1], value(factors[1]))
    check_grads(value, (factors[0],), 1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: nr.crosstab("a", "a"), "'a' is given twice"),
        (lambda: nr.shares("a", by=["g", "a"]), "'a' is given twice"),
        (lambda: nr.crosstab("a", "b", kind="percent"), "'cell', 'row', 'column', 'total'"),
        (lambda: nr.prepare(nr.shares("x"), FRAME), "240 levels in 240 rows"),
        (lambda: nr.prepare(nr.shares("x"), {"x": [np.nan] * 3}), "missing in every row"),
    ],
)
def test_mistakes(call, message):
    with pytest.raises(nr.InputError, match=message):
        call()


def simple(events, n, deff=1.0, df=None):
    """The proportions of simple random samples, or of ones with a design effect."""
    events, n, deff, df = np.broadcast_arrays(
        events, n, deff, np.subtract(n, 1) if df is None else df
    )
    p = np.atleast_1d(events / n)
    return Proportions(p, np.sqrt(deff * p * (1 - p) / n), np.atleast_1d(df), np.atleast_1d(n))


@pytest.mark.parametrize("level", [0.8, 0.95])
def test_intervals_of_a_simple_sample_are_the_textbook_ones(level):
    events = np.array([0, 1, 7, 59, 60])
    exact = proportion_confint(events, 60, 1 - level, "beta")
    assert_close(simple(events, 60).limits("korn_graubard", level), exact)
    assert_close(
        np.array(simple(events, 60).limits("logit", level))[:, ::4], np.array(exact)[:, ::4]
    )
    score = proportion_confint(events, 60, 1 - level, "wilson")
    assert_close(simple(events, 60, df=1e12).limits("wilson", level), score, atol=1e-15)


@pytest.mark.parametrize("method", METHODS)
def test_intervals_at_the_edges(method):
    rng = np.random.default_rng(0)
    n = rng.integers(2, 500, 400)
    events, deff = rng.binomial(n, rng.beta(0.2, 0.2, 400)), 10 ** rng.uniform(-14, 2, 400)
    shares, complements = (simple(x, n, deff, n // 3) for x in (events, n - events))
    lower, upper = shares.limits(method, 0.95)
    assert np.all((lower >= 0) & (lower <= shares.p) & (shares.p <= upper) & (upper <= 1))
    assert np.all(upper[events == 0] > 0)
    assert_close(complements.limits(method, 0.95), (1 - upper, 1 - lower), atol=1e-9)
    assert_close(np.ravel(simple(3, 10, deff=0.0).limits(method, 0.95)), 0.3)  # a known share
    assert_close(np.ravel(simple(1, 1).limits(method, 0.95)), (0, 1))
    assert np.isnan(simple(np.nan, 10).limits(method, 0.95)).all()


@pytest.mark.parametrize(
    ("shares", "verdict"),
    [
        (simple(100, 200), "present"),
        (simple(2, 400), "present"),  # a narrow interval, however wide beside the share
        (simple(0, 29), "suppress"),  # too few people
        (simple(100, 1000, deff=40), "suppress"),  # too small an effective size
        (simple(20, 40), "suppress"),  # 32 points wide
        (simple(20, 40, deff=0.2), "suppress"),  # the effective size never exceeds n
        (simple(5, 100), "suppress"),  # 9.6 points wide, which is 193% of the share
        (simple(95, 100), "review"),  # and so its complement is in doubt
        (simple(0, 400), "review"),
        (simple(500, 1000, df=7), "review"),
        (simple(500, 1000, df=0), "suppress"),
    ],
)
def test_the_nchs_standard(shares, verdict):
    assert shares.nchs().tolist() == [verdict]


RARE = pd.DataFrame({"y": (np.arange(400) < 2).astype(int), "n": np.arange(400) // 200})


def test_a_rare_share_has_a_possible_interval():
    result = nr.estimate(nr.shares("y", by="n"), RARE)
    lower, upper = result.confint()
    assert 0 < lower[0, 1] < 0.01 < upper[0, 1] < 1
    assert_close((lower[1, 1], upper[1, 1]), (0, 1 - 0.025 ** (1 / 200)))
    assert result.confint(method="wald")[0][0, 1] < 0
    assert "Korn-Graubard limits" in repr(result)


def test_the_mean_of_a_rare_event_warns_and_keeps_its_columns():
    with pytest.warns(nr.NrjaxWarning) as caught:
        result = nr.estimate(nr.mean("y", by="n"), RARE)
    assert caught[0].filename == __file__ and len(result.warnings) == 2
    assert "interval of '0, y' passes 0 or 1" in " ".join(result.warnings)
    assert "'1, y' is zero only because the sample has no events" in " ".join(result.warnings)
    assert_close(result.confint()[0], result.value - stats.t.ppf(0.975, 199) * result.se)
    table = result.to_frame(method="korn_graubard")
    assert list(table) == ["n", "term", "value", "se", "df", "lower", "upper", "n_"]
    assert table["n"].tolist() == [0, 1] and table["n_"].tolist() == [200, 200]
    assert_close(table["upper"][1], 1 - 0.025 ** (1 / 200))
    with pytest.raises(nr.InputError, match="is for logarithms"):
        result.to_frame(exponentiate=True)

    common = nr.estimate(nr.mean("y", by="n"), RARE.assign(y=np.arange(400) % 2))
    counts = nr.estimate(nr.mean("y", by="n"), RARE.assign(y=RARE.y * 3 + RARE.n * RARE.index))
    assert common.warnings == counts.warnings == () and counts.confint()[0][0] < 0
    with pytest.raises(nr.InputError, match="is not between 0 and 1"):
        nr.estimate(nr.mean("y", by="n"), RARE.assign(y=RARE.y + 3)).confint(method="logit")


def test_independence_in_each_domain_leaves_out_absent_levels(table):
    for method, count in {"rao_scott_chisq": [4, 2], "wald": [4, 2]}.items():
        assert nr.independence_test(table, method).df[0].tolist() == count
    assert "'a' and 'b' are independent" in repr(nr.independence_test(table))


@pytest.mark.thorough
def test_tables_that_cannot_be_tested(table):
    def test(frame, method):
        return nr.independence_test(nr.estimate(estimand, frame, DESIGN), method)

    estimand = nr.crosstab("a", "b", by="g")
    one_row = FRAME.assign(a=FRAME.a.where(FRAME.g == 0, "p"))
    with pytest.warns(nr.NrjaxWarning, match="NaN in domain 1, where the table has fewer than two"):
        p_values = test(one_row, "rao_scott").p_value
    assert_close(p_values[0], nr.independence_test(table).p_value[0])
    assert np.isnan(p_values[1])
    few = FRAME.assign(w=FRAME.w * FRAME.psu.isin([0, 9]))
    with pytest.raises(nr.InputError, match="too few PSUs"):
        test(few, "adjusted_wald")


@pytest.mark.slow
def test_a_table_that_calibration_fixes_has_no_test():
    frame = FRAME.assign(cell=FRAME.a + FRAME.b)
    fixed = nr.calibrate({"cell": dict.fromkeys(frame.cell, 150.0)})
    result = nr.estimate(nr.chain(fixed, nr.crosstab("a", "b")), frame, DESIGN)
    assert_close(result.confint(), np.full((2, 3, 3), 1 / 9))
    for method in ("rao_scott", "wald"):
        with pytest.raises(nr.InputError, match="no sampling variance"):
            nr.independence_test(result, method)


@pytest.mark.slow
def test_coverage_of_a_rare_share_and_level_of_the_tests():
    """The figures of docs/tables.md."""
    rng, draws, psu = np.random.default_rng(0), 2000, np.arange(600) // 30
    covered, rejected = [], []
    for _ in range(draws):
        w = rng.uniform(1, 3, 600)
        rare = rng.random(600) < 0.005 * rng.uniform(0, 2, 20)[psu]
        a, b = (
            np.digitize(0.3 * rng.normal(size=20)[psu] + rng.normal(size=600), [-0.4, 0.4])
            for _ in range(2)
        )
        data = {"w": w, "psu": psu, "y": nr.Factor(rare.astype(int), 2), "a": a, "b": b}
        share = nr.estimate(nr.shares("y"), data, DESIGN)
        limits = [np.array(share.confint(method=m))[:, 1] for m in (*METHODS, "wald")]
        covered.append([lower <= 0.005 <= upper for lower, upper in limits])
        table = nr.estimate(nr.crosstab("a", "b"), data, DESIGN)
        tests = "rao_scott", "rao_scott_chisq", "adjusted_wald", "wald"
        rejected.append([nr.independence_test(table, m).p_value < 0.05 for m in tests])
    coverage, level = np.mean(covered, axis=0), np.mean(rejected, axis=0)
    print(coverage, level)
    assert np.all(coverage[:3] > 0.94) and coverage[3] < 0.9
    assert 0.03 < level[0] < 0.065 and level[2] < 0.07 < level[3]
