import dataclasses
import errno
import io
import json
import os
import pickle
import shutil
import signal
from pathlib import Path

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from small_study import ESTIMATORS, SCENARIOS, STORED, draw, simulate, simulate_bootstrap

import nrjax as nr
from nrjax._simulation import identity, migration
from nrjax._simulation.checkpoint import Checkpoint
from nrjax._simulation.engine import Engine

pytestmark = pytest.mark.oldest

VERSION_1, VERSION_2 = STORED / "version-1", STORED / "version-2"
MANIFEST = "nrjax-checkpoint.npz"


@pytest.fixture(scope="module")
def expected():
    return simulate().to_frame()


@pytest.fixture
def computed(monkeypatch):
    """The number of replicates in each call that went beyond the few that identify a study."""
    counts, run = [], Engine.run

    def counting(self, scenario, start, stop):
        for part in run(self, scenario, start, stop):
            counts.extend([len(part)] * ((start, stop) != (0, identity._PROBED_FITS)))
            yield part

    monkeypatch.setattr(Engine, "run", counting)
    return counts


def chunks(folder):
    return sorted(folder.glob("chunk-*"))


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def stored_replicates(folder):
    return len(nr.Study.load(folder).to_frame()) // len(ESTIMATORS)


@pytest.mark.thorough
def test_a_rerun_resumes_and_more_replicates_extend(tmp_path, expected, computed):
    folder = tmp_path / "new" / "folder"
    simulate(checkpoint=folder, replicates=101)
    assert sum(computed) == 2 * 101
    assert simulate(checkpoint=str(folder), workers=3).to_frame().equals(expected)
    assert sum(computed) == 2 * 301
    before = contents(folder)
    assert simulate(checkpoint=folder, workers=1).to_frame().equals(expected)
    fewer = simulate(checkpoint=folder, replicates=50).to_frame()
    assert fewer.equals(expected.query("replicate < 50").reset_index(drop=True))
    assert sum(computed) == 2 * 301
    assert contents(folder) == before
    assert nr.Study.load(folder).to_frame().equals(expected)


def test_a_summaries_only_study_resumes_and_keeps_its_replicates_on_disk(tmp_path, expected):
    simulate(checkpoint=tmp_path, replicates=77)
    resumed = simulate(checkpoint=tmp_path, summaries_only=True)
    assert resumed.summary().equals(simulate(summaries_only=True).summary())
    assert nr.Study.load(tmp_path).to_frame().equals(expected)
    light = nr.Study.load(tmp_path, summaries_only=True)
    pd.testing.assert_frame_equal(light.summary(), resumed.summary(), rtol=1e-10)


def flip_a_bit(path):
    data = bytearray(path.read_bytes())
    data[data.index(b"value.npy") + 200] ^= 1
    path.write_bytes(data)


