"""What the plots draw, read back from their artists."""

import io
import itertools
import subprocess
import sys
from dataclasses import replace

import jax
import jax.numpy as jnp
import matplotlib
import numpy as np
import pytest
import small_study
from matplotlib import pyplot
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal

import nrjax as nr
from nrjax._simulation.measures import MEASURES

# Mathtext cannot parse this, and a legend would drop it.
AWKWARD = r"_cost $\oops{ to $5"
ONE_CELL = {"label": "most", "estimator": AWKWARD}


@pytest.fixture(autouse=True)
def no_windows():
    matplotlib.use("agg")
    yield
    pyplot.close("all")


def lines(ax, label):
    return [line.get_xydata() for line in ax.lines if line.get_label() == label]


def marked(ax, marker):
    return [line.get_xydata() for line in ax.lines if line.get_marker() == marker]


def references(ax):
    return [line.get_ydata()[0] for line in ax.lines if line.get_linestyle() == "--"]


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def row_labels(ax):
    return [text.get_text() for text in ax.get_yticklabels()]


def error_bars(ax, label):
    """The x and y of a series, and the lower and upper ends of its bars."""
    (series,) = (c for c in ax.containers if c.get_label() == label)
    ends = np.array(series.lines[2][0].get_segments())[:, :, 1]
    return *series.lines[0].get_xydata().T, *ends.T


def written(ax):
    """The figure as SVG, in which plain text stays whole and mathtext does not."""
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        ax.figure.savefig(file := io.StringIO(), format="svg")
    return file.getvalue()


def assert_labels_are_legible(ax):
    ax.figure.draw_without_rendering()
    boxes = [text.get_window_extent() for text in [*ax.texts, *ax.get_xticklabels()]]
    page = ax.figure.bbox
    assert all(page.contains(*box.p0) and page.contains(*box.p1) for box in boxes)
    assert not any(a.padded(-1).overlaps(b.padded(-1)) for a, b in itertools.combinations(boxes, 2))


# Studies


def simulate(scenarios, estimators=small_study.ESTIMATORS, replicates=40):
    def draw(key, rate=0.7, **labels):
        return small_study.draw(key, rate, None)

    return small_study.simulate(draw, estimators, scenarios=scenarios, replicates=replicates)


@pytest.fixture(scope="module")
def study():
    """No fit fails in the first scenario, some in the second, and all in the third."""
    rates = {"most": 0.7, AWKWARD: 0.04, "none": 0.0}
    estimators = dict(zip(["ratio", AWKWARD], small_study.ESTIMATORS.values(), strict=True))
    return simulate([{"label": name, "rate": rate} for name, rate in rates.items()], estimators)


def test_bias_is_the_mean_error_with_its_monte_carlo_interval(study):
    ax, fits = nr.plot.bias(study), study.to_frame().dropna(subset="value")
    for name in study.estimators:
        errors = (fits["value"] - 6)[fits["estimator"] == name].groupby(fits["scenario"])
        x, y, lower, upper = error_bars(ax, name)
        assert_array_equal(x.round(), [0, 1])
        assert_allclose(y, errors.mean())
        assert_allclose([y - lower, upper - y], [1.96 * errors.sem()] * 2)
    assert references(ax) == [0]
    assert error_bars(ax, "ratio")[0][0] < error_bars(ax, AWKWARD)[0][0]


def test_relative_bias_is_labelled_in_per_cent(study):
    ax = nr.plot.bias(study, relative=True)
    assert_allclose(error_bars(ax, "ratio")[1], error_bars(nr.plot.bias(study), "ratio")[1] / 6)
    assert ax.yaxis.get_major_formatter()(0.025) == "2.5%"


def test_coverage_follows_its_level_and_interval(study):
    ax = nr.plot.coverage(study, level=0.5, interval="normal")
    fits = study.to_frame().dropna(subset="se").query("estimator == 'ratio'")
    covered = (fits["value"] - 6).abs() <= 0.6744897502 * fits["se"]
    assert_allclose(error_bars(ax, "ratio")[1], covered.groupby(fits["scenario"]).mean())
    assert references(ax) == [0.5]
    assert "50%" in ax.get_ylabel()


