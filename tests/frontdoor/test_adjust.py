"""`adjust` gives the whole chain's answers, without solving the steps again."""

import contextlib
import functools
from unittest import mock

import catalogue
import jax
import numpy as np
import pandas as pd
import pytest
from checks import assert_close

import nrjax as nr

ROWS = 200
FINITE = nr.Design(weights="w", fpc="N")
CLUSTERED = nr.Design(weights="w", clusters="cluster")
STAGES = nr.Design(weights="w", clusters="cluster", fpc=["M", "N"])
CLASSES = nr.weighting_classes("responded", "group")
STEPS = nr.chain(CLASSES, nr.impute_ratio("item", "x"))
BY_AREA = nr.mean(["item", "u"], by="area")  # no step reads u or area


def frame(rows=ROWS):
    data = catalogue.survey(rows)
    item = data["y"].where(np.arange(rows) % 5 > 0)
    return data.assign(M=20, N=3.0 * rows, item=item, area=np.arange(rows) % 2)


@functools.cache
def linearized():
    return nr.adjust(STEPS, frame(), FINITE)


@contextlib.contextmanager
def never_calling(steps):
    with mock.patch.object(type(nr.chain(steps).links[0]), "__call__", side_effect=AssertionError):
        yield


def assert_as_whole_chain(result, steps, estimand, *arguments, **options):
    whole = nr.estimate(nr.chain(steps, estimand), *arguments, **options)
    for name in ["value", "se", "cov", "df", "weights", "influence", "replicates", "deff"]:
        own, expected = getattr(result, name), getattr(whole, name)
        assert (own is None) == (expected is None)
        if own is not None:
            assert_close(own, expected, 1e-10, atol=1e-12 * np.abs(expected).max())
    assert (result.labels, list(result.steps)) == (whole.labels, list(whole.steps))
    assert set(result.warnings) == set(whole.warnings)
    return whole


def test_taylor_variance_with_the_response_term():
    survey = linearized()
    with never_calling(STEPS):
        result = survey.estimate(BY_AREA)
    whole = assert_as_whole_chain(result, STEPS, BY_AREA, frame(), FINITE)
    assert_close(survey.weights, whole.weights)
    assert_close(
        result.imputed["item"][whole.weights > 0], whole.imputed["item"][whole.weights > 0]
    )
    pd.testing.assert_frame_equal(survey.balance(), whole.balance())
    pd.testing.assert_frame_equal(survey.diagnostics(), whole.diagnostics().iloc[:3])
    assert "weighting_classes" in repr(survey)


@pytest.mark.thorough
def test_replication():
    survey = nr.adjust(STEPS, frame(), CLUSTERED, nr.jackknife())
    with never_calling(STEPS):
        result = survey.estimate(BY_AREA)
    assert_as_whole_chain(result, STEPS, BY_AREA, frame(), CLUSTERED, nr.jackknife())


def test_later_changes_to_the_data_have_no_effect():
    data, expected = frame(), linearized().estimate(BY_AREA)
    survey = nr.adjust(STEPS, data, FINITE)
    data["area"] = data["area"].to_numpy()[::-1]
    data.loc[:, "u"] = 0.0
    data["late"] = 1.0
    assert_close(survey.estimate(BY_AREA).cov, expected.cov)
    with pytest.raises(nr.InputError, match="'late' was added to the data after"):
        survey.estimate(nr.mean("late"))


def test_other_data_reuse_the_programs_and_get_their_own_answer():
    first = linearized().estimate(BY_AREA)
    data = frame().assign(w=lambda d: d["w"] * (1 + d["x"]))
    result = nr.adjust(STEPS, data, FINITE).estimate(BY_AREA)
    assert_as_whole_chain(result, STEPS, BY_AREA, data, FINITE)
    assert not np.allclose(result.se, first.se)


def test_the_steps_warn_once_and_every_result_says_so():
    data = frame().assign(item=lambda d: d["x"] + d["u"])
    with pytest.warns(nr.NrjaxWarning, match="nothing to impute") as caught:
        survey = nr.adjust(STEPS, data, FINITE)
    assert [warning.filename for warning in caught] == [__file__]
    assert survey.estimate(BY_AREA).warnings == survey.warnings == (str(caught[0].message),)


def test_each_fault_is_raised_by_the_call_that_has_it():
    with pytest.raises(nr.InputError, match="class 'b' has no respondent"):
        nr.adjust(STEPS, frame().assign(responded=lambda d: d["group"] != "b"), FINITE)
    with pytest.raises(nr.InputError, match="steps alone"):
        nr.adjust(nr.chain(STEPS, BY_AREA), frame(), FINITE)
    with pytest.raises(nr.InputError, match="'u' is missing in row"):
        nr.adjust(STEPS, frame().assign(u=lambda d: d["item"]), FINITE).estimate(BY_AREA)
    with pytest.raises(nr.InputError, match="aera"):
        linearized().estimate(nr.mean("u", by="aera"))


def test_no_steps():
    data = frame()
    survey = nr.adjust(None, data, nr.Design(weights="w"))
    assert_close(survey.weights, data["w"])
    assert_close(survey.estimate(nr.total("x")).value, data["w"] @ data["x"])


@pytest.mark.slow
def test_a_users_step_is_not_traced_again_unless_it_is_adjusted_again():
    factor = 1.0

    def scaled(unit):
        return factor * unit["x"]

    data, step, mean = (
        frame().assign(v=lambda d: d["u"] ** 2),
        nr.compute("scaled", scaled),
        nr.mean("scaled"),
    )
    survey = nr.adjust(step, data, CLUSTERED)
    survey.estimate(nr.mean("u"))
    with mock.patch.object(type(mean), "__call__", side_effect=AssertionError):
        other = survey.estimate(nr.mean("v"))
    assert_close(other.value, np.average(data["v"], weights=data["w"]))

    held = nr.jackknife(reimpute=False)  # under which each estimate runs the steps
    first = nr.adjust(step, data, CLUSTERED, held).estimate(mean)
    factor = 2.0
    assert_close(nr.adjust(step, data, CLUSTERED, held).estimate(mean).se, 2 * first.se)


