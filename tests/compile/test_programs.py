"""A cached program is never another call's, and the cache holds only so much."""

import gc
import sys
import weakref
from dataclasses import dataclass
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from checks import assert_close

import nrjax as nr
from nrjax._compile import Traced, Tuning, cache, compiled, fingerprint
from nrjax._numerics import reciprocal

pytestmark = pytest.mark.oldest

ROWS = 400  # JAX treats a constant of over 1,024 bytes apart
Y = np.arange(float(ROWS))
LINUX = pytest.mark.skipif(sys.platform != "linux", reason="reads the process's memory maps")


def scaling(factors):
    return nr.chain(lambda sample: sample.with_weights(sample.weights * factors), nr.mean("y"))


def scaling_in_a_jit(factors):
    scale = jax.jit(lambda weights: weights * factors)
    return nr.chain(lambda sample: sample.with_weights(scale(sample.weights)), nr.mean("y"))


def by_estimate(estimator):
    return nr.estimate(estimator, {"y": Y}).value


def by_simulate(estimator):
    def draw(key):
        return {"y": Y + 0 * jax.random.uniform(key)}, 0

    return nr.simulate(draw, {"it": estimator}, replicates=1).to_frame()["value"][0]


def by_sensitivity(estimator):
    def family(shift):
        return nr.derive(lambda mean: mean + shift, estimator)

    return nr.sensitivity(family, {"y": Y}, grid=[0.0, 1.0]).to_frame()["value"][0]


