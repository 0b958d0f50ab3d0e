"""Rows of padding change nothing, wherever they stand and whatever they hold."""

import jax
import numpy as np
import pandas as pd
import pytest

import nrjax as nr
from nrjax._data.design_variance import degrees_of_freedom, design_covariance

ROWS = 72
STRATIFIED = {"weights": "w", "strata": "h"}
DESIGNS = {
    "rows": {},
    "stratified": {"strata": "h", "fpc": "N"},
    "clustered": {**STRATIFIED, "clusters": "psu"},
    "two_stages": {"strata": "h", "clusters": "psu", "fpc": ["N", "M"]},
    "lonely": {"weights": "w", "strata": "many", "lonely_psu": "adjust"},
    "poisson": {"weights": "w", "poisson": True},
    "two_phases": {**STRATIFIED, "phase2": "again", "phase2_strata": "h"},
    "joint": {},
}


def table():
    """A whole PSU and a whole stratum are padding, and so are scattered rows."""
    rng, row = np.random.default_rng(0), np.arange(ROWS)
    real = (row % 6 != 2) & (row // 6 != 1) & (row < 54)
    columns = {"h": row // 18, "psu": row // 6 % 3, "many": np.minimum(row, 3), "N": 40.0, "M": 9.0}
    columns |= {"w": rng.uniform(2, 5, ROWS), "y": rng.normal(5, 1, ROWS), "again": row % 3 > 0}
    return pd.DataFrame(columns | {"real": real})


def blanked(frame):
    return frame.astype(float).where(frame["real"]).assign(real=frame["real"])


def joint_probabilities():
    own = np.random.default_rng(1).uniform(0.2, 0.4, ROWS)
    return 0.98 * np.outer(own, own) + np.diag(own - 0.98 * own**2)


@pytest.mark.parametrize("name", DESIGNS)
def test_the_design_is_that_of_the_real_rows(name):
    frame = table()
    real = frame["real"].to_numpy()
    padded, alone = dict(DESIGNS[name]), dict(DESIGNS[name])
    if name == "joint":
        padded["joint_probabilities"] = joint_probabilities() * np.outer(real, real)
        alone["joint_probabilities"] = joint_probabilities()[real][:, real]

    @jax.jit
    def summary(layout, y):
        terms = (layout.weights * y)[:, None]
        return terms.sum(), design_covariance(layout, terms)[0, 0], degrees_of_freedom(layout)

    def of(rows, data, design):
        columns = {name: column.to_numpy() for name, column in data.items()}
        layout = nr.Sample.from_columns(columns, nr.Design(**design)).layout
        return np.array(summary(layout, frame["y"].to_numpy()[rows]))

    expected = of(real, frame[real], alone)
    found = of(slice(None), blanked(frame), padded | {"sampled": "real"})
    np.testing.assert_allclose(found, expected, rtol=1e-12)


@pytest.mark.thorough
@pytest.mark.parametrize("variance", [nr.taylor(), nr.jackknife()], ids=["taylor", "jackknife"])
def test_a_study_of_random_size_gets_what_the_real_rows_would(variance):
    row = np.arange(48)

    def draw(key):
        for_size, for_y = jax.random.split(key)
        real = (row % 12 < 4) | (jax.random.uniform(for_size, (48,)) < 0.4)
        y = jax.random.normal(for_y, (48,)) + 5
        return {"h": row // 12, "psu": row // 2, "N": 20, "real": real, "y": y}, None

    design, total = {"strata": "h", "clusters": "psu", "fpc": "N"}, nr.total("y")
    padded = nr.Design(**design, sampled="real")
    study = nr.simulate(draw, {"total": total}, padded, replicates=2, variance=variance)
    data = pd.DataFrame(study.regenerate(1)[0])
    alone = nr.estimate(total, data[data["real"]], nr.Design(**design), variance)
    found = study.to_frame().iloc[1][["value", "se", "df"]].astype(float)
    np.testing.assert_allclose(found, [alone.value, alone.se, alone.df], rtol=1e-10)


def test_zero_weights_can_mark_the_padding():
    columns = {"w": np.array([2.0, 0, 2, 2]), "N": 12}
    layout = nr.Sample.from_columns(columns, nr.Design("w", fpc="N", sampled="w")).layout
    assert layout.stages[0].fraction == [0.25]


@pytest.mark.parametrize(
    ("real", "message"), [([0, 0, 0], "false in every row"), ([1, 2, 1], "holds 2.0 in rows 1")]
)
def test_a_bad_mark_is_named(real, message):
    with pytest.raises(nr.InputError, match=message):
        nr.Sample.from_columns({"real": np.array(real)}, nr.Design(sampled="real"))


def with_other_labels():
    """The real rows, and the same among padding whose every entry is unlike theirs."""
    frame = table().assign(g=np.array(list("abc"))[np.arange(ROWS) // 2 % 3], s=np.arange(ROWS) % 2)
    frame = frame.assign(x=frame["w"] ** 2, z=frame["w"] ** 3, kind=frame["g"])
    fills = {"h": -9, "psu": 7, "g": "A ", "kind": "_", "s": 2**20, "x": "none", "z": np.inf}
    padded = frame.astype({"x": object})
    padded = padded.assign(**{n: padded[n].where(frame["real"], v) for n, v in fills.items()})
    padded = padded.assign(kind=padded["kind"].astype("category"), w=frame["w"] * frame["real"])
    return frame[frame["real"]], padded


@pytest.mark.parametrize(
    ("estimand", "sampled"),
    [
        (nr.mean("y", by="s"), "real"),
        (nr.shares("kind"), "w"),
        pytest.param(nr.glm("y", "g + x + z"), "real", marks=pytest.mark.thorough),
    ],
    ids=["domains", "shares", "glm"],
)
def test_a_label_that_only_padding_holds_is_no_level(estimand, sampled):
    real, padded = with_other_labels()
    alone = nr.estimate(estimand, real, nr.Design(**STRATIFIED))
    found = nr.estimate(estimand, padded, nr.Design(**STRATIFIED, sampled=sampled))
    pd.testing.assert_frame_equal(found.to_frame(), alone.to_frame(), rtol=1e-9)


def test_a_factor_keeps_the_levels_that_it_declares():
    data = {"g": nr.Factor(np.array([0, 1, 2]), "abc"), "real": np.array([True, True, False])}
    sample = nr.prepare(nr.shares("g"), data, nr.Design(sampled="real"))
    assert sample.factor("g").levels == ("a", "b", "c")
