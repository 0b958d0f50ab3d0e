"""The plot of estimates, read back from its artists."""

from dataclasses import replace

import numpy as np
import pytest
from checks import assert_close
from matplotlib.figure import Figure

import nrjax as nr
from nrjax._chain.reading import Reading

ROW = np.arange(400)
DATA = {"y": ROW % 3 == 0, "g": np.where(ROW < 12, r"_$\oops{", "many"), "sex": ROW % 2}


@pytest.fixture(scope="module")
def shares():
    return nr.estimate(nr.shares("y", by=["g", "sex"]), DATA)


def drawn(result, **options):
    ax = nr.plot.estimates(result, ax=Figure(layout="constrained").subplots(), **options)
    ax.figure.draw_without_rendering()
    return ax


def series(ax, label):
    """The points' x and y, and the lower and upper ends of their bars."""
    (points,) = (line for line in ax.lines if line.get_label() == label)
    (bars,) = (c for c in ax.collections if c.get_label() == label)
    return *points.get_xydata().T, *np.array(bars.get_segments())[:, :, 0].T


def test_series_side_by_side(shares):
    options = {"level": 0.9, "method": "wilson"}
    ax = drawn(shares, series="sex", only={"y": True}, **options)
    for sex, table in shares.to_frame(**options).query("y").groupby("sex"):
        x, y, lower, upper = series(ax, str(sex))
        assert_close((x, lower, upper), table[["value", "lower", "upper"]].T)
        assert_close(y, np.arange(2) + (sex - 0.5) * 0.22)
    assert [text.get_text() for text in ax.get_yticklabels()] == [r"_$\oops{", "many"]
    assert ax.get_xlabel() == "Share (y = True), with its 90% interval"
    hollow = [line.get_ydata() for line in ax.lines if line.get_markerfacecolor() == "white"]
    assert_close(hollow, [[-0.11], [0.11]])


def test_ratios_and_numbers_without_limits(shares):
    value, df = shares.value.copy(), shares.df.copy()
    value.flat[0], df.flat[1] = np.nan, 0
    effects = replace(shares, value=value, df=df, _reading=Reading(n=shares.n.ravel()))
    ax = drawn(effects, exponentiate=True)
    x, _, *limits = series(ax, "estimate")
    assert_close(x, np.exp(value.ravel()[1:]))
    assert_close(limits, np.exp(effects.confint()).reshape(2, -1)[:, 2:])
    styles = {line.get_linestyle(): line.get_xydata() for line in ax.lines}
    assert ax.get_xscale() == "log" and styles["--"][0, 0] == 1 and styles[":"][0, 1] == 1
    assert [line.get_ydata()[0] for line in ax.lines if line.get_marker() == "x"] == [0]


def test_labels_that_the_result_lacks(shares):
    with pytest.raises(nr.InputError, match="series must be one of 'g', 'sex', 'y'"):
        drawn(shares, series="value")
    with pytest.raises(nr.InputError, match="must be one of 0, 1, not 2"):
        drawn(shares, only={"sex": 2})
