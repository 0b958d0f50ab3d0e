"""Small studies for the tests of `simulate`, so that they share their compiled programs.

The fixtures in tests/stored are of these studies. Do not change what they draw or estimate.
"""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import nrjax as nr

STORED = Path(__file__).parent / "stored"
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


def simulate_bootstrap(**options):
    def draw(key):
        return {"y": jax.random.normal(key, (6,))}, 0.0

    return nr.simulate(draw, {"mean": nr.mean("y")}, variance=nr.bootstrap(5), **options)


# Estimands whose intervals are not symmetric.
LOPSIDED = {"median": nr.quantile("y", 0.5, where="few"), "shares": nr.shares("level")}
TRUTHS = {"median": np.log(2), "shares": np.array([0.9, 0.1])}
CLUSTERED = nr.Design(weights="w", clusters="psu")


def simulate_lopsided(replicates=40, estimators=LOPSIDED, **options):
    def draw(key):
        """Clusters of four, with a rare level and a domain that may meet one cluster or none."""
        y, u, w = jax.random.uniform(key, (3, 24))
        level = nr.Factor(1 * (y > 0.9), ("common", "rare"))
        columns = {"y": -jnp.log(1 - y), "level": level, "few": u < 0.12, "w": 1 + w}
        return {**columns, "psu": np.arange(24) // 4}, TRUTHS

    return nr.simulate(draw, estimators, CLUSTERED, replicates=replicates, **options)
