"""The influence report against deleting each unit, and the allocation example against Neyman."""

import catalogue
import numpy as np
import pytest
from checks import assert_close
from solver_cases import docs_block

import nrjax as nr

# PSU labels start again in each stratum, and the rows are shuffled.
FRAME = (
    catalogue.survey(300)
    .assign(psu=lambda frame: frame.cluster % 5, stratum=lambda frame: frame.cluster // 5)
    .assign(psus=lambda frame: np.array([5, 10, 100])[frame.stratum])
    .sample(frac=1, random_state=0, ignore_index=True)
)
DESIGN = nr.Design("w", "stratum", "psu", "psus")


def without(frame, unit, count):
    peers = frame.stratum == unit.stratum
    gone = frame.index == unit.row if hasattr(unit, "row") else peers & (frame.psu == unit.psu)
    return frame.assign(w=frame.w * np.where(gone, 0, np.where(peers, count / (count - 1), 1)))


@pytest.mark.parametrize(("unit", "count"), [("psu", 5), ("row", 100)])
def test_the_change_in_a_total_is_that_of_deleting_the_unit(unit, count):
    report = nr.influence_report(nr.total("x"), FRAME, DESIGN, unit=unit, top=None)
    assert len(report) == 3 * count
    assert report.change.abs().is_monotonic_decreasing
    deleted = [without(FRAME, each, count) for each in report.itertuples()]
    assert_close(report.change, [frame.w @ frame.x - FRAME.w @ FRAME.x for frame in deleted], 1e-8)
    assert_close([report.weight.sum(), report.variance_share.sum()], [FRAME.w.sum(), 1])
    if unit == "psu":
        se = nr.estimate(nr.total("x"), FRAME, DESIGN).se
        unsampled = np.array([0, 0.5, 0.95])[report.stratum]
        assert_close(report.variance_share * se**2, unsampled * 0.8 * report.change**2)
        assert_close(report.change_in_se * se, report.change)
        assert set(report.rows) == {20}


def test_an_outlier_is_found_through_an_imputation_in_every_domain():
    frame, row = FRAME.copy(), FRAME.y.first_valid_index()
    frame.loc[row, "y"] = 300
    estimator = nr.chain(nr.impute_ratio("y", "x"), nr.mean("y", by="group"))
    report = nr.influence_report(estimator, frame, DESIGN, unit="row", top=1)
    assert report[["group", "row"]].to_numpy().tolist() == [[group, row] for group in "abc"]
    before, after = (
        nr.estimate(estimator, data, DESIGN).value
        for data in (frame, without(frame, report.iloc[0], 100))
    )
    assert_close(report.change, after - before, 0.03)


@pytest.mark.thorough
@pytest.mark.parametrize("unit", ["psu", "row"])
def test_a_volunteer_has_a_row_and_no_labels(unit):
    volunteers = FRAME[["x"]].head(40).assign(v=np.arange(40.0))
    data = nr.stack(volunteers, FRAME[["x", "w", "stratum", "psu"]])
    design = nr.Design("w", "stratum", "psu", volunteers="volunteer")
    estimator = nr.chain(nr.volunteer_propensity("x"), nr.mean("v"))
    report = nr.influence_report(estimator, data, design, unit=unit, top=None)
    own = report[report.stratum.isna()]
    rows = own.row.to_numpy(int)
    assert sorted(rows) == np.flatnonzero(data["volunteer"]).tolist() and own.psu.isna().all()
    assert_close(own.influence, nr.estimate(estimator, data, design).influence[rows])
    assert len(report.dropna(subset="psu").groupby(["stratum", "psu"])) == 15
    assert report.row.count() == (40 if unit == "psu" else 340)


@pytest.mark.parametrize("options", [{"unit": "stratum"}, {"top": 0}])
def test_mistakes_are_named(options):
    with pytest.raises(nr.InputError, match=next(iter(options))):
        nr.influence_report(nr.total("x"), FRAME, **options)


@pytest.mark.thorough
def test_the_allocation_in_the_docs_is_neymans_on_the_influence_values():
    names = {}
    for marker in ("nr.prepare(estimator", "def allocate"):
        exec(docs_block("pure-level.md", marker), names)
    inference, costs, planned_se = names["inference"], names["costs"], names["planned_se"]
    spread = np.asarray(inference.influence).reshape(3, 100).std(axis=1)
    neyman = spread / np.sqrt(costs)
    assert_close(names["plan"], 600 * neyman / (neyman @ costs), 1e-6)
    assert planned_se(names["plan"], inference) < planned_se(np.full(3, 100.0), inference)

    # At the pilot's own allocation, the plan predicts the library's variance with an fpc.
    data = {**names["data"], "N": names["sizes"][names["stratum"]]}
    design = nr.Design("w", "stratum", fpc="N")
    result = nr.estimate(names["estimator"], data, design, nr.taylor("fixed"))
    assert_close(planned_se(np.full(3, 100.0), inference), result.se)