@pytest.mark.parametrize("name", MEASURES)
def test_any_measure_can_be_drawn(study, name):
    ax = nr.plot.measure(study, name, level=0.75, null=5, only={"scenario": 0})
    assert_allclose(error_bars(ax, "ratio")[1], study.summary(0.75, null=5)[name].iloc[0])
    levels = {"coverage": [0.75], "rejection_rate": [0.25]}
    assert references(ax) == levels.get(name, [0] * name.endswith("bias"))
    assert name != "rejection_rate" or ax.get_ylabel() == "Rejections of 5 at the 25% level"


def zipped(ax, label):
    """The lower limits, the upper limits and the heights of a zip plot's intervals."""
    (series,) = (c for c in ax.collections if c.get_label() == label)
    ends = np.reshape(series.get_segments(), (-1, 2, 2))
    return *ends[:, :, 0].T, ends[:, 0, 1]


def test_a_zip_plot_ranks_the_intervals_by_their_t_statistics(study):
    ax = nr.plot.zipper(study, level=0.8, interval="normal", only=ONE_CELL)
    fits = study.to_frame().query("scenario == 0 and estimator == @AWKWARD")
    error, se = (fits["value"] - 6).to_numpy(), fits["se"].to_numpy()
    order, z = np.argsort(abs(error) / se), 1.2815515655
    hits, misses = zipped(ax, "covers"), zipped(ax, "misses")
    lower, upper, height = np.hstack([hits, misses])
    assert_allclose([lower, upper], [(error - z * se)[order], (error + z * se)[order]])
    assert_allclose(height, (np.arange(40) + 0.5) / 40)
    assert 0 < len(misses[0]) == np.sum(abs(error) > z * se)
    assert 0.8 in references(ax)
    assert legend(ax)[0] == f"covers: {len(hits[0]) / 40:.1%}"


def test_a_zip_plot_of_many_lopsided_intervals_changes_colour_at_the_coverage():
    def draw(key):
        return {"y": nr.Factor(1 * (jax.random.uniform(key, (20,)) < 0.1), "ab")}, [0.9, 0.1]

    study = nr.simulate(draw, {"shares": nr.shares("y")}, replicates=5000)
    _, row = study.summary(0.5).to_dict("records")
    ax = nr.plot.zipper(study, level=0.5, only={"term": row["term"]})
    (lower, upper, hits), (lowest, _, misses) = zipped(ax, "covers"), zipped(ax, "misses")
    assert len(hits) + len(misses) == 1000
    assert hits.max() < row["coverage"] < misses.min() < hits.max() + 0.002
    assert lowest.min() == pytest.approx(-0.1), "a share is never below zero"
    assert lower.max() <= 0 <= upper.min()


def test_a_zip_plot_counts_what_it_leaves_out_and_draws_intervals_without_limits(study):
    ax = nr.plot.zipper(study, only={"scenario": 1, "estimator": AWKWARD})
    counted = study.summary()["standard_errors"].iloc[3]
    assert legend(ax)[-1] == f"{40 - counted} without an interval"
    points = study.to_frame().query("scenario == 1 and estimator == @AWKWARD and se < 1e-9")
    assert len(np.vstack(marked(ax, "."))) >= len(points) > 0

    def draw(key):
        y, u = jax.random.normal(key, (2, 40))
        return {"y": y, "rare": u > 1.5}, 0.0

    study = nr.simulate(draw, {"mean": nr.mean("y", where="rare")}, replicates=40)
    ax = nr.plot.zipper(study)
    lower, upper, _ = zipped(ax, "covers")
    across = (lower == ax.get_xlim()[0]) & (upper == ax.get_xlim()[1])
    assert across.sum() == np.isinf(study.to_frame()["upper"]).sum() > 0


def test_failures_are_marked(study):
    ax = nr.plot.bias(study)
    hollow = [line.get_xdata() for line in ax.lines if line.get_markerfacecolor() == "white"]
    assert_array_equal(np.round(hollow), [[1], [1]])
    assert [points[0, 0].round() for points in marked(ax, "x")] == [2, 2]
    assert legend(ax)[-2:] == ["some fits failed", "no figure"]
    assert "some fits failed" not in legend(nr.plot.bias(study, only={"label": "most"}))


