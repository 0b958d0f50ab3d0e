"""Doubly robust means under nonresponse."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from checks import assert_close, assert_same_result
from methods import (
    WEIGHTED,
    assert_golden,
    assert_ignores_padding_and_splitting,
    assert_invariant,
    statuses,
)
from reference import golden

import nrjax as nr

FRAME, ANSWERS = golden("doubly_robust")
slow, thorough = pytest.mark.slow, pytest.mark.thorough


def estimator(method="aipw", family="gaussian", response_x=None, x="x1 + x2", estimand=nr.mean):
    y = "b" if family == "binomial" else "y"
    response_x = response_x or ("x1 + x3" if method == "aipw" else None)
    return nr.chain(nr.doubly_robust(y, x, response_x, family=family, method=method), estimand(y))


@pytest.mark.parametrize(
    ("method", "family"),
    [
        ("aipw", "gaussian"),
        pytest.param("aipw", "binomial", marks=slow),
        pytest.param("kim_haziza", "gaussian", marks=slow),
        pytest.param("kim_haziza", "binomial", marks=thorough),
    ],
)
def test_golden_answers(method, family):
    result = nr.estimate(estimator(method, family), FRAME, WEIGHTED)
    expected, params = ANSWERS[f"{method}_{family}"], result.params["doubly_robust"]
    assert_golden(result, expected, params, response="response", outcome="outcome")
    assert_close(result.weights, FRAME.w)


@slow
@pytest.mark.parametrize("case", ANSWERS)
def test_golden_totals(case):
    result = nr.estimate(estimator(*case.rsplit("_", 1), estimand=nr.total), FRAME, WEIGHTED)
    assert_close(result.value, ANSWERS[case]["total"], 1e-8)
    assert_close(result.se, ANSWERS[case]["total_se"], 1e-6)


@pytest.mark.parametrize("method", ["aipw", pytest.param("kim_haziza", marks=slow)])
def test_invariance(method):
    assert_invariant(estimator(method), FRAME)


@slow
def test_padding_and_splitting():
    assert_ignores_padding_and_splitting(estimator("kim_haziza"), FRAME)


@slow
@pytest.mark.parametrize("method", ["calibrated", "kim_haziza"])
def test_with_one_list_and_a_linear_model_it_is_calibration(method):
    options = {"sample_totals": ["1", "x1", "x2"], "distance": "logit", "bounds": (1, np.inf)}
    calibrated = nr.chain(nr.calibrate(responded=nr.observed("y"), **options), nr.mean("y"))
    expected = nr.estimate(calibrated, FRAME, WEIGHTED)
    assert_same_result(nr.estimate(estimator(method), FRAME, WEIGHTED), expected)


@slow
def test_the_verbs_spell_it_even_in_a_census():
    def augmented(u):
        logit = jax.scipy.special.logit(u["p"])
        return u["m"] + nr.equations.weighted_residual(logit, u["m"], u.filled("y", 0.0), u["r"])

    verbs = nr.chain(
        nr.predict("p", nr.glm("r", "x1 + x3", "binomial")),
        nr.predict("m", nr.glm("y", "x1 + x2", where="r")),
        nr.compute("z", augmented),
        nr.mean("z"),
    )
    frame, census = FRAME.assign(r=FRAME.y.notna(), N=len(FRAME)), nr.Design(fpc="N")
    expected = nr.estimate(verbs, frame, census)
    assert_same_result(nr.estimate(estimator(), frame, census), expected)
    # A verb after the step must not lose its response.
    doubled = nr.chain(estimator().links[0], nr.compute("z", lambda u: 2 * u["y"]), nr.mean("z"))
    assert_same_result(nr.estimate(doubled, frame, census), expected, scale=2)


def test_without_nonresponse_it_warns_and_changes_nothing():
    frame = FRAME.assign(y=FRAME.y.fillna(FRAME.x3))
    with pytest.warns(nr.NrjaxWarning, match="nothing to impute"):
        result = nr.estimate(estimator(), frame, WEIGHTED)
    assert_close(result.value, np.average(frame.y, weights=frame.w))


SEPARATED = FRAME.assign(x3=FRAME.y.notna() + 0.1 * FRAME.x3)


@slow
def test_separation_of_the_respondents_is_named():
    with pytest.raises(nr.SolveError, match=r"doubly_robust: separation.*'x3'"):
        nr.estimate(estimator(), SEPARATED, WEIGHTED)


@slow
def test_separation_of_the_outcome_is_named():
    frame = FRAME.assign(b=(FRAME.x2 > 0).where(FRAME.b.notna()).astype(float))
    with pytest.raises(nr.SolveError, match=r"doubly_robust: separation.*'x2'"):
        nr.estimate(estimator(family="binomial"), frame, WEIGHTED)


def test_kim_and_haziza_need_as_many_coefficients_in_each_model():
    with pytest.raises(nr.InputError, match="x gives 3 and response_x 2"):
        nr.estimate(estimator("kim_haziza", response_x="x1"), FRAME, WEIGHTED)


@slow
def test_kim_and_hazizas_equations_without_a_root_are_an_error_and_a_status():
    # Response hardly depends on x3, but nonrespondents all have a larger x2 than any respondent.
    frame = FRAME.assign(x2=FRAME.x2 + 20 * FRAME.y.isna())
    chain = estimator("kim_haziza", response_x="x1 + x3")
    with pytest.raises(nr.SolveError, match="often have no root"):
        nr.estimate(chain, frame, WEIGHTED)
    status, value, _ = statuses(chain, [frame, SEPARATED, FRAME.assign(x3=FRAME.x2)])
    assert (status != 0).tolist() == np.isnan(value).tolist() == [True, True, False]
    assert_close(value[2], ANSWERS["kim_haziza_gaussian"]["mean"])


@slow
def test_kang_and_schafers_design_needs_only_one_right_model():
    def draw(key):
        kz, ky, kr = jax.random.split(key, 3)
        a, b, c, d = jax.random.normal(kz, (4, 1000))
        y = 210 + 27.4 * a + 13.7 * (b + c + d) + jax.random.normal(ky, (1000,))
        r = jax.random.bernoulli(kr, jax.nn.sigmoid(-a + 0.5 * b - 0.25 * c - 0.1 * d))
        bent = jnp.exp(a / 2), b / (1 + jnp.exp(a)) + 10, (a * c / 25 + 0.6) ** 3, (b + d + 20) ** 2
        columns = dict(zip("abcdefgh", (a, b, c, d, *bent), strict=True))
        return columns | {"y": jnp.where(r, y, jnp.nan)}, 210.0

    right, wrong = list("abcd"), list("efgh")
    models = {"outcome": (right, wrong), "response": (wrong, right), "neither": (wrong, wrong)}
    chains = {name: estimator(x=x, response_x=z) for name, (x, z) in models.items()}
    study = nr.simulate(draw, chains, replicates=1000)
    summary = study.summary().set_index("estimator")
    print(summary[["bias", "coverage"]])
    assert (abs(summary.coverage.drop("neither") - 0.95) < 0.025).all()
    errors = study.to_frame().groupby("estimator")["value"].median() - 210
    assert errors.drop("neither").abs().max() < 0.4
    assert -5.6 < errors["neither"] < -4.4
