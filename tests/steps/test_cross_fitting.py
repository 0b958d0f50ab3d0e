"""Cross-fitted models, against fits made by hand and then put into the data."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from checks import assert_close, assert_same_result

import nrjax as nr

DESIGN = nr.Design(weights="w", strata="stratum", clusters="psu")
RATE, STEPS = 0.2, 12


def survey(rows=120, seed=3):
    rng = np.random.default_rng(seed)
    psu, x = np.arange(rows) // 4, rng.normal(size=rows)
    known = 1 / (1 + np.exp(-0.8 - 0.5 * x))
    r = rng.random(rows) < known
    y = np.where(r, 1 + x + x**2 / 2 + rng.normal(size=rows), np.nan)
    design = {"psu": psu, "stratum": psu % 2, "w": rng.uniform(1, 3, rows), "fold": psu % 3}
    group = rng.choice(["a", "b"], rows)
    return pd.DataFrame(design | {"x": x, "y": y, "r": r, "known": known, "group": group})


FRAME = survey()


def line(params, unit):
    return params["a"] + params["b"][0] * unit["x"]


def squared_error(params, unit):
    return (unit["y"] - line(params, unit)) ** 2 / 2


def trained(optimizer=None, loss=squared_error, steps=STEPS):
    init = {"a": 0.0, "b": np.zeros(1)}
    return nr.train(loss, init, optimizer or optax.sgd(RATE), steps=steps, where="r")


def score(u):
    return u["m"] + u["r"] * (u.filled("y", 0.0) - u["m"]) / u["p"]


P = nr.predict("p", nr.glm("r", "x", "binomial"), folds="fold")
M = nr.predict("m", trained(), line, folds="fold")
LINEAR_M = nr.predict("m", nr.glm("y", "x", where="r"), folds="fold")
AIPW = nr.chain(nr.compute("z", score), nr.mean("z"))


def by_hand(frame, folds, rate=RATE):
    """`frame` with the columns of P, by Newton's method, and of M, by gradient descent."""
    x, r = np.c_[np.ones(len(frame)), frame.x], frame.r.to_numpy()
    y, p, m = frame.y.fillna(0).to_numpy(), np.empty(len(frame)), np.empty(len(frame))
    for fold in np.unique(folds):
        own = np.asarray(folds == fold)
        w, a, b = frame.w.to_numpy() * ~own, np.zeros(2), np.zeros(2)
        for _ in range(STEPS):
            fitted = 1 / (1 + np.exp(-x @ a))
            a += np.linalg.solve(x.T * (w * fitted * (1 - fitted)) @ x, w * (r - fitted) @ x)
            b += rate * (w * r * (y - x @ b)) @ x / (w @ r)
        p[own], m[own] = 1 / (1 + np.exp(-x[own] @ a)), x[own] @ b
    return frame.assign(p=p, m=m)


def slow(*values, **options):
    return pytest.param(*values, marks=pytest.mark.slow, **options)


@pytest.mark.parametrize(
    "variance",
    [
        pytest.param(nr.taylor(), id="taylor"),
        slow(nr.jackknife(), id="jackknife"),
        slow(nr.bootstrap(20), id="bootstrap"),
        slow(nr.jackknife(reimpute=False), id="imputations held"),
        slow(nr.taylor(small_sample=True), id="small sample"),
    ],
)
def test_it_is_as_if_the_predictions_were_data(variance):
    result = nr.estimate(nr.chain(P, M, AIPW), FRAME, DESIGN, variance)
    assert_same_result(result, nr.estimate(AIPW, by_hand(FRAME, FRAME.fold), DESIGN, variance))
    assert result.params["p"]["x"].shape == (3,)
    assert result.params["m"]["b"].shape == (3, 1)
    losses = result.steps["m"].details["loss"]
    assert losses.shape == (3, STEPS + 1)
    assert (np.diff(losses) < 0).all()


@pytest.mark.slow
@pytest.mark.parametrize("variance", [nr.taylor(), nr.jackknife()], ids=["taylor", "jackknife"])
def test_adjust_gives_what_the_chain_does(variance):
    adjusted = nr.adjust(nr.chain(P, M), FRAME, DESIGN, variance)
    expected = nr.estimate(AIPW, by_hand(FRAME, FRAME.fold), DESIGN, variance)
    assert_same_result(adjusted.estimate(AIPW), expected)
    with pytest.warns(nr.NrjaxWarning, match="no second model"):
        adjusted.estimate(nr.mean("m"))


