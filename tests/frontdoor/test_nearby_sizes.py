"""Samples of nearly the same size share a program, and nothing in a result shows how."""

import warnings
from dataclasses import replace

import catalogue
import jax
import numpy as np
import pytest
from checks import assert_close, assert_same_result
from programs import counted

import nrjax as nr
from nrjax._frontdoor import padding
from nrjax._frontdoor.padding import Padding

ROWS = 270
FRAME = catalogue.survey(ROWS).assign(N=900.0, M=50.0)
FRAME["stratum"] = FRAME["cluster"] % 3


def test_a_nearby_size_is_neither_traced_nor_compiled():
    nr.estimate(nr.mean("x"), FRAME)
    with counted() as counts:
        result = nr.estimate(nr.mean("x"), FRAME[:261])
    x = FRAME["x"][:261].to_numpy()
    assert not counts
    assert_close([result.value, result.se, result.df], [x.mean(), x.std(ddof=1) / 261**0.5, 260])
    assert_close(result.influence, (x - x.mean()) / 261)
    assert result.n == len(result.weights) == 261 and "261 of 261 rows" in str(result)


def test_messages_name_the_users_rows_alone():
    """The padding repeats the first row."""
    with pytest.raises(nr.InputError, match=r"missing in rows 0, 269\. "):
        nr.estimate(nr.mean("x"), FRAME.assign(x=FRAME["x"].drop([0, 269])))
    with pytest.raises(nr.InputError, match="it has 140 levels in 270 rows"):
        nr.estimate(nr.glm("x", "C(id)"), FRAME.assign(id=np.arange(ROWS) % 140))


def test_a_table_with_as_many_cells_as_the_padded_rows_stays_whole():
    data = {"y": np.arange(8.0), "g": nr.Factor(np.arange(8) // 2, 16)}
    with pytest.warns(nr.NrjaxWarning, match="is empty"):
        result = nr.estimate(nr.total(["y", "y"], by="g"), data)
    assert result.cov.shape == (32, 32) and result.influence.shape == (8, 32)


def test_padding_is_slight_and_only_where_it_is_exact():
    def added(estimator, variance=None, rows=ROWS, **design):
        sample = nr.Sample.from_columns({"x": np.ones(rows)}, nr.Design(**design))
        return Padding.of(estimator, variance or nr.taylor(), sample).total - rows

    mean = nr.mean("x")
    assert all(0 <= added(mean, rows=rows) < rows / 4 for rows in range(32, 3000, 37))
    assert added(nr.derive(abs, nr.chain(nr.trim(upper=2), mean))) == 50
    own = nr.chain(lambda sample: sample.with_weights(np.ones(ROWS)), mean)
    for estimator in (own, nr.derive(abs, own), nr.chain(nr.predict("m", own), mean)):
        assert not added(estimator)
    assert not added(mean, nr.bootstrap(9)) and not added(mean, nr.taylor(small_sample=True))
    assert not added(mean, joint_probabilities=np.ones((ROWS, ROWS)))
    assert not added(mean, rows=10**6)


DESIGNS = {
    "rows": nr.Design("w"),
    "stratified": nr.Design("w", "stratum", fpc="N"),
    "two stages": nr.Design("w", "stratum", "cluster", ["N", "M"]),
    "poisson": nr.Design("w", poisson=True),
    "two phases": nr.Design("w", phase2="responded", phase2_strata="group"),
}


@pytest.mark.parametrize("name", DESIGNS)
def test_the_layout_is_that_of_a_design_with_its_padding_marked(name):
    def layout(frame, design):
        return nr.Sample.from_columns({n: frame[n].to_numpy() for n in frame}, design)

    design, rows = DESIGNS[name], np.arange(320)
    longer = FRAME.iloc[np.where(rows < ROWS, rows, 0)].assign(real=rows < ROWS)
    found = Padding(ROWS, 320).added(layout(FRAME, design)).layout
    jax.tree.map(assert_close, found, layout(longer, replace(design, sampled="real")).layout)


def with_and_without_padding(monkeypatch, run):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", nr.NrjaxWarning)  # results list them
        padded = run()
        monkeypatch.setattr(padding, "_MOST_ENTRIES", 0)
        plain = run()
    # A quantile's interval is read off the sorted rows, of which the padding has no weight.
    assert_close(padded.confint(), plain.confint(), 1e-8)
    trees = (replace(result, _woodruff=None) for result in (padded, plain))
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, 1e-7, 1e-9, strict=True), *trees)


@pytest.mark.thorough
def test_an_adjusted_survey_of_a_nearby_size_shares_its_programs():
    step, mean = nr.weighting_classes("responded", "group"), nr.mean("y", by="stratum")
    nr.adjust(step, FRAME, DESIGNS["stratified"]).estimate(mean)
    with counted() as counts:
        survey = nr.adjust(step, FRAME[:261], DESIGNS["stratified"])
        result = survey.estimate(mean)
    assert not counts["traced"] and not counts["compiled"]
    assert len(survey.weights) == len(survey.steps["weighting_classes"].weights) == 261
    ones = np.ones(261)  # a user's step with these is not padded
    unpadded = nr.chain(lambda sample: sample.with_weights(sample.weights * ones), mean)
    assert_same_result(result, survey.estimate(unpadded))


def fitted(params, unit):
    return (unit["x"] - params) * jax.numpy.array([1.0, unit["u"]])


ESTIMANDS = {
    "quantile": nr.quantile("x", [0.1, 0.5], by="group"),
    "crosstab": nr.crosstab("group", "responded"),
    "correlation": nr.correlation("x", "u"),
    "glm": nr.glm("responded", "x + group", "binomial"),
    "ordinal": nr.glm("group", "x", "ordinal"),
    "gmm": nr.gmm(fitted, 1.0),
    "eta_squared": nr.eta_squared("x", "group"),
}
CHAINS = {name: catalogue.chain(name, ROWS) for name in catalogue.CHAINS} | ESTIMANDS
for alike in ("impute_mean", "impute_ratio", "calibrate-linear", "calibrate-raking"):
    del CHAINS[alike]


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in CHAINS if CHAINS[name].ignores_padding])
def test_every_link_that_ignores_padding_gives_the_same_result(name, monkeypatch):
    arguments = CHAINS[name], FRAME, DESIGNS["two stages" if len(name) % 2 else "stratified"]
    with_and_without_padding(monkeypatch, lambda: nr.estimate(*arguments, deff=True))
