"""The study of Zangeneh and Little."""

import jax
import numpy as np
import pytest
from checks import assert_close

import nrjax as nr
from nrjax.studies import poststratification as study

ADDITIVE_RESPONSE = "psi_xz == 0 and psi_y == 0"


def test_there_are_42_scenarios_and_six_estimators():
    (experiment,) = study.experiments()
    assert len({tuple(scenario.values()) for scenario in experiment.scenarios}) == 42
    assert list(experiment.estimators) == ["CC", "M1", "M2", "PS", "NR", "NRPS"]


def test_the_draws_follow_the_models_in_the_text():
    model = dict.fromkeys(study.PSI + study.BETA, 2)
    keys = jax.random.split(jax.random.key(0), 200)
    columns, truth = jax.jit(jax.vmap(lambda key: study.draw(key, False, **model)))(keys)
    expected_truth = 0
    cells = {(0, 0): 2 / 11, (1, 0): 5 / 11, (0, 1): 3 / 11, (1, 1): 1 / 11}
    for (x, z), share in cells.items():
        index = 0.5 + 2 * (x - 6 / 11) + 2 * (z - 4 / 11) + 2 * (x - 6 / 11) * (z - 4 / 11)
        success = 1 / (1 + np.exp(-index))
        expected_truth += share * success
        for y, chance in enumerate([1 - success, success]):
            expected = share * chance / (1 + np.exp(-index - 2 * (y - truth[0])))
            rows = (columns["x"].codes == x) & (columns["z"].codes == z) & (columns["y"] == y)
            assert abs(np.mean(rows) - expected) < 4 * np.sqrt(expected / rows.size)
    assert_close(truth, expected_truth)


def test_the_published_variant_multiplies_by_the_response_rate():
    columns = {"x": list("aaaabb"), "responded": np.array([1, 0, 0, 0, 1, 1], bool)}
    sample = nr.Sample.from_columns(columns)
    weights = jax.jit(lambda: study.weight_by_response_rate(sample).weights)()
    assert_close(weights, [0.25, 0, 0, 0, 1, 1])


@pytest.mark.slow
@pytest.mark.published
def test_table_3_follows_from_the_recovered_design():
    report = study.run(as_published=True)
    print(report)
    assert len(report.table) == 756
    assert report.table["within"].mean() >= 0.99


@pytest.mark.slow
def test_m1_is_unbiased_and_covers_where_response_is_additive():
    (experiment,) = study.experiments()
    scenarios = [s for s in experiment.scenarios if s["psi_xz"] == s["psi_y"] == 0]
    estimators = {"M1": experiment.estimators["M1"]}
    summary = nr.simulate(study.draw, estimators, scenarios=scenarios, replicates=10_000).summary()
    print(summary[["estimates", "bias", "bias_mcse", "coverage", "variance_relative_bias"]])
    assert len(summary) == 24
    assert (summary["estimates"] == 10_000).all()
    # 3.5 standard errors is a two-sided test at about 1% for the 24 together.
    assert (summary["bias"].abs() < 3.5 * summary["bias_mcse"]).all()
    assert summary["coverage"].between(0.935, 0.96).all()


@pytest.mark.slow
def test_the_report_of_the_design_in_the_text():
    report = study.run(200)
    bias = report.table.query(f"measure == 'relative_bias' and {ADDITIVE_RESPONSE}")
    largest = bias["value"].abs().groupby(bias["estimator"]).max()
    assert largest["M1"] < 1.5 < 5 < largest[["CC", "PS", "NR"]].min()
    assert "--as-published" in report.text
    assert max(map(len, report.text.splitlines())) <= 100
