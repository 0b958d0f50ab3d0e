"""What can be known of the GPU path without a GPU."""

import importlib
import re
from dataclasses import replace
from types import SimpleNamespace

import catalogue
import jax
import numpy as np
import pytest
import small_study

import nrjax as nr
from nrjax._cli import STUDIES
from nrjax._compile import Traced, jaxprs, target_platform
from nrjax._simulation.engine import Kind
from nrjax._simulation.plan import Hardware, Plan
from nrjax._simulation.source import trace_draw
from nrjax.studies._experiment import Experiment

SMALL = Experiment(
    "small", small_study.draw, small_study.ESTIMATORS, small_study.DESIGN, small_study.SCENARIOS
)


def kinds_on_a_gpu(experiment, dtype, free_bytes=16 * 2**30, replicates=10**6):
    hardware = Hardware(tuple(jax.devices()[:1]), "gpu", 2, free_bytes)
    variance = experiment.variance
    methods = {
        name: (
            chain,
            (variance.get(name) if isinstance(variance, dict) else variance) or nr.taylor(),
        )
        for name, chain in experiment.estimators.items()
    }
    dtype = np.dtype(dtype)
    for source in dict.fromkeys(trace_draw(experiment.draw, experiment.scenarios, dtype)):
        plan = Plan.of(hardware, source.frame, replicates, None)
        yield Kind.of(source, methods, experiment.design, dtype, plan)


def host_work(task):
    """The calls in a program, lowered for CUDA, that would leave the device."""
    with task.settings():
        # Exporting itself refuses callbacks, and custom calls that it does not know.
        exported = jax.export.export(jax.jit(task.function), platforms=["cuda"])(*task.shapes)
    assert exported.platforms == ("cuda",)
    assert not exported.ordered_effects and not exported.unordered_effects
    text = exported.mlir_module()
    calls = re.findall(r"custom_call @(\w+)", text)
    transfers = re.findall(r"stablehlo\.(?:send|recv|infeed|outfeed)\b", text)
    return transfers + [name for name in calls if re.search("callback|lapack|cpu|host", name)]


def assert_stays_on_the_device(experiment, dtype):
    for kind in kinds_on_a_gpu(experiment, dtype):
        for task in {p.key: p for p in (kind.draw, *kind.fits)}.values():
            assert task.batch > 1 and task.tuning.techniques <= {"stragglers"}
            assert host_work(task) == []


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_a_chunk_lowers_for_cuda(dtype):
    assert_stays_on_the_device(SMALL, dtype)


def test_the_check_would_notice_a_callback():
    def draw(key):
        y = jax.random.normal(key, (5,))
        return {"y": jax.pure_callback(np.sort, y, y, vmap_method="sequential")}, 0

    experiment = Experiment("host", draw, {"mean": nr.mean("y")}, nr.Design(), [{}])
    # Without a GPU's backend, JAX cannot even lower a callback for it.
    with pytest.raises((NotImplementedError, ValueError), match=r"callback|lowering platform"):
        assert_stays_on_the_device(experiment, "float64")


def test_batches_follow_the_free_memory_and_the_replicates():
    (large,), (small,) = (kinds_on_a_gpu(SMALL, "float64", free) for free in (2**30, 2**26))
    assert large.fits[0].batch == 16 * small.fits[0].batch > 1000
    for fit, fitter in zip(small.fits, small.fitters, strict=True):
        # XLA's own account of the same batch, on the only compiler at hand.
        memory = fit.compile().code.run.memory_analysis()
        used = memory.temp_size_in_bytes + memory.argument_size_in_bytes
        assert 2 * (used + memory.output_size_in_bytes) < 2**26
        assert memory.temp_size_in_bytes < 8 * fit.batch * fitter.program.footprint
    (few,) = kinds_on_a_gpu(SMALL, "float64", replicates=1000)
    assert few.plan.span == few.fits[0].batch == 1024


def test_free_memory_is_that_of_the_fullest_device():
    def device(used):
        return SimpleNamespace(
            platform="gpu", memory_stats=lambda: {"bytes_limit": 100, "bytes_in_use": used}
        )

    assert Hardware.of([device(10), device(70)], None).free_bytes == 30


