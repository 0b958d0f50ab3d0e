"""A later process finds a study's programs on disk, and never a stale one."""

import json
import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from programs import counted

import nrjax as nr
from nrjax._compile import cache, disk
from nrjax._simulation import engine

pytestmark = pytest.mark.oldest

MEAN = {"mean": nr.mean("y")}


@pytest.fixture
def later(tmp_path, monkeypatch):
    """Gives a study's frame as a new process would, and how many things were traced for it."""
    monkeypatch.setattr(disk, "_directory", tmp_path)
    monkeypatch.setattr(disk, "_IMPORTED_AT", np.inf)
    monkeypatch.setattr(cache, "_entries", type(cache._entries)())
    disk._installation.cache_clear()
    estimators, trace = [], engine.trace_estimator
    monkeypatch.setattr(engine, "trace_estimator", lambda *a: estimators.append(a) or trace(*a))

    def run(*arguments, **options):
        cache._entries.clear()
        estimators.clear()
        with counted() as counts:
            study = nr.simulate(*arguments, replicates=3, batch_size=1, **options)
        return study.to_frame(), {"estimators": len(estimators), "programs": counts["traced"]}

    yield run
    disk._installation.cache_clear()


def drawing(values, weights=(1.0, 1.0, 1.0)):
    def draw(key):
        unit = jax.numpy.sign(jax.random.key_data(key)[0] + 1.0)
        return {"y": unit * np.array(values), "w": np.array(weights)}, 0.0

    return draw


NOTHING = {"estimators": 0, "programs": 0}


def test_a_study_is_found_and_only_what_changed_is_made_again(later, tmp_path):
    design, draw = nr.Design(weights="w"), drawing([1.0, 2.0, 6.0])
    first, _ = later(draw, MEAN, design, checkpoint=tmp_path / "kept")
    for options in ({}, {"checkpoint": tmp_path / "kept"}):
        again, traced = later(draw, MEAN, design, **options)
        assert again.equals(first) and traced == NOTHING

    frame, traced = later(drawing([1.0, 2.0, 9.0]), MEAN, design)
    assert frame["value"][0] == pytest.approx(4) and traced == {"estimators": 0, "programs": 1}
    reweighted = drawing([1.0, 2.0, 6.0], [1.0, 1.0, 2.0])
    assert later(reweighted, MEAN, design)[0]["value"][0] == pytest.approx(15 / 4)
    assert later(reweighted, MEAN)[0]["value"][0] == pytest.approx(3)


def test_a_users_step_is_traced_again_and_its_program_is_found_by_its_equations(later):
    factor, draw = [2.0], drawing([1.0, 2.0, 6.0])
    total = {"total": nr.chain(lambda s: s.with_weights(factor[0] * s.weights), nr.total("y"))}
    later(draw, total)
    frame, traced = later(draw, total)
    assert frame["value"][0] == 18 and traced == {"estimators": 1, "programs": 0}
    factor[0] = 3.0
    assert later(draw, total)[0]["value"][0] == 27


@pytest.mark.thorough
def test_a_draw_with_a_callback_is_not_kept(later):
    def calling(shift):
        def draw(key):
            y = jax.random.key_data(key) * 0.0
            return {"y": jax.pure_callback(lambda y: np.asarray(y) + shift, y, y)}, 0.0

        return draw

    assert [later(calling(shift), MEAN)[0]["value"][0] for shift in (1, 2)] == [1, 2]


@pytest.mark.thorough
def test_each_damaged_entry_is_made_again(later, tmp_path):
    draw = drawing([1.0, 2.0, 6.0])
    with jax.numpy_rank_promotion("warn"):  # which the threads that compile do not share
        first, _ = later(draw, MEAN)
        files = list(tmp_path.glob("?" * 64))
        assert len(files) == 3
        for file in files:
            file.write_bytes(file.read_bytes()[:-9])
            frame, traced = later(draw, MEAN)
            assert frame.equals(first) and traced != NOTHING
        assert later(draw, MEAN)[1] == NOTHING


@pytest.mark.thorough
@pytest.mark.optimized
@pytest.mark.newest
@pytest.mark.parametrize("rows", [20, 500], ids=["small constants", "large constants"])
def test_a_stored_program_has_the_same_tuning_and_the_same_last_bit(rows, later, monkeypatch):
    def draw(key):
        x, error, luck = jax.random.uniform(key, (3, rows))
        return {"x": x, "y": jax.numpy.where(luck < 0.7, x + error, np.nan)}, 1.0

    def run():
        frame, _ = later(draw, {"ratio": nr.chain(nr.impute_ratio("y", "x"), nr.mean("y"))})
        kept = (value for value, _ in cache._entries.values())
        return frame, {code.techniques for code in kept if hasattr(code, "techniques")}

    stored, tuning = run()
    monkeypatch.setattr(disk, "_directory", None)
    plain, expected = run()
    assert stored.equals(plain) and tuning == expected


PROCESS = """
import json, sys
import jax
import nrjax as nr
from programs import counted

def draw(key):
    return {"y": jax.random.uniform(key, (5,))}, 0.5

def values(count):
    study = nr.simulate(draw, {"mean": nr.mean("y")}, replicates=9, devices=jax.devices()[:count])
    return study.to_frame()["value"].tolist()

events = []
jax.monitoring.register_event_listener(lambda name, **_: events.append(name))
nr.enable_compilation_cache(sys.argv[1])
with counted() as counts:
    found = values(1), values(2)
print(json.dumps([counts["traced"], sum("cache_misses" in name for name in events), found]))
"""


@pytest.mark.slow
def test_a_second_process_compiles_only_damaged_machine_code(tmp_path):
    paths = os.pathsep.join(str(Path(__file__).parents[i]) for i in (1, 2))
    environment = {"PYTHONPATH": paths, "JAX_NUM_CPU_DEVICES": "2"}

    def run():
        command = [sys.executable, "-W", "error::UserWarning", "-c", PROCESS, tmp_path]
        return json.loads(subprocess.check_output(command, env=environment))

    traced, _, values = run()
    assert traced == 4 and values[0] == values[1]
    damaged = next(tmp_path.glob("jit_nrjax_*-cache"))
    damaged.write_bytes(damaged.read_bytes()[:-9])
    assert [run(), run()] == [[0, 1, values], [0, 0, values]]
