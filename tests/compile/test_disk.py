"""A later process finds a program untraced, and never finds a stale one."""

import os
import shutil
import subprocess
import sys
import warnings
from dataclasses import dataclass
from pathlib import Path

import jax
import numpy as np
import pytest
from checks import assert_close
from jax.extend.core import Primitive
from programs import counted

import nrjax as nr
from nrjax._compile import Traced, Tuning, cache, compiled, disk, recalled, tuning

pytestmark = pytest.mark.oldest

Y = np.arange(9.0)


@pytest.fixture
def forget(tmp_path, monkeypatch):
    """Turns the folder on, and gives what empties the memory, as a new process finds it."""
    monkeypatch.setattr(disk, "_directory", tmp_path)
    monkeypatch.setattr(disk, "_IMPORTED_AT", np.inf)
    monkeypatch.setattr(cache, "_entries", type(cache._entries)())
    disk._installation.cache_clear()
    yield cache._entries.clear
    disk._installation.cache_clear()


def is_traced(key="doubling", values=Y):
    with counted() as counts:
        program = compiled(lambda y: 2 * y, (values,), Tuning(), key=key)
    assert_close(program(values), 2 * values)
    return bool(counts["traced"])


def test_an_estimate_is_found_untraced_with_its_labels_and_messages(forget):
    first = nr.estimate(nr.mean("y"), {"y": Y, "z": Y})
    forget()
    with counted() as counts:
        again = nr.estimate(nr.mean("z"), {"y": Y, "z": 2 * Y})
        with pytest.raises(nr.InputError, match="'y' is missing in row 3"):
            nr.estimate(nr.mean("y"), {"y": np.where(Y == 3, np.nan, Y), "z": Y})
    assert not counts and again.labels == ("z",)
    assert_close([again.value, again.se], [8, 2 * first.se])


@pytest.mark.parametrize(
    "damage", [lambda b: b"", lambda b: b[:-9], lambda b: b[:999] + bytes([b[999] ^ 1]) + b[1000:]]
)
def test_a_damaged_entry_is_made_again(damage, forget, tmp_path):
    is_traced()
    (file,) = tmp_path.glob("?" * 64)
    file.write_bytes(damage(file.read_bytes()))
    for expected in (True, False):
        forget()
        assert is_traced() == expected


def test_an_entry_under_another_name_is_not_used(forget, tmp_path):
    for key in "ab":
        disk.write(key, key)
    shutil.copy(disk._path("a"), disk._path("b"))
    assert (disk.read("a"), disk.read("b")) == ("a", None)


