"""A study's intervals, warnings, truths and random numbers are those of separate analyses."""

import shutil
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from small_study import CLUSTERED, LOPSIDED, STORED, TRUTHS, mergeable, simulate_lopsided

import nrjax as nr

WEIGHTED = nr.Design(weights="w")


def estimates(study, estimator, design=None, scenario=0):
    """`estimate` on each replicate, or None where it raises."""
    results = []
    for replicate in range(study.summary()["replicates"].iloc[0]):
        columns = study.regenerate(replicate, scenario)[0]
        with warnings.catch_warnings(action="ignore", category=nr.NrjaxWarning):
            try:
                results.append(nr.estimate(estimator, columns, design))
            except nr.NrjaxError:
                results.append(None)
    return results


# Each sample's own random numbers

FIXED = np.array([1.0, 2, 4, 8, 16, 32])


def always_the_same(key):
    return {"y": FIXED}, None


def test_each_sample_has_its_own_bootstrap_draws():
    """On one sample again and again, the bootstrap's error averages away."""
    options = {"variance": nr.bootstrap(5), "replicates": 4000}
    se = nr.simulate(always_the_same, {"mean": nr.mean("y")}, **options).to_frame()["se"]
    assert abs((se**2).mean() - FIXED.var(ddof=1) / 6) < 4 * (se**2).sem()
    assert se.std() > 0.1 * se.mean()
    options |= {"replicates": 30, "workers": 3}
    again = nr.simulate(always_the_same, {"a": nr.mean("y"), "b": nr.mean("y")}, **options)
    assert_allclose(again.to_frame()["se"], np.tile(se[:30], 2), rtol=1e-12)


def test_each_sample_has_its_own_random_groups():
    """Six rows can be halved in ten ways, which are equally likely."""
    variance = nr.half_samples(split="groups")
    study = nr.simulate(always_the_same, {"total": nr.total("y")}, variance=variance)
    counts = study.to_frame()["se"].round(8).value_counts()
    assert len(counts) == 10
    assert stats.chisquare(counts).pvalue > 1e-4
    assert np.mean(counts.index**2) == pytest.approx(6 * FIXED.var(ddof=1))


@pytest.mark.slow
def test_each_sample_has_its_own_donors():
    def draw(key):
        return {"y": np.append(np.arange(30.0) ** 2, [np.nan] * 10)}, None

    deck = nr.chain(nr.impute_hot_deck("y", donors=5), nr.quantile("y", 0.5))
    assert nr.simulate(draw, {"deck": deck}, replicates=50).to_frame()["value"].nunique() > 1


# Intervals


@pytest.fixture(scope="module")
def lopsided():
    return simulate_lopsided()


@pytest.mark.thorough
@pytest.mark.parametrize("name", LOPSIDED)
def test_the_intervals_are_those_of_estimate(lopsided, name):
    results = estimates(lopsided, LOPSIDED[name], CLUSTERED)
    absent = np.full((2, *np.shape(TRUTHS[name])), np.nan)
    for level in (0.5, 0.95, 0.99):
        limits = np.array([own.confint(level) if own else absent for own in results])
        lower, upper = limits.reshape(40, 2, -1).swapaxes(0, 1)
        rows = lopsided.to_frame(level).query("estimator == @name")
        assert_allclose(rows[["lower", "upper"]].T, [lower.T.ravel(), upper.T.ravel()], atol=1e-9)
        summary = lopsided.summary(level, null=0.5).query("estimator == @name")
        lower, upper = (own[~np.isnan(lower[:, 0])] for own in (lower, upper))
        covered = (lower <= TRUTHS[name]) & (TRUTHS[name] <= upper)
        assert_allclose(summary["coverage"], covered.mean(axis=0))
        assert_allclose(summary["interval_width"], (upper - lower).mean(axis=0))
        assert_allclose(summary["rejection_rate"], ((lower > 0.5) | (upper < 0.5)).mean(axis=0))
    assert summary["warned"].iloc[0] == sum(bool(own and own.warnings) for own in results)


@pytest.mark.slow
def test_so_are_woodruffs_limits_well_inside_the_data():
    median = nr.quantile("y", 0.5)
    study = simulate_lopsided(estimators={"median": median})
    limits = [own.confint(0.9) for own in estimates(study, median, CLUSTERED)]
    assert_allclose(study.to_frame(0.9)[["lower", "upper"]], limits, rtol=1e-9)


@pytest.mark.thorough
def test_those_intervals_outlast_saving_and_summarising(lopsided, tmp_path):
    lopsided.save(tmp_path / "study")
    assert nr.Study.load(tmp_path / "study").to_frame(0.8).equals(lopsided.to_frame(0.8))
    light = simulate_lopsided(summaries_only=True)
    pd.testing.assert_frame_equal(*(mergeable(s.summary(0.8)) for s in (light, lopsided)))
    with pytest.warns(nr.NrjaxWarning, match="at 0.93 its figures are NaN"):
        coverage = lopsided.summary(0.93)["coverage"]
    assert coverage.isna().tolist() == [True, False, False]
    assert lopsided.summary(0.93, interval="normal")["coverage"].notna().all()


