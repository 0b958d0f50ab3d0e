"""R's habits in formulas work, or get a message with the nrjax spelling."""

import numpy as np
import pandas as pd
import pytest

import nrjax as nr
from nrjax._models.formula import parse

X = np.arange(1.0, 13)
FRAME = pd.DataFrame(
    {"y": np.sin(X), "x": X, "u": X % 5, "g": np.arange(12) % 3, "avg.ed": X + 1, "a^2 ~": X}
).assign(label=["a^2", "factor(~"] * 6)


@pytest.mark.parametrize(
    ("habit", "ours"),
    [
        ("~ x + u", "x + u"),
        ("~x", "x"),
        ("~ 1", "1"),
        ("factor(g) * x", "C(g) + x + C(g):x"),
        ("as.factor(g)", "C(g)"),
        ("x + I(x^2) + I(u ^ -0.5) + I(x^(1/3))", "x + I(x**2) + I(u**-0.5) + I(x**(1/3))"),
        ("(x + log(u))^2", "x * log(u)"),
        ("(x + u)^2 + x:u", "x * u"),
        ("g + x %in% g", "g/x"),
        ("x + u + x", "`x` + `u`"),
    ],
)
def test_habits_that_carry_over(habit, ours):
    assert parse(habit) == parse(ours)


def test_values_of_translated_terms():
    terms = "~ I(2 * x^2 + 1) + log(avg.ed) + `a^2 ~` + I(label == 'a^2') + I((x > 3) ^ (u > 1))"
    totals = nr.totals_from_population(FRAME, terms)
    expected = [2 * X**2 + 1, np.log(X + 1), X, X % 2 == 1, (X > 3) ^ (X % 5 > 1)]
    np.testing.assert_allclose(list(totals.values()), np.sum(expected, axis=1))


def test_glm_takes_a_whole_formula():
    whole, parts = nr.glm("y ~ x + factor(g)", family="poisson"), nr.glm("y", "x + C(g)", "poisson")
    assert (whole.y, parse(*whole.x), whole.family) == (parts.y, parse(*parts.x), parts.family)
    with pytest.raises(nr.InputError, match="both sides"):
        nr.glm("~ x")


MISTAKES = {
    "x^2": r"write 'I\(x\*\*2\)'",
    "u + x**2": r"write 'I\(x\*\*2\)'",
    "x + log(x)^3": r"write 'I\(log\(x\)\*\*3\)'",
    "u:`avg.ed`^2": r"write 'I\(`avg.ed`\*\*2\)'",
    "I(2^x)": r"write \*\* for a power",
    "x - 1": "always have an intercept",
    "x-1": "always have an intercept",
    "0 + x": "always have an intercept",
    "y ~ x": "only the right-hand side",
    "u + x %in% g": "'a:b'.*'b/a'",
    ".": "List the columns",
    "x + (1 | g)": "no random effects",
    "x | g": "several parts",
    "poly(x, 2)": r"I\(x\*\*2\)",
    "ns(x, 3)": "linear spline",
    "x + offset(log(u))": "no offset",
    "relevel(factor(g), 2)": "ordered categorical",
    "factor(g, levels=c(2, 1, 0))": "ordered categorical",
    "scale(x)": "as a column",
    "ifelse(x > 1, 1, 0)": r"I\(x > 0\)",
    "pmax(x, 3)": r"maximum\(a, b\)",
    "log(x, 2)": "another base",
    "as.numeric(g)": "no conversion",
    "I(g %in% c(1, 2))": "For membership",
    "I(x %% 2)": "write % for %%",
    "I(!g)": "opposite",
    "I(g == TRUE)": "True and False",
    "I(x > 1 & u > 2)": "each comparison in brackets",
    "I(x == 1 | x == 2)": "each comparison in brackets",
    "I((x > 1) & (uu > 2))": "Did you mean 'u'",
    "x > 3": r"inside I\(\)",
    "frame$x": "name alone",
}


@pytest.mark.parametrize("formula", MISTAKES)
def test_habits_that_do_not(formula):
    with pytest.raises(nr.InputError, match=MISTAKES[formula]):
        nr.prepare(nr.glm("y", formula), FRAME)


@pytest.mark.parametrize(
    ("estimand", "design", "message"),
    [
        (nr.mean("~y"), None, "Write 'y'"),
        (nr.mean("y", by="~ g + u"), None, r"Write \['g', 'u'\]"),
        (nr.mean("y"), nr.Design(weights="~x"), "Write 'x'"),
        (nr.glm("y ~ x", "poisson"), None, "family= by keyword"),
    ],
)
def test_a_formula_in_place_of_names(estimand, design, message):
    with pytest.raises(nr.InputError, match=message):
        nr.prepare(estimand, FRAME, design)
