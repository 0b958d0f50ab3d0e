"""The manual's examples run and print what it shows, and its links lead somewhere.

After changing the README's example, run this file with Python to draw its plot again.
"""

import contextlib
import importlib
import io
import re
import tempfile
from pathlib import Path

import jax
import numpy as np
import pytest
from matplotlib import pyplot
from PIL import Image

import nrjax as nr

ROOT = Path(__file__).parents[1]
README, PLOT = ROOT / "README.md", ROOT / "docs" / "income.png"
PAGES = [README, *sorted((ROOT / "docs").glob("*.md"))]
# A block of Python, and the block of text right after it, which is what it prints.
EXAMPLE = re.compile(
    r"(?<!<!-- not run -->\n)^```python\n(.*?)^```(?:\n\n```text\n(.*?)^```)?", re.S | re.M
)


def examples(page):
    return EXAMPLE.findall(page.read_text("utf-8"))


def run(code, page, namespace):
    """What an example prints."""
    pyplot.switch_backend("agg")
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        exec(compile(code, page.name, "exec"), namespace)
    return printed.getvalue()


@pytest.mark.thorough
@pytest.mark.newest
@pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=lambda page: page.name)
def test_examples_run(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    for code, shown in examples(page):
        printed = run(code, page, namespace)
        if shown:
            assert printed.split() == shown.split()
    assert "Traceback" not in capsys.readouterr().err


def draw_plot():
    """The picture keeps the code that drew it, and what that printed."""
    ((code, _),) = examples(README)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        printed = run(code, README, {})
    pyplot.savefig(PLOT, metadata={"Source": code, "Description": printed})


def test_the_readmes_plot_is_of_its_example():
    with Image.open(PLOT) as image:
        assert [(image.text["Source"], image.text["Description"])] == examples(README)


@pytest.fixture
def fixed(monkeypatch):
    monkeypatch.syspath_prepend(ROOT)
    return importlib.import_module("bench.fixed")


@pytest.mark.slow
def test_the_readmes_coverage_is_the_benchmarks(fixed):
    printed = fixed.coverage(fixed.Options(quick=False, alone=True, one_core=False))
    rows = [" ".join(row.split()) for row in printed.splitlines() if re.match(r"\| \w", row)]
    assert len(rows) == 5
    assert set(rows) <= set(README.read_text("utf-8").splitlines())


@pytest.mark.slow
def test_taken_as_fixed_is_an_analysis_of_the_finished_file(fixed):
    survey, population = nr.example_data()
    design = nr.Design("w", "region", "town", ["towns", "people"])
    steps = fixed.steps_for(population)
    found = nr.estimate(nr.chain(fixed.as_fixed(steps), fixed.ESTIMAND), survey, design)

    adjusted = nr.estimate(nr.chain(steps, nr.mean("income")), survey, design)
    finished = survey.assign(w=adjusted.weights, income=adjusted.imputed["income"])
    expected = nr.estimate(fixed.ESTIMAND, finished, design)
    np.testing.assert_allclose(jax.tree.leaves(found.value), jax.tree.leaves(expected.value), 1e-10)
    np.testing.assert_allclose(found.cov, expected.cov, 1e-8)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_links():
    broken = []
    for page in PAGES:
        prose = re.sub(r"```.*?```|`.*?`", "", page.read_text("utf-8"), flags=re.DOTALL)
        for link in re.findall(r"\]\((?!https?:)([^)]+)\)", prose):
            path, _, anchor = link.partition("#")
            target = page.parent / path if path else page
            if not target.exists() or (anchor and anchor not in anchors(target)):
                broken.append(f"{page.name}: {link}")
    assert broken == []


def test_the_index_lists_every_page():
    index = ROOT / "docs" / "index.md"
    listed = index.read_text("utf-8")
    assert [page.name for page in PAGES[1:] if f"({page.name})" not in listed] == [index.name]


if __name__ == "__main__":
    draw_plot()
