"""The fractional hot deck."""

import numpy as np
import pandas as pd
import pytest
from checks import assert_close, assert_same_result
from fractional_data import DESIGN, MOMENTS, ROWS, hot_deck_result, survey

import nrjax as nr

FRAME = survey()
CLASSES = nr.weighting_classes(nr.observed("y"), "group")


@pytest.mark.thorough
def test_a_mean_equals_that_under_weighting_classes():
    weighted = nr.estimate(nr.chain(CLASSES, nr.mean("y")), FRAME, DESIGN)
    assert_same_result(hot_deck_result(), weighted, 1e-10)
    assert_close(hot_deck_result().influence, weighted.influence, 1e-10, 1e-14)


def test_a_row_takes_every_donor_of_its_class_whole_in_proportion_to_weight():
    result = hot_deck_result()
    kinds = np.array(result.imputed["kind"].levels)[result.imputed["kind"].codes]
    for row in np.flatnonzero(FRAME["y"].isna()):
        donors = FRAME[FRAME["group"] == FRAME["group"][row]].dropna(subset="y").sort_values("y")
        used = result.fractions[row] > 0
        assert result.imputed["y"][row, used].tolist() == donors["y"].tolist()
        assert kinds[row, used].tolist() == donors["kind"].tolist()
        assert_close(result.fractions[row, used], donors["w"] / donors["w"].sum())


def test_bad_data_are_named():
    estimator = nr.chain(nr.impute_hot_deck(["y", "kind"], by="group"), nr.mean("y"))
    emptied = FRAME.copy()
    emptied.loc[FRAME["group"] == "b", ["y", "kind"]] = None
    with pytest.raises(nr.InputError, match="class 'b' has no donor of 'y', 'kind'"):
        nr.estimate(estimator, emptied, DESIGN)
    row = int(np.flatnonzero(FRAME["y"].notna())[5])
    partial = FRAME.assign(y=FRAME["y"].mask(FRAME.index == row))
    with pytest.raises(nr.InputError, match=rf"missing together, but only some are in row {row}\."):
        nr.estimate(estimator, partial, DESIGN)


def test_row_order_and_labels_change_nothing():
    estimator = nr.chain(nr.impute_hot_deck(["y", "kind"], by="group"), nr.mean("y"))
    changed = FRAME.assign(group=FRAME["group"].map({"a": "c", "b": "a", "c": "b"}))[::-1]
    assert_same_result(nr.estimate(estimator, changed, DESIGN), hot_deck_result())


def test_a_column_is_imputed_once():
    steps = nr.chain(nr.impute_hot_deck("y"), nr.impute_hot_deck("y", "group"))
    with pytest.raises(nr.InputError, match="'y' was made by or after an earlier"):
        nr.prepare(steps, FRAME, DESIGN)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("estimand", "variance"),
    [
        (MOMENTS, nr.taylor()),
        (nr.quantile("y", [0.25, 0.5]), nr.taylor()),
        (nr.shares("code"), nr.taylor()),
        (nr.total("y"), nr.jackknife()),
    ],
)
def test_any_function_of_y_alone_equals_that_under_weighting_classes(estimand, variance):
    results = (
        nr.estimate(nr.chain(step, estimand), FRAME, DESIGN, variance)
        for step in (nr.impute_hot_deck(["y", "code"], "group"), CLASSES)
    )
    assert_same_result(*results, 1e-10)


@pytest.mark.slow
def test_categories_need_one_copy_for_each_level_however_many_donors_there_are():
    frame = survey(6000)
    imputed, weighted = (
        nr.estimate(nr.chain(step, nr.shares("kind")), frame, DESIGN)
        for step in (nr.impute_hot_deck("kind", "group", donors=5), CLASSES)
    )
    assert imputed.fractions.shape == (6000, 3)
    assert_same_result(imputed, weighted, 1e-10)


@pytest.mark.slow
def test_a_large_class_gives_each_row_a_systematic_sample():
    frame = survey(6000)
    imputed, weighted = (
        nr.estimate(nr.chain(step, MOMENTS), frame, DESIGN)
        for step in (nr.impute_hot_deck("y", "group", donors=20), CLASSES)
    )
    row = np.flatnonzero(frame["y"].isna())[0]
    donors = frame[frame["group"] == frame["group"][row]].dropna(subset="y").sort_values("y")
    reached = (donors["w"].cumsum() / donors["w"].sum()).set_axis(donors["y"])
    assert_close(np.diff(reached[imputed.imputed["y"][row]]), np.full(19, 1 / 20), atol=1e-3)
    assert np.all(np.abs(imputed.value - weighted.value) < 0.3 * weighted.se)
    assert_close(imputed.se, weighted.se, 0.03)


@pytest.mark.slow
def test_classes_may_be_imputed_only_for_rows_that_lack_y_too():
    steps = nr.chain(nr.impute_hot_deck("kind", "group"), nr.impute_hot_deck("income", "kind"))
    estimator = nr.chain(steps, nr.mean("income"))
    nested = FRAME.assign(income=FRAME["income"].where(FRAME["kind"].notna()))
    result = nr.estimate(estimator, nested, DESIGN)

    seen = nested.dropna(subset="income")
    means = (seen["w"] * seen["income"]).groupby(seen["kind"]).sum() / seen.groupby("kind")[
        "w"
    ].sum()
    kinds = pd.crosstab(nested["group"], nested["kind"], nested["w"], aggfunc="sum", normalize=0)
    filled = nested["income"].fillna(nested["kind"].map(means))
    filled = filled.fillna(nested["group"].map(kinds @ means))
    assert_close(result.value, np.average(filled, weights=nested["w"]), 1e-10)
    assert result.fractions.shape == (ROWS, 126)
    row = np.flatnonzero(FRAME["kind"].isna() & FRAME["income"].notna())[0]
    with pytest.raises(nr.InputError, match=f"the class is imputed in rows {row}, "):
        nr.estimate(estimator, FRAME, DESIGN)


@pytest.mark.thorough
def test_derive_counts_the_people_in_imputed_domains_as_its_estimand_does():
    step, means = nr.impute_hot_deck("kind", "group"), nr.mean("x", by="kind")
    derived = nr.estimate(nr.chain(step, nr.derive(lambda m: m, means, by="kind")), FRAME, DESIGN)
    np.testing.assert_array_equal(derived.n, nr.estimate(nr.chain(step, means), FRAME, DESIGN).n)
