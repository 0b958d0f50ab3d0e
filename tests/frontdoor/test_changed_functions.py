"""What is computed later must be of the function as it was, or else an error."""

import pickle

import numpy as np
import pytest

import nrjax as nr

pytestmark = pytest.mark.thorough

ROW = np.arange(48)
DATA = {"y": np.cos(ROW) + 2, "psu": ROW // 6, "w": 2.0 + ROW % 3, "N": 12}


@pytest.mark.parametrize("small_sample", [False, True])
def test_adjust_never_mixes_two_versions_of_a_function(small_sample):
    power, design = [1.0], nr.Design("w", clusters="psu")
    step = nr.compute("z", lambda unit: unit["y"] ** power[0])
    survey = nr.adjust(step, DATA, design, nr.taylor(small_sample=small_sample))
    first = survey.estimate(nr.mean("z"))
    assert first.value == pytest.approx(np.average(DATA["y"], weights=DATA["w"]))
    power[0] = 2.0
    if small_sample:
        with pytest.raises(nr.InputError, match="has changed since"):
            survey.estimate(nr.mean("z"))
    else:
        assert survey.estimate(nr.mean("z")).se == first.se


def test_a_large_table_of_a_users_function_has_its_own_covariance(monkeypatch):
    monkeypatch.setenv("NRJAX_MEMORY_GB", "1e-5")
    power = [1.0]
    step = nr.compute("z", lambda unit: unit["y"] ** power[0])
    result = nr.estimate(nr.chain(step, nr.total("z", by="psu")), DATA, nr.Design("w"))
    power[0] = 2.0
    result = pickle.loads(pickle.dumps(result))
    np.testing.assert_allclose(np.sqrt(np.diag(result.cov)), result.se)


def test_a_hot_deck_can_be_adjusted_under_replication_with_an_fpc():
    data = DATA | {"y": np.where(ROW % 5 > 0, DATA["y"], np.nan)}
    step, rest = nr.impute_hot_deck("y"), (nr.Design("w", clusters="psu", fpc="N"),)
    rest += (nr.jackknife(response="random"),)
    whole = nr.estimate(nr.chain(step, nr.mean("y")), data, *rest)
    assert nr.adjust(step, data, *rest).estimate(nr.mean("y")).se == pytest.approx(whole.se, 1e-10)


def test_another_flag_of_volunteers_is_read():
    data = DATA | {"a": np.ones(48, bool), "b": np.ones(48, bool)}
    estimator = nr.chain(nr.volunteer_propensity(totals={"w": 1500.0}, size=480), nr.mean("y"))
    first, second = (nr.estimate(estimator, data, nr.Design(volunteers=flag)) for flag in "ab")
    assert first.value == second.value