@pytest.mark.slow
def test_a_census_has_the_variance_of_response_alone():
    frame, design = FRAME.assign(N=len(FRAME), w=1.0), nr.Design(fpc="N")
    held = by_hand(frame, frame.fold)
    variance = np.nansum((1 - held.p) * ((held.y - held.m) / held.p) ** 2) / len(frame) ** 2
    assert_close(nr.estimate(nr.chain(P, M, AIPW), frame, design).se ** 2, variance)


@pytest.mark.slow
def test_a_model_without_folds_beside_it_is_still_differentiated():
    p = nr.predict("p", nr.glm("r", "x", "binomial"))
    held = by_hand(FRAME, FRAME.fold).drop(columns="p")
    result = nr.estimate(nr.chain(p, M, AIPW), FRAME, DESIGN)
    assert_same_result(result, nr.estimate(nr.chain(p, AIPW), held, DESIGN))


def dealt(frame, design, **options):
    step = nr.predict("m", nr.mean("x"), **options)
    return nr.adjust(step, frame, design).steps["m"].details["fold"]


@pytest.mark.thorough
def test_folds_are_whole_psus_dealt_evenly_within_strata():
    frame = FRAME.assign(dealt=dealt(FRAME, DESIGN, folds=5))
    assert (frame.groupby("psu").dealt.nunique() == 1).all()
    assert (pd.crosstab(frame.stratum, frame.dealt) == 12).all(axis=None)
    shuffled = frame.sample(frac=1, random_state=0)
    assert (dealt(shuffled, DESIGN, folds=5) == shuffled.dealt).all()


@pytest.mark.slow
def test_the_deal_follows_the_seed_and_ignores_padding():
    folds = dealt(FRAME, None, folds=4)
    assert np.bincount(folds).tolist() == [30] * 4
    assert (dealt(FRAME, None, folds=4, seed=1) != folds).any()
    padded = pd.concat([FRAME[:7].assign(real=False), FRAME.assign(real=True)])
    assert (dealt(padded, nr.Design(sampled="real"), folds=4)[7:] == folds).all()
    steps = (
        nr.predict("p", nr.glm("r", "x", "binomial"), folds=4),
        nr.predict("m", trained(), line, folds=4),
    )
    design, variance = nr.Design("w"), nr.jackknife()
    result = nr.estimate(nr.chain(*steps, AIPW), FRAME, design, variance)
    assert_same_result(result, nr.estimate(AIPW, by_hand(FRAME, folds), design, variance))


def predictions(step, frame=FRAME):
    return np.asarray(jax.jit(lambda sample: step(sample)["m"])(nr.prepare(step, frame, DESIGN)))


@pytest.mark.slow
@pytest.mark.parametrize("function", [None, lambda mean, unit: mean])
def test_each_class_has_its_own_fit_in_each_fold(function):
    step = nr.predict("m", nr.mean("x", by="group"), function, folds="fold")
    others = (FRAME[(FRAME.group == u.group) & (FRAME.fold != u.fold)] for u in FRAME.itertuples())
    assert_close(predictions(step), [np.average(rows.x, weights=rows.w) for rows in others])


@pytest.mark.slow
def test_an_optimiser_with_a_line_search_reaches_least_squares():
    step = nr.predict("m", trained(optax.lbfgs(), steps=15), line, folds="fold")
    assert_close(predictions(step), predictions(LINEAR_M), 1e-7)


@pytest.mark.slow
def test_a_model_may_be_a_chain_and_a_fold_never_sees_itself():
    weighted = nr.chain(nr.propensity("r", "x"), trained())
    step = nr.predict("m", weighted, line, folds="fold")
    changed = FRAME.assign(y=FRAME.y + 5 * (FRAME.fold == 0))
    same = predictions(step) == predictions(step, changed)
    assert (same == (FRAME.fold == 0)).all()


@pytest.mark.slow
def test_the_copies_of_a_row_share_its_fold():
    frame = FRAME.assign(t=FRAME.x.where(np.arange(len(FRAME)) % 7 > 0))
    copied = nr.impute_fractional("t", "known", copies=5)
    steps = nr.predict("p", nr.glm("r", "x", "binomial"), folds=3), M
    for variance in (nr.taylor(), nr.jackknife()):
        result = nr.estimate(nr.chain(copied, *steps, AIPW), frame, DESIGN, variance)
        assert_same_result(result, nr.estimate(nr.chain(*steps, AIPW), frame, DESIGN, variance))


