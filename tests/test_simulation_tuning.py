"""A simulation's tuned programs give what `estimate` gives without any of that tuning."""

import catalogue
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from checks import assert_close

import nrjax as nr

ROWS = 300
FRAME = catalogue.survey(ROWS)


def draw(key):
    columns = {name: FRAME[name].to_numpy() for name in FRAME}
    return {**columns, "w": columns["w"] * jax.random.uniform(key, (ROWS,), minval=0.9)}, None


def loglik(params, unit):
    index = params[0] + params[1] * unit["u"]
    return unit["responded"] * index - jnp.log1p(jnp.exp(index))


ESTIMATORS = {
    "a user's likelihood": lambda: nr.maximize(loglik, np.zeros(2)),
    "a sort": lambda: nr.quantile("x", 0.5),
    "matrix products": lambda: nr.glm("responded", "x * u * w + log(x)", "binomial"),
    **{name: lambda name=name: catalogue.chain(name, ROWS) for name in catalogue.CHAINS},
}
QUICK = ("a user's likelihood", "a sort")


@pytest.mark.optimized
@pytest.mark.filterwarnings("ignore::nrjax.NrjaxWarning")
@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=() if n in QUICK else pytest.mark.slow) for n in ESTIMATORS]
)
def test_a_replicate_is_the_estimate_of_its_data(name):
    estimator = ESTIMATORS[name]()
    study = nr.simulate(draw, {name: estimator}, catalogue.DESIGN, replicates=3)
    expected = nr.estimate(estimator, study.regenerate(2)[0], catalogue.DESIGN)
    found = study.to_frame().query("replicate == 2")
    assert_close(found[["value", "se"]], np.c_[expected.value, expected.se])
