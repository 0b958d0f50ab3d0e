"""Chen, Li and Wu's study."""

import jax
import numpy as np
import pandas as pd
import pytest
from checks import assert_close

from nrjax.studies import published, volunteers


def test_the_populations_follow_the_design():
    main, joint = volunteers.experiments()
    assert (len(main.scenarios), len(joint.scenarios)) == (12, 6)
    for scenario in main.scenarios:
        correlation = np.corrcoef(scenario["y"], scenario["x"].sum(axis=1))[0, 1]
        assert_close(correlation, scenario["rho"], 0, 0.02)
        chances = np.diff(scenario["expected"])
        assert_close([chances.sum(), chances.max() / chances.min()], [1000, 50], 1e-3)


@pytest.mark.thorough
def test_the_samples_have_their_probabilities():
    population = volunteers.populations_of(np.random.default_rng(0))[0.5]
    keys = jax.random.split(jax.random.key(0), 400)
    joining = -np.expm1(-np.diff(population["hazard"], prepend=0))
    assert_close(joining.sum(), 500, 1e-5)
    for sampler, totals, chances in [
        (volunteers.poisson_sample, population["hazard"], joining),
        (volunteers.systematic_sample, population["expected"], np.diff(population["expected"])),
    ]:
        rows, weights = map(np.asarray, jax.jit(jax.vmap(sampler, (0, None)))(keys, totals))
        assert all(len(set(r[w > 0])) == np.sum(w > 0) for r, w in zip(rows, weights, strict=True))
        counts = np.bincount(rows[weights > 0], minlength=len(chances))
        squares = (counts - 400 * chances) ** 2 / (400 * chances * (1 - chances))
        assert_close(squares.mean(), 1, 0.05)


def test_the_table_sets_each_published_figure_beside_its_measure():
    names = {"DR2": None, "KH": None} | dict.fromkeys(["A", "C1", "C2"], "naive")
    names |= dict.fromkeys(["IPW1", "IPW2", "REG", "DR1", "DR2_PLUG"], "from totals")
    cells = pd.MultiIndex.from_product(
        [names, volunteers.MODELS, volunteers.CORRELATIONS, [9.0, 10.0, 14.0]],
        names=["term", "models", "rho", "value"],
    ).to_frame(index=False)
    fits = cells.assign(
        estimator=cells.term.map(names).fillna(cells.term), population=0, truth=10.0, se=1.0
    )
    table = volunteers._table(fits)
    assert len(table) == len(published("volunteers_tables"))
    assert set(table.estimator[table.tolerance.isna()]) == {"C1"}
    expected = [17 / 3, 10, 200 / 3, 100 * (1 / 7 - 1)]
    for ends in (np.min, np.max):
        assert_close(
            table.groupby(["table", "measure"])["value"].apply(lambda v, f=ends: f(v.to_numpy())),
            expected,
        )


@pytest.mark.slow
def test_tables_1_and_2():
    report = volunteers.run(replicates=250, populations=40)
    print(report)
    assert max(map(len, report.text.splitlines())) <= 100
    table = report.table.set_index(["table", "models", "estimator", "measure"]).sort_index()
    tested = table.dropna(subset="tolerance")
    missed = tested[~tested["within"]]
    # The paper's one population puts this unbiased estimator three standard deviations from zero.
    assert len(tested) == 276
    assert set(missed.index) <= {(1, "TF", "DR1", "relative_bias_percent")} and len(missed) <= 1
    assert (abs(missed["value"]) < 0.05).all()
    plug_in, full = (table["value"][2, "TF", n, "coverage_percent"] for n in ("DR2_PLUG", "DR2"))
    assert plug_in.max() < 94 < full.min()
