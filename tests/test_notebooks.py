"""The notebooks run, their text agrees with their figures, and their stored output is clean."""

import json
import re
import runpy
import shutil
from pathlib import Path
from types import SimpleNamespace

import jax
import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose

FOLDER = Path(__file__).parents[1] / "notebooks"
NOTEBOOKS = sorted(path.name for path in FOLDER.glob("*.ipynb"))


def cells(path, kind):
    return [cell for cell in json.loads(path.read_bytes())["cells"] if cell["cell_type"] == kind]


def run(name):
    """Run a notebook's cells here, at JAX's default precision, and return its variables."""
    matplotlib.use("agg")
    variables = {"__name__": "__main__"}
    with jax.enable_x64(False):
        for cell in cells(FOLDER / name, "code"):
            exec(compile("".join(cell["source"]), f"{name}, {cell['id']}", "exec"), variables)
            for number in pyplot.get_fignums():
                pyplot.figure(number).draw_without_rendering()
            pyplot.close("all")
    return SimpleNamespace(**variables)


@pytest.mark.thorough
def test_real_survey():
    book = run("1-real-survey.ipynb")
    assert round(book.slid["wages"].isna().mean(), 2) == 0.44
    assert book.slid.query("age > 69")["wages"].isna().all()
    assert book.adults["wages"].count() == 3025

    observed = book.adults.assign(w=book.result.weights).dropna(subset="wages")
    weighted = [np.average(own["wages"], weights=own["w"]) for _, own in observed.groupby("sex")]
    assert_allclose(book.result.value, weighted)
    women, men = weighted - observed.groupby("sex")["wages"].mean()
    assert women < -0.2 and abs(men) < 0.05
    assert_allclose(book.ratio.value["women / men"], weighted[0] / weighted[1])
    assert round(np.exp(10 * book.curve.tipping_point), 1) == 1.6


@pytest.mark.thorough
def test_simulation_study():
    book = run("2-simulation-study.ipynb")
    summary = book.study.summary()
    assumed = summary["estimator"].map({"ratio": "x", "robust": "y"})
    right = (summary["slope"] == 0) | (summary["cause"] == assumed)
    assert (summary["relative_bias"][right].abs() < 0.01).all()
    assert summary["coverage"][right].between(0.925, 0.975).all()
    assert (summary["coverage"][~right] < 0.9).all()
    assert (book.paired.query("slope == 0")["mse_ratio"] > 1).all()


@pytest.mark.thorough
def test_own_equation_and_solver():
    book = run("3-own-equation-and-solver.ipynb")
    residuals = np.log(book.population["income"]) - book.truth
    assert abs(residuals.clip(-0.5, 0.5).mean()) < 1e-10
    lower, upper = book.result.confint()
    assert lower < book.truth < upper
    assert_allclose([book.by_chord.value, book.by_chord.se], [book.result.value, book.result.se])
    newton, chord = book.comparison.summary()["steps"]
    assert newton < chord
    solved = book.hard.converged
    assert 0.5 < solved[0].mean() < 1 and (solved <= solved[:1]).all()


@pytest.mark.slow
def test_survey_report():
    book = run("5-survey-report.ipynb")
    covered = book.data.groupby("province")["weight"].sum() / book.adults
    assert (round(covered.min(), 2), round(covered.max(), 2)) == (0.58, 0.73)
    weights = book.data["weight"] / book.data["province"].map(covered)
    assert_allclose(book.overall.value[1], np.average(book.data["ban"], weights=weights))
    assert 0.18 < book.overall.value[1] < 0.2
    assert {*book.provinces["nchs"]} == {"present"}
    assert (book.association.p_value < 0.001).all()
    assert (book.rows.value[:, -1, 1] > 5 * book.rows.value[:, 0, 1]).all()
    very = np.average(
        book.data["religion"] == "very", weights=weights * (book.data.gender == "Female")
    )
    assert very > np.average(book.data["religion"] == "very", weights=weights)
    assert round(book.men_less_women.value["other things equal"], 2) == 0.04
    p_value = book.men_less_women.p_value
    assert p_value["other things equal"] < 0.05 < p_value["as they are"]


@pytest.mark.slow
def test_five_papers():
    book = run("4-five-papers.ipynb")

    def bias(report, query, rows, measure="relative_bias"):
        (study,) = report.studies.values()
        return study.summary().query(query).set_index(rows)[measure].abs().sort_index()

    query = "errors == 'normal' and model == 'ratio'"
    first = bias(book.nonignorable, query, ["mechanism", "estimator"])
    assert first["DEC-Y"].idxmax() == first["INC-Y"].idxmax() == "RAT"
    assert first["DEC-X"].idxmin() == first["INC-X"].idxmin() == "RAT"

    query = "outcome == 'linear' and clusters == 100 and mechanism == 'CSNI'"
    second = bias(book.clustered, query, ["estimator", "link"], "bias")  # the truth is zero
    assert (second["glm"] > 3 * second["ps"]).all()

    query = "beta_x == 2 and beta_z == 2 and beta_xz == 2"
    third = bias(book.margins, query, ["psi_y", "estimator"]).groupby(["psi_y", "estimator"])
    worst = third.max()[0]
    assert worst["M1"] < 0.015 and worst[["CC", "PS", "NR", "NRPS"]].min() > 0.03
    assert third.min()[2].min() > 0.2

    fourth = book.beside_the_paper(book.panel, "method", book.query)["nrjax"]
    assert fourth[[1, 3]].max() < -25 < fourth[[2, 4]].min()

    fifth = bias(book.fixed, "estimator == 'SYG'", ["sl", "rp"]).groupby(["sl", "rp"]).mean()
    assert fifth[1].max() < 0.03
    assert fifth[2].is_monotonic_decreasing and fifth[3].is_monotonic_decreasing


def assert_clean(path):
    code = cells(path, "code")
    assert [cell["execution_count"] for cell in code] == list(range(1, len(code) + 1))
    outputs = [output for cell in code for output in cell["outputs"]]
    assert all(o["output_type"] != "error" and o.get("name") != "stderr" for o in outputs)
    assert not any("execution" in cell["metadata"] for cell in code)
    images = [o["data"].pop("image/png") for o in outputs if "image/png" in o.get("data", {})]
    assert len(images) == sum("".join(cell["source"]).count("nr.plot.") for cell in code)
    assert not re.search(r"(?<![\w<])/\w+/\w|\bit/s\b|seconds", json.dumps(outputs))
    assert path.stat().st_size < 300_000


@pytest.mark.parametrize("name", NOTEBOOKS)
def test_stored_output_is_complete_and_clean(name):
    assert_clean(FOLDER / name)


@pytest.mark.parametrize("name", NOTEBOOKS)
def test_links_lead_somewhere(name):
    text = "".join(line for cell in cells(FOLDER / name, "markdown") for line in cell["source"])
    links = re.findall(r"\]\(([^)#]+)", text)
    assert links
    assert [link for link in links if not (FOLDER / link).exists()] == []


@pytest.mark.slow
def test_refresh_stores_clean_output_from_a_real_kernel(tmp_path):
    copy = Path(shutil.copy(FOLDER / "3-own-equation-and-solver.ipynb", tmp_path))
    notebook = json.loads(copy.read_bytes())
    for cell in notebook["cells"]:
        cell.get("outputs", []).clear()
    copy.write_text(json.dumps(notebook))
    runpy.run_path(str(FOLDER / "refresh.py"))["refresh"](copy)
    assert_clean(copy)