@pytest.mark.thorough
def test_under_jit_vmap_and_grad_a_failure_stays_in_its_replicate():
    sample = nr.prepare(nr.chain(P, M, AIPW), FRAME, DESIGN)

    def value(factors, rate):
        m = nr.predict("m", trained(optax.sgd(rate)), line, folds="fold")
        fit = nr.chain(P, m, AIPW)(sample.reweighted(factors))
        return fit.value, fit.status

    run = jax.jit(jax.vmap(jax.value_and_grad(value, has_aux=True), (None, 0)))
    (values, statuses), slopes = run(np.ones(len(FRAME)), np.array([0.1, 1e40]))
    held = by_hand(FRAME, FRAME.fold, 0.1)
    z = held.m + ((held.y - held.m) / held.p).fillna(0)
    assert_close(values[0], np.average(z, weights=held.w))
    assert_close(slopes[0], held.w * (z - float(values[0])) / held.w.sum())
    assert statuses.tolist() == [0, nr.solvers.Status.NON_FINITE]
    assert np.isnan(values[1])


REWEIGHT = nr.reweight("r", "p")
RESIDUAL = nr.chain(nr.compute("e", lambda u: u["y"] - u["m"], where="r"), nr.mean("e", where="r"))
USES = {
    "weighting": ([P, LINEAR_M, REWEIGHT, nr.mean("y")], "'p' serves plain weighting"),
    "imputation": ([P, LINEAR_M, nr.impute("y", "m"), nr.mean("y")], "'m' serves plain imputation"),
    "clipped": (
        [
            P,
            nr.compute("q", lambda u: jnp.maximum(u["p"], 0.1)),
            nr.reweight("r", "q"),
            nr.mean("y"),
        ],
        "'p' serves plain weighting",
    ),
    "refitted": (
        [P, nr.predict("q", nr.glm("r", "p", "binomial")), nr.reweight("r", "q"), nr.mean("y")],
        "'p' serves plain weighting",
    ),
    "both, apart": (
        [P, LINEAR_M, nr.impute("y", "m"), REWEIGHT, nr.mean("y")],
        "'p' serves plain weighting.*'m' serves plain imputation",
    ),
    "weighting by hand": (
        [P, nr.compute("z", lambda u: u.filled("y", 0.0) / u["p"]), nr.mean("z")],
        "'p' serves the estimate with no second model",
    ),
    "a propensity's covariate": (
        [P, nr.propensity("r", "log(p)"), nr.mean("y")],
        "'p' serves plain weighting",
    ),
    "a regression's covariate": (
        [LINEAR_M, nr.impute_regression("y", "m"), nr.mean("y")],
        "'m' serves plain imputation",
    ),
    "a ratio's covariate": (
        [LINEAR_M, nr.impute_ratio("y", "m"), nr.mean("y")],
        "'m' serves plain imputation",
    ),
    "calibration for nonresponse": (
        [P, nr.calibrate(responded="r", sample_totals=["1", "I(1 / p)"]), nr.mean("y")],
        "'p' serves the estimate with no second model",
    ),
    "both as covariates": ([P, LINEAR_M, nr.doubly_robust("y", "m", "p"), nr.mean("y")], None),
    "unused": ([P, nr.mean("x")], None),
    "a score in equations": ([P, LINEAR_M, nr.solve(lambda mu, u: score(u) - mu, 0.0)], None),
    "a score in parts": (
        [P, LINEAR_M, nr.derive(jnp.add, nr.mean("m"), nr.chain(REWEIGHT, RESIDUAL))],
        None,
    ),
    "a built-in response model": (
        [LINEAR_M, nr.derive(jnp.add, nr.mean("m"), nr.chain(nr.propensity("r", "x"), RESIDUAL))],
        None,
    ),
    "a known probability": (
        [
            LINEAR_M,
            nr.compute("p", lambda u: u["known"]),
            nr.compute("z", score, responded="r", probability="p"),
            nr.mean("z"),
        ],
        None,
    ),
    "calibration": (
        [P, LINEAR_M, REWEIGHT, nr.calibrate(sample_totals=["1", "m"]), nr.mean("y")],
        None,
    ),
}


