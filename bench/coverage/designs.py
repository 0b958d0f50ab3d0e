"""The designs of the coverage grid. Each draws about the same rows from a population of 1 / f times
as many, so that one program serves every sampling fraction."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import nrjax as nr

FRACTIONS = (0.1, 0.5, 1.0)
BLOCKS = 10  # of the population, each as large as the sample
SIZE = 10_000.0  # weights are scaled to add up to this, which is then a known total


@dataclass(frozen=True)
class Drawn:
    """The slots that hold the population, those in the sample, and the design's columns."""

    inside: Array
    rows: Any
    columns: dict[str, Any]


@dataclass(frozen=True)
class Plan:
    """`cluster` and `stratum` label every slot. Rows of a cluster share effects."""

    design: nr.Design
    cluster: np.ndarray
    stratum: np.ndarray
    draw: Callable[[Array, Array], Drawn]


def _first_block(rows: int, psu_rows: int, strata: int, take_all: bool = False) -> Plan:
    """The population is in random order, so its first block is a stratified random sample."""
    block, place = np.divmod(np.arange(BLOCKS * rows), rows)
    stratum = place * strata // rows
    certain = take_all & (stratum == strata - 1)

    def draw(key: Array, fraction: Array) -> Drawn:
        blocks = jnp.where(certain, 1, jnp.round(1 / fraction))
        inside = block < blocks
        columns = {
            "w": blocks[:rows] * SIZE / inside.sum(),
            "N": blocks[:rows] * (rows // strata // psu_rows),
            "stratum": stratum[:rows],
            "psu": place[:rows] // psu_rows,
            "again": place[:rows] % 2 == 0,
        }
        return Drawn(inside, slice(rows), columns)

    clustered = psu_rows > 1
    cluster = (block * rows + place) // psu_rows if clustered else place // 25
    design = nr.Design("w", "stratum", "psu" if clustered else None, "N")
    return Plan(design, cluster, stratum, draw)


def _two_phases() -> Plan:
    first = _first_block(600, 1, 4)
    design = nr.Design("w", "stratum", fpc="N", phase2="again", phase2_strata="stratum")
    return Plan(design, first.cluster, first.stratum, first.draw)


def _poisson(rows: int = 300) -> Plan:
    slot = np.arange(BLOCKS * rows)
    stratum = slot % 4

    def draw(key: Array, fraction: Array) -> Drawn:
        inside = slot < rows / fraction
        size = 0.5 + (stratum + jax.random.uniform(jax.random.fold_in(key, 0), slot.shape)) / 4
        chances = jnp.where(inside, 1 - (1 - fraction) ** size, 0)
        selection = nr.samplers.poisson(jax.random.fold_in(key, 1), chances, capacity=rows + 100)
        return Drawn(inside, selection.rows, {"w": selection.weights})

    return Plan(nr.Design("w", poisson=True, sampled="w"), slot % 12, stratum, draw)


PLANS = {
    "stratified": _first_block(200, 1, 4, take_all=True),
    "8 PSUs": _first_block(320, 40, 1),
    "20 PSUs": _first_block(500, 25, 1),
    "40 PSUs": _first_block(400, 10, 4),
    "200 PSUs": _first_block(400, 2, 4),
    "PPS": _poisson(),
    "two-phase": _two_phases(),
}
