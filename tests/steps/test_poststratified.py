"""poststratified_ml against the golden files, the likelihood itself, and closed forms."""

import warnings

import jax
import numpy as np
import pandas as pd
import pytest
from checks import assert_close, assert_same_result
from poststratified_likelihood import RandomTable
from reference import golden
from scipy import optimize, special

import nrjax as nr

STEP = "poststratified_ml"
SHARES = {"a": 0.5, "b": 0.3, "c": 0.2}
ON_BOUNDARY = {"a": 0.6, "b": 0.34, "c": 0.06}
WEIGHTED = nr.Design(weights="w")


def ml(margins, outcome="saturated", x="x", estimand=None, **options):
    step = nr.poststratified_ml("y", nr.observed("y"), x, margins, outcome, **options)
    return nr.chain(step, estimand or nr.mean("y"))


def estimate(*args, **options):
    """Without the warning that an estimate is on the boundary."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*on the boundary", nr.NrjaxWarning)
        return nr.estimate(*args, **options)


@jax.jit
def value_of(estimator, sample):
    return estimator(sample).value


def details(result):
    return result.steps[STEP].details


@pytest.fixture
def frame():
    """Data of one shape, so that the tests share two compilations."""
    return golden("poststratified")[0].assign(w=1.0)


@pytest.fixture
def weighted(frame):
    return frame.assign(w=np.random.default_rng(0).uniform(1, 4, len(frame)))


def raked_cells(frame, shares):
    """The population's table of x by z, by water-filling and iterative proportional fitting."""
    seen = frame.dropna().pivot_table("w", "x", "z", "sum", fill_value=0)
    missing = frame[frame.y.isna()].groupby("x").w.sum().reindex(seen.index, fill_value=0)
    p, t = pd.Series(shares), seen.sum()
    scale = optimize.brentq(lambda s: (s * p - t).clip(lower=0).sum() - missing.sum(), 0, 1e6)
    raked = seen.copy()
    for _ in range(100):
        raked = (raked * ((scale * p - t).clip(lower=0) / raked.sum())).fillna(0)
        raked = raked.mul(missing / raked.sum(axis=1), axis=0).fillna(0)
    return (seen + raked) / (seen + raked).sum() * p


def additive_means(frame):
    """The cells' means under a weighted logistic regression, from statsmodels."""
    import statsmodels.api as sm

    seen = frame.dropna()
    model = sm.GLM.from_formula(
        "y ~ x + z", seen, family=sm.families.Binomial(), var_weights=seen.w
    )
    fitted = seen.assign(y=model.fit(tol=1e-13).fittedvalues)
    return fitted.pivot_table("y", "x", "z", fill_value=0)


# Known answers


@pytest.mark.parametrize("name", ["poststratified", "poststratified_boundary"])
@pytest.mark.parametrize(("outcome", "key"), [("saturated", "M1"), ("additive", "M2")])
def test_golden(name, outcome, key):
    frame, answers = golden(name)
    result = estimate(ml({"z": answers["z_shares"]}, outcome), frame.assign(w=1.0), WEIGHTED)
    assert_close(result.value, answers[key], 1e-8)
    assert details(result)["on_boundary"] == name.endswith("boundary")


@pytest.mark.thorough
@pytest.mark.parametrize("name", ["poststratified", "poststratified_boundary"])
def test_golden_comparators_are_chains_of_other_steps(name):
    frame, answers = golden(name)
    responded, totals = nr.observed("y"), {"z": answers["z_shares"]}
    classes, mean = nr.weighting_classes(responded, "x"), nr.mean("y")
    chains = {
        "CC": nr.mean("y", where=responded),
        "PS": nr.chain(nr.calibrate(totals, responded=responded), mean),
        "NR": nr.chain(classes, mean),
        "NRPS": nr.chain(classes, nr.calibrate(totals), mean),
    }
    for key, chain in chains.items():
        assert_close(value_of(chain, nr.prepare(chain, frame)), answers[key], 1e-8)


def on_the_golden_rows(table, frame):
    """A 3 by 3 table as weights on the golden rows, so that it needs no compilation."""
    counts = table.frame().rename(columns={"z0": "z"})
    counts = counts.assign(x=counts.x.map(dict(zip("012", "uvw", strict=True))))
    counts = counts.assign(z=counts.z.map(dict(enumerate("abc"))))
    keys = ["x", "z", "y"]
    rows = frame.drop(columns="w").merge(counts, on=keys, how="left")
    rows["w"] /= rows.groupby(keys, dropna=False).w.transform("size")
    assert_close(rows.w.sum(), counts.w.sum())
    return rows, {"z": dict(zip("abc", table.shares[0], strict=True))}


