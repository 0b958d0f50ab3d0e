import contextlib
import hashlib
import math
import traceback

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from small_study import DESIGN, ESTIMATORS, ROWS, SCENARIOS, draw, mergeable, simulate

import nrjax as nr

MEAN = {"mean": nr.mean("y")}


@pytest.fixture(scope="module")
def study():
    return simulate()


def normal(key, **labels):
    return {"y": jax.random.normal(key, (10,))}, 0.0


def cell(study, scenario, estimator):
    frame = study.to_frame()
    rows = frame[(frame["scenario"] == scenario) & (frame["estimator"] == estimator)]
    return rows[["replicate", "value", "se", "df", "truth", "status"]].reset_index(drop=True)


@contextlib.contextmanager
def compilations():
    events = []

    def listen(event, duration, **details):
        events.extend([event] * event.endswith("backend_compile_duration"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield events
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


@pytest.mark.thorough
def test_a_replicate_is_the_draw_at_the_documented_key(study):
    text = b'[0, {"label": "most", "rate": 0.699999988079071}]'
    words = np.frombuffer(hashlib.sha256(text).digest()[:8], "<u4")
    key = jax.random.fold_in(jax.random.wrap_key_data(words, impl="threefry2x32"), 123)
    expected, truth = jax.jit(lambda key: draw(key, **SCENARIOS[0]))(key)
    columns, found_truth = study.regenerate(123)
    for name in ("x", "y", "w"):
        np.testing.assert_allclose(columns[name], expected[name], rtol=1e-11)
    assert found_truth == truth


def test_values_and_standard_errors_match_closed_forms(study):
    rows = cell(study, 0, "ratio")
    for index in (0, 31, 32, 300):
        columns, _ = study.regenerate(index)
        x, y = columns["x"], columns["y"]
        responded = ~np.isnan(y)
        slope = np.nansum(y) / x[responded].sum()
        linear = slope * x + np.nan_to_num(y - slope * x) * x.sum() / x[responded].sum()
        assert rows["value"][index] == pytest.approx(slope * x.mean(), rel=1e-12)
        assert rows["se"][index] == pytest.approx(linear.std(ddof=1) / math.sqrt(ROWS), rel=1e-10)
        assert rows["df"][index] == responded.sum() - 1


def test_a_failure_is_counted_and_its_data_explains_it(study):
    rows = cell(study, 1, "ratio")
    failed = rows[rows["status"] != "converged"]
    summary = study.summary().iloc[2]
    assert failed["value"].isna().all()
    assert 5 < len(failed) == summary["invalid_input"] == 301 - summary["estimates"]
    columns, _ = study.regenerate(failed["replicate"].iloc[0], 1)
    with pytest.raises(nr.InputError, match="respondent"):
        nr.estimate(ESTIMATORS["ratio"], columns, DESIGN)


def test_other_scenarios_estimators_and_counts_change_nothing(study):
    scenarios = [{"rate": 0.3, "label": "new"}, {"label": "few", "rate": np.float64(0.06)}]
    other = simulate(estimators={"mean": ESTIMATORS["mean"]}, scenarios=scenarios, replicates=77)
    assert cell(other, 1, "mean").equals(cell(study, 1, "mean")[:77])


def test_seeds_and_scenarios_have_their_own_draws():
    def values(seed):
        scenarios = [{"label": "a"}, {"label": "b"}]
        frame = nr.simulate(normal, MEAN, scenarios=scenarios, seed=seed).to_frame()
        return frame["value"].to_numpy().reshape(2, -1)

    streams = np.concatenate([values(seed) for seed in (0, 1, -1, 2**70)])
    assert len(np.unique(streams)) == streams.size
    assert np.abs(np.corrcoef(streams) - np.eye(8)).max() < 4 / math.sqrt(1000)


def test_the_callers_settings_do_not_matter(study):
    with jax.enable_x64(False), jax.threefry_partitionable(False), jax.default_prng_impl("rbg"):
        assert simulate().to_frame().equals(study.to_frame())


@pytest.mark.thorough
@pytest.mark.parametrize("options", [{"batch_size": 1}, {"batch_size": 7}, {"workers": 5}])
def test_results_do_not_depend_on_how_work_is_divided(study, options):
    other = simulate(estimators={"ratio": ESTIMATORS["ratio"]}, **options)
    for scenario in (0, 1):
        expected = cell(study, scenario, "ratio")
        pd.testing.assert_frame_equal(
            cell(other, scenario, "ratio"), expected, rtol=1e-9, atol=1e-9
        )


def test_new_numbers_and_rebuilt_chains_compile_nothing(study):
    rebuilt = {"again": nr.chain(nr.impute_ratio("y", "x"), nr.mean("y"))}
    scenarios = [{"rate": rate, "label": str(rate)} for rate in (0.2, 0.4, 0.9)]
    with compilations() as events:
        simulate(lambda key, **entries: draw(key, **entries), rebuilt, scenarios=scenarios, seed=5)
        simulate(replicates=5000)
    assert events == []


def test_data_that_the_draw_reads_is_read_again_and_only_the_draw_is_compiled():
    population = np.zeros(10)

    def shifted(key):
        return {"y": population + jax.random.uniform(key, (10,))}, 0.5

    before = nr.simulate(shifted, MEAN, replicates=5)
    population += 3
    with compilations() as events:
        after = nr.simulate(shifted, MEAN, replicates=5)
    assert len(events) == 1
    np.testing.assert_allclose(after.to_frame()["value"] - before.to_frame()["value"], 3)
    with pytest.raises(nr.InputError, match="has changed since the study ran"):
        before.regenerate(0)


@pytest.mark.thorough
def test_sizes_functions_and_design_columns_of_every_kind():
    def clustered(key, size, transform, shift):
        y = transform(jnp.arange(size, dtype=float)) + shift
        group = nr.Factor(jax.random.permutation(key, size) % 2, ["even", "odd"])
        columns = {"y": y, "psu": jnp.arange(size) // 2, "stratum": ["a"] * size, "g": group}
        return columns, None

    scenarios = [
        {"size": 8, "transform": jnp.square, "shift": 1.0},
        {"size": 8, "transform": jnp.square, "shift": 2.0},
        {"size": 6, "transform": jnp.negative, "shift": 0.0},
    ]
    design = nr.Design(strata="stratum", clusters="psu")
    study = nr.simulate(clustered, MEAN, design, scenarios=scenarios, replicates=2)
    frame, summary = study.to_frame(), study.summary()
    assert frame["value"].tolist() == [18.5, 18.5, 19.5, 19.5, -2.5, -2.5]
    assert frame["df"].tolist() == [3, 3, 3, 3, 2, 2]
    assert summary["transform"].tolist() == ["square", "square", "negative"]
    assert summary[["bias", "rmse", "coverage"]].isna().all(axis=None)
    assert study.regenerate(1, 2)[0]["g"].levels == ("even", "odd")


def test_each_estimator_has_its_own_truth_and_terms():
    def grouped(key):
        y = jax.random.normal(key, (10,))
        return {"y": y, "g": ["a", "b"] * 5}, {"all": y.mean(), "by": jnp.array([1.0, 2.0])}

    estimators = {"by": nr.mean("y", by="g"), "all": nr.mean("y")}
    study = nr.simulate(grouped, estimators, replicates=4)
    frame = study.to_frame()
    assert frame["truth"][:8].tolist() == [1] * 4 + [2] * 4
    np.testing.assert_allclose(frame["truth"][8:], frame["value"][8:], rtol=1e-12)
    assert study.summary()["term"].tolist() == ["a, y", "b, y", "y"]
    with pytest.raises(nr.InputError, match="No other estimator"):
        study.compare("all")
    with pytest.raises(nr.InputError, match="not for the estimator 'third'"):
        nr.simulate(grouped, {**estimators, "third": nr.mean("y")})


def test_a_dict_of_truths_may_follow_the_estimate_itself():
    def moments(params, unit):
        return {"centre": unit["y"] - params["centre"], "twice": 2 * unit["y"] - params["twice"]}

    estimators = {"twice": nr.solve(moments, {"centre": 0.0, "twice": 0.0})}
    study = nr.simulate(
        lambda key: (normal(key)[0], {"twice": 4.0, "centre": 3.0}), estimators, replicates=1
    )
    assert study.to_frame().set_index("term")["truth"].to_dict() == {"centre": 3, "twice": 4}


def test_float32_sees_the_same_draws_rounded(study):
    narrow = simulate(estimators={"ratio": ESTIMATORS["ratio"]}, dtype="float32")
    wide_columns, narrow_columns = study.regenerate(9)[0], narrow.regenerate(9)[0]
    for name in ("x", "y"):
        assert narrow_columns[name].dtype == np.float32
        np.testing.assert_array_equal(narrow_columns[name], wide_columns[name].astype(np.float32))
    found, expected = cell(narrow, 0, "ratio"), cell(study, 0, "ratio")
    assert found["value"].dtype == np.float32
    np.testing.assert_allclose(found[["value", "se"]], expected[["value", "se"]], rtol=1e-5)


def test_float32_refuses_integers_that_would_wrap():
    def large(key):
        return {"y": jax.random.randint(key, (10,), 2**40, 2**41)}, None

    with pytest.raises(nr.InputError, match="32 bits"):
        nr.simulate(large, MEAN, replicates=2, dtype="float32")


def test_summaries_only_gives_the_same_tables(study):
    light = simulate(summaries_only=True)
    for level, interval in ((0.95, "t"), (0.9, "normal")):
        pd.testing.assert_frame_equal(
            mergeable(light.summary(level, interval=interval)),
            mergeable(study.summary(level, interval=interval)),
            rtol=1e-10,
        )
    pd.testing.assert_frame_equal(light.compare("mean"), study.compare("mean"), rtol=1e-10)
    with pytest.raises(nr.InputError, match="only summaries"):
        light.to_frame()
    with pytest.raises(nr.InputError, match=r"0\.99, not at 0\.93"):
        light.summary(0.93)
    with pytest.raises(nr.InputError, match="null=0 alone"):
        light.summary(null=6)
    with pytest.raises(nr.InputError, match=r"at 0\.95 alone"):
        light.compare("mean", level=0.9)
    assert light.summary()[["median_bias", "robust_spread"]].isna().all(axis=None)


@pytest.mark.parametrize("baseline, other", [("mean", "ratio"), ("ratio", "mean")])
def test_paired_differences(study, baseline, other):
    errors = pd.DataFrame({n: cell(study, 1, n)["value"] - 6 for n in ESTIMATORS}).dropna()
    row = study.compare(baseline).iloc[1]
    assert (row["estimator"], row["baseline"], row["pairs"]) == (other, baseline, len(errors))
    for name, power in (("bias_difference", 1), ("mse_difference", 2)):
        gaps = errors[other] ** power - errors[baseline] ** power
        assert (row[name], row[f"{name}_mcse"]) == pytest.approx((gaps.mean(), gaps.sem()))
    squares = (errors**2).mean()
    assert row["mse_ratio"] == pytest.approx(squares[other] / squares[baseline])

    row = study.compare(baseline, level=0.8).iloc[1]
    frame = study.to_frame(0.8).query("scenario == 1").set_index(["replicate", "estimator"])
    lower, upper = (frame[limit].unstack().dropna() for limit in ("lower", "upper"))
    widths = upper - lower
    for name, each in (("coverage", 1.0 * (lower <= 6) * (upper >= 6)), ("width", widths)):
        gaps, found = each[other] - each[baseline], row.filter(like=f"{name}_difference")
        assert found.tolist() == pytest.approx([gaps.mean(), gaps.sem()])
    assert row["width_ratio"] == pytest.approx(widths[other].mean() / widths[baseline].mean())


def test_each_scenario_runs_until_its_target():
    study = simulate(replicates=None, target_mcse=0.02)
    worst = study.summary().groupby("scenario")[["bias_mcse", "replicates"]].max()
    assert worst["bias_mcse"].between(0.017, 0.02).all()
    easy, hard = worst["replicates"]
    assert 5 * easy < hard
    assert cell(study, 0, "mean").equals(cell(simulate(replicates=int(easy)), 0, "mean"))
    light = simulate(replicates=None, target_mcse=0.02, summaries_only=True, workers=3)
    pd.testing.assert_frame_equal(mergeable(light.summary()), mergeable(study.summary()), rtol=1e-9)


def test_a_target_that_is_missed_or_cannot_apply_is_reported():
    with pytest.warns(nr.NrjaxWarning, match="not reached in scenarios 0, 1") as caught:
        study = simulate(replicates=250, target_mcse={"coverage": 1e-3})
    assert set(study.summary()["replicates"]) == {250}
    assert caught[0].filename.endswith("small_study.py")
    with pytest.warns(nr.NrjaxWarning, match="no Monte Carlo error"):
        study = simulate(replicates=None, target_mcse=0.1, scenarios=[{"rate": 0.0, "label": ""}])
    assert study.summary()["estimates"].tolist() == [0, 0]


def test_entries_named_like_the_limits_keep_their_columns():
    scenarios = [{"lower": -7.0, "warned": "never"}]
    study = nr.simulate(normal, {"mean": nr.mean("y")}, scenarios=scenarios, replicates=20)
    frame = study.to_frame()
    assert set(frame["lower"]) == {-7.0} and set(frame["warned"]) == {"never"}
    assert np.allclose(frame["result_lower"] + frame["upper"], 2 * frame["value"])
    assert repr(study).split()[-1] == "0"


def test_labels_are_safe_in_html_and_csv(tmp_path):
    scenarios = [{"<i>": "=SUM(A1)", "bias": "<script>"}]
    study = nr.simulate(normal, {"<b>mean</b>": nr.mean("y")}, scenarios=scenarios, replicates=20)
    page = study._repr_html_()
    assert "&lt;b&gt;mean" in page
    assert not any(tag in page for tag in ("<b>", "<i>", "<script>"))
    title, heading, row = repr(study).splitlines()
    assert title == "Study of 1 scenario, 1 estimator, 20 replicates, seed 0, float64"
    assert heading.split()[:5] == ["scenario", "<i>", "scenario_bias", "estimator", "bias"]
    assert "<b>mean</b>" in row
    for replicates, rows in ((False, 1), (True, 20)):
        study.to_csv(tmp_path / "study.csv", replicates=replicates)
        assert pd.read_csv(tmp_path / "study.csv")["<i>"].tolist() == ["'=SUM(A1)"] * rows


def test_progress_shows_only_when_asked_for(study, capsys):
    simulate()
    assert capsys.readouterr() == ("", "")
    simulate(progress=True)
    shown = capsys.readouterr().err
    assert shown.index("Compiling") < shown.index("replicates")


def uses_numpy(key, scale):
    return {"y": np.exp(scale * jax.random.normal(key, (10,)))}, 0.0


def branches(key, scale):
    y = scale * jax.random.normal(key, (10,))
    return {"y": y if y[0] > 0 else -y}, 0.0


def drops_rows(key, scale):
    y = jax.random.normal(key, (10,))
    return {"y": y[y > scale]}, 0.0


@pytest.mark.parametrize(
    "faulty, message",
    [
        (uses_numpy, r"traced value to NumPy.*np\.exp"),
        (branches, r"Python `if`.*y\[0\] > 0"),
        (drops_rows, "traced mask"),
        (lambda key, scale: ({"y": np.random.default_rng().normal(size=9)}, 0), "numpy.random"),
        (lambda key, scale: {"y": jnp.ones(3)}, "as a pair"),
        (lambda key, scale: ({"y": jnp.ones(3), "x": jnp.ones(4)}, 0), "one length"),
        (lambda key, scale: ({"y": [jax.random.normal(key), 1.0]}, 0), "jnp.stack"),
        (lambda key, scale: ({"y": np.ones(3)}, "zero"), "must hold numbers"),
        (lambda key, scale: ({"y": np.ones(3)}, np.ones(2)), "2 true values"),
        (lambda key, scale: ({"y": np.ones(3)}, {"mean": {"a": 1}}), "shape of the estimate"),
        (lambda key, scale: ({"Y": np.ones(3)}, 0), "Did you mean 'Y'"),
        (lambda key, scael: None, "scenario 0.*'scael'"),
        (lambda key, scale: ({"y": jax.random.normal(key, (10**10,))}, 0), "NRJAX_MEMORY_GB"),
        ("draw", "must be a function"),
    ],
)
def test_a_faulty_draw_gets_our_message_alone(faulty, message):
    with pytest.raises(nr.InputError, match=message) as caught:
        nr.simulate(faulty, MEAN, scenarios=[{"scale": 1.0}])
    printed = "".join(traceback.format_exception(caught.value))
    assert printed.count("Traceback") == 1
    assert "_src" not in printed


@pytest.mark.parametrize(
    "options, message",
    [
        ({"replicates": 0}, "replicates must be"),
        ({"replicates": 10.0}, "replicates must be"),
        ({"replicates": 10**12, "summaries_only": True}, "replicates must be"),
        ({"replicates": 10**9}, "summaries_only=True.*NRJAX_MEMORY_GB"),
        ({"batch_size": 2**24}, "lower batch_size"),
        ({"workers": -1}, "workers must be"),
        ({"seed": 0.5}, "seed must be"),
        ({"dtype": "float16"}, "dtype must be"),
        ({"scenarios": {"rate": 0.5}}, "list of dicts"),
        ({"scenarios": []}, "empty"),
        ({"scenarios": [{"rate": 0.5, "label": object()}]}, "cannot seed"),
        ({"estimators": [nr.mean("y")]}, "dict of chains"),
        ({"estimators": {"step": nr.impute_mean("y")}}, "no estimand"),
        ({"variance": {"ration": nr.taylor()}}, "'ration'"),
        ({"variance": "taylor"}, "variance must be"),
        ({"design": "w"}, "nr.Design"),
        ({"devices": 2}, "list of JAX devices"),
        ({"devices": []}, "at least one"),
        ({"checkpoint": True}, "path of a folder"),
        ({"target_mcse": 0}, "positive"),
        ({"target_mcse": {"median_bias": 1}, "summaries_only": True}, "needs every replicate"),
        ({"target_mcse": {"mse": 0.1}}, "'rmse'"),
    ],
)
def test_bad_arguments_are_refused(options, message):
    with pytest.raises(nr.InputError, match=message):
        simulate(**options)
