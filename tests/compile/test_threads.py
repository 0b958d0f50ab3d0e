"""Replicates that threads share give what one compiled loop gives."""

import sys

import catalogue
import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from checks import assert_close

import nrjax as nr
from nrjax._compile import parallel_map, threads
from nrjax._compile.tuning import in_force
from nrjax._frontdoor import compiler

pytestmark = pytest.mark.skipif(not in_force("cpu"), reason="this JAX gets no threads")

ROWS, REPLICATES = 33_000, 67  # the last piece is not full


@pytest.fixture
def calls(monkeypatch):
    """Runs three threads on any machine, and counts the times."""
    made = []
    monkeypatch.setattr(compiler, "available_cores", lambda: made.append(1) or 3)
    return made


@pytest.fixture(scope="module")
def survey():
    rng = np.random.default_rng(0)
    x = rng.normal(size=ROWS)
    responded = rng.logistic(size=ROWS) < 1 + x
    data = {"x": x, "responded": responded, "y": np.where(responded, x + rng.random(ROWS), np.nan)}
    return data, rng.uniform(0.5, 1.5, (ROWS, REPLICATES))


def test_every_turn_of_a_loop_keeps_its_place(calls):
    constant = np.linspace(0, 1, ROWS)

    def function(x, scales, unused):
        centered = x - x.mean()
        totals, signs = parallel_map(
            lambda s: (jnp.sum(jnp.sin(s * centered) * constant), s > 0), scales
        )
        return totals * centered[0], signs, x, 1.5

    args = constant**2, np.random.default_rng(0).normal(size=REPLICATES), 2
    found = compiler.run(function, *args)
    chex.assert_tree_all_finite(found)
    chex.assert_trees_all_close(found, function(*args), rtol=1e-11)
    assert len(calls) == 1


@pytest.mark.parametrize("terminal", [True, False])
def test_a_terminal_shows_the_progress_of_a_long_loop(terminal, monkeypatch, capsys):
    monkeypatch.setattr(threads, "_QUIET_SECONDS", 0)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    compiler.run(
        lambda x: parallel_map(lambda s: jnp.sin(s * x).sum(), jnp.arange(REPLICATES)),
        np.ones(ROWS),
    )
    assert ("Variance" in capsys.readouterr().err) == terminal


def test_a_loop_that_does_not_ask_for_threads_is_left_whole(calls):
    def function(x):
        return jax.lax.map(lambda s: jnp.cos(s * x).sum(), jnp.arange(REPLICATES))

    assert_close(compiler.run(function, np.zeros(ROWS)), np.full(REPLICATES, ROWS))
    assert not calls


@pytest.mark.parametrize("derivative", [jax.grad, jax.jacfwd])
def test_a_shared_loop_can_be_differentiated(derivative, calls):
    x, scales = np.linspace(0, 1, ROWS), np.linspace(1, 2, REPLICATES)

    def total(a):
        return (parallel_map(lambda s: jnp.sin(a * s * x).sum(), scales) ** 2).sum()

    angles = np.outer(scales, x)
    expected = 2 * np.sin(angles).sum(axis=1) @ (angles * np.cos(angles)).sum(axis=1)
    assert_close(compiler.run(derivative(total), 1.0), expected, 1e-10)


@pytest.mark.thorough
@pytest.mark.parametrize("dtype, rtol", [("float64", 1e-10), ("float32", 1e-3)])
def test_an_estimate_is_that_of_the_pure_level(survey, calls, dtype, rtol):
    data, factors = survey
    estimator = nr.chain(nr.propensity("responded", "x"), nr.mean("y"))
    variance = nr.replicate_weights(factors, 1 / REPLICATES)
    found = nr.estimate(estimator, data, variance=variance, dtype=dtype)
    expected = jax.jit(nr.replicate)(estimator, nr.prepare(estimator, data), variance)
    assert len(calls) == 1
    assert_close([found.value, found.se], [expected.value, expected.se], rtol)


@pytest.mark.thorough
def test_a_failed_replicate_is_named(survey, calls):
    data, factors = survey
    factors = factors.copy()
    factors[data["responded"], REPLICATES - 1] = 0
    estimator = nr.chain(nr.propensity("responded", "x"), nr.mean("y"))
    with pytest.raises(nr.NrjaxError, match=r"1 of 67 replicates failed.*replicate 66.*no respond"):
        nr.estimate(estimator, data, variance=nr.replicate_weights(factors, 1 / REPLICATES))
    assert len(calls) == 1


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::nrjax.NrjaxWarning")
@pytest.mark.parametrize("name", catalogue.CHAINS)
def test_every_chain_can_be_shared(name, calls, monkeypatch):
    monkeypatch.setattr("nrjax._compile.threads._LEAST_WORK", 1)
    monkeypatch.setattr("nrjax._frontdoor.estimate._LITTLE_WORK", 0)
    estimator, frame, variance = catalogue.chain(name, 300), catalogue.survey(300), nr.jackknife()
    found = nr.estimate(estimator, frame, catalogue.DESIGN, variance)
    sample = nr.prepare(estimator, frame, catalogue.DESIGN)
    expected = jax.jit(lambda: nr.replicate(estimator, sample, variance))()
    assert len(calls) == 1
    assert_close(np.ravel(found.replicates), np.ravel(expected.replicates), 1e-8)
