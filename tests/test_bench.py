"""The benchmark's NumPy and SciPy peers compute what nrjax does. Nothing here is timed."""

import importlib
import pickle
from pathlib import Path

import pytest


@pytest.fixture
def bench(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parent.parent)
    return importlib.import_module("bench.__main__")


@pytest.mark.thorough
@pytest.mark.parametrize("name", ["robust", "ml", "cluster", "jackknife"])
def test_peer_agrees_with_nrjax(bench, name):
    workload = bench.WORKLOADS[name]
    nrjax, peer = workload.contestants[:2]
    value, se = nrjax.load(workload.data(workload.rows)).answer()
    theirs = peer.load(workload.data(workload.rows)).answer()

    assert theirs[0] == pytest.approx(value, rel=peer.tolerance)
    assert theirs[1] == pytest.approx(se, rel=peer.se_tolerance)
    bench.race.require_agreement(peer, theirs, (value, se))
    with pytest.raises(bench.race.DisagreementError, match=peer.name):
        bench.race.require_agreement(peer, theirs, (value, 1.001 * se))


def test_every_contestant_can_be_sent_to_its_process(bench):
    for workload in bench.WORKLOADS.values():
        for task in (workload.data, *(each.load for each in workload.contestants)):
            assert callable(pickle.loads(pickle.dumps(task)))