@pytest.mark.thorough
def test_those_intervals_count_toward_the_memory_limit(lopsided):
    """Without them, the results would take 2.1 GB."""
    with pytest.raises(nr.InputError, match=r"7\.4 GB.*summaries_only"):
        simulate_lopsided(20_000_000)


@pytest.mark.thorough
def test_a_version_1_checkpoint_gains_woodruffs_intervals(lopsided, tmp_path):
    folder = shutil.copytree(STORED / "version-1" / "median", tmp_path / "checkpoint")
    before = nr.Study.load(folder).to_frame().dropna(subset="se").query("df >= 1")
    assert_allclose(before["upper"] + before["lower"], 2 * before["value"], atol=1e-12)
    resumed = simulate_lopsided(estimators={"median": LOPSIDED["median"]}, checkpoint=folder)
    expected = lopsided.to_frame()[:40].drop(columns="term")
    for study in (resumed, nr.Study.load(folder)):
        pd.testing.assert_frame_equal(study.to_frame(), expected, rtol=1e-9)


@pytest.mark.thorough
def test_a_version_2_checkpoint_resumes_and_its_chunks_stay(lopsided, tmp_path):
    folder = shutil.copytree(STORED / "version-2" / "checkpoint", tmp_path / "checkpoint")
    before = {path: path.read_bytes() for path in folder.iterdir()}
    found = simulate_lopsided(checkpoint=folder).to_frame()
    pd.testing.assert_frame_equal(found, lopsided.to_frame(), rtol=1e-9)
    assert {path: path.read_bytes() for path in before} == before


def test_a_share_of_a_simple_sample_has_the_coverage_that_the_binomial_gives():
    def draw(key):
        return {"y": nr.Factor(1 * (jax.random.uniform(key, (20,)) < 0.1), "ab")}, [0.9, 0.1]

    row = nr.simulate(draw, {"y": nr.shares("y")}, replicates=20_000).summary(0.8).iloc[1]
    events = np.arange(20)
    size = np.where(events > 0, 19, 20)  # p (1 - p) over the variance, which divides by n - 1
    hits = size * events / 20
    lower = np.nan_to_num(stats.beta.ppf(0.1, hits, size - hits + 1))
    upper = stats.beta.ppf(0.9, hits + 1, size - hits)
    chance = stats.binom.pmf(events, 20, 0.1)
    expected = {"coverage": (lower <= 0.1) & (upper >= 0.1), "interval_width": upper - lower}
    for name, each in expected.items():
        assert abs(row[name] - chance @ each) < 4 * row[f"{name}_mcse"], name


def test_the_t_test_has_its_size_and_power():
    def draw(key, mean):
        return {"y": mean + jax.random.normal(key, (9,))}, mean

    scenarios = [{"mean": 1.0}, {"mean": 2.0}]
    study = nr.simulate(draw, {"mean": nr.mean("y")}, scenarios=scenarios, replicates=20_000)
    found, t = study.summary(null=1), stats.t.ppf(0.975, 8)
    expected = [0.05, stats.nct.sf(t, 8, 3) + stats.nct.sf(t, 8, -3)]
    assert all(abs(found["rejection_rate"] - expected) < 4 * found["rejection_rate_mcse"])


# Warnings


def rare_events(key):
    x, u = jax.random.normal(key, (2, 30))
    return {"x": x, "y": 1.0 * (u > 1.5), "w": 10.0}, None


@pytest.mark.thorough
def test_the_warnings_are_those_of_estimate():
    estimator = nr.chain(nr.calibrate({"x": 120.0}, size=300), nr.mean("y"))
    study = nr.simulate(rare_events, {"mean": estimator}, WEIGHTED, replicates=60)
    texts = [" ".join(own.warnings) for own in estimates(study, estimator, WEIGHTED)]
    assert study.to_frame()["warned"].tolist() == list(map(bool, texts))
    assert study.summary()["warned"].item() == sum(map(bool, texts)) < 60
    table = study.warnings()
    assert len(table) == 3
    for words in ("negative", "no events", "passes 0 or 1"):
        (row,) = table[table["warning"].str.contains(words)].itertuples()
        having = [replicate for replicate, text in enumerate(texts) if words in text]
        assert (row.replicates, row.first) == (len(having), having[0])