def check_against_the_likelihood(sizes, outcome, tables, arrange=None):
    rng, boundaries = np.random.default_rng(0), []
    for _ in range(tables):
        table = RandomTable(rng, *sizes)
        frame, margins = (table.frame(), table.margins) if arrange is None else arrange(table)
        result = estimate(ml(margins, outcome), frame, WEIGHTED)
        mean, on_boundary = table.maximize(outcome)
        assert_close(result.value, mean, 0, 1e-6)
        assert details(result)["on_boundary"] == on_boundary
        boundaries.append(on_boundary)
    assert any(boundaries) and not all(boundaries)


@pytest.mark.thorough
@pytest.mark.parametrize("outcome", ["saturated", "additive"])
def test_it_maximizes_the_likelihood(outcome, frame):
    check_against_the_likelihood((3, 3), outcome, 10, lambda t: on_the_golden_rows(t, frame))


@pytest.mark.thorough
def test_it_maximizes_the_likelihood_with_two_post_stratifiers():
    check_against_the_likelihood((2, 2, 3), "saturated", 10)


@pytest.mark.slow
@pytest.mark.parametrize("outcome", ["saturated", "additive"])
@pytest.mark.parametrize("sizes", [(2, 2), (1, 4), (4, 5), (3, 2, 3), (2, 2, 2, 2)], ids=str)
def test_it_maximizes_the_likelihood_of_tables_of_any_shape(sizes, outcome):
    check_against_the_likelihood(sizes, outcome, 30)


@pytest.mark.thorough
@pytest.mark.parametrize("shares", [SHARES, ON_BOUNDARY])
def test_design_weights_enter_the_raking_and_the_outcome_model(weighted, shares):
    cells = raked_cells(weighted, shares)
    result = estimate(ml({"z": shares}), weighted, WEIGHTED)
    found = weighted.assign(w=result.weights).pivot_table("w", "x", "z", "sum")
    assert_close(found, cells * weighted.w.sum())
    assert (result.weights[weighted.y.isna()] == 0).all()
    assert not result.imputed

    result = estimate(ml({"z": shares}, "additive"), weighted, WEIGHTED)
    totals = weighted.assign(y=result.weights * result.imputed["y"] / weighted.w.sum())
    expected = cells * additive_means(weighted)
    assert_close(totals.groupby("x").y.sum(), expected.sum(axis=1), 1e-8)
    assert_close(totals.groupby("z").y.sum(), expected.sum(axis=0), 1e-8)


def test_a_continuous_outcome_gets_a_linear_model(weighted):
    noise = np.random.default_rng(1).normal(size=len(weighted))
    data = weighted.assign(y=1e4 + 300 * weighted.y + 100 * noise)
    seen = data.dropna()
    h = pd.get_dummies(seen[["x", "z"]], drop_first=True, dtype=float).to_numpy()
    h, root = np.c_[np.ones(len(h)), h], np.sqrt(seen.w.to_numpy())
    beta = np.linalg.lstsq(h * root[:, None], seen.y * root)[0]
    means = seen.assign(y=h @ beta).pivot_table("y", "x", "z")
    result = estimate(ml({"z": SHARES}, "additive"), data, WEIGHTED)
    assert_close(result.value, (raked_cells(data, SHARES) * means).sum().sum())
    assert_close(np.asarray(result.params[STEP]["outcome"]), beta)

    rescaled = estimate(ml({"z": SHARES}, "additive"), data.assign(y=data.y * 1e-9), WEIGHTED)
    assert_same_result(rescaled, result, scale=1e-9)


@pytest.mark.thorough
def test_without_covariates_it_is_post_stratification(weighted):
    seen = weighted.dropna()
    means = (seen.w * seen.y).groupby(seen.z).sum() / seen.groupby("z").w.sum()
    sample = nr.prepare(ml({"z": SHARES}, x=None), weighted, WEIGHTED)
    for shares in (SHARES, ON_BOUNDARY):
        assert_close(value_of(ml({"z": shares}, x=None), sample), means @ pd.Series(shares))


# The boundary and its neighbours


def test_the_boundary_is_reported(frame):
    with pytest.warns(nr.NrjaxWarning, match="on the boundary.*level 'c' of 'z'"):
        result = nr.estimate(ml({"z": ON_BOUNDARY}), frame, WEIGHTED)
    assert dict(details(result)["boundary_levels"]["z"]) == {"a": False, "b": False, "c": True}
    assert (details(result)["probability"][frame.z == "c"] == 1).all()
    assert np.isnan(result.params[STEP]["response"]["z[c]"])
    assert nr.estimate(ml({"z": SHARES}), frame, WEIGHTED).warnings == ()