@pytest.mark.parametrize("name", [n if n == "weighting" else slow(n) for n in USES])
def test_only_a_model_that_stands_alone_draws_the_warning(name):
    links, expected = USES[name]
    estimator = nr.chain(*links)
    sample = nr.prepare(estimator, FRAME, DESIGN)
    checks = jax.eval_shape(lambda sample: nr.linearize(estimator, sample).checks, sample)
    found = " ".join(check.message for check in checks if "cross-fitted" in check.message)
    assert re.search(expected or "^$", found)


@pytest.mark.slow
@pytest.mark.parametrize("variance", [nr.taylor(), nr.jackknife()], ids=["taylor", "jackknife"])
def test_every_variance_issues_the_warning(variance):
    with pytest.warns(nr.NrjaxWarning, match="plain weighting"):
        nr.estimate(nr.chain(P, REWEIGHT, nr.mean("y")), FRAME, DESIGN, variance)


@pytest.mark.slow
def test_a_loss_that_rises_draws_a_warning():
    with pytest.warns(nr.NrjaxWarning, match="the loss is higher after training"):
        nr.adjust(nr.predict("m", trained(optax.sgd(3.0)), line, folds=2), FRAME, DESIGN)


RARE = FRAME.assign(group=np.where(FRAME.psu == 1, "c", FRAME.group))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "folds", "frame", "message"),
    [
        (nr.mean("x"), 31, FRAME, "fewer PSUs than the 31 folds"),
        (nr.mean("x"), "group", FRAME, "'group' varies within the PSUs of rows"),
        (nr.mean("x"), "fold", FRAME.assign(fold=FRAME.fold.mask(FRAME.psu == 0)), "rows 0, 1, 2"),
        (nr.mean("x", by="group"), "fold", RARE, "class 'c', .* outside their own fold"),
        (nr.glm("x", "group"), "fold", RARE, r"a fold left out: .*group\[c\]"),
        (nr.glm("x", "group"), "fold", RARE.replace({"c": "A"}), "a fold left out: "),
        (nr.glm("r", "x", "binomial"), "fold", FRAME.assign(r=FRAME.x > 0), "left out: .*separat"),
        (nr.glm("y", "x"), "fold", FRAME, "a fold left out: glm: column 'y' is missing"),
    ],
)
def test_bad_data_are_named(model, folds, frame, message):
    with pytest.raises(nr.NrjaxError, match=message):
        nr.adjust(nr.predict("m", model, folds=folds), frame, DESIGN)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: nr.predict("m", nr.mean("x"), folds=1), "at least 2"),
        (lambda: nr.predict("m", nr.mean("x"), folds="one"), "at least two folds"),
        (lambda: nr.predict("m", trained(), line), r"nr.predict\(..., folds=5\)"),
        (trained, "no standard error"),
        (lambda: trained(optax.adam), "optimizer must be like"),
        (lambda: trained(steps=0), "steps must be"),
        (lambda: nr.train(line, {"f": jnp.tanh}, optax.sgd(1), steps=1), r"init\['f'\] is a"),
        (
            lambda: nr.predict("m", trained(loss=lambda t, u: (t["a"], u["x"])), line, folds=2),
            "one number for a unit, not 2",
        ),
    ],
)
def test_bad_arguments_are_refused(build, message):
    with pytest.raises(nr.InputError, match=message):
        nr.estimate(build(), FRAME.assign(one=1), DESIGN)


@pytest.mark.thorough
@pytest.mark.parametrize(
    "restriction", [{"lasso": np.array([0, 100.0])}, {"bounds": (-np.inf, np.array([np.inf, 0]))}]
)
def test_a_model_that_is_held_fixed_gets_no_warning_about_its_intervals(restriction):
    def fitted(b, u):
        return b[0] + b[1] * u["x"]

    model = nr.maximize(
        lambda b, u: -((u["y"] - fitted(b, u)) ** 2) / 2, np.zeros(2), where="r", **restriction
    )
    held = nr.predict("m", model, fitted, folds="fold")
    result, frame = nr.estimate(nr.chain(P, held, AIPW), FRAME, DESIGN), by_hand(FRAME, FRAME.fold)
    others = [frame[frame.r & (frame.fold != fold)] for fold in range(3)]
    m = np.array([np.average(rows.y, weights=rows.w) for rows in others])[frame.fold]
    z = m + frame.r * (frame.y.fillna(0) - m) / frame.p
    assert_close(result.value, np.average(z, weights=frame.w))
    with pytest.warns(nr.NrjaxWarning, match="its interval is not the usual one"):
        nr.estimate(nr.chain(nr.predict("m", model, fitted), nr.mean("m")), FRAME, DESIGN)