def test_steps_that_are_solved_again_are_refused_only_if_their_function_has_changed():
    power = 1
    term = nr.compute("term", lambda unit: unit["x"] ** power)
    steps, held = nr.chain(term, nr.propensity("responded", "term")), nr.jackknife(reimpute=False)
    survey = nr.adjust(steps, frame(), CLUSTERED, held)
    whole = nr.estimate(nr.chain(steps, nr.mean("y")), frame(), CLUSTERED, held)
    assert_close(survey.estimate(nr.mean("y")).se, whole.se)
    power = 2
    with pytest.raises(nr.InputError, match=r"has changed since nr\.adjust"):
        survey.estimate(nr.total("y"))


def first_parameter(sample):
    return nr.make_fit(sample, jax.tree.leaves(nr.mean("u")(sample).params["impute_ratio"])[0])


VERBS = nr.chain(
    nr.predict("p", nr.glm("responded", "u", "binomial")),
    nr.predict("m", nr.glm("y", "x", where="responded")),
    nr.compute("aipw", lambda u: u["m"] + u["responded"] * (u.filled("y", 0.0) - u["m"]) / u["p"]),
)
SQUARE = nr.chain(nr.compute("square", lambda u: u["u"] ** 2), nr.mean("square"))
RECALIBRATED = nr.chain(nr.calibrate(sample_totals="u"), nr.mean("item"))
GAP = nr.derive(lambda means: means[1] - means[0], nr.mean("item", by="area"))
# The steps, what follows, the design, the variance, and whether the steps are spared.
CASES = {
    "verbs": (VERBS, nr.mean("aipw"), FINITE, None, True),
    "verbs, then a response": (VERBS, nr.chain(nr.impute_mean("item"), GAP), FINITE, None, False),
    "a later verb": (STEPS, SQUARE, CLUSTERED, None, True),
    "a later verb under an fpc": (STEPS, SQUARE, FINITE, None, False),
    "a later step": (STEPS, RECALIBRATED, FINITE, None, True),
    "a later step, replicated": (STEPS, RECALIBRATED, CLUSTERED, nr.bootstrap(5), True),
    "derive": (STEPS, GAP, FINITE, nr.taylor("fixed"), True),
    "a quantile": (CLASSES, nr.quantile("y", 0.5), CLUSTERED, nr.half_samples(gamma=0.5), True),
    "a regression": (STEPS, nr.glm("item", "u"), CLUSTERED, nr.jackknife(), True),
    "a step's parameter": (STEPS, first_parameter, CLUSTERED, nr.jackknife(), False),
    "random response, replicated": (
        STEPS,
        BY_AREA,
        FINITE,
        nr.bootstrap(9, response="random"),
        True,
    ),
    "small samples": (CLASSES, nr.mean("y"), STAGES, nr.taylor(small_sample=True), False),
    "a table": (CLASSES, nr.crosstab("z", "area"), STAGES, None, True),
    "donors": (nr.impute_hot_deck("y", "group"), nr.mean("y", by="area"), FINITE, None, True),
    "donors, replicated": (
        nr.impute_hot_deck("y", "group"),
        nr.quantile("y", 0.5),
        CLUSTERED,
        nr.bootstrap(5),
        True,
    ),
    "held imputation": (STEPS, BY_AREA, CLUSTERED, nr.jackknife(reimpute=False), False),
    "deleted rows": (STEPS, BY_AREA, FINITE, nr.berger_skinner(), False),
}


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_whatever_follows_the_steps(case):
    steps, estimand, design, variance, spared = CASES[case]
    survey = nr.adjust(steps, frame(), design, variance)
    with never_calling(steps) if spared else contextlib.nullcontext():
        result = survey.estimate(estimand)
    assert np.all(result.se > 0)
    assert_as_whole_chain(result, steps, estimand, frame(), design, variance)


@pytest.mark.slow
def test_replicates_that_are_too_large_are_redone(monkeypatch):
    monkeypatch.setenv("NRJAX_MEMORY_GB", "2e-5")
    survey = nr.adjust(STEPS, frame(), CLUSTERED, nr.jackknife())
    assert survey._kept.replicates is None
    result = survey.estimate(BY_AREA, deff=True)
    assert_as_whole_chain(result, STEPS, BY_AREA, frame(), CLUSTERED, nr.jackknife(), deff=True)


@pytest.mark.slow
def test_a_replicate_that_fails_in_a_step_is_raised_by_adjust():
    data = frame().assign(responded=lambda d: (d["group"] != "b") | (d["cluster"] == 3))
    with pytest.raises(nr.InputError, match=r"In replicate 3.*'b' has no respondent"):
        nr.adjust(CLASSES, data, CLUSTERED, nr.jackknife())


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::nrjax.NrjaxWarning")
@pytest.mark.parametrize(
    "name", ["impute_robust", "trim", "impute", "cluster-calibrated", "poststratified_ml-saturated"]
)
def test_other_kinds_of_step(name):
    *steps, estimand = catalogue.chain(name, 1000).links
    result = nr.adjust(nr.chain(*steps), frame(1000), FINITE).estimate(estimand)
    assert_as_whole_chain(result, nr.chain(*steps), estimand, frame(1000), FINITE)