@pytest.mark.thorough
@pytest.mark.parametrize("level", "abc")
@pytest.mark.parametrize("room", [-1e-6, 0, 1e-13, 2e-8, 1e-7, 1e-5])
def test_the_estimate_is_continuous_across_the_boundary(frame, level, room):
    share = (frame.z == level).mean() * (1 + room)
    shares = {z: p * (1 - share) / (1 - SHARES[level]) for z, p in SHARES.items()} | {level: share}
    result = estimate(ml({"z": shares}), frame, WEIGHTED)
    expected = raked_cells(frame, shares) * frame.pivot_table("y", "x", "z")
    assert_close(result.value, expected.sum().sum(), 1e-8)
    assert 0.02 < result.se < 0.05


@pytest.mark.thorough
@pytest.mark.parametrize("levels", ["u", "w", "uvw"])
def test_classes_in_which_everyone_responded(frame, levels):
    data = frame.assign(w=1.0 * (frame.y.notna() | ~frame.x.isin(list(levels))))
    result = estimate(ml({"z": SHARES}), data, WEIGHTED)
    expected = raked_cells(data, SHARES) * frame.pivot_table("y", "x", "z")
    assert_close(result.value, expected.sum().sum())
    assert np.isfinite(result.se)


def test_a_level_with_one_outcome_is_fitted_exactly(frame):
    data = frame.assign(y=frame.y * (frame.z != "a"))
    means = additive_means(data[data.z != "a"]).assign(a=0.0)
    result = estimate(ml({"z": SHARES}, "additive"), data, WEIGHTED)
    assert_close(result.value, (raked_cells(data, SHARES) * means).sum().sum(), 1e-8)
    with pytest.warns(nr.NrjaxWarning, match="no events"):
        result = estimate(ml({"z": SHARES}, "additive"), data.assign(y=data.y * 0), WEIGHTED)
    assert result.value == 0


def test_an_outcome_that_x_and_z_separate_together_is_fitted_exactly(frame):
    score = frame.x.map({"u": 0, "v": 1, "w": 2}) + frame.z.map({"a": 0, "b": 1, "c": 2})
    data = frame.assign(y=frame.y.where(score == 2, 1.0 * (score > 2)).where(frame.y.notna()))
    additive, saturated = (
        nr.estimate(ml({"z": SHARES}, outcome), data, WEIGHTED)
        for outcome in ("additive", "saturated")
    )
    assert_same_result(additive, saturated)


def test_sparse_outcomes_give_the_limit_of_the_logistic_fit(frame):
    rng, cells = np.random.default_rng(0), raked_cells(frame, SHARES)
    cell = frame.groupby(["x", "z"]).ngroup().fillna(0).astype(int)
    counts, h = np.bincount(cell[frame.y.notna()]), np.c_[np.eye(3).repeat(3, 0), [*np.eye(3)] * 3]
    for _ in range(30):
        kind = rng.choice(3, 9, p=[0.4, 0.4, 0.2])[cell]
        data = frame.assign(y=frame.y.where(kind == 2, kind).where(frame.y.notna()))
        means, beta = data.groupby(["x", "z"]).y.mean().to_numpy(), np.zeros(6)
        for _ in range(100):  # Newton's method, on its way to infinity
            fitted = special.expit(h @ beta)
            information = (h.T * counts * fitted * (1 - fitted)) @ h + 1e-6 * np.eye(6)
            beta += np.linalg.solve(information, (counts * (means - fitted)) @ h) / 2
        result = nr.estimate(ml({"z": SHARES}, "additive"), data, WEIGHTED)
        assert_close(result.value, cells.to_numpy().ravel() @ fitted, 0, 1e-7)


# Invariances


@pytest.mark.parametrize("outcome", ["saturated", "additive"])
def test_row_order_labels_and_the_scale_of_weights_do_not_matter(weighted, outcome):
    expected = estimate(ml({"z": ON_BOUNDARY}, outcome), weighted, WEIGHTED)
    data = weighted.sample(frac=1, random_state=0)
    x, z = dict(zip("uvw", "wuv", strict=True)), dict(zip("abc", "bca", strict=True))
    data = data.assign(x=data.x.map(x), z=data.z.map(z), w=data.w * 1e6)
    shares = dict(sorted((z[level], share) for level, share in ON_BOUNDARY.items()))
    assert_same_result(estimate(ml({"z": shares}, outcome), data, WEIGHTED), expected)


def test_the_nonrespondents_own_z_is_not_read(frame):
    result = estimate(ml({"z": SHARES}), frame.assign(z=frame.z.fillna("c")), WEIGHTED)
    assert_same_result(result, estimate(ml({"z": SHARES}), frame, WEIGHTED))


