"""The cluster study: its draws, its report, and its agreement with the paper."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from checks import assert_close
from scipy import special

import nrjax as nr
from nrjax.studies import cluster

(EXPERIMENT,) = cluster.experiments()
CLUSTERS = nr.Factor(np.arange(500) // 10, 50)


@jax.jit
def draws(binary, link_code, coefficients):
    def one(key):
        columns, _ = cluster.draw(key, 50, binary, link_code, coefficients)
        return columns["x"], ~jnp.isnan(columns["y"]), columns["complete_y"]

    return jax.lax.map(one, jax.random.split(jax.random.key(0), 100))


def draws_of(outcome, link, mechanism):
    entries = cluster.scenario(outcome, link, mechanism, 50)
    return draws(entries["binary"], entries["link_code"], entries["coefficients"])


@pytest.mark.parametrize(
    ("outcome", "rates"), [("linear", [0.676, 0.661, 0.697]), ("binary", [0.638, 0.701, 0.690])]
)
def test_response_rates_are_the_papers(outcome, rates):
    # The paper gives one approximate rate for both mechanisms.
    drawn = [draws_of(outcome, link, "CSNI")[1].mean() for link in cluster.LINKS]
    assert_close(drawn, rates, atol=0.015)


def test_the_binary_mean_is_its_integral():
    effect, weights = special.roots_hermitenorm(40)
    chance = special.expit(0.3 + 0.25 * effect[:, None] + 0.5 * np.linspace(-1, 1, 5))
    assert_close(cluster.BINARY_MEAN, np.average(chance.mean(axis=1), weights=weights))
    assert_close(draws_of("binary", "logit", "MAR")[2].mean(), cluster.BINARY_MEAN, atol=0.01)


@pytest.mark.thorough
@pytest.mark.optimized
def test_the_solver_converges_from_six_and_minus_six():
    @jax.jit
    @jax.vmap
    def from_each_start(x, responded):
        problem = nr.problems.cluster(responded, x[:, None], CLUSTERS)
        starts = jnp.array([[0.0], [6.0], [-6.0]])
        return jax.vmap(lambda s: nr.solvers.solve(problem.starting_from(s)).value[0])(starts)

    for entries in EXPERIMENT.scenarios:
        if entries["clusters"] == 50:
            x, responded, _ = draws_of(entries["outcome"], entries["link"], entries["mechanism"])
            gamma = np.asarray(from_each_start(x, responded))
            assert_close(gamma[:, 1:], gamma[:, [0, 0]], atol=1e-10)


@pytest.mark.thorough
def test_the_report_sets_each_figure_beside_the_papers(monkeypatch):
    light = {name: EXPERIMENT.estimators[name] for name in ("full", "simple")}
    scenarios = [entries for entries in EXPERIMENT.scenarios if entries["clusters"] == 50]
    experiment = type(EXPERIMENT)("cluster", cluster.draw, light, EXPERIMENT.design, scenarios)
    monkeypatch.setattr(cluster, "experiments", lambda: [experiment])
    report = cluster.run(50)
    table = report.table.set_index(["outcome", "link", "mechanism", "estimator", "measure"])
    cell = table.sort_index().loc["linear", "logit", "MAR", "simple"]
    assert cell["published"][["standardized_bias", "mse", "coverage"]].tolist() == [
        11.5,
        0.0255,
        92.6,
    ]
    assert_close(cell["published"]["bias_relative_to_full"], 0.05458 + 0.00138, 1e-3)
    assert table.xs("bias_relative_to_full", level="measure")["within"].all()
    assert "Table 2" in report.text
    assert max(map(len, report.text.splitlines())) <= 100


@pytest.mark.slow
@pytest.mark.published
def test_both_tables_are_reproduced():
    report = cluster.run(5000)
    print(report)
    tested = report.table.dropna(subset="tolerance")
    gap = (tested["value"] - tested["published"]).abs() / tested["tolerance"]
    print("Largest gap over tolerance:", gap.groupby(tested["measure"]).max().to_dict())
    assert len(tested) == 120 + 2 * 144
    assert tested["within"].all(), tested[~tested["within"]].to_string()