def aligned(values):
    """A copy that JAX can use where it lies."""
    room = np.empty(len(values) + 8)
    placed = room[-room.ctypes.data % 64 // 8 :][: len(values)]
    placed[:] = values
    return placed


@pytest.mark.parametrize(
    "run, build",
    [
        (by_estimate, scaling),
        (by_estimate, scaling_in_a_jit),
        (by_simulate, scaling),
        pytest.param(by_sensitivity, scaling, marks=pytest.mark.slow),
    ],
)
def test_an_answer_follows_the_arrays_that_a_step_closes_over(run, build):
    factors = aligned(1 + Y)
    assert_close(run(build(factors)), np.average(Y, weights=1 + Y))
    factors[ROWS // 2] = 1e6  # where no printed form of the array shows it
    assert_close(run(build(factors)), np.average(Y, weights=factors))
    # The first program serves again, though the array that it came from has changed.
    assert_close(run(build(1 + Y)), np.average(Y, weights=1 + Y))


def test_a_checkpoint_notices_a_change_in_a_large_constant(tmp_path):
    def run(values):
        def draw(key):
            # No early replicate reads the values, so only the program shows the change.
            rare = jax.random.uniform(key) < 1e-9
            return {"y": jnp.where(rare, values, Y)}, 0

        nr.simulate(draw, {"mean": nr.mean("y")}, replicates=2, checkpoint=tmp_path / "study")

    run(2 * Y)
    with pytest.raises(nr.InputError, match="draw: its code, or data that it reads, has changed"):
        run(np.where(Y == ROWS // 2, 0, 2 * Y))


def test_labels_that_compare_equal_are_not_mixed_up():
    for levels in [(0, 1), (False, True), (0.0, 1.0)]:
        data = {"y": Y, "g": nr.Factor(np.arange(ROWS) % 2, levels)}
        table = nr.estimate(nr.mean("y", by="g"), data).to_frame()
        assert table["g"].dtype == np.array(levels).dtype


def test_a_users_solver_may_read_a_variable_that_changes():
    setting = {"length": 1.0}

    @dataclass(frozen=True, kw_only=True)
    class Plain(nr.solvers.Solver):
        needs_jacobian = True

        def step(self, problem, point, state):
            return point.x + setting["length"] * point.newton_step, state

    data = {"y": Y, "r": (Y % 3 > 0) | (Y > 300)}
    estimator = nr.chain(nr.propensity("r", "y", solver=Plain()), nr.mean("y"))
    nr.estimate(estimator, data)
    setting["length"] = 0.0
    with pytest.raises(nr.SolveError):
        nr.estimate(estimator, data)


def test_a_lower_memory_limit_applies_to_a_program_that_was_cached(monkeypatch):
    estimator, data = nr.quantile("y", 0.5, by="g"), {"y": Y, "g": np.arange(ROWS) % 2}
    nr.estimate(estimator, data)
    monkeypatch.setenv("NRJAX_MEMORY_GB", "1e-6")
    with pytest.raises(nr.InputError, match="NRJAX_MEMORY_GB"):
        nr.estimate(estimator, data)


def test_the_scheme_of_random_bits_is_part_of_a_fingerprint():
    def under(partitionable):
        def bits(key):
            with jax.threefry_partitionable(partitionable):
                return jax.random.split(key)

        return Traced.of(bits, jax.random.key(0)).fingerprint

    assert under(True) == under(True) != under(False)


def root(y, divisor):
    def residual(x):
        return reciprocal(x) - y  # whose derivative rule is traced only when it is needed

    return jax.lax.custom_root(residual, y, lambda *_: y / divisor, lambda g, b: g(b))


@pytest.mark.parametrize(
    "function, one, other",
    [
        (root, 1, 2),
        (lambda y, side: jnp.searchsorted(y, y, side), "left", "right"),
        (lambda y, order: jnp.einsum(order, jnp.outer(y, y + 1)), "ij->i", "ij->j"),
    ],
)
@pytest.mark.parametrize("portable", [False, True])
def test_a_fingerprint_reads_the_equations_that_jax_hides(function, one, other, portable):
    def under(option):
        return fingerprint(Traced.of(lambda y: function(y, option), Y).closed, portable=portable)

    assert under(one) == under(one) != under(other)


def test_hidden_equations_are_read_in_the_precision_of_their_trace():
    def trace():
        return Traced.of(jax.grad(lambda y: jnp.sum(root(y, 3) ** 2)), Y)

    expected, later = trace().fingerprint, trace()
    with jax.enable_x64(False):
        assert later.fingerprint == expected


def test_a_solve_beside_a_users_function_is_compiled_once(caplog):
    estimator = nr.chain(nr.propensity("r", "y"), scaling(1.0))
    nr.estimate(estimator, {"y": Y, "r": Y % 3 > 0})
    with caplog.at_level("INFO", "nrjax"):
        nr.estimate(estimator, {"y": Y, "r": Y % 4 > 0})
    assert caplog.messages == []


def test_an_object_never_gets_the_fingerprint_of_a_dead_one():
    assert len({fingerprint(lambda: None) for _ in range(10)}) == 10


@pytest.mark.parametrize("run", [by_estimate, by_simulate])
def test_a_value_of_an_outer_transform_is_refused(run):
    with pytest.raises(nr.InputError, match="outer jit, vmap or grad"):
        jax.jit(lambda factors: run(scaling(factors)))(Y)


@pytest.fixture
def empty_cache(monkeypatch):
    """A cache of its own, which does not yet mind what earlier tests' programs hold."""
    monkeypatch.setattr(cache, "_entries", type(cache._entries)())
    monkeypatch.setattr(cache, "_SHARE_OF_MAPS", 1)
    monkeypatch.setattr(cache, "_FEWEST_PROGRAMS", 1)


def adding(constant):
    return compiled(lambda x: x + constant, (np.zeros(len(constant)),), Tuning())


def test_programs_go_by_the_bytes_of_their_constants_and_by_age(empty_cache, monkeypatch):
    monkeypatch.setattr(cache, "_MOST_BYTES", 3.5e6)
    constants = [np.full(125_000, float(number)) for number in range(4)]
    codes = [weakref.ref(adding(constants[number]).code) for number in (0, 1, 2, 0, 3)]
    assert [code() is not None for code in codes] == [True, False, True, True, True]


def test_a_call_leaves_no_copy_of_its_columns_for_the_collector(monkeypatch):
    def estimate():
        nr.estimate(nr.mean("y"), {"y": Y})

    def watched(name, values):
        copies.append(weakref.ref(column := np.array(values)))
        return column

    copies = []
    estimate()
    monkeypatch.setattr("nrjax._frontdoor.table.convert", watched)
    gc.disable()
    try:
        estimate()
        assert [copy() for copy in copies] == [None]
    finally:
        gc.enable()


def maps():
    return len(Path("/proc/self/maps").read_text().splitlines())


@LINUX
def test_eviction_gives_back_a_programs_memory_maps(empty_cache, monkeypatch):

    def estimate(rows):
        nr.estimate(scaling(1.0), {"y": np.arange(float(rows))})  # with a user's step, not padded

    estimate(71)
    gc.collect()
    before = maps()
    estimate(72)
    each = maps() - before
    limit = int(Path("/proc/sys/vm/max_map_count").read_text())
    monkeypatch.setattr(cache, "_SHARE_OF_MAPS", before / limit)
    for rows in range(73, 78):
        estimate(rows)
    gc.collect()
    assert each > 20 and maps() < before + 3 * each


@LINUX
@pytest.mark.slow
def test_500_distinct_estimates_take_bounded_maps_and_flat_memory():
    def resident():
        return int(Path("/proc/self/statm").read_text().split()[1]) * 4096

    rng, used = np.random.default_rng(0), []
    estimator = nr.chain(nr.impute_ratio("y", "x"), scaling(1.0))
    for rows in range(100, 600):
        x = rng.uniform(1, 2, rows)
        nr.estimate(estimator, {"x": x, "y": np.where(rng.random(rows) < 0.7, 2 + x, np.nan)})
        used.append((maps(), resident()))
    print(f"\nMaps and bytes after each hundred estimates: {used[99::100]}")
    most_maps, memory = np.max(used, axis=0)[0], np.array(used)[:, 1]
    assert most_maps < int(Path("/proc/sys/vm/max_map_count").read_text()) / 2
    assert memory[-1] < 1.1 * memory[299]
