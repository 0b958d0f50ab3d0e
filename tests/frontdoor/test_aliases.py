"""Another outcome reuses a program, and every label and message has its own name."""

import numpy as np
import pytest
from checks import assert_close
from programs import counted

import nrjax as nr
from nrjax._frontdoor.aliases import Aliases

ROWS = 60
RNG = np.random.default_rng(0)
GROUP = np.arange(ROWS) % 3
NAMES = ["age", "zeal", "mean", "net income", "it's", "a\\b", "\u27e60\u27e7"]
DATA = {name: RNG.normal(5, 1, ROWS) for name in NAMES}
DATA |= {"g": GROUP, "other": GROUP[::-1], "w": RNG.uniform(1, 2, ROWS)}
DATA |= {"gaps": np.where(GROUP == 1, np.nan, DATA["age"])}
DESIGN = nr.Design("w")


def by_hand(y, by="g"):
    return [np.average(DATA[y], weights=DATA["w"] * (DATA[by] == level)) for level in range(3)]


def means(y, by="g"):
    return nr.estimate(nr.mean(y, by=by, where=nr.observed(y)), DATA, DESIGN)


@pytest.mark.parametrize("y, by", [("zeal", "g"), ("net income", "other")])
def test_another_outcome_is_neither_traced_nor_compiled(y, by):
    means("age")
    with counted() as counts:
        table = means(y, by).to_frame()
    assert not counts
    assert_close(table["value"], by_hand(y, by))
    assert list(table[by]) == [0, 1, 2] and set(table["term"]) == {y}


@pytest.mark.parametrize("y", ["mean", "it's", "a\\b", "\u27e60\u27e7"])
def test_an_awkward_name_is_traced_and_still_compiles_nothing(y):
    means("age")
    with counted() as counts:
        result = means(y)
    assert not counts["compiled"]
    assert_close(result.value, by_hand(y))
    assert result.labels[0] == f"0, {y}"


def test_warnings_and_errors_name_the_outcome_of_their_own_call():
    means("age")
    data = DATA | {"none": np.full(ROWS, np.nan), "holes": DATA["gaps"]}
    with pytest.raises(nr.InputError, match=r"where=observed\('none'\) is empty"):
        nr.estimate(nr.mean("none", by="g", where=nr.observed("none")), data, DESIGN)
    for y in ("gaps", "holes"):
        with pytest.raises(nr.InputError, match=f"column '{y}' is missing in rows 1, 4"):
            nr.estimate(nr.mean(y), data)
    with pytest.warns(nr.NrjaxWarning, match="the domain 1 is empty"):
        means("gaps")


def test_an_error_in_tracing_names_its_column():
    means("age")
    with pytest.raises(nr.InputError, match="Column 'zeal' must hold numbers"):
        nr.estimate(
            nr.mean("zeal", by="g", where=nr.observed("zeal")),
            DATA | {"zeal": np.array(["low", "high"] * (ROWS // 2))},
            DESIGN,
        )


def test_a_name_that_is_used_elsewhere_keeps_its_place():
    estimator = nr.chain(nr.propensity(nr.observed("gaps"), "log(age)"), nr.ratio("age", "zeal"))
    assert list(Aliases.of(estimator, DATA).placeholders) == ["zeal"]
    assert not Aliases.of(nr.mean("gaps", where="absent"), DATA, estimator).placeholders
    assert not Aliases.of(nr.chain(lambda sample: sample, nr.mean("age")), DATA).placeholders


def test_the_roles_of_two_columns_are_not_mixed_up():
    one, other = (nr.estimate(nr.ratio(*pair), DATA) for pair in (NAMES[:2], NAMES[1::-1]))
    assert_close([one.value, 1 / other.value], DATA["age"].sum() / DATA["zeal"].sum())
    assert one.labels + other.labels == ("age/zeal", "zeal/age")


def test_a_users_function_of_another_outcome_compiles_nothing():
    def doubled(y):
        return nr.estimate(nr.derive(lambda mean: 2 * mean, nr.mean(y, where="kept")), data).value

    data = DATA | {"kept": GROUP > 0}
    doubled("age")
    with counted() as counts:
        assert_close(doubled("zeal"), 2 * DATA["zeal"][GROUP > 0].mean())
    assert not counts["compiled"]


@pytest.mark.thorough
def test_another_outcome_of_an_adjusted_survey_is_not_traced():
    step = nr.calibrate({"g": {0: 30, 1: 35, 2: 40}})
    survey = nr.adjust(step, DATA, DESIGN)
    survey.estimate(nr.mean("age"))
    with counted() as counts:
        result = survey.estimate(nr.mean("zeal"))
    assert not counts and result.labels == ("zeal",)
    assert_close(result.value, np.average(DATA["zeal"], weights=survey.weights))


@pytest.mark.parametrize("space", ["\n", "\t", "\r\n", "\x0c", "\xa0", "\u2028", "\u3000"])
@pytest.mark.parametrize("name", ["age", "âge", "年齢"])
def test_a_name_is_found_in_a_formula_after_any_space(name, space):
    step, data = nr.propensity(nr.observed("gaps"), f"w +{space}{name}"), DATA | {name: DATA["age"]}
    assert not Aliases.of(nr.chain(step, nr.mean(name)), data).placeholders
    assert list(Aliases.of(nr.chain(step, nr.mean("zeal")), data).placeholders) == ["zeal"]


def test_a_name_is_found_as_python_reads_it():
    step = nr.propensity(nr.observed("gaps"), "log(\u00b5)")  # the micro sign is read as mu
    assert not Aliases.of(nr.chain(step, nr.mean("\u03bc")), ["\u03bc"]).placeholders


def test_a_formula_of_two_lines_reads_its_columns_for_every_outcome():
    step = nr.propensity(nr.observed("gaps"), "w +\nage")
    for y in ("age", "zeal"):
        assert {"age", y} <= set(nr.prepare(nr.chain(step, nr.mean(y)), DATA).columns.data)