@pytest.mark.parametrize(
    "damage",
    [
        lambda path: os.truncate(path, path.stat().st_size // 2),
        lambda path: os.truncate(path, 0),
        lambda path: shutil.copy(chunks(path.parent)[-1], path),
        flip_a_bit,
        Path.unlink,
    ],
)
def test_a_damaged_chunk_alone_is_recomputed(tmp_path, expected, computed, damage):
    simulate(checkpoint=tmp_path)
    path = chunks(tmp_path)[1]
    start, stop = map(int, path.stem.split("-")[2:])
    damage(path)
    assert stored_replicates(tmp_path) == 2 * 301 - (stop - start)
    computed.clear()
    assert simulate(checkpoint=tmp_path).to_frame().equals(expected)
    assert sum(computed) == stop - start
    assert stored_replicates(tmp_path) == 2 * 301


@pytest.mark.parametrize("damage", [lambda path: os.truncate(path, 100), Path.unlink])
def test_a_lost_manifest_is_restored_only_by_its_own_study(tmp_path, expected, computed, damage):
    simulate(checkpoint=tmp_path)
    damage(tmp_path / MANIFEST)
    with pytest.raises(nr.InputError, match="another study's"):
        simulate(checkpoint=tmp_path, seed=1)
    computed.clear()
    assert simulate(checkpoint=tmp_path).to_frame().equals(expected)
    assert computed == []


def test_a_full_disk_leaves_what_was_finished(tmp_path, expected, monkeypatch):
    calls, fsync = [], os.fsync

    def filling(descriptor):
        calls.append(descriptor)
        if len(calls) > 3:
            os.ftruncate(descriptor, 100)
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        fsync(descriptor)

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", filling)
        with pytest.raises(OSError, match="intact, and the same call resumes") as caught:
            simulate(checkpoint=tmp_path, workers=1)
    assert caught.value.errno == errno.ENOSPC
    assert len(chunks(tmp_path)) == 2 == len(contents(tmp_path)) - 1
    assert simulate(checkpoint=tmp_path).to_frame().equals(expected)


def test_ctrl_c_stops_the_workers_and_keeps_all_that_they_finished(tmp_path, computed, monkeypatch):
    run, interrupted = Engine.run, []

    def interrupting(self, *place):
        for part in run(self, *place):
            if len(computed) == 3 and not interrupted:
                interrupted.append(True)
                os.kill(os.getpid(), signal.SIGINT)
            yield part

    monkeypatch.setattr(Engine, "run", interrupting)
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            simulate(checkpoint=tmp_path, replicates=10**6, workers=1)
    finally:
        signal.signal(signal.SIGINT, handler)
    assert 0 < stored_replicates(tmp_path) == sum(computed) < 10**6
    resumed = simulate(checkpoint=tmp_path, replicates=10_000)
    assert resumed.to_frame().equals(simulate(replicates=10_000).to_frame())


def changed(change):
    def other(key, **entries):
        columns, truth = draw(key, **entries)
        return change(columns, truth)

    return other


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("finished")
    simulate(checkpoint=folder)
    return folder


@pytest.fixture(scope="module")
def released(tmp_path_factory):
    """The same study, begun by an earlier release."""
    return shutil.copytree(VERSION_1 / "checkpoint", tmp_path_factory.mktemp("released") / "study")


@pytest.mark.thorough
@pytest.mark.parametrize("origin", ["finished", "released"])
@pytest.mark.parametrize(
    "options, message",
    [
        ({"seed": 1}, "seed: 0 there, 1 here"),
        ({"scenarios": SCENARIOS[:1]}, "scenarios: 2 there, 1 here"),
        ({"scenarios": [SCENARIOS[0], {**SCENARIOS[1], "rate": 0.5}]}, "rate is 0.06 there, 0.5"),
        ({"design": nr.Design(weights="w", lonely_psu="adjust")}, "design: lonely_psu is not set"),
        ({"estimators": {"mean": ESTIMATORS["mean"]}}, "'ratio', 'mean' there; 'mean' here"),
        ({"estimators": dict.fromkeys(ESTIMATORS, ESTIMATORS["mean"])}, "estimators: 'ratio', or"),
        ({"draw": changed(lambda c, t: ({**c, "y": c["y"] * 1.001}, t))}, "draw: .* column 'y' in"),
        ({"draw": changed(lambda c, t: (c, t + 0.01))}, "draw: .* changed the true value"),
    ],
)
def test_another_study_is_refused_with_what_differs(origin, options, message, request):
    folder = request.getfixturevalue(origin)
    before = contents(folder)
    with pytest.raises(nr.InputError, match=message) as caught:
        simulate(checkpoint=folder, **options)
    assert len(str(caught.value).splitlines()) == 3, "one difference, not its consequences"
    assert contents(folder) == before


def test_another_precision_is_refused(finished):
    with pytest.raises(nr.InputError, match="dtype: 'float64' there, 'float32' here"):
        simulate(checkpoint=finished, dtype="float32", estimators={"ratio": ESTIMATORS["ratio"]})


@pytest.mark.thorough
def test_a_change_that_the_first_replicates_miss_is_refused(tmp_path):
    population = np.zeros(100_000)

    def sampling(key):
        return {"y": jnp.asarray(population)[jax.random.randint(key, (10,), 0, 100_000)]}, 0.0

    def capped(limit):
        def step(sample):
            return sample.with_column("y", jnp.minimum(sample.numbers("y"), limit))

        return {"mean": nr.chain(step, nr.mean("y"))}

    nr.simulate(sampling, capped(1e6), replicates=10, checkpoint=tmp_path)
    nr.simulate(sampling, capped(1e6), replicates=20, checkpoint=tmp_path)
    with pytest.raises(nr.InputError, match="'mean', or its variance method, has changed"):
        nr.simulate(sampling, capped(2e6), checkpoint=tmp_path)
    population[54_321] = 1
    with pytest.raises(nr.InputError, match="draw: its code, or data that it reads, has changed"):
        nr.simulate(sampling, capped(1e6), checkpoint=tmp_path)


@pytest.mark.thorough
def test_a_renamed_draw_resumes_and_after_an_upgrade_so_does_other_rounding(
    finished, released, expected, computed, monkeypatch
):
    renamed = changed(lambda columns, truth: (columns, truth))
    assert simulate(renamed, checkpoint=finished).to_frame().equals(expected)
    rounding = changed(lambda c, t: ({**c, "y": jnp.sinh(jnp.arcsinh(c["y"]))}, t))
    with pytest.raises(nr.InputError, match="draw: its code, or data that it reads, has changed"):
        simulate(rounding, checkpoint=finished)
    assert computed == []
    kept = ["value", "se", "truth", "status"]  # resuming corrects that release's intervals
    stored = nr.Study.load(released).to_frame()[kept]
    assert simulate(rounding, checkpoint=released, replicates=20).to_frame()[kept].equals(stored)
    computed.clear()
    monkeypatch.setattr(jax, "__version__", "99.0")  # the same nrjax, on another JAX
    assert simulate(rounding, checkpoint=finished).to_frame().equals(expected)
    assert computed == []


def test_a_file_cannot_be_a_checkpoint(tmp_path):
    (tmp_path / "file").write_text("kept")
    with pytest.raises(nr.InputError, match="must name a folder"):
        simulate(checkpoint=tmp_path / "file")
    with pytest.raises(nr.InputError, match="not a checkpoint"):
        nr.Study.load(tmp_path)


@pytest.mark.parametrize("summaries_only", [False, True])
def test_a_saved_study_loads_whole(tmp_path, summaries_only):
    study = simulate(summaries_only=summaries_only)
    study.save(tmp_path / "study")
    loaded = nr.Study.load(tmp_path / "study")
    assert os.listdir(tmp_path) == ["study"]
    assert loaded.summary(0.9).equals(study.summary(0.9))
    assert loaded.compare("mean").equals(study.compare("mean"))
    assert summaries_only or loaded.to_frame().equals(study.to_frame())
    assert (repr(loaded), loaded.scenarios) == (repr(study), tuple(SCENARIOS))
    chex.assert_trees_all_equal(loaded.regenerate(5, 1, draw=draw), study.regenerate(5, 1))
    with pytest.raises(nr.InputError, match="Pass the function as draw="):
        loaded.regenerate(5)


def test_entries_of_every_kind_are_stored(tmp_path):
    @dataclasses.dataclass
    class Settings:
        size: int

    data = {
        "array": np.arange(6, dtype=np.int16).reshape(2, 3),
        "nested": {1: (2.5, [None, "é"]), "x": np.array(["a", "b"])},
        "missing": float("nan"),
        "flag": True,
    }
    others = {"link": jnp.tanh, "settings": Settings(3), "group": nr.Factor(np.array([1]), "ab")}
    study = simulate(
        lambda key, **entries: draw(key, 0.7, ""), scenarios=[data | others], replicates=3
    )
    study.save(tmp_path / "study.npz")
    loaded = nr.Study.load(tmp_path / "study.npz")
    (entries,) = loaded.scenarios
    np.testing.assert_equal({name: entries[name] for name in data}, data)
    assert (entries["link"], entries["settings"]) == ("tanh", {"description": {"size": 3}})
    assert entries["group"].levels == ("a", "b")
    assert loaded.to_frame().equals(study.to_frame())


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


def test_loading_refuses_pickles_damage_and_newer_formats(tmp_path):
    trap = Trap(tmp_path / "sprung")
    (tmp_path / "pickle").write_bytes(pickle.dumps(trap))
    np.savez(tmp_path / "objects.npz", header=np.array([trap]))
    (tmp_path / "short").write_bytes((VERSION_1 / "study.npz").read_bytes()[:-40])
    for name in ("pickle", "objects.npz", "short"):
        with pytest.raises(nr.InputError, match="damaged, or is not a study"):
            nr.Study.load(tmp_path / name)
    assert not trap.path.exists()

    header = json.dumps({"format": "nrjax study", "version": 3}).encode()
    np.savez(tmp_path / "newer.npz", header=np.frombuffer(header, np.uint8))
    with pytest.raises(nr.InputError, match=r"version 3 of the format.*Upgrade"):
        nr.Study.load(tmp_path / "newer.npz")


# The files in tests/stored stand for what users hold. Never write them again: add a new folder.


def assert_as_written(tables, folder):
    for table, found in tables.items():
        expected = pd.read_csv(folder / f"{table}.csv")
        found = pd.read_csv(io.StringIO(found[expected.columns].to_csv(index=False)))
        # Limits are computed on loading, and an older SciPy finds Student's quantile to 1e-8.
        limits = found.columns.isin(["lower", "upper"])
        for own, rtol in ((~limits, 1e-10), (limits, 1e-8)):
            pd.testing.assert_frame_equal(
                found.loc[:, own], expected.loc[:, own], rtol=rtol, atol=0
            )


@pytest.mark.parametrize("name", ["study.npz", "checkpoint", "summaries.npz"])
def test_version_1_opens(name):
    study = nr.Study.load(VERSION_1 / name)
    assert (study.seed, study.estimators) == (0, ("ratio", "mean"))
    assert study.scenarios == tuple(SCENARIOS)
    tables = {"summary": study.summary(), "compare": study.compare("mean")}
    tables |= {} if name == "summaries.npz" else {"replicates": study.to_frame()}
    assert_as_written(tables, VERSION_1)
    assert tables["summary"]["warned"].isna().all(), "not recorded, which is not the same as none"
    assert tables["summary"]["interval_width"].isna().all() == (name == "summaries.npz")


@pytest.mark.parametrize("name", ["study.npz", "checkpoint", "summaries.npz"])
def test_version_2_opens(name):
    study = nr.Study.load(VERSION_2 / name)
    assert (study.seed, study.estimators) == (0, ("median", "shares"))
    tables = {"summary": study.summary(0.8), "warnings": study.warnings()}
    tables |= {} if name == "summaries.npz" else {"replicates": study.to_frame(0.8)}
    assert_as_written(tables, VERSION_2)
    assert_as_written(
        {"compare": nr.Study.load(VERSION_2 / "pairs.npz").compare("mean")}, VERSION_2
    )


@pytest.mark.thorough
def test_a_bootstrap_resumes_unless_its_samples_shared_their_draws(tmp_path):
    old, new = (shutil.copytree(v / "bootstrap", tmp_path / v.name) for v in (VERSION_1, VERSION_2))
    before = contents(old)
    with pytest.raises(
        nr.InputError, match=r"standard errors\. An earlier .* same bootstrap draws"
    ):
        simulate_bootstrap(checkpoint=old)
    assert contents(old) == before
    assert nr.Study.load(old).summary()["standard_errors"].item() == 12
    resumed, whole = simulate_bootstrap(checkpoint=new), simulate_bootstrap()
    pd.testing.assert_frame_equal(resumed.to_frame(), whole.to_frame(), rtol=1e-9)


def test_a_version_1_checkpoint_resumes(tmp_path, expected, computed):
    folder = shutil.copytree(VERSION_1 / "checkpoint", tmp_path / "checkpoint")
    found = simulate(checkpoint=folder).to_frame()
    pd.testing.assert_frame_equal(found, expected, rtol=1e-9, atol=1e-9)
    # Its degrees of freedom counted nonrespondents. They are corrected once, and nothing else is.
    stored, migrated = (nr.Study.load(f).to_frame() for f in (VERSION_1 / "checkpoint", folder))
    pd.testing.assert_frame_equal(migrated, found)
    kept = migrated[migrated["replicate"] < 20].reset_index(drop=True)
    same = stored.columns.drop(["df", "lower", "upper", "warned"])
    pd.testing.assert_frame_equal(kept[same], stored[same], rtol=0, atol=0)
    computed.clear()
    simulate(checkpoint=folder)
    assert sum(computed) == 0


def test_old_degrees_of_freedom_are_corrected_though_the_first_replicates_agree(tmp_path, expected):
    folder = shutil.copytree(VERSION_1 / "checkpoint", tmp_path / "checkpoint")
    current = expected.sort_values("replicate", kind="stable")
    for path in chunks(folder):
        with np.load(path) as file:
            arrays = dict(file)
        rate = SCENARIOS[int(path.stem.split("-")[1])]["rate"]
        df = current.loc[current["rate"] == rate, "df"].to_numpy().reshape(-1, len(ESTIMATORS))
        first = arrays["replicate"] < identity._PROBED_FITS
        arrays["df"][first] = df[arrays["replicate"][first]]
        np.savez(path, **arrays)
    found = simulate(checkpoint=folder).to_frame()
    np.testing.assert_array_equal(found["df"], expected["df"])


def test_a_version_1_checkpoint_without_imputation_is_not_run_again(tmp_path, monkeypatch):
    claim, updated = Checkpoint.claim, []

    def as_version_1(*args):
        checkpoint = claim(*args)
        del checkpoint.identity["random"]
        return checkpoint

    options = {"estimators": {"x": nr.mean("x")}, "replicates": 20, "checkpoint": tmp_path}
    simulate(**options)
    monkeypatch.setattr(Checkpoint, "claim", as_version_1)
    monkeypatch.setattr(migration, "_update", lambda *args: updated.append(args))
    simulate(**options)
    assert not updated
