"""Each kind of program gives the same answer with tuning as under plain `jax.jit`."""

import logging
from collections import Counter

import catalogue
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from checks import assert_close

import nrjax as nr
from nrjax._compile import Tuning, tuning

ROWS = 300
FRAME = catalogue.survey(ROWS)


def draw(key):
    columns = {name: FRAME[name].to_numpy() for name in FRAME}
    return {**columns, "w": columns["w"] * jax.random.uniform(key, (ROWS,), minval=0.9)}, None


def loglik(params, unit):
    index = params[0] + params[1] * unit["u"]
    return unit["responded"] * index - jnp.log1p(jnp.exp(index))


ESTIMATORS = {
    "a user's likelihood": lambda: nr.maximize(loglik, np.zeros(2)),
    "a sort": lambda: nr.quantile("x", 0.5),
    "matrix products": lambda: nr.glm("responded", "x * u * w + log(x)", "binomial"),
    **{name: lambda name=name: catalogue.chain(name, ROWS) for name in catalogue.CHAINS},
}
QUICK = ("a user's likelihood", "a sort")


@pytest.mark.thorough
@pytest.mark.optimized
@pytest.mark.filterwarnings("ignore::nrjax.NrjaxWarning")
@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=() if n in QUICK else pytest.mark.slow) for n in ESTIMATORS]
)
def test_a_replicate_is_the_estimate_of_its_data(name):
    estimator = ESTIMATORS[name]()
    study = nr.simulate(draw, {name: estimator}, catalogue.DESIGN, replicates=3)
    expected = nr.estimate(estimator, study.regenerate(2)[0], catalogue.DESIGN)
    found = study.to_frame().query("replicate == 2")
    assert_close(found[["value", "se"]], np.c_[expected.value, expected.se])


def studied(rows, estimator):
    def draw(key):
        x, noise = jax.random.normal(key, (2, rows))
        responded = jax.random.bernoulli(jax.random.fold_in(key, 1), jax.nn.sigmoid(1 + x))
        return {"x": jnp.exp(x), "y": jnp.where(responded, x + noise, jnp.nan)}, 0.0

    return nr.simulate(draw, {"it": estimator}, replicates=5).to_frame()[["value", "se"]]


def estimated(variance=None):
    result = nr.estimate(WEIGHTED, FRAME[["x", "y"]], variance=variance)
    return [result.value, result.se]


def curve():
    def shifted(shift):
        return nr.derive(lambda mean: mean * jnp.exp(shift), nr.mean("x"))

    return nr.sensitivity(shifted, FRAME, grid=[0.0, 0.5]).to_frame()[["value", "se"]]


def compared():
    found = nr.problems.compare("linear", {"newton": nr.solvers.newton()}, instances=3)
    return found.roots[..., 1:]  # the intercept is zero


WEIGHTED = nr.chain(nr.propensity(nr.observed("y"), "x"), nr.mean("y"))
IN_A_STUDY = {"draws", "passes", "one kernel", "options"}
# How to run each kind, the rows up to which its code is left unoptimised, and what it must get.
KINDS = {
    "a small estimate": (lambda: nr.estimate(nr.mean("x"), FRAME).se, 10**6, {"options"}),
    "a large estimate": (estimated, 0, {"options"}),
    "replicates": (lambda: estimated(nr.bootstrap(20, seed=0)), 0, {"threads", "passes"}),
    "a study": (lambda: studied(ROWS, WEIGHTED), 0, IN_A_STUDY),
    "a batched study": (lambda: studied(40, nr.mean("x")), 0, IN_A_STUDY),
    "a curve": (curve, 0, {"options"}),
    "a comparison": (compared, 0, {"options"}),
}


@pytest.fixture
def techniques(caplog, monkeypatch):
    """Gives those of the programs that were compiled since it was last called."""
    monkeypatch.setenv("NRJAX_TEST", "a setting of its own, so that nothing is in the cache")
    caplog.set_level(logging.INFO, "nrjax")

    def since():
        lists = [text.partition("Tuning: ")[2].rstrip(".") for text in caplog.messages]
        caplog.clear()
        return {name for names in lists for name in names.split(", ")}

    return since


@pytest.mark.thorough
@pytest.mark.newest
@pytest.mark.optimized
@pytest.mark.skipif(not tuning.in_force("cpu"), reason="this JAX gets no tuning")
@pytest.mark.parametrize("kind", KINDS)
def test_tuning_is_applied_and_keeps_the_answer(kind, techniques, monkeypatch):
    run, little_work, wanted = KINDS[kind]
    monkeypatch.setattr("nrjax._frontdoor.estimate._LITTLE_WORK", little_work)
    monkeypatch.setattr("nrjax._compile.threads._LEAST_WORK", 1)
    tuned = run()
    assert techniques() >= wanted
    monkeypatch.setenv("NRJAX_TUNING", "0")
    plain = run()
    assert techniques() == {"none"}
    assert np.all(np.isfinite(plain))
    assert_close(tuned, plain, 1e-10)


@pytest.mark.thorough
@pytest.mark.newest
@pytest.mark.optimized
@pytest.mark.skipif(not tuning.in_force("cpu"), reason="this JAX gets no tuning")
def test_xla_makes_the_single_kernel_that_it_is_asked_for(techniques, monkeypatch, tmp_path):
    """It may decline in silence. Then each fusion is an object file of its own."""
    monkeypatch.setenv("NRJAX_TEST", str(tmp_path))
    monkeypatch.setitem(tuning._OPTIONS, "xla_dump_to", str(tmp_path))
    studied(1000, WEIGHTED)
    objects = Counter(path.name.partition(".")[0] for path in tmp_path.glob("*.o"))
    assert "one kernel" in techniques()
    assert set(objects.values()) == {1}


def every_tuning():
    return [
        Tuning.for_one_call(10, float, quick=True, workers=abs),
        Tuning.for_one_call(10, float, quick=False, workers=abs).for_a_thread(),
        Tuning.for_draws("cpu", batched=False),
        Tuning.for_fits("cpu", 10, float, 1),
        Tuning.for_fits("cpu", 10, float, 512),
    ]


@pytest.mark.parametrize("package", ["jax", "jaxlib"])
def test_a_release_that_was_not_measured_gets_no_tuning(package, monkeypatch, capsys):
    monkeypatch.setattr(f"{package}.__version__", "9.0.0")
    assert all(not each.techniques and not each.options() for each in every_tuning())
    nr.show_versions()
    assert "tuning     none: it has been measured only on JAX 0.10.2, " in capsys.readouterr().out


def test_the_single_kernel_has_a_switch_of_its_own(monkeypatch, capsys):
    before = set(tuning.in_force("cpu"))
    monkeypatch.setenv("NRJAX_ONE_KERNEL", "0")
    assert set().union(*(each.techniques for each in every_tuning())) == before - {"one kernel"}
    nr.show_versions()
    text = capsys.readouterr().out
    assert f"jax        {jax.__version__}" in text and "cpu:0" in text and "kernel" not in text
