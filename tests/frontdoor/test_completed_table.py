"""The long table of a fractional imputation, as other software would use it."""

import shutil
import subprocess

import numpy as np
import pytest
from checks import assert_close
from fractional_data import DESIGN, ROWS, survey

import nrjax as nr

FRAME = survey()


def test_it_needs_a_fractional_step():
    with pytest.raises(nr.InputError, match=r"needs nr\.impute_fractional or"):
        nr.completed_table(nr.impute_mean("y"), FRAME, DESIGN)


@pytest.mark.thorough
def test_a_respondent_has_one_line_and_the_weights_carry_the_variance():
    frame = FRAME.rename(columns={"y": "weight"})
    step = nr.impute_hot_deck(["kind", "weight"], "group")
    table = nr.completed_table(step, frame, DESIGN, nr.jackknife())
    lines, seen = table.to_frame(), frame.dropna(subset="kind")
    assert list(lines)[:6] == ["row", "kind", "weight", "fraction", "weight_", "replicate_0"]
    own = lines[lines["row"].isin(seen.index)]
    assert own[["kind", "weight"]].values.tolist() == seen[["kind", "weight"]].values.tolist()
    assert_close(lines.groupby("row")["fraction"].sum(), np.ones(ROWS))
    assert_close(lines.groupby("row")["weight_"].sum(), frame["w"])
    assert f"lines for {ROWS} rows, with 20 replicates" in repr(table)

    for psu in range(20):
        w = frame["w"] * (frame["psu"] != psu) * 20 / 19
        rates = w[seen.index].groupby(seen["group"]).sum() / w.groupby(frame["group"]).sum()
        total = (w[seen.index] * seen["weight"] / seen["group"].map(rates)).sum()
        assert_close(table.values["weight"] @ table.replicates[:, psu], total)


R = """
suppressMessages(library(survey))
lines <- read.csv(commandArgs(TRUE)[1])
design <- svrepdesign(data = lines, weights = ~weight, repweights = "replicate_", type = "other",
                      scale = 1, rscales = 19 / 20, mse = TRUE, combined.weights = TRUE)
fit <- svyglm(y ~ x + kind, design)
cat(sprintf("%.15g", c(coef(fit), SE(fit))))
"""


@pytest.mark.slow
@pytest.mark.skipif(shutil.which("Rscript") is None, reason="R is absent")
def test_r_gets_the_same_regression(tmp_path):
    steps = nr.chain(
        nr.impute_fractional("kind", "x", family="multinomial"),
        nr.impute_fractional("y", "x + kind"),
        nr.calibrate(size=1500),
    )
    table = nr.completed_table(steps, FRAME, DESIGN, nr.jackknife())
    assert_close(table.scale, np.full(20, 19 / 20))
    table.to_frame().join(FRAME["x"], on="row").to_csv(tmp_path / "lines.csv")
    (tmp_path / "fit.R").write_text(R)
    command = ["Rscript", tmp_path / "fit.R", tmp_path / "lines.csv"]
    theirs = subprocess.run(command, capture_output=True, text=True, check=True).stdout.split()
    ours = nr.estimate(nr.chain(steps, nr.glm("y", "x + kind")), FRAME, DESIGN, nr.jackknife())
    assert_close(np.r_[ours.value, ours.se], np.array(theirs, float), 1e-8)


@pytest.mark.slow
def test_imputation_that_weights_cannot_carry_is_warned_of():
    step = nr.impute_hot_deck("kind")
    assert nr.completed_table(step, FRAME, DESIGN).replicates.shape[1] == 0
    with pytest.warns(nr.NrjaxWarning, match="Weights cannot carry"):
        nr.completed_table(nr.chain(step, nr.impute_mean("y")), FRAME, DESIGN, nr.jackknife())
    with pytest.warns(nr.NrjaxWarning, match="nr.completed_table"):
        assert_close(nr.weight_table(step, FRAME, DESIGN, nr.jackknife()).weights, FRAME["w"])