def test_an_estimator_is_traced_for_the_studys_device():
    seen = []

    def step(sample):
        seen.append(target_platform())
        return sample

    def draw(key):
        return {"y": jax.random.normal(key, (5,))}, 0

    estimators = {"mean": nr.chain(step, nr.mean("y"))}
    list(kinds_on_a_gpu(Experiment("device", draw, estimators, nr.Design(), [{}]), "float64"))
    assert set(seen) == {"gpu"} and target_platform() == "cpu"


def factorisations_in_loops(closed):
    """The orders of the matrices that a loop hands to a linear algebra library."""
    library = {"cholesky", "eig", "eigh", "lu", "qr", "geqrf", "svd", "triangular_solve"}
    loops = [e for e in jaxprs.all_equations(closed) if e.primitive.name in ("while", "scan")]
    bodies = [body for loop in loops for body in jaxprs.inner(loop)]
    inside = (equation for body in bodies for equation in jaxprs.all_equations(body))
    return {e.invars[0].aval.shape[-1] for e in inside if e.primitive.name in library}


def test_the_check_would_notice_a_factorisation():
    def inverses(matrix):
        return jax.lax.fori_loop(0, 2, lambda _, m: jax.numpy.linalg.inv(m), matrix)

    assert factorisations_in_loops(Traced.of(inverses, np.eye(3)).closed) == {3}


@pytest.mark.parametrize(
    "name",
    [
        name if name == "impute_ml" else pytest.param(name, marks=pytest.mark.slow)
        for name in catalogue.CHAINS
    ],
)
def test_no_loop_factorises_a_tiny_matrix(name):
    chain = catalogue.chain(name, 200)
    sample = nr.prepare(chain, catalogue.survey(200), catalogue.DESIGN)
    # The outer loop stands for that over replicate weights.
    replicates = Traced.of(lambda: jax.lax.map(lambda _: chain(sample).value, np.arange(2)))
    assert all(order > 8 for order in factorisations_in_loops(replicates.closed))


def experiment_of(name):
    return importlib.import_module(f"nrjax.studies.{name}").experiments()[0]


@pytest.mark.parametrize(
    "name",
    [
        pytest.param("small", marks=pytest.mark.thorough),
        *(pytest.param(name, marks=pytest.mark.slow) for name in STUDIES),
    ],
)
def test_a_gpus_program_gives_the_cpus_answers(name, monkeypatch):
    experiment = SMALL if name == "small" else experiment_of(name)
    if name != "small":
        experiment = replace(experiment, scenarios=experiment.scenarios[2:3])
    expected = experiment.simulate(128).to_frame()
    hardware = Hardware(tuple(jax.devices()[:1]), "gpu", 2, 2**33)
    monkeypatch.setattr(Hardware, "of", lambda devices, workers: hardware)
    found = experiment.simulate(128).to_frame()
    assert found["status"].equals(expected["status"])
    np.testing.assert_allclose(found[["value", "se"]], expected[["value", "se"]], 1e-9, 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("name", STUDIES)
def test_each_study_lowers_for_cuda(name, dtype):
    assert_stays_on_the_device(experiment_of(name), dtype)


@pytest.mark.slow
@pytest.mark.parametrize("name", STUDIES)
def test_each_study_has_its_biases_in_float32(name):
    experiment, replicates = experiment_of(name), 200 if name == "employment" else 1000
    wide, narrow = (experiment.simulate(replicates, dtype=d) for d in ("float64", "float32"))
    found, expected = narrow.summary(), wide.summary()
    gaps = (found["bias"] - expected["bias"]).abs() / expected["bias_mcse"]
    rows = narrow.to_frame()
    failed = (rows["status"] != "converged") & (wide.to_frame()["status"] == "converged")
    extra = rows[failed].drop_duplicates(["scenario", "estimator", "replicate"])
    counts = extra.groupby(["estimator", "status"], observed=True).size().to_dict()
    print(f"\n{name}: largest gap {gaps.max():.2g} Monte Carlo SEs; extra failures {counts}")
    assert gaps.notna().equals(expected["bias_mcse"].notna())
    assert gaps.max() <= 1