def test_one_scenario_puts_the_estimators_along_the_axis(study):
    ax = nr.plot.bias(study, only={"rate": 0.7})
    assert [error_bars(ax, name)[0].item() for name in study.estimators] == [0, 1]
    assert [text.get_text() for text in ax.texts if text.get_text()] == ["ratio", AWKWARD]
    assert_labels_are_legible(ax)


def test_a_selection_keeps_each_estimators_colour(study):
    ax = nr.plot.bias(study, only={"estimator": AWKWARD, "scenario": [1, 2]})
    (series,) = ax.containers
    assert series.lines[0].get_color() == nr.plot.bias(study).containers[1].lines[0].get_color()
    assert_allclose(error_bars(ax, AWKWARD)[1], study.summary()["bias"].iloc[3])


def test_a_list_of_estimators_sets_their_order(study):
    ax = nr.plot.bias(study, only={"estimator": [AWKWARD, "ratio"]})
    assert legend(ax)[:2] == [AWKWARD, "ratio"]
    assert error_bars(ax, AWKWARD)[0][0] < error_bars(ax, "ratio")[0][0]
    assert_allclose(error_bars(ax, "ratio")[1], study.summary()["bias"].iloc[[0, 2]])


def test_a_large_factorial_study_labels_every_scenario():
    levels = itertools.product(["uniform", "skewed"], [10, 20, 50, 100], ["a", "b"], range(5))
    scenarios = [
        {"inner": inner, "shape": shape, "code": len(shape), "size": size, "kind": kind, "fixed": 1}
        for shape, size, kind, inner in levels
    ]
    ax = nr.plot.bias(simulate(scenarios, replicates=4))
    tiers = {}
    for text in ax.texts:
        tiers.setdefault(text.xyann[1], []).append(text.get_text())
    assert list(tiers.values()) == [
        [*"01234" * 16, "inner"],
        [*"ab" * 8, "kind"],
        [*["10", "20", "50", "100"] * 2, "size"],
        ["uniform", "skewed", "shape"],
    ]
    assert [text.xy[0] for text in ax.texts[-3:-1]] == [19.5, 59.5]
    assert_labels_are_legible(ax)


def test_labels_that_cannot_fit_are_thinned_or_named():
    rates = np.linspace(0.5, 0.501, 40).tolist()
    crowded = simulate([{"side": s, "rate": r} for s in "LR" for r in rates], replicates=4)
    ax = nr.plot.bias(crowded, ax=Figure((4, 3), layout="constrained").subplots())
    assert ax.get_xlabel() == "Within each group: rate"
    assert_labels_are_legible(ax)

    ax = Figure((4, 3), layout="constrained").subplots()
    nr.plot.bias(crowded, only={"side": "L"}, ax=ax)
    shown = [float(text.get_text()) for text in ax.get_xticklabels()]
    assert len(shown) > 2
    assert_allclose(shown, np.array(rates)[ax.get_xticks()], atol=1e-5)
    assert_labels_are_legible(ax)


@pytest.mark.parametrize("space", [" ", "_"])
def test_long_labels_leave_room_for_the_plot(space):
    names = [f"response depends on the outcome in case {i}".replace(" ", space) for i in range(5)]
    ax = nr.plot.bias(simulate([{"case": name} for name in names], replicates=4))
    assert [text.get_text().replace("\n", " ") for text in ax.texts] == [*names, "case"]
    assert ax.texts[0].get_rotation() == (0 if space == " " else 90)
    assert_labels_are_legible(ax)
    assert ax.get_window_extent().height > 3 * ax.figure.dpi


def test_an_entry_of_none_can_be_selected():
    study = simulate([{"kind": "some"}, {"kind": None}])
    ax = nr.plot.bias(study, only={"kind": None})
    assert_allclose(error_bars(ax, "ratio")[1], study.summary()["bias"].iloc[2])


def test_scenarios_without_scalar_entries_are_numbered():
    ax = nr.plot.bias(simulate([{"extra": np.zeros(2)}, {"extra": np.ones(2)}]))
    assert [text.get_text() for text in ax.texts] == ["0", "1", "scenario"]


