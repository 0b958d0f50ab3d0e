"""Penalised calibration, against its closed form and its primal problem."""

import jax
import numpy as np
import pandas as pd
import pytest
from checks import assert_close, assert_same_result
from scipy import optimize

import nrjax as nr

DESIGN = nr.Design(weights="w")
REGION = {"north": 750.0, "south": 700.0, "west": 650.0}
# The margins disagree about the size, so no weights meet them all.
TOTALS = {"region": REGION, "sex": {"F": 1150.0, "M": 1000.0}, "x": 8800.0}
AGREEING = TOTALS | {"sex": {"F": 1100.0, "M": 1000.0}}


def survey(rows=200, seed=1):
    rng = np.random.default_rng(seed)
    x = rng.gamma(4, 1, rows)
    return pd.DataFrame(
        {
            "region": rng.choice(list(REGION), rows),
            "sex": rng.choice(["F", "M"], rows),
            "x": x,
            "y": 2 * x + rng.normal(size=rows),
            "w": rng.uniform(4, 16, rows) * 200 / rows,
            "r": rng.random(rows) < 0.8,
        }
    )


FRAME = survey()


def total(*args, **options):
    return nr.chain(nr.calibrate(*args, **options), nr.total("y"))


def laid_out(frame, totals, ridge, size=None):
    """The columns, their totals and their penalties."""
    rows = [] if size is None else [(np.ones(len(frame)), size, 0)]
    for name, given in totals.items():
        penalty = ridge.get(name, 0) if isinstance(ridge, dict) else ridge
        if isinstance(given, dict):
            rows += [(frame[name] == level, count, penalty) for level, count in given.items()]
        else:
            rows.append((frame[name], given, penalty))
    x, targets, penalties = (np.array(part, float) for part in zip(*rows, strict=True))
    return x.T, targets, penalties


def closed_form(w, x, targets, penalties):
    gram = x.T @ (w[:, None] * x) + w.sum() * np.diag(penalties)
    return w * (1 + x @ np.linalg.lstsq(gram, targets - w @ x)[0])


@pytest.mark.parametrize(
    ("totals", "ridge", "size"),
    [
        (TOTALS, 0.05, None),
        pytest.param(TOTALS, 1e-7, None, marks=pytest.mark.thorough),
        pytest.param(TOTALS, 1e9, None, marks=pytest.mark.thorough),
        pytest.param(TOTALS, 0.05, 2120.0, marks=pytest.mark.slow),
        (TOTALS, {"region": 0.01, "sex": 0, "x": 2.0}, None),
        pytest.param(AGREEING, {"x": 0.5}, None, marks=pytest.mark.slow),
        pytest.param({"x": 8800.0}, 0.5, None, marks=pytest.mark.slow),
        pytest.param(
            {"region": REGION | {"east": 40.0}, "sex": TOTALS["sex"]},
            {"region": 0.1},
            None,
            marks=pytest.mark.slow,
        ),
    ],
)
def test_the_linear_distance_has_a_closed_form(totals, ridge, size):
    result = nr.estimate(total(totals, size, "r", ridge=ridge), FRAME, DESIGN)
    x, targets, penalties = laid_out(FRAME, totals, ridge, size)
    w = (FRAME.w * FRAME.r).to_numpy()
    expected = closed_form(w, x, targets, penalties)
    assert_close(result.weights, expected, 1e-7)
    assert_close(result.balance()["miss"][-len(targets) :], expected @ x - targets, 1e-7, 1e-6)
    gram = x.T @ (w[:, None] * x)
    hat = np.linalg.lstsq(gram + w.sum() * np.diag(penalties), gram)[0]
    assert_close(result.steps["calibrate"].details["effective_totals"], np.trace(hat), 1e-6)


