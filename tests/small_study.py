"""One small study for the tests of `simulate`, so that they share its compiled programs.

The stored fixtures in tests/stored are of this study. Do not change what it draws or estimates.
"""

import jax
import jax.numpy as jnp

import nrjax as nr

ROWS = 40
DESIGN = nr.Design(weights="w")
SCENARIOS = [{"rate": 0.7, "label": "most"}, {"rate": 0.06, "label": "few"}]
ESTIMATORS = {
    "ratio": nr.chain(nr.impute_ratio("y", "x"), nr.mean("y")),
    "mean": nr.chain(nr.impute_mean("y"), nr.mean("y")),
}


def draw(key, rate, label):
    for_x, for_y, for_response = jax.random.split(key, 3)
    x = jax.random.uniform(for_x, (ROWS,), minval=1, maxval=5)
    y = 2 * x + jnp.sqrt(x) * jax.random.normal(for_y, (ROWS,))
    responded = jax.random.uniform(for_response, (ROWS,)) < rate
    return {"x": x, "y": jnp.where(responded, y, jnp.nan), "w": 25.0}, 6.0


def mergeable(summary):
    """Less the measures that a study of summaries alone cannot have."""
    return summary.drop(columns=summary.filter(regex="^(median_bias|robust_spread)").columns)


def simulate(draw=draw, estimators=ESTIMATORS, design=DESIGN, **options):
    options = {"scenarios": SCENARIOS, "replicates": 301, **options}
    return nr.simulate(draw, estimators, design, **options)