def test_a_standard_error_of_zero_is_warned_of_unless_the_design_makes_it_so():
    def draw(key, population):
        y = rare_events(key)[0]["y"]
        return {"y": y, "one": 1.0, "w": population / 30, "size": population}, None

    estimators = {"events": nr.total("y"), "size": nr.total("one")}
    scenarios = [{"population": 300.0}, {"population": 30.0}]
    design = nr.Design(weights="w", fpc="size")
    study = nr.simulate(draw, estimators, design, scenarios=scenarios, replicates=100)
    frame = study.to_frame()
    events = frame["estimator"] == "events"
    by_chance = events & (frame["scenario"] == 0)
    assert frame["se"][~by_chance].max() < 1e-9
    assert (frame["value"] == 0)[events].groupby(frame["scenario"]).any().all()
    assert frame["warned"].tolist() == (by_chance & (frame["value"] == 0)).tolist()
    assert "no events" in study.warnings()["warning"].item()


# The truth

PEOPLE = {
    "region": np.repeat(["south", "north"], [60, 40]),
    "y": np.random.default_rng(0).gamma(2, size=100),
}
BY_REGION = nr.mean("y", by="region")


def test_the_truth_is_the_estimand_on_a_fixed_population():
    def draw(key):
        sample = nr.samplers.simple_random(key, 100, 30).take(PEOPLE)
        return sample, nr.population_value(BY_REGION, pd.DataFrame(PEOPLE))

    frame = nr.simulate(draw, {"mean": BY_REGION}, replicates=5).to_frame()
    for region, mean in pd.DataFrame(PEOPLE).groupby("region")["y"].mean().items():
        assert_allclose(frame["truth"][frame["term"].str.contains(region)], [mean] * 5)


@pytest.mark.thorough
def test_the_truth_follows_a_population_that_is_drawn_or_is_in_the_scenario():
    total = nr.total("y")

    def draw(key, base):
        people = {"y": base + jax.random.normal(key, (100,))}
        truths = {"drawn": people, "given": {"y": base}}
        return people, {name: nr.population_value(total, own) for name, own in truths.items()}

    scenarios = [{"base": PEOPLE["y"]}, {"base": 2 * PEOPLE["y"]}]
    study = nr.simulate(draw, {"drawn": total, "given": total}, scenarios=scenarios, replicates=2)
    drawn = [[study.regenerate(r, s)[0]["y"].sum() for r in (0, 1)] for s in (0, 1)]
    expected = [[*drawn[s], *[scenarios[s]["base"].sum()] * 2] for s in (0, 1)]
    assert_allclose(study.to_frame()["truth"], np.ravel(expected))


def test_a_population_with_a_missing_value_has_no_truth():
    mean, y = nr.mean("y"), np.array([1, np.nan, 3])
    with pytest.raises(nr.InputError, match=r"'y'.*row 1"):
        nr.population_value(mean, {"y": y})
    value = jax.jit(lambda y: nr.population_value(mean, {"y": y}))
    assert np.isnan(value(y))
    assert_allclose(jax.grad(value)(np.ones(3)), 1 / 3)


# Joint probabilities

SIZES = np.arange(1.0, 9)
Y = SIZES**1.5
# Midzuno's design: one unit in proportion to size, and then three of the other seven at random.
FIRST = SIZES / SIZES.sum()
EITHER = FIRST[:, None] + FIRST
JOINT = np.where(np.eye(8), FIRST + (1 - FIRST) * 3 / 7, EITHER * 3 / 7 + (1 - EITHER) / 7)


def midzuno(key):
    for_first, for_others = jax.random.split(key)
    first = jax.random.choice(for_first, 8, p=FIRST)
    rows = jnp.argsort(jax.random.uniform(for_others, (8,)).at[first].set(-1))[:4]
    joint = jnp.asarray(JOINT)[rows[:, None], rows]
    return {"joint": joint, "y": jnp.asarray(Y)[rows], "w": 1 / jnp.diag(joint)}, Y.sum()


@pytest.mark.thorough
def test_joint_probabilities_vary_by_sample(tmp_path):
    design = nr.Design(weights="w", joint_probabilities="joint")
    total = nr.total("y")
    study = nr.simulate(midzuno, {"total": total}, design, replicates=20_000, checkpoint=tmp_path)
    row, se = study.summary().iloc[0], study.to_frame()["se"]
    for name in ("bias", "variance_relative_bias"):  # both are unbiased under this design
        assert abs(row[name]) < 4 * row[f"{name}_mcse"]
    for replicate in range(3):
        columns = study.regenerate(replicate)[0]
        joint, expanded = columns["joint"], columns["y"] * columns["w"]
        gaps = (expanded[:, None] - expanded) ** 2
        variance = np.sum((np.outer(*[np.diag(joint)] * 2) / joint - 1) * gaps) / 2
        assert_allclose([se[replicate], nr.estimate(total, columns, design).se], np.sqrt(variance))
    with pytest.raises(nr.InputError, match="joint_probabilities names 'pairs'"):
        nr.simulate(midzuno, {"total": total}, nr.Design(joint_probabilities="pairs"))
