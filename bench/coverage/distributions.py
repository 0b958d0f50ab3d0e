"""The estimands that need a column's whole distribution, as fractional imputation gives it."""

import jax.numpy as jnp
from jax import Array

import nrjax as nr
from bench.coverage.estimands import Estimand, quantiles
from bench.coverage.population import Columns


def _shape(limit: float, other: str) -> Estimand:
    """The mean, the variance, the share above `limit`, and the slope of `other` on the column."""

    def estimator(y: str) -> nr.Estimator:
        def terms(of: dict[str, Array], unit: nr.Unit) -> tuple[Array, ...]:
            gap = unit[y] - of["mean"]
            residual = unit[other] - of["centre"] - of["slope"] * gap
            tail = (unit[y] > limit) - of["tail"]
            return gap, gap**2 - of["variance"], tail, residual, gap * residual

        names = "mean", "variance", "tail", "centre", "slope"
        solved = nr.solve(terms, dict.fromkeys(names, 1.0))
        return nr.derive(lambda of: {n: of[n] for n in names if n != "centre"}, solved)

    def truth(y: Array, everyone: Columns, inside: Array, unit: Array) -> dict[str, Array]:
        mean, variance = jnp.mean(y, where=inside), jnp.var(y, where=inside)
        slope = jnp.mean((y - mean) * everyone[other], where=inside) / variance
        tail = jnp.mean(1.0 * (y > limit), where=inside)
        return {"mean": mean, "variance": variance, "tail": tail, "slope": slope}

    return Estimand(estimator, truth)


def _table(band: Array, everyone: Columns, inside: Array, unit: Array) -> Array:
    cells = jnp.bincount(3 * band + everyone["domain"], 1.0 * inside, length=9)
    return cells.reshape(3, 3) / inside.sum()


DISTRIBUTIONS = {
    "shape": _shape(9.0, "x"),
    "median and 90%": quantiles([0.5, 0.9]),
    "cross table": Estimand(lambda y: nr.crosstab(y, "domain"), _table),
}
