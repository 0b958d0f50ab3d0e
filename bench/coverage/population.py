"""A population that is drawn afresh for each replicate, its sample, and its true values."""

from collections.abc import Callable
from dataclasses import asdict, dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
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
        **_selected(jax.random.fold_in(key, 5), x, normal[2]),
    }


def _selected(key: Array, x: Array, u: Array) -> Columns:
    """Outcomes that follow Heckman's model and the tilting model, and who reports them."""
    e, v, other = jax.random.normal(key, (3, len(x)))
    # Among respondents y is N(2 x, 1), and the log odds of response are 3.1 - 0.4 y.
    tilted = jax.scipy.special.ndtr(other) < jax.nn.sigmoid(3.1 - 0.8 * x - 0.08)
    return {
        "heckman": 2 * x + e,
        "heckman_seen": 0.5 - 0.3 * (x - 3) + u + 0.5 * e + 0.75**0.5 * v > 0,
        "tilted": 2 * x + e + 0.4 * ~tilted,
        "tilted_seen": tilted,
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
        **{y: jnp.where(seen[f"{y}_seen"], seen[y], jnp.nan) for y in ("heckman", "tilted")},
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


def with_volunteers(key: Array, everyone: Columns, inside: Array, reference: Columns) -> Columns:
    """About 150 volunteers, and then the reference survey, with weights that count people."""
    share = 150 / inside.sum()
    chances = inside * jax.nn.sigmoid(jnp.log(share / (1 - share)) + 0.5 * (everyone["x"] - 3))
    drawn = nr.samplers.poisson(key, chances, capacity=260)
    ours = {name: everyone[name][drawn.rows] for name in ("x", "u", "y", "domain")}
    ours |= {"w": jnp.sign(drawn.weights), "N": 0, "stratum": 0, "psu": 0, "volunteer": True}
    theirs = reference | {"domain": reference["domain"].codes, "volunteer": False}
    theirs |= {"w": reference["w"] * inside.sum() / SIZE}

    def both(name: str) -> Any:
        parts = (ours[name], 260), (theirs[name], len(theirs["x"]))
        xp = jnp if any(isinstance(part, Array) for part, _ in parts) else np
        return xp.concatenate([xp.broadcast_to(part, rows) for part, rows in parts])

    return {name: both(name) for name in ours} | {"domain": nr.Factor(both("domain"), 3)}


def drawing(
    plan: str, truth: Callable[[Columns, Array, Array], Array], volunteers: bool = False
) -> Callable[..., Any]:
    """The `draw` of a study. `truth` takes the population, its mask, and what a person weighs."""

    def draw(key: Array, fraction: Array, **numbers: Array) -> tuple[dict[str, Any], Array]:
        for_sample, for_population = jax.random.split(key)
        drawn = PLANS[plan].draw(for_sample, fraction)
        everyone = population(for_population, plan, drawn.inside, Model(**numbers))
        columns = observed(everyone, drawn.inside, drawn.rows) | drawn.columns
        cluster = PLANS[plan].cluster
        if isinstance(drawn.rows, slice):
            columns["cluster"] = cluster[drawn.rows]
        if volunteers:
            columns = with_volunteers(jax.random.fold_in(key, 2), everyone, drawn.inside, columns)
        unit = 1.0 if PLANS[plan].design.poisson else SIZE / drawn.inside.sum()
        return columns, truth(everyone, drawn.inside, unit)

    return draw
