"""Many domains get the variances that the whole matrix of influence values gives, without it."""

import contextlib
import copy
import pickle
from unittest import mock

import catalogue
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from checks import assert_close

import nrjax as nr
from nrjax._compile import Severed
from nrjax._data import crossing
from nrjax._data.design_variance import (
    as_squares,
    design_covariance,
    domain_degrees_of_freedom,
)
from nrjax._frontdoor import compiler
from nrjax._variance import sparing

ROWS, AREAS = 600, 60
INFLUENCE_GB = 8 * ROWS * AREAS / 1e9
STRATIFIED = nr.Design(weights="w", strata="stratum", clusters="cluster")
DESIGNS = {
    "rows": nr.Design(weights="w", strata="stratum", fpc="N"),
    "clusters": STRATIFIED,
    "two stages": nr.Design(weights="w", strata="stratum", clusters="cluster", fpc=["M", "N"]),
    "poisson": nr.Design(weights="w", poisson=True),
}
BY_AREA = nr.mean("y", by="area")
CALIBRATION = nr.calibrate({"group": {"a": 2100, "b": 1980, "c": 1920}}, responded="responded")


def frame():
    data, rng = catalogue.survey(ROWS), np.random.default_rng(3)
    area = rng.permutation(ROWS) % AREAS
    return data.assign(area=area, stratum=data["cluster"] % 3, M=25, N=500, inside=data["u"] > -1)


@contextlib.contextmanager
def limit(times_the_influence):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("NRJAX_MEMORY_GB", str(times_the_influence * INFLUENCE_GB))
        yield


def without_batches():
    """A fall back to batches gives NaN, so that it cannot pass for the short way."""
    return mock.patch.object(sparing, "_in_batches", lambda d, _: d.fit.statistic * jnp.nan)


def assert_same(result, whole, cov=True):
    np.testing.assert_allclose(result.se, whole.se, 1e-9, 1e-14 * np.nanmax(whole.value))
    np.testing.assert_array_equal(result.df, whole.df)
    assert result._influence is None and np.isfinite(result.se).mean() > 0.9
    if cov:
        np.testing.assert_allclose(
            result.cov, whole.cov, 1e-9, 1e-12 * np.nanmax(whole.cov) + 1e-24
        )


def test_domain_means_after_weighting_with_random_response():
    estimator = nr.chain(nr.weighting_classes("responded", "group"), BY_AREA)
    whole = nr.estimate(estimator, frame(), DESIGNS["two stages"])
    with limit(0.5), without_batches():
        result = nr.estimate(estimator, frame(), DESIGNS["two stages"])
        assert_same(result, whole, cov=False)
        with pytest.raises(nr.InputError, match="influence values would take"):
            _ = result.influence
    assert_close(pickle.loads(pickle.dumps(result)).influence, whole.influence, atol=1e-15)


@pytest.mark.thorough
@pytest.mark.parametrize(
    "step",
    [nr.weighting_classes("responded", "group"), nr.compute("v", lambda unit: 2 * unit["x"])],
    ids=["library", "own function"],
)
def test_a_result_of_an_adjusted_survey_can_be_pickled(step):
    whole = nr.estimate(nr.chain(step, OF_X), frame(), STRATIFIED)
    with limit(2):
        result = nr.adjust(step, frame(), STRATIFIED).estimate(OF_X)
        assert result._influence is None
        twin, loaded = copy.deepcopy(result), pickle.loads(pickle.dumps(result))
        assert twin._later.estimator is result._later.estimator
        assert_same(loaded, whole)
        assert_close(loaded.influence, whole.influence, atol=1e-14)


@pytest.mark.thorough
def test_a_pickle_without_the_users_function_says_what_it_lacks():
    estimator = nr.chain(nr.compute("v", lambda unit: 2 * unit["x"]), nr.mean("v", by="area"))
    with limit(0.5):
        result = nr.estimate(estimator, frame(), STRATIFIED)
        loaded = pickle.loads(pickle.dumps(result))
    assert_close(np.diag(loaded.cov), result.se**2)
    with pytest.raises(nr.InputError, match="when this result was pickled"):
        _ = loaded.influence


@pytest.mark.thorough
def test_the_covariance_is_that_of_the_data_as_they_were():
    estimator = nr.chain(CALIBRATION, nr.ratio(["y", "u"], "x", by="area", where="inside"))
    data = {name: np.array(column) for name, column in frame().items()}
    whole = nr.estimate(estimator, data, DESIGNS["rows"])
    with limit(1.5), without_batches():  # so that the covariance of 120 numbers fits
        result = nr.estimate(estimator, data, DESIGNS["rows"])
        data["x"] *= 2
        assert_same(result, whole)


def test_the_cut_is_at_the_narrowest_place():
    classes, slopes = np.arange(40) % 8, np.linspace(1, 2, 16).reshape(8, 2)

    def function(c):
        rows = c[np.arange(40) % 5]
        two = jax.ops.segment_sum(rows, classes, 8) @ slopes
        return {"rows": rows + (slopes @ two)[classes], "unused": jnp.zeros(40)}

    c = np.arange(5.0)
    severed = Severed.of(function, c, 40)
    assert severed.width == 2
    direct, arrived = jax.jit(severed)(c, np.zeros(2))
    assert direct["unused"] is None
    assert_close(direct["rows"], c[np.arange(40) % 5])
    assert_close(jax.jit(severed)(c, arrived)[0]["rows"], jax.jit(function)(c)["rows"])


