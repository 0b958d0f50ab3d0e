"""The grid of `python -m bench coverage` is whole, and a sample of its cells holds."""

import importlib
from pathlib import Path

import pytest


@pytest.fixture
def coverage(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parent.parent)
    return importlib.import_module("bench.coverage")


def test_every_method_design_estimand_and_variance_has_a_case(coverage):
    grid = coverage.grid
    tables = grid.METHODS, grid.PLANS, grid.ESTIMANDS, grid.VARIANCES
    for part, names in zip(("method", "plan", "estimand", "variance"), tables, strict=True):
        assert {getattr(case, part) for case in grid.CASES + grid.WRONG_MODELS} == set(names)


@pytest.mark.thorough
@pytest.mark.optimized
@pytest.mark.parametrize(
    "name",
    [
        "impute_ratio / stratified / domain totals / taylor",
        "propensity, PSUs refuse / 200 PSUs / domain means / taylor",
    ],
)
def test_a_sample_of_the_cells(coverage, name):
    (case,) = (case for case in coverage.CASES if str(case) == name)
    cells = coverage.cells_of(case)
    assert len(cells) == 9
    assert [cell.row() for cell in cells if not cell.holds or cell.warned or cell.failed] == []