@pytest.mark.thorough
def test_the_nonrespondents_own_y_is_not_read(frame):
    """A code such as -9 for a nonrespondent must not make the outcome look continuous."""
    data = frame.assign(r=frame.y.notna(), y=frame.y.fillna(-9), x=frame.x.map(ord))
    step = nr.poststratified_ml("y", "r", "C(x)", {"z": SHARES}, "additive")
    estimator = nr.chain(step, nr.mean("y"))
    assert_close(
        value_of(estimator, nr.prepare(estimator, data)), golden("poststratified")[1]["M2"]
    )


@pytest.mark.thorough
def test_the_family_can_be_chosen(frame):
    data = frame.assign(y=frame.y * 2)
    linear = estimate(ml({"z": SHARES}, "additive"), data, WEIGHTED).value / 2
    forced = ml({"z": SHARES}, "additive", family="gaussian")
    assert_close(value_of(forced, nr.prepare(forced, frame)), linear)
    assert abs(linear - golden("poststratified")[1]["M2"]) > 1e-5


# Bad input


@pytest.mark.parametrize(
    ("margins", "message"),
    [
        ({"z": {"a": 0.5, "b": 0.3, "c": 0.3}}, "shares of 'z' must sum to one.*sum to 1.1"),
        ({"z": {"a": 500, "b": 300, "c": 200}}, "divide counts"),
        ({"z": {"a": 0.9, "b": 0.3, "c": -0.2}}, "none negative"),
        ({"z": float("nan")}, "finite number"),
        ({"z": [0.5, 0.5]}, "dict of them by level"),
        ({}, "margins must map"),
        ([0.5, 0.5], "margins must map"),
        ({"x": {"u": 0.5, "v": 0.5}}, "'x' is in both x and margins"),
    ],
)
def test_bad_margins(margins, message):
    with pytest.raises(nr.InputError, match=message):
        ml(margins)


def test_bad_options():
    with pytest.raises(nr.InputError, match="outcome must be one of"):
        ml({"z": SHARES}, "M1")
    with pytest.raises(nr.InputError, match="family must be one of"):
        ml({"z": SHARES}, "additive", family="logit")


@pytest.mark.thorough
def test_a_level_absent_from_the_margins(frame):
    with pytest.raises(nr.InputError, match="level 'c' of 'z' has respondents but no"):
        nr.estimate(ml({"z": {"a": 0.6, "b": 0.4}}, x=None), frame)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            lambda f: f.assign(w=1.0 * (f.z != "c")),
            "level 'c' of 'z' has a share but no respondent",
        ),
        (lambda f: f.assign(y=f.y.mask(f.x == "v")), "level 'v' of 'x' has no respondent"),
        (lambda f: f.assign(w=1.0 * f.y.isna()), "there are no respondents"),
        (lambda f: f.assign(z=f.z.mask(f.index == 3)), "column 'z' is missing in row 3"),
        (lambda f: f.assign(x=f.x.mask(f.index == 1)), "column 'x' is missing in row 1"),
    ],
)
def test_bad_data(frame, change, message):
    with pytest.raises(nr.InputError, match=message):
        nr.estimate(ml({"z": SHARES}), change(frame), WEIGHTED)


def test_a_share_of_zero_with_respondents(frame):
    with pytest.raises(nr.InputError, match="level 'c' of 'z' has respondents, but its share is"):
        nr.estimate(ml({"z": {"a": 0.6, "b": 0.4, "c": 0.0}}), frame, WEIGHTED)


def test_an_empty_cell_is_named_and_the_additive_model_copes(frame):
    data = frame.assign(y=frame.y.mask((frame.x == "v") & (frame.z == "c")))
    with pytest.raises(nr.InputError, match=r"cell \('v', 'c'\).*outcome=\"additive\" \(M2\)"):
        nr.estimate(ml({"z": SHARES}), data, WEIGHTED)
    result = nr.estimate(ml({"z": SHARES}, "additive"), data, WEIGHTED)
    expected = raked_cells(data, SHARES) * additive_means(data)
    assert_close(result.value, expected.sum().sum(), 1e-8)


@pytest.mark.parametrize("disconnected", [False, True])
def test_empty_cells_that_leave_no_solution(frame, disconnected):
    """All of u must be in c, which is too small for them."""
    empty = (frame.x == "u") & (frame.z != "c") | disconnected & (frame.x != "u") & (frame.z == "c")
    with pytest.raises(nr.SolveError, match="Look for empty cells"):
        estimate(ml({"z": SHARES}, "additive"), frame.assign(y=frame.y.mask(empty)), WEIGHTED)