def test_each_term_has_its_own_place():
    def draw(key, shift):
        a, b = jax.random.normal(key, (2, 10))
        return {"a": a + shift, "b": b + 10 * shift}, 0.0

    estimators = {"both": nr.mean(["a", "b"]), "one": nr.mean("b")}
    study = nr.simulate(draw, estimators, scenarios=[{"shift": 1.0}, {"shift": 2.0}], replicates=99)
    ax = nr.plot.bias(study)
    assert [text.get_text() for text in ax.texts] == [*"abab", "term", "1", "2", "shift"]
    assert_allclose(error_bars(ax, "both")[:2], [[0, 1, 2, 3], [1, 10, 2, 20]], atol=0.2)
    assert_allclose(error_bars(ax, "one")[:2], [[1, 3], [10, 20]], atol=0.2)


@pytest.mark.parametrize(
    ("only", "message"),
    [
        ({"rat": 0.7}, "Did you mean 'rate'"),
        ({"rate": 0.5}, "must be one of 0.7, 0.04, 0.0, not 0.5"),
        ({"rate": 0.7, "label": "none"}, "No row"),
        ({"label": "none"}, "no bias to plot"),
        ("rate == 0.7", "must be a dict"),
    ],
)
def test_a_selection_that_shows_nothing_is_refused(study, only, message):
    with pytest.raises(nr.InputError, match=message):
        nr.plot.bias(study, only=only)
    assert not pyplot.get_fignums()


# Results

# Half of the first class responds, and a quarter of the second.
CLASSES = {
    "class": [AWKWARD] * 4 + ["plain"] * 4,
    "responded": [1, 1, 0, 0, 1, 0, 0, 0],
    "x": [1.0, 2.0, -1.0, 1.0, -1.0, 0.0, -1.0, -1.0],
    "y": [1.0, np.nan, 3.0, 4.0, 5.0, 6.0, 7.0, 8.0],
    "w": [10.0] * 8,
}


@pytest.fixture(scope="module")
def weighted():
    """The weights go from 10, to (20, 20, 40), to (30, -10, 20)."""
    estimator = nr.chain(
        nr.weighting_classes("responded", "class"),
        nr.impute_mean("y"),
        nr.calibrate({"x": -10, "I(x * x)": 10}, size=40, solver=nr.solvers.newton(trace=True)),
        nr.mean("y"),
    )
    with pytest.warns(nr.NrjaxWarning, match="negative"):
        return nr.estimate(estimator, CLASSES, nr.Design(weights="w"))


@pytest.mark.thorough
def test_weights_have_a_histogram_for_each_step_that_changed_them(weighted):
    ax = nr.plot.weights(weighted)
    assert row_labels(ax) == [
        "design\neffective size 8",
        "weighting_classes\neffective size 3",
        "calibrate\neffective size 1",
    ]
    assert_allclose([ends[:, 0] for ends in marked(ax, "|")], [[10, 10], [20, 40], [-10, 30]])
    tops, edges, baseline = ax.patches[1].get_data()
    filled = np.flatnonzero(tops != baseline)
    assert_allclose(edges[filled], [20, 40], atol=1)
    assert_allclose((baseline - tops)[filled], [0.8, 0.4])


def test_a_log_axis_needs_positive_weights(weighted):
    with pytest.raises(nr.InputError, match="negative"):
        nr.plot.weights(weighted, log=True)
    first = replace(weighted, steps={"weighting_classes": weighted.steps["weighting_classes"]})
    ax = nr.plot.weights(first, log=True)
    assert ax.get_xscale() == "log"
    assert_allclose(ax.patches[0].get_data().edges[[0, 30, 60]], [10, 20, 40])


def test_equal_weights_still_have_a_bar(weighted):
    tops, edges, _ = nr.plot.weights(replace(weighted, steps={})).patches[0].get_data()
    assert_allclose(edges[np.flatnonzero(tops)], [10], atol=0.1)


def test_balance_is_the_gap_as_a_share_of_the_target(weighted):
    ax = nr.plot.balance(weighted, step="calibrate")
    assert row_labels(ax) == ["size", "x", "I(x * x)"]
    # Before, the totals are 80, 20 and 140. A gap keeps its sign under a negative target.
    assert_allclose(lines(ax, "before")[0], [[1, 0], [3, 1], [13, 2]])
    assert_allclose(lines(ax, "after")[0][:, 0], 0, atol=1e-9)


