"""A nonprobability sample beside a reference survey, or beside known totals."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from checks import assert_close, assert_same_result
from methods import assert_golden, assert_invariant, statuses
from reference import golden

import nrjax as nr
from nrjax._data.design_variance import as_squares, degrees_of_freedom, design_covariance

FRAME, ANSWERS = golden("nonprobability")
A, B = FRAME[FRAME.volunteer], FRAME[~FRAME.volunteer]
DESIGN = nr.Design("w", volunteers="volunteer")
X, Z, SIZE = "x1 + x2", "x1 + x3", ANSWERS["size"]
DR2 = nr.chain(nr.doubly_robust("y", X, Z), nr.mean("y"))
IPW2 = nr.chain(nr.volunteer_propensity(Z), nr.mean("y"))
slow, thorough = pytest.mark.slow, pytest.mark.thorough


def five_estimators(method, family):
    y = "y" if family == "gaussian" else "b"
    weigh, fill = nr.volunteer_propensity(Z, method=method), nr.mass_imputation(y, X, family=family)
    both = nr.doubly_robust(y, X, Z, family=family, method=method.replace("likelihood", "aipw"))
    residual = nr.chain(
        weigh,
        nr.compute("e", lambda u: u[y] - u["m"]),
        nr.total("e"),
    )
    model = nr.predict("m", nr.glm(y, X, family, where="volunteer"))
    totals = nr.derive(lambda e, m: (e + m) / SIZE, residual, nr.total("m", where="reference"))
    return nr.derive(
        lambda total, *others: jnp.stack([total / SIZE, *others]),
        nr.chain(weigh, nr.total(y)),
        nr.chain(weigh, nr.mean(y)),
        nr.chain(model, totals),
        nr.chain(both, nr.mean(y)),
    ), nr.chain(fill, nr.mean(y))


def test_golden_doubly_robust_mean_and_its_balance():
    result, expected = nr.estimate(DR2, FRAME, DESIGN), ANSWERS["likelihood_gaussian"]
    params = result.params["doubly_robust"]
    assert_golden(
        result, expected | expected["dr2"], params, response="propensity", outcome="outcome"
    )
    balance = result.balance().set_index("term")
    assert_close(balance["target"], np.average(B[["x1", "x3"]], axis=0, weights=B.w))
    assert_close(balance["before"], A[["x1", "x3"]].mean())
    assert result.df == min(len(A), len(B)) - 1


@slow
@pytest.mark.parametrize("case", [name for name in ANSWERS if name != "size"])
def test_golden_answers(case):
    four, mass = five_estimators(*case.split("_"))
    result = nr.estimate(four, FRAME.assign(reference=~FRAME.volunteer), DESIGN)
    expected = pd.DataFrame([ANSWERS[case][name] for name in ("ipw1", "ipw2", "dr1", "dr2")])
    assert_golden(result, expected, {})
    assert_close(result.params["volunteer_propensity"], ANSWERS[case]["propensity"], 1e-8)
    assert_golden(nr.estimate(mass, FRAME, DESIGN), ANSWERS[case]["mass"], {})
    # Replicates take the volunteers as one more stratum.
    two = [result.influence[FRAME.volunteer == side] for side in (True, False)]
    assert_close(
        np.sqrt(sum(len(u) * u.var(axis=0, ddof=1) for u in two)), expected.se_two_strata, 1e-6
    )


@slow
def test_the_jackknife_takes_the_volunteers_as_a_stratum():
    frame = FRAME.assign(psu=np.where(FRAME.volunteer, np.nan, FRAME.index))
    design = nr.Design("w", clusters="psu", volunteers="volunteer")
    result = nr.estimate(DR2, frame, design, nr.jackknife())
    assert len(result.replicates) == len(FRAME)
    assert_close(result.se, ANSWERS["likelihood_gaussian"]["dr2"]["se_two_strata"], 0.03)


def test_invariance_and_rows_without_weight():
    assert_invariant(DR2, FRAME, DESIGN)
    blank = FRAME.assign(w=FRAME.w.mask(FRAME.volunteer), y=FRAME.y.fillna(7.0))
    assert_same_result(nr.estimate(DR2, blank, DESIGN), nr.estimate(DR2, FRAME, DESIGN))


@slow
def test_padding_changes_nothing():
    padding = FRAME.iloc[:9].assign(w=0.0, x1=np.nan, x3=1e6)
    design = nr.Design("w", volunteers="volunteer", sampled="w")
    result = nr.estimate(DR2, pd.concat([padding, FRAME]), design)
    assert_golden(result, ANSWERS["likelihood_gaussian"]["dr2"], {})


def reference_designs():
    rows = np.arange(len(B))
    p = 1 / B.w.to_numpy()
    joint = np.outer(p, p) * (1 - 0.01 * np.cos(rows[:, None] + rows)) + np.diag(p - p * p)
    return {
        "stages": {"strata": "h", "clusters": "psu", "fpc": ["N", "M"]},
        "lonely": {"strata": "lonely", "clusters": "psu", "lonely_psu": "adjust"},
        "poisson": {"poisson": True},
        "joint": {"joint_probabilities": joint},
        "two phases": {"strata": "h", "phase2": "second", "phase2_strata": "h"},
    }


@thorough
@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[] if n == "stages" else slow) for n in reference_designs()]
)
def test_the_variance_is_the_references_own_and_a_poisson_term(name):
    rows, options = np.arange(len(B)), reference_designs()[name]
    reference = B.drop(columns="volunteer").assign(h=rows // 4 % 3, psu=rows // 4, N=90, M=9)
    reference = reference.assign(lonely=reference.h.mask(rows < 4, 3), second=rows % 5 > 0)
    frame = nr.stack(A[["x1", "y"]], reference)
    both = nr.prepare(
        nr.mean("x1"), frame, nr.Design("w", **options, volunteers="volunteer")
    ).layout
    alone = nr.prepare(nr.mean("x1"), reference, nr.Design("w", **options)).layout
    u = np.random.default_rng(0).normal(size=(len(frame), 1)) * (both.weights != 0)[:, None]

    @jax.jit
    def variances(both, alone):
        parts = [
            c @ u[:, 0] ** 2 if g is None else c @ g.sum(u[:, 0]) ** 2 for g, c in as_squares(both)
        ]
        return design_covariance(both, u), design_covariance(alone, u[len(A) :]), parts

    ours, theirs, parts = variances(both, alone)
    assert_close(ours, theirs + np.sum(u[: len(A)] ** 2))
    if name in ("stages", "poisson"):
        assert_close(sum(parts), ours[0, 0])
    assert degrees_of_freedom(both) == min(degrees_of_freedom(alone), len(A) - 1)
    assert both.stages[0].counts[-1] == len(A)


@slow
def test_domains_and_calibration_follow_the_doubly_robust_step():
    frame = FRAME.assign(g=FRAME.x2 > 0.3, N=3000)
    design = nr.Design("w", fpc="N", volunteers="volunteer")
    steps = nr.chain(DR2.links[0], nr.calibrate({"x3": 50.0}, size=SIZE))
    result = nr.estimate(nr.chain(steps, nr.mean("y", by="g")), frame, design)
    step = result.steps["doubly_robust"]
    m = np.c_[np.ones(len(frame)), frame.x1, frame.x2] @ step.params["outcome"].array
    d = np.nan_to_num(1 / step.details["probability"])
    terms = result.weights * m + SIZE * d / d.sum() * (frame.y - m).fillna(0)
    assert_close(result.value, np.bincount(frame.g, terms) / np.bincount(frame.g, result.weights))
    adjusted = nr.adjust(steps, frame, design).estimate(nr.mean("y", by="g"))
    assert_same_result(adjusted, result)
    with pytest.warns(nr.NrjaxWarning, match="'g' is missing for the volunteers"):
        unknown = frame.assign(g=frame.g.mask(frame.volunteer).astype(float))
        nr.estimate(nr.chain(steps, nr.mean("y", by="g")), unknown, design)


@slow
def test_calibration_after_weighting_takes_its_totals_from_the_reference():
    steps = nr.volunteer_propensity(Z), nr.calibrate(sample_totals=["1", "x2"])
    frame, design = FRAME.assign(N=3000), nr.Design("w", fpc="N", volunteers="volunteer")
    result = nr.estimate(nr.chain(*steps, nr.total("x2")), frame, design)
    assert_same_result(
        result, nr.estimate(nr.total("x2"), B.assign(N=3000), nr.Design("w", fpc="N"))
    )


@slow
def test_known_totals_act_as_a_reference_without_variance():
    totals = {name: B.w @ B[name] for name in ("x1", "x3")}
    step = nr.volunteer_propensity(totals=totals, size=B.w.sum())
    alone = nr.stack(A[["x1", "x3", "y"]]), nr.Design(volunteers="volunteer")
    result = nr.estimate(nr.chain(step, nr.mean("y")), *alone)
    assert_close(result.value, ANSWERS["calibrated_gaussian"]["ipw2"]["mean"])
    # The closed form: the weighted residuals of a regression with weights 1 / p - 1.
    d, z = result.weights, np.c_[np.ones(len(A)), A.x1, A.x3]
    e = A.y - z @ np.linalg.solve(z.T * (d - 1) @ z, z.T @ ((d - 1) * A.y))
    assert_close(result.se, np.sqrt(np.sum((1 - 1 / d) * (d * e) ** 2)) / d.sum(), 1e-8)
    assert result.df == len(A) - 1


@slow
def test_the_verbs_spell_the_propensity():
    def score(t, u):
        flag = u["volunteer"]
        return nr.equations.propensity_likelihood_term(u.row(Z) @ t, ~flag, flag) * u.row(Z)

    model = nr.solve(score, np.array([-2.0, 0, 0]))
    p = nr.predict("p", model, lambda t, u: jax.nn.sigmoid(u.row(Z) @ t))
    result = nr.estimate(nr.chain(p, nr.reweight("volunteer", "p"), nr.mean("y")), FRAME, DESIGN)
    assert_golden(result, ANSWERS["likelihood_gaussian"]["ipw2"], {})


LEVELS = np.array(["a", "b", "c"])[np.arange(len(FRAME)) % 3]
FAULTS = {
    "level 'a' of 'g' is in the reference survey, but has no volunteer": FRAME.assign(
        g=np.where(FRAME.volunteer & (LEVELS == "a"), "b", LEVELS)
    ),
    "level 'c' of 'g' has volunteers, but no row in the reference": FRAME.assign(
        g=np.where(~FRAME.volunteer & (LEVELS == "c"), "b", LEVELS)
    ),
    "in level 'b' of 'g' the volunteers are at least as many": FRAME.assign(
        g=LEVELS, w=FRAME.w.mask(~FRAME.volunteer & (LEVELS == "b"), 0.5)
    ),
    "weights that count the population": FRAME.assign(
        g=LEVELS, w=FRAME.w.where(FRAME.volunteer, 0.1)
    ),
    "no row of a reference survey has weight": FRAME.assign(g=LEVELS, w=1.0 * FRAME.volunteer),
    "No probabilities below one": FRAME.assign(g=LEVELS, x1=FRAME.x1 + 50 * FRAME.volunteer),
}
BY_LEVEL = nr.chain(nr.volunteer_propensity("x1 + g"), nr.mean("y"))


@thorough
@pytest.mark.parametrize("message", FAULTS)
def test_what_only_one_sample_has_is_named(message):
    with pytest.raises(nr.NrjaxError, match=message):
        nr.estimate(BY_LEVEL, FAULTS[message], DESIGN)


@slow
def test_each_failure_is_a_status_in_a_batch():
    status, value, _ = statuses(BY_LEVEL, [*FAULTS.values(), FRAME.assign(g=LEVELS)], DESIGN)
    assert (status != 0).tolist() == np.isnan(value).tolist() == [True] * len(FAULTS) + [False]


def test_a_range_that_the_volunteers_lack_is_named():
    frame = FRAME.assign(x3=FRAME.x3.mask(FRAME.volunteer & (FRAME.x3 > 0.7), 0.7))
    with pytest.warns(nr.NrjaxWarning, match="beyond every volunteer at 'high x3'"):
        nr.estimate(DR2, frame, DESIGN)


def test_a_volunteer_without_an_outcome_is_an_error():
    frame = FRAME.assign(y=FRAME.y.mask(FRAME.index == 2))
    with pytest.raises(nr.InputError, match="doubly_robust: column 'y' is missing in row 2"):
        nr.estimate(DR2, frame, DESIGN)


@slow
def test_pooling_the_two_samples_gets_a_warning():
    with pytest.warns(nr.NrjaxWarning, match="pools the volunteers with the reference"):
        nr.estimate(nr.mean("x1"), FRAME, DESIGN)
    assert not nr.estimate(nr.mean("x1", by="volunteer"), FRAME, DESIGN).warnings


def test_slips_in_the_design_and_the_arguments():
    with pytest.raises(nr.InputError, match="needs to know the volunteers' rows"):
        nr.estimate(IPW2, FRAME, nr.Design("w"))
    with pytest.raises(nr.InputError, match="Volunteers have no design weight, but 'w' gives one"):
        nr.estimate(IPW2, FRAME.assign(w=2 * FRAME.w), DESIGN)
    with pytest.raises(nr.InputError, match="true in no row"):
        nr.estimate(IPW2, B, DESIGN)
    with pytest.raises(nr.InputError, match="either x, for a reference survey, or known totals"):
        nr.volunteer_propensity("x1", size=10)
    with pytest.raises(nr.InputError, match="must fix the population size"):
        nr.volunteer_propensity(totals={"x1": 3.0})


def test_stack():
    reference = pd.DataFrame({"g": pd.Categorical(["b", "c"]), "w": [5, 6]})
    table = nr.stack({"g": ["a", None, "b"], "y": [1.0, 2, 3]}, reference, flag="v")
    assert list(table) == ["g", "y", "w", "v"]
    assert table.g.dropna().tolist() == ["a", "b", "b", "c"]
    assert table.v.tolist() == table.y.notna().tolist() == table.w.isna().tolist()
    for other, message in [
        ({"g": [1, 2]}, "'g' holds numbers for the volunteers, but text"),
        ({"G": ["a"]}, "share no column"),
        ({"g": ["a"], "volunteer": [True]}, "'volunteer' already"),
    ]:
        with pytest.raises(nr.InputError, match=message):
            nr.stack(other, reference)


@thorough
def test_a_computed_domain_keeps_the_volunteers_residuals():
    frame, step = FRAME.assign(high=FRAME.x2 > 0.3), DR2.links[0]
    made = nr.chain(step, nr.compute("made", lambda u: u["x2"] > 0.3), nr.mean("y", where="made"))
    given = nr.chain(step, nr.mean("y", where="high"))
    assert_same_result(nr.estimate(made, frame, DESIGN), nr.estimate(given, frame, DESIGN))


@thorough
def test_what_the_residuals_do_not_reach_gets_a_warning():
    frame, halved = FRAME.assign(high=FRAME.x2 > 0.3), nr.compute("half", lambda u: u["y"] / 2)
    whole = nr.estimate(nr.chain(DR2.links[0], halved, nr.mean("half")), frame, DESIGN)
    assert_close(2 * whole.value, ANSWERS["likelihood_gaussian"]["dr2"]["mean"])
    for rest in nr.chain(halved, nr.mean("half", by="high")), nr.glm("y", "high"):
        with pytest.warns(nr.NrjaxWarning, match="rests on the outcome model of 'y' alone"):
            nr.estimate(nr.chain(DR2.links[0], rest), frame, DESIGN)


@thorough
def test_the_references_replicate_weights_gain_the_volunteers_term():
    psu, names = np.arange(len(B)) % 10, [f"r{k}" for k in range(10)]
    replicates = {name: B.w * (psu != k) * 10 / 9 for k, name in enumerate(names)}
    frame = nr.stack(A[["x1", "y"]], B[["x1", "w"]].assign(**replicates))
    step, variance = nr.mass_imputation("y", "x1"), nr.replicate_weights(names, 0.9, combined=True)
    result = nr.estimate(nr.chain(step, nr.total("y")), frame, DESIGN, variance)

    x, z = (np.c_[np.ones(len(rows)), rows.x1] for rows in (A, B))
    beta = np.linalg.lstsq(x, A.y)[0]
    theirs = np.array([(weights - B.w) @ z @ beta for weights in replicates.values()])
    ours = x @ np.linalg.solve(x.T @ x, B.w @ z) * (A.y - x @ beta)
    assert_close(result.se**2, 0.9 * theirs @ theirs + ours @ ours)
    assert_close(result.balance()["before"], [A.x1.mean()])
    assert_same_result(nr.adjust(step, frame, DESIGN, variance).estimate(nr.total("y")), result)
    with pytest.warns(nr.NrjaxWarning, match="do not move the volunteers"):
        nr.weight_table(nr.volunteer_propensity("x1"), frame, DESIGN, variance)


@thorough
def test_weighting_both_samples_as_one_gets_a_warning():
    with pytest.warns(nr.NrjaxWarning, match="reference survey as one sample"):
        nr.estimate(nr.chain(nr.calibrate(size=SIZE), IPW2), FRAME, DESIGN)
    apart = nr.weighting_classes("responded", "volunteer")
    frame = FRAME.assign(responded=np.arange(len(FRAME)) % 7 > 0)
    assert not nr.estimate(nr.chain(apart, IPW2), frame, DESIGN).warnings


@thorough
def test_a_model_of_response_warns_only_if_it_does_not_tell_the_samples_apart():
    luck = np.random.default_rng(0).random(len(FRAME))
    frame = FRAME.assign(responded=luck < np.where(FRAME.volunteer, 0.5, 0.9))
    apart = nr.propensity("responded", "volunteer * x1")
    assert not nr.estimate(nr.chain(apart, IPW2), frame, DESIGN).warnings
    with pytest.warns(nr.NrjaxWarning, match="reference survey as one sample"):
        nr.estimate(nr.chain(nr.propensity("responded", "x1"), IPW2), frame, DESIGN)


@thorough
def test_an_intercept_alone_is_the_doubly_robust_mean_and_gets_no_warning():
    result = nr.estimate(nr.chain(nr.doubly_robust("y", X, Z), nr.glm("y ~ 1")), FRAME, DESIGN)
    assert not result.warnings
    assert_close(result.value, [nr.estimate(DR2, FRAME, DESIGN).value])
