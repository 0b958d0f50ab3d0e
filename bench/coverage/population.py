"""A population that is drawn afresh for each replicate, its sample, and its true values."""

from collections.abc import Callable
from dataclasses import asdict, dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

import nrjax as nr
from bench.coverage.designs import PLANS, SIZE

Columns = dict[str, Array]


@dataclass(frozen=True)
class Model:
    """The numbers of the population's model. They are traced, so all models share a program.

    y = slope x + by_group (group + 1) + sqrt(x) e, where e has a cluster effect. The log odds of
    response are linear, with the coefficients named `on_...`. `even` has 2 e for its error, and
    `skewed` is lognormal.
    """

    slope: float = 2.0
    by_group: float = 0.0
    on_x: float = 0.0
    on_group: float = 0.0
    on_y: float = 0.0
    on_z: float = 0.0
    on_cluster: float = 0.0
    whole_clusters: float = 0.0

    def scenario(self, fraction: float) -> dict[str, float]:
        return {"fraction": fraction, **asdict(self)}


def population(key: Array, plan: str, inside: Array, model: Model) -> Columns:
    """Every value is known here. `responded` and `answered` say who reports them."""
    cluster, stratum = PLANS[plan].cluster, PLANS[plan].stratum
    keys = jax.random.split(key, 4)
    uniform = jax.random.uniform(keys[0], (7, len(cluster)))
    normal = jax.random.normal(keys[1], (3, len(cluster)))
    shared = jax.random.normal(keys[2], (3, cluster.max() + 1))[:, cluster]
    together = jax.random.uniform(keys[3], (cluster.max() + 1,))[cluster]

    x = 1 + 2.5 * uniform[0] + jax.nn.sigmoid(2 * shared[0]) + stratum / 3
    group = jnp.floor(3 * uniform[1]).astype(jnp.int32)
    error = 0.3 * shared[1] + 0.95 * normal[0]
    y = model.slope * x + model.by_group * (group + 1) + jnp.sqrt(x) * error
    v = 1.5 * y + jnp.sqrt(x) * normal[1]
    # Exactly half of the population has z, so that its share is a known number.
    z = uniform[2] > jnp.nanmedian(jnp.where(inside, uniform[2], jnp.nan))
    odds = 0.7 + model.on_x * (x - 3) + model.on_group * (group - 1) + model.on_z * (z - 0.5)
    odds += model.on_y * (y - 6) + model.on_cluster * (shared[1] + shared[2])
    chance = jnp.where(model.whole_clusters, together, uniform[3])
    position = uniform[4] + 0.05 * (x - 3)
    even = model.slope * x + model.by_group * (group + 1) + 2 * error
    tastes = jax.random.gumbel(jax.random.fold_in(key, 4), (len(cluster), 3))
    return {
        "even": even,
        "skewed": jnp.exp(even / 4),
        "later": 0.5 * even + 0.6 * x + normal[1],
        "band": jnp.argmax(tastes + jnp.outer(x - 3, jnp.array([0, 0.4, 0.8])), axis=1),
        "x": x,
        "u": normal[2],
        "group": group,
        "domain": (position > 0.45).astype(jnp.int32) + (position > 0.75),
        "z": z,
        "y": y,
        "v": v,
        "v_level": jnp.abs(v),
        "yes": 1.0 * (uniform[5] < jax.nn.sigmoid(0.5 * group + z - 1)),
        "responded": chance < jax.nn.sigmoid(odds),
        "answered": uniform[6] < 0.7,
    }


def observed(everyone: Columns, inside: Array, rows: Any) -> dict[str, Any]:
    """What the survey sees. A column named `..._gap` has the population total zero."""
    groups = {f"group{level}": 1.0 * (everyone["group"] == level) for level in (1, 2)}
    gaps = {
        f"{name}_gap": values - jnp.mean(values, where=inside)
        for name, values in {"x": everyone["x"], **groups}.items()
    }
    seen = {name: values[rows] for name, values in {**everyone, **gaps}.items()}
    responded, answered = seen["responded"], seen["answered"]
    return seen | {
        "y": jnp.where(responded, seen["y"], jnp.nan),
        "yes": jnp.where(responded, seen["yes"], jnp.nan),
        "item": jnp.where(responded & answered, seen["y"], jnp.nan),
        "v": jnp.where(answered, seen["v"], jnp.nan),
        "even": jnp.where(responded, seen["even"], jnp.nan),
        "skewed": jnp.where(responded, seen["skewed"], jnp.nan),
        "later": jnp.where(answered, seen["later"], jnp.nan),
        "band": nr.Factor(jnp.where(responded, seen["band"], -1), 3),
        # A panel's amounts may not be negative, which these very rarely are.
        "y_level": jnp.where(responded, jnp.abs(seen["y"]), jnp.nan),
        "v_level": jnp.where(answered, jnp.abs(seen["v"]), jnp.nan),
        "group": nr.Factor(seen["group"], 3),
        "domain": nr.Factor(seen["domain"], 3),
        "z": nr.Factor(jnp.where(responded, seen["z"], -1), ["no", "yes"]),
    }


def drawing(plan: str, truth: Callable[[Columns, Array, Array], Array]) -> Callable[..., Any]:
    """The `draw` of a study. `truth` takes the population, its mask, and what a person weighs."""

    def draw(key: Array, fraction: Array, **numbers: Array) -> tuple[dict[str, Any], Array]:
        for_sample, for_population = jax.random.split(key)
        drawn = PLANS[plan].draw(for_sample, fraction)
        everyone = population(for_population, plan, drawn.inside, Model(**numbers))
        columns = observed(everyone, drawn.inside, drawn.rows) | drawn.columns
        cluster = PLANS[plan].cluster
        if isinstance(drawn.rows, slice):
            columns["cluster"] = cluster[drawn.rows]
        unit = 1.0 if PLANS[plan].design.poisson else SIZE / drawn.inside.sum()
        return columns, truth(everyone, drawn.inside, unit)

    return draw