@pytest.mark.parametrize("name", DESIGNS)
def test_the_squares_add_up_to_the_designs_formula(name):
    data = frame()
    layout, z = nr.Sample.from_columns(dict(data), DESIGNS[name]).layout, data["x"].to_numpy()
    total = sum(c @ (z if g is None else g.sum(z)) ** 2 for g, c in as_squares(layout))
    assert_close(total, jax.jit(design_covariance)(layout, z[:, None])[0, 0])


@pytest.mark.parametrize("table", [0, 2**22], ids=["sorted", "tabled"])
def test_each_domain_counts_its_own_psus_and_strata(table, monkeypatch):
    monkeypatch.setattr(crossing, "_SMALL_TABLE", table)
    data = frame().assign(w=lambda d: d["w"] * (d["x"] > 1.5))
    layout = nr.Sample.from_columns(dict(data), STRATIFIED).layout
    areas = nr.Factor(np.where(data["inside"], data["area"], -1), AREAS + 1)
    met = data[data["inside"] & (data["w"] > 0)].groupby("area")[["cluster", "stratum"]].nunique()
    df = jax.jit(lambda *args: domain_degrees_of_freedom(*args))(layout, areas)
    np.testing.assert_array_equal(df, [*(met["cluster"] - met["stratum"]), 0])


@pytest.mark.slow
def test_replicates_give_the_covariance_when_it_is_read():
    with limit(1):
        result = nr.estimate(nr.mean("x", by="area"), frame(), STRATIFIED, nr.jackknife())
        assert result._cov is None and result.influence is None
        deviations = result.replicates - result.value
        assert_close(result.cov, 0.9 * deviations.T @ deviations, atol=1e-14)
    assert_close(result.se**2, np.diag(result.cov))


def test_running_out_of_memory_is_put_into_words():
    with pytest.raises(nr.InputError, match=r"too little memory.*fewer domains"):
        compiler.run(lambda x: jnp.broadcast_to(x, 2**52), np.ones(()))


def running_mean(sample):
    """It mixes the rows' weights, and through no small set of parameters."""
    return sample.with_weights(jnp.cumsum(sample.weights) / jnp.arange(1, sample.rows + 1))


LONELY = nr.Design(weights="w", strata="lonely", clusters="cluster", lonely_psu="adjust")
RAKING = nr.calibrate({"x": 17_400}, size=6000, distance="raking")
OF_X = nr.mean("x", by="area")
# The estimator, the design, and whether the short way serves.
CASES = {
    "no steps": (OF_X, DESIGNS["poisson"], True),
    "two solves": (
        nr.chain(nr.propensity("responded", "u"), RAKING, BY_AREA),
        DESIGNS["rows"],
        True,
    ),
    "imputation": (nr.chain(nr.impute_regression("y", "x"), BY_AREA), DESIGNS["two stages"], True),
    "shares": (nr.chain(RAKING, nr.shares("responded", by="area")), STRATIFIED, True),
    "a total that is met": (
        nr.chain(nr.calibrate({"first": 100.0}, size=6000), nr.total("first", by="area")),
        STRATIFIED,
        True,
    ),
    "a lonely PSU": (nr.chain(RAKING, OF_X), LONELY, False),
    "mixed rows": (nr.chain(running_mean, OF_X), STRATIFIED, False),
    "response by cluster": (
        nr.chain(nr.weighting_classes("cluster_responded", "group"), OF_X),
        DESIGNS["two stages"],
        False,
    ),
    "two items": (
        nr.chain(nr.impute_mean("y"), nr.impute_mean("item"), nr.ratio("y", "item", by="area")),
        DESIGNS["rows"],
        True,
    ),
    "two phases": (OF_X, nr.Design(weights="w", phase2="responded"), False),
    "derive": (nr.derive(jnp.diff, OF_X), STRATIFIED, False),
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::nrjax.NrjaxWarning")
@pytest.mark.parametrize("case", CASES)
def test_any_chain_and_design(case):
    estimator, design, short = CASES[case]
    data = frame().assign(lonely=lambda d: d["cluster"].clip(0, 5) // 5 + (d["cluster"] == 9))
    data["cluster_responded"] = data["cluster"] % 4 > 0
    data["item"] = data["x"].where(data["u"] < 1)
    data["first"] = 1.0 * (data["area"] == 0)
    whole = nr.estimate(estimator, data, design)
    with limit(2), without_batches() if short else contextlib.nullcontext():
        assert_same(nr.estimate(estimator, data, design), whole)


@pytest.mark.slow
def test_after_adjust_and_in_sorted_cells(monkeypatch):
    monkeypatch.setattr(crossing, "_SMALL_TABLE", 0)
    whole = nr.estimate(nr.chain(CALIBRATION, BY_AREA), frame(), DESIGNS["two stages"])
    with limit(0.6), without_batches():
        result = nr.adjust(CALIBRATION, frame(), DESIGNS["two stages"]).estimate(BY_AREA)
        assert_same(result, whole)
    pd.testing.assert_frame_equal(result.to_frame(), whole.to_frame())


@pytest.mark.slow
def test_a_covariance_that_needs_every_influence_value_is_refused():
    with limit(0.5):
        result = nr.estimate(nr.chain(running_mean, OF_X), frame(), STRATIFIED)
        with pytest.raises(nr.InputError, match="mixes the rows"):
            _ = result.cov
