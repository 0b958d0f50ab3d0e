"""The estimands of the coverage grid, each with its value in the population."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array

import nrjax as nr
from bench.coverage.population import Columns


@dataclass(frozen=True)
class Estimand:
    """`estimator` takes the outcome's name. `truth` takes its values, all columns, the
    population's mask and what a person weighs."""

    estimator: Callable[[str], Any]
    truth: Callable[[Array, Columns, Array, Array], Array]


def _totals(y: Array, everyone: Columns, inside: Array, unit: Array) -> Array:
    return unit * jnp.stack(
        [jnp.sum(y, where=inside & (everyone["domain"] == d)) for d in range(3)]
    )


def _means(y: Array, everyone: Columns, inside: Array, unit: Array) -> Array:
    return _totals(y, everyone, inside, unit) / _totals(jnp.ones_like(y), everyone, inside, unit)


def _ratios(y: Array, everyone: Columns, inside: Array, unit: Array) -> Array:
    return _totals(y, everyone, inside, unit) / _totals(everyone["x"], everyone, inside, unit)


def _line(y: Array, everyone: Columns, inside: Array, unit: Array) -> Array:
    x = everyone["x"]
    centred = x - jnp.mean(x, where=inside)
    slope = jnp.sum(centred * y, where=inside) / jnp.sum(centred**2, where=inside)
    return jnp.stack([jnp.mean(y - slope * x, where=inside), slope])


def quantiles(probabilities: list[float]) -> Estimand:
    def truth(y: Array, everyone: Columns, inside: Array, unit: Array) -> Array:
        places = jnp.ceil(jnp.array(probabilities) * inside.sum() - 1e-6).astype(int) - 1
        return jnp.sort(jnp.where(inside, y, jnp.inf))[places]

    return Estimand(lambda y: nr.quantile(y, probabilities), truth)


ESTIMANDS = {
    "mean": Estimand(nr.mean, lambda y, everyone, inside, unit: jnp.mean(y, where=inside)),
    "domain means": Estimand(lambda y: nr.mean(y, by="domain"), _means),
    "domain totals": Estimand(lambda y: nr.total(y, by="domain"), _totals),
    "domain ratios": Estimand(lambda y: nr.ratio(y, "x", by="domain"), _ratios),
    "regression": Estimand(lambda y: nr.glm(y, "x"), _line),
    "quartiles": quantiles([0.25, 0.5, 0.75]),
}