@pytest.mark.parametrize(
    ("distance", "bounds"),
    [
        pytest.param("raking", None, marks=pytest.mark.slow),
        pytest.param("truncated", (0.97, 1.1), marks=pytest.mark.thorough),
    ],
)
def test_the_weights_minimise_the_distance_plus_the_squared_misses(distance, bounds):
    frame = survey(40)
    result = nr.estimate(total(TOTALS, distance=distance, bounds=bounds, ridge=0.2), frame, DESIGN)
    (x, targets, penalties), w = laid_out(frame, TOTALS, 0.2), frame.w.to_numpy()

    def primal(g):
        scaled_misses = ((w * g) @ x - targets) / (w.sum() * penalties)
        own, slope = ((g - 1) ** 2 / 2, g - 1) if bounds else (g * np.log(g) - g + 1, np.log(g))
        value = w @ own + w.sum() * penalties @ scaled_misses**2 / 2
        return value, w * (slope + x @ scaled_misses)

    limits, options = [bounds or (0.01, None)] * len(w), {"ftol": 0, "gtol": 1e-11}
    found = optimize.minimize(primal, np.ones(len(w)), jac=True, bounds=limits, options=options)
    assert_close(result.weights, w * found.x, 1e-6)


def value_at(ridge, x_total=8800.0, weights=None, totals=TOTALS, **options):
    columns = {name: FRAME[name].to_numpy() for name in FRAME}
    sample = nr.Sample.from_columns(columns | ({} if weights is None else {"w": weights}), DESIGN)
    return total(totals | {"x": x_total}, ridge=ridge, **options)(sample).value


@pytest.mark.thorough
def test_derivatives_match_finite_differences_under_jit_and_vmap():
    def value(t):
        weights = FRAME.w.to_numpy() * (1 + t[3] * FRAME.x.to_numpy())
        return value_at({"region": t[0], "x": t[1]}, 8800 * t[2], weights, distance="raking")

    at, steps = np.array([0.05, 0.7, 1.0, 0.0]), 1e-6 * np.eye(4)
    values = jax.jit(jax.vmap(value))(np.vstack([at + steps, at - steps]))
    assert_close(jax.jit(jax.grad(value))(at), (values[:4] - values[4:]) / 2e-6, 1e-6)


@pytest.mark.thorough
def test_a_traced_ridge_is_exact_at_zero_and_fails_alone_if_negative():
    both = jax.jit(jax.vmap(jax.value_and_grad(lambda ridge: value_at(ridge, totals=AGREEING))))
    values, slopes = both(np.array([0.0, 0.1, -0.1]))
    w = FRAME.w.to_numpy()
    expected = [closed_form(w, *laid_out(FRAME, AGREEING, ridge)) @ FRAME.y for ridge in (0, 0.1)]
    assert_close(values[:2], expected)
    assert np.isnan(values[2])
    assert np.isfinite(slopes[:2]).tolist() == [False, True]


@pytest.mark.slow
def test_zero_is_plain_calibration():
    plain = nr.estimate(total(AGREEING), FRAME, DESIGN)
    for ridge in (0, {"sex": 0.0}):
        assert_same_result(nr.estimate(total(AGREEING, ridge=ridge), FRAME, DESIGN), plain)


@pytest.mark.slow
def test_row_order_labels_units_and_split_weights_change_nothing():
    def estimate(frame, totals=TOTALS, x=0.5):
        ridge = {"region": 0.05, "sex": 0.02, "x": x}
        return nr.estimate(total(totals, distance="raking", ridge=ridge), frame, DESIGN)

    base = estimate(FRAME)
    assert_same_result(estimate(FRAME.sample(frac=1, random_state=0)), base)
    assert_same_result(estimate(FRAME, dict(reversed(TOTALS.items()))), base)
    in_cents = estimate(FRAME.assign(x=100 * FRAME.x), TOTALS | {"x": 880_000.0}, x=0.5 * 100**2)
    assert_same_result(in_cents, base)
    larger = jax.tree.map(lambda count: 1000 * count, TOTALS)
    assert_same_result(estimate(FRAME.assign(w=1000 * FRAME.w), larger), base, scale=1000)
    assert_close(estimate(pd.concat([FRAME, FRAME]).assign(w=lambda f: f.w / 2)).value, base.value)


