"""The plot of observed and imputed values, read back from its artists."""

from dataclasses import replace

import numpy as np
import pytest
from checks import assert_close
from fractional_data import hot_deck_result, normal_result, survey
from matplotlib.figure import Figure

import nrjax as nr

FRAME = survey()
GAPS = FRAME["y"].isna().to_numpy()


def test_numbers_get_two_weighted_histograms():
    result = normal_result()
    ax = nr.plot.imputed(result, ax=Figure().subplots())
    (observed, edges, _), (drawn, _, _) = (patch.get_data() for patch in ax.patches)
    w, y = FRAME["w"].to_numpy(), result.imputed["y"]
    assert_close(observed, np.histogram(y[~GAPS, 0], edges, weights=w[~GAPS])[0] / w[~GAPS].sum())
    counts = np.histogram(y[GAPS].ravel(), edges, weights=w[GAPS].repeat(20))[0]
    assert_close(drawn, counts / 20 / w[GAPS].sum())
    share = f"imputed ({100 * w[GAPS].sum() / w.sum():.0f}% of the weight)"
    assert (ax.get_xlabel(), ax.get_legend().get_texts()[1].get_text()) == ("y", share)


def test_a_logarithmic_axis_has_few_ticks():
    result = normal_result()
    result = replace(result, imputed={"y": 20_000 * np.exp(result.imputed["y"] / 3)})
    ax = nr.plot.imputed(result, log=True, ax=Figure().subplots())
    assert ax.get_xscale() == "log"
    assert {f"{tick:.0e}"[0] for tick in ax.get_xticks()} == {"1", "2", "5"}


def test_categories_get_bars():
    ax = nr.plot.imputed(hot_deck_result(), column="kind", ax=Figure().subplots())
    totals = FRAME.groupby("kind")["w"].sum()
    observed, drawn = np.reshape([bar.get_width() for bar in ax.patches], (2, 3))
    assert [label.get_text() for label in ax.get_yticklabels()] == ["low", "mid", "top"]
    assert_close(observed, totals / totals.sum())
    assert_close(drawn.sum(), 1)


def test_what_cannot_be_drawn_is_named():
    with pytest.raises(nr.InputError, match="column must be one of 'kind', 'y'"):
        nr.plot.imputed(hot_deck_result())
    with pytest.raises(nr.InputError, match="log=True"):
        nr.plot.imputed(normal_result(), log=True, ax=Figure().subplots())
    with pytest.raises(nr.InputError, match="needs a step that imputes"):
        nr.plot.imputed(nr.pool([normal_result()] * 2))