def test_balance_keeps_the_largest_gaps_and_says_so(weighted):
    ax = nr.plot.balance(weighted, top=2)
    assert row_labels(ax) == ["calibrate: x", "calibrate: I(x * x)"]
    assert "2 largest of 5" in ax.get_xlabel()


def test_a_target_of_zero_does_not_swamp_the_rest(weighted):
    record = weighted.steps["calibrate"]
    balance = replace(record.balance, target=np.array([40, 1e-15, 10]), after=np.array([40, 5, 10]))
    ax = nr.plot.balance(replace(weighted, steps={"step": replace(record, balance=balance)}))
    assert row_labels(ax)[1] == "x (target 0)"
    assert_allclose([lines(ax, when)[0][1, 0] for when in ("before", "after")], [1, 0.25])


def test_qq_points_are_sized_by_their_weights():
    rng = np.random.default_rng(0)
    x = rng.gamma(4, 0.75, 60)
    y = 1.5 * x + np.sqrt(x) * rng.normal(size=60)
    data = {"x": x, "y": np.where(rng.logistic(size=60) < 0.3 * y, y, np.nan)}
    step = nr.impute_robust("y", "x", slope=0.3, solver=nr.solvers.newton())
    result = nr.estimate(nr.chain(step, nr.mean("y")), data)
    points, (drawn,) = nr.normal_qq(result), nr.plot.normal_qq(result).collections
    assert_allclose(drawn.get_offsets(), points[["normal_quantile", "residual"]])
    areas = drawn.get_sizes()
    assert_allclose(areas / areas.sum(), points["weight"] / points["weight"].sum())


# Sensitivity


@pytest.fixture(scope="module")
def curve():
    """Each mean moves one for one with the assumed value. There is no estimate below -2.5."""

    def estimator_at(shift):
        def shifted(sample):
            moved = sample.with_column("y", sample.numbers("y") + shift)
            return moved.fail_if(shift < -2.5, "Too far.")

        return nr.chain(shifted, nr.mean("y", by="class"))

    data = {"class": CLASSES["class"], "y": np.arange(8.0)}
    with pytest.warns(nr.NrjaxWarning, match="no estimate"):
        return nr.sensitivity(estimator_at, data, grid=[-3, -2, 0, 2], threshold=[4, 20])


def test_sensitivity_shows_the_curve_its_band_and_its_tipping_point(curve):
    term = curve.baseline.labels[0]
    ax = nr.plot.sensitivity(curve, term=term)
    assert_allclose(lines(ax, term)[0], [[-3, np.nan], [-2, -0.5], [0, 1.5], [2, 3.5]])
    half_width = curve.baseline.confint()[1][0] - 1.5
    band = ax.collections[0].get_paths()[0].vertices
    assert_allclose(np.abs(band[:, 1] - band[:, 0] - 1.5), half_width)
    assert_allclose(lines(ax, "tipping point"), [[[4 - 1.5 - half_width, 4]]])
    assert_allclose(marked(ax, "o"), [[[0, 1.5]]])
    assert marked(ax, "x")[0][:, 0] == [-3]
    assert references(ax) == [4]


def test_sensitivity_draws_every_number_by_default(curve):
    ax = nr.plot.sensitivity(curve)
    assert_allclose(lines(ax, curve.baseline.labels[1])[0][1:, 1], [3.5, 5.5, 7.5])
    assert references(ax) == [4, 20]
    assert len(lines(ax, "tipping point")) == 1
    assert not references(nr.plot.sensitivity(replace(curve, threshold=None)))


# Solvers


@pytest.fixture(scope="module")
def comparison():
    """Square roots. Some have none, and the second solver gives up early."""

    def problem(key):
        square = jax.random.uniform(key, minval=-2, maxval=10)
        return nr.solvers.Problem(lambda x: x**2 - square, jnp.ones(()))

    newton = nr.solvers.newton(trace=True)
    solvers = {"Newton": newton, AWKWARD: newton.with_options(max_steps=6)}
    return nr.problems.compare(problem, solvers, instances=30)


