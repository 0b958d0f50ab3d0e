"""A sample of clusters, and then of the rows within them."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nrjax._data.columns import Column
from nrjax._data.design import Design
from nrjax._data.factor import Factor
from nrjax._data.sample_sizes import allocation, counts_of
from nrjax._errors import InputError, as_count, require_choice
from nrjax.samplers._equal import members_at, within_groups
from nrjax.samplers._selection import Selection, as_groups
from nrjax.samplers._shuffle import distinct_places
from nrjax.samplers._unequal import inclusion_probabilities, systematic


def two_stage(
    key: Array,
    clusters: Any,
    psus: int | Mapping[Any, int],
    rows_per_psu: int | None = None,
    *,
    strata: Any = None,
    first_stage: str = "simple_random",
) -> Selection:
    """Draw clusters without replacement, and a simple random sample of the rows of each.

    The sample comes PSU by PSU. A cluster with fewer than `rows_per_psu` rows is taken whole, and
    filled up with rows of zero weight.

    Without `rows_per_psu`, each cluster gets the room of the largest. Under "proportional_to_size"
    the sample is self-weighting within a stratum, unless a cluster is certain or too small.

    Args:
        key: A JAX random key.
        clusters: The cluster of each row of the population, as a constant. Labels are nested in
            the strata.
        psus: The clusters to draw from every stratum, or a dict of them by stratum.
        rows_per_psu: The rows to draw from each. By default all of them: one-stage sampling.
        strata: The stratum of each row of the population, as a constant. By default there is one.
        first_stage: "simple_random", or "proportional_to_size" for a random systematic sample
            with probability proportional to a cluster's rows.

    Returns:
        A selection whose design has the weights "weight", the clusters "psu" and, if there are
        any, the strata "stratum". Under "simple_random" it has the fpc "fpc" and "fpc2" too.
    """
    require_choice("first_stage", first_stage, ("simple_random", "proportional_to_size"))
    nested, cluster_strata = _nest(as_groups(clusters, "clusters"), strata)
    sizes, drawn = counts_of(nested), allocation(psus, cluster_strata, "psus")
    largest = int(sizes.max())
    each = largest if rows_per_psu is None else min(as_count(rows_per_psu, "rows_per_psu"), largest)
    first_key, second_key = jax.random.split(key)

    psu = np.repeat(np.arange(drawn.sum(), dtype=np.int32), each)
    stratum = np.repeat(np.arange(len(drawn), dtype=np.int32), drawn * each)
    columns: dict[str, Column] = {"psu": Factor(psu, int(drawn.sum()))}
    if strata is not None:
        columns["stratum"] = Factor(stratum, cluster_strata.levels)
    # Counting the filling among a small cluster's rows gives it a sampling fraction of one.
    padded = np.maximum(sizes, each)
    if first_stage == "simple_random":
        available = counts_of(cluster_strata)
        chances = (drawn / available)[cluster_strata.codes]
        chosen = within_groups(first_key, cluster_strata, drawn)
        columns["fpc"] = available[stratum].astype(float)
        columns["fpc2"] = jnp.repeat(jnp.asarray(padded, float)[chosen], each)
    else:
        chosen, chances = _by_size(first_key, cluster_strata, sizes, drawn)

    def within(key: Array, cluster: Array) -> tuple[Array, Array]:
        room = jnp.asarray(padded)[cluster][None]
        places = distinct_places(key, room, np.array([each]), largest)
        real = places < jnp.asarray(sizes)[cluster]
        first = jnp.asarray(np.cumsum(sizes) - sizes, jnp.int32)[cluster]
        weight = jnp.asarray(padded / each / chances)[cluster]
        return first + jnp.where(real, places, 0), jnp.where(real, weight, 0)

    places, weights = jax.vmap(within)(jax.random.split(second_key, len(chosen)), chosen)
    fpc = ("fpc", "fpc2") if "fpc" in columns else None
    sampled = "weight" if fpc is None and sizes.min() < each else None
    design = Design("weight", None if strata is None else "stratum", "psu", fpc, sampled=sampled)
    columns = {"weight": weights.ravel(), **columns}
    return Selection(members_at(nested, places.ravel()), columns, design, len(nested.codes))


def _nest(clusters: Factor, strata: Any) -> tuple[Factor, Factor]:
    """The cluster of each row, numbered stratum by stratum, and the stratum of each cluster."""
    rows = len(clusters.codes)
    groups = Factor.single(rows) if strata is None else as_groups(strata, "strata")
    if len(groups.codes) != rows:
        raise InputError(
            f"clusters has {rows:,} rows, but strata has {len(groups.codes):,}. Give both for "
            "each row of the population."
        )
    keys = groups.codes.astype(np.int64) * clusters.size + clusters.codes
    pairs, codes = np.unique(keys, return_inverse=True)
    return Factor(codes, len(pairs)), Factor(pairs // clusters.size, groups.levels)


def _by_size(
    key: Array, strata: Factor, sizes: np.ndarray, drawn: np.ndarray
) -> tuple[Array, np.ndarray]:
    """The chosen clusters, and every cluster's probability."""
    available = counts_of(strata)
    firsts = np.cumsum(available) - available
    parts = zip(np.split(sizes, firsts[1:]), drawn, strict=True)
    chances = np.concatenate([inclusion_probabilities(part, count) for part, count in parts])
    table = np.zeros((strata.size, available.max()))
    table[np.arange(available.max()) < available[:, None]] = chances
    picks = jax.vmap(lambda key, row: systematic(key, row, int(drawn.max()), shuffle=True))(
        jax.random.split(key, strata.size), table
    )
    return (picks + firsts[:, None])[np.arange(drawn.max()) < drawn[:, None]], chances