@pytest.mark.slow
@pytest.mark.parametrize("variance", [nr.taylor(), nr.jackknife()], ids=["taylor", "jackknife"])
def test_adjust_gives_what_the_chain_does(variance):
    step = nr.calibrate(TOTALS, responded="r", ridge=0.05)
    adjusted = nr.adjust(step, FRAME, DESIGN, variance)
    whole = nr.estimate(nr.chain(step, nr.total("y")), FRAME, DESIGN, variance)
    assert_same_result(adjusted.estimate(nr.total("y")), whole)
    pd.testing.assert_frame_equal(adjusted.balance(), whole.balance())


@pytest.mark.slow
def test_deleting_a_row_changes_the_penalty_too():
    result = nr.estimate(total(TOTALS, ridge=0.3), FRAME, DESIGN, nr.berger_skinner())
    without = FRAME.w.to_numpy() * (1 - np.eye(len(FRAME)))
    expected = [closed_form(w, *laid_out(FRAME, TOTALS, 0.3)) @ FRAME.y for w in without]
    assert_close(result.replicates.ravel(), expected)


@pytest.mark.slow
def test_the_warning_of_leverage_counts_the_effective_totals():
    frame, totals = FRAME.assign(cell=np.arange(200) % 50), {"cell": dict.fromkeys(range(50), 40.0)}
    with pytest.warns(nr.NrjaxWarning, match="many parameters"):
        nr.estimate(total(totals, ridge=1e-4), frame, DESIGN)
    assert not nr.estimate(total(totals, ridge=0.2), frame, DESIGN).warnings


@pytest.mark.slow
@pytest.mark.parametrize(
    ("totals", "options"),
    [
        (TOTALS, {}),
        (AGREEING, {"distance": "logit", "bounds": (0.99, 1.01)}),
        ({"region": REGION, "x": 90_000.0}, {"distance": "raking"}),
        ({"region": REGION | {"east": 40.0}}, {}),
    ],
)
def test_the_error_for_infeasible_totals_points_to_a_remedy_that_works(totals, options):
    with pytest.raises(nr.NrjaxError, match="ridge="):
        nr.estimate(total(totals, **options), FRAME, DESIGN)
    result = nr.estimate(total(totals, **options, ridge=0.01), FRAME, DESIGN)
    misses = -0.01 * FRAME.w.sum() * np.asarray(result.params["calibrate"])
    assert_close(result.balance()["miss"][1:], misses[1:], 1e-7, 1e-8)


@pytest.mark.slow
def test_exact_margins_must_still_be_met():
    with pytest.raises(nr.InputError, match="'sex' disagree with those of 'region'"):
        nr.estimate(total(TOTALS, ridge={"x": 1.0}), FRAME, DESIGN)
    narrow = total(TOTALS, distance="logit", bounds=(0.99, 1.01), ridge={"region": 1, "x": 1})
    with pytest.raises(nr.SolveError, match=r"the totals of 'size', 'sex' \("):
        nr.estimate(narrow, FRAME, DESIGN)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"ridge": -1}, "zero or more"),
        ({"ridge": {"x": np.inf}}, "finite number"),
        ({"ridge": [0.1, 0.2, 0.3]}, "a dict with one for each margin"),
        ({"ridge": {"sex": {"F": 0.1}}}, "a dict with one for each margin"),
        ({"ridge": {"regoin": 0.1}}, "'regoin', which is not a margin. Choose from 'region'"),
        ({"ridge": 0.1, "instruments": "y"}, "not both"),
    ],
)
def test_a_bad_ridge_is_refused(options, message):
    with pytest.raises(nr.InputError, match=message):
        nr.estimate(total(TOTALS, **options), FRAME, DESIGN)