def test_traces_show_each_solve_and_cross_the_failures(comparison):
    ax = nr.plot.traces(comparison, instances=12)
    for solver, name in enumerate(comparison.solvers):
        drawn = lines(ax, name)
        assert [len(line) for line in drawn] == comparison.steps[solver, :12].tolist()
        for line, residual in zip(drawn, comparison.traces[name].residual, strict=False):
            assert_allclose(line[:, 1], residual[: len(line)], atol=3e-16)
            assert line[:, 1].min() > 0
    assert len(marked(ax, "x")) == np.sum(~comparison.converged[:, :12]) > 0
    assert ax.get_yscale() == "log"


def test_traces_of_results_and_solutions(weighted):
    solution = weighted.steps["calibrate"].solution
    (line,) = lines(nr.plot.traces(weighted), "calibrate")
    assert_array_equal(line[:, 0], 1 + np.arange(solution.steps))
    assert_array_equal(nr.plot.traces(solution).lines[0].get_xydata(), line)
    assert legend(nr.plot.traces({"mine": weighted, "yours": solution})) == ["mine", "yours"]


def test_a_profile_rises_from_the_wins_to_the_success_rate(comparison):
    steps = np.array([[2, 4, 9, 1], [6, 2, 9, 1]])
    status = np.array([[0, 0, 0, 1], [0, 0, 1, 1]])
    ax = nr.plot.profile(replace(comparison, steps=steps, status=status), cost="steps")
    end = ax.get_xlim()[1]
    assert_allclose(lines(ax, "Newton")[0], [[1, 0.5], [2, 0.75], [end, 0.75]])
    assert_allclose(lines(ax, AWKWARD)[0], [[1, 0.25], [3, 0.5], [end, 0.5]])
    assert end > 3
    assert {line.get_drawstyle() for line in ax.lines} == {"steps-post"}


# All plots

SOURCES = {
    "bias": "study",
    "coverage": "study",
    "zipper": "study",
    "balance": "weighted",
    "sensitivity": "curve",
    "traces": "comparison",
    "profile": "comparison",
}


@pytest.mark.parametrize(("plot", "source"), SOURCES.items())
def test_labels_show_as_they_are_on_the_axes_given(request, plot, source):
    ax, settings = Figure().subplots(), dict(matplotlib.rcParams)
    options = {"only": ONE_CELL} if plot == "zipper" else {}
    assert getattr(nr.plot, plot)(request.getfixturevalue(source), ax=ax, **options) is ax
    assert AWKWARD in written(ax)
    assert not pyplot.get_fignums()
    assert dict(matplotlib.rcParams) == settings


@pytest.mark.parametrize("plot", sorted(set(nr.plot.__all__) - {"measure"}))
def test_the_wrong_object_is_refused(plot):
    with pytest.raises(nr.InputError, match=rf"plot\.{plot} takes what nr\..* not a list"):
        getattr(nr.plot, plot)([1, 2])


def test_requests_that_cannot_be_drawn_name_a_remedy(study, weighted, curve):
    plain = replace(weighted, steps={})
    for message, call in {
        "nr.propensity": lambda: nr.plot.balance(plain),
        "'weighting_classes', 'calibrate'": lambda: nr.plot.balance(weighted, step="rake"),
        "impute_ml": lambda: nr.plot.normal_qq(weighted),
        "trace=True": lambda: nr.plot.traces(plain),
        "'rmse'": lambda: nr.plot.measure(study, "mse"),
        "'scenario': 0, 'estimator': 'ratio'": lambda: nr.plot.zipper(study),
        "no interval": lambda: nr.plot.zipper(study, only={"rate": 0.0, "estimator": "ratio"}),
        "plain, y": lambda: nr.plot.sensitivity(curve, term="y"),
        "one matplotlib Axes": lambda: nr.plot.bias(study, ax=Figure().subplots(2)),
    }.items():
        with pytest.raises(nr.InputError, match=message):
            call()


def test_without_matplotlib_the_error_names_the_extra(weighted, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.axes", None)
    with pytest.raises(ModuleNotFoundError, match='"plot" extra'):
        nr.plot.weights(weighted)


@pytest.mark.thorough
def test_importing_the_plots_does_not_import_matplotlib():
    code = "import sys, nrjax; nrjax.plot.bias; sys.exit('matplotlib' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