def test_a_folder_that_cannot_be_written_costs_no_answer(forget, tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setattr(disk, "_directory", tmp_path / "file")
    assert is_traced()


def test_any_change_of_settings_or_versions_misses(forget, monkeypatch):
    def is_found():
        disk._installation.cache_clear()
        return disk.read(cache.in_full("key")) == "value"

    disk.write(cache.in_full("key"), "value")
    with jax.numpy_rank_promotion("warn"):
        assert not is_found()
    changes = [
        lambda patch: patch.setenv("NRJAX_MEMORY_GB", "3"),
        lambda patch: patch.setattr("importlib.metadata.version", lambda name: "0"),
        lambda patch: patch.setattr(jax, "default_backend", lambda: "gpu"),
    ]
    for change in changes:
        with monkeypatch.context() as patch:
            change(patch)
            assert not is_found()
    assert is_found()


def test_any_change_of_the_source_misses(forget, tmp_path, monkeypatch):
    monkeypatch.setattr(disk, "_PACKAGE", tmp_path)
    paths = []
    for source in ("LIMIT = 1", "LIMIT = 2"):
        (tmp_path / "module.py").write_text(source)
        disk._installation.cache_clear()
        paths.append(disk._path("key"))
    assert None not in paths and paths[0] != paths[1]
    monkeypatch.setattr(disk, "_IMPORTED_AT", 0)  # the file changed while its old code ran
    disk._installation.cache_clear()
    assert disk._path("key") is None


@dataclass(frozen=True)
class Outside:
    pass


def test_keys_are_told_apart_and_outside_code_has_no_name(forget):
    shapes = [jax.typeof(value) for value in (1.0, np.float64(1), np.float32(1), np.ones(1))]
    keys = [1, 1.0, True, "1", (1,), frozenset([1]), nr.observed("1"), *shapes]
    assert len({disk._path(key) for key in keys} - {None}) == len(keys)
    assert disk._path(("ab", "ab")) == disk._path(("ab", "".join("ab")))
    hidden = jax.tree.structure(nr.Factor(Y, (Outside(),)))
    assert [disk._path(key) for key in (is_traced, lambda: 0, Outside(), hidden, object())] == [
        None
    ] * 5


def test_a_fingerprint_lasts_unless_it_covers_outside_code(monkeypatch):
    outside = Primitive("sin")
    outside.def_abstract_eval(lambda like: like)
    functions = [
        lambda y: jax.random.normal(jax.random.key(y.astype(int))),
        lambda y: jax.pure_callback(np.sin, y, y),
        outside.bind,
    ]
    # The package's name for the function hides the module.
    module = sys.modules["nrjax._compile.fingerprint"]

    def as_in_a_new_process(function):
        monkeypatch.setattr(module, "_SERIALS", {})
        module._Fingerprinter._lasting[False].clear()
        return Traced.of(function, Y[1]).fingerprint

    same = [as_in_a_new_process(each) == as_in_a_new_process(each) for each in functions]
    assert same == [True, False, False]


def test_a_recalled_trace_warns_again_and_is_made_only_for_its_equations(forget):
    settings = []

    def trace():
        if not settings:
            warnings.warn("whatever the data", nr.NrjaxWarning, stacklevel=1)
        settings.append(jax.config.values["jax_numpy_rank_promotion"])
        return Traced.of(lambda y, unread: 2 * y, Y, Y), "notes"

    def recall():
        with jax.numpy_rank_promotion("warn"), pytest.warns(nr.NrjaxWarning, match="whatever"):
            return recalled("key", trace)

    (first, _), (again, notes) = recall(), recall()
    assert again.portable_fingerprint(1) == first.portable_fingerprint(1)
    assert (again.widest, again.reads(0), again.reads(1), notes) == (9, True, False, "notes")
    assert settings == ["warn"]
    assert_close(again(Y, Y), 2 * Y)
    assert settings == ["warn", "warn"]


def test_a_users_function_is_not_kept(forget, tmp_path):
    nr.estimate(nr.chain(lambda sample: sample, nr.mean("y")), {"y": Y})
    assert not any(tmp_path.iterdir())


@pytest.mark.thorough
def test_a_program_that_threads_share_is_found_too(forget, monkeypatch):
    monkeypatch.setattr("nrjax._frontdoor.estimate._LITTLE_WORK", 0)
    monkeypatch.setattr("nrjax._compile.threads._LEAST_WORK", 1)
    monkeypatch.setattr("nrjax._replication.batches.largest_batch", lambda rows: 1)
    arguments = nr.mean("y"), {"y": Y}, None, nr.bootstrap(4, seed=0)
    first = nr.estimate(*arguments)
    forget()
    with counted() as counts:
        assert nr.estimate(*arguments).se == first.se > 0
    assert not counts
    kept = [value for value, _ in cache._entries.values() if hasattr(value, "techniques")]
    assert ("passes" in kept[0].techniques) == bool(tuning.in_force("cpu"))


PROCESS = """
import sys
import jax
import nrjax as nr
from programs import counted

events = []
jax.monitoring.register_event_listener(lambda name, **_: events.append(name))
nr.enable_compilation_cache(sys.argv[1])
with counted() as counts:
    result = nr.estimate(nr.mean("y"), {"y": [1.0, 3.0]})
print(counts["read"], counts["traced"], sum("cache_misses" in name for name in events), result.se)
"""


@pytest.mark.slow
def test_a_second_process_neither_traces_nor_compiles(tmp_path):
    paths = os.pathsep.join(str(Path(__file__).parents[i]) for i in (1, 2))
    command, environment = [sys.executable, "-c", PROCESS, tmp_path], {"PYTHONPATH": paths}
    runs = [subprocess.check_output(command, env=environment, text=True) for _ in range(2)]
    assert runs == ["1 1 1 1.0\n", "0 0 0 1.0\n"]
