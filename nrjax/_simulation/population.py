"""The truth of a study, as an estimand's value in the whole population."""

from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from nrjax._chain.chain import apply
from nrjax._chain.fit import Estimator
from nrjax._data.check import Check
from nrjax._data.design import Design
from nrjax._data.sample import Sample
from nrjax._frontdoor import compiler
from nrjax._frontdoor.estimate import as_estimator, load, raise_first, without_evidence
from nrjax._frontdoor.session import computing_in, without_internal_frames
from nrjax._pytree import PyTree
from nrjax._variance.taylor import taylor

_EVERYONE = Design(lonely_psu="certainty")


@without_internal_frames
def population_value(estimand: Estimator, population: Any) -> PyTree:
    """An estimand's value where every row of `population` counts once: a truth for `simulate`.

    Args:
        estimand: Such as `nr.mean("y", by="region")`, without the steps that adjust a sample.
        population: A data frame or a dict of columns, with no value missing. Inside `draw` they
            may be random, and the value is then NaN where it does not exist.

    Example:
        >>> def draw(key):
        ...     population = {"y": jax.random.normal(key, (1000,))}
        ...     return {"y": population["y"][:50]}, nr.population_value(median, population)
        >>> median = nr.quantile("y", 0.5)
        >>> study = nr.simulate(draw, {"median": median}, replicates=100)
    """
    estimand = as_estimator(estimand)
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves((estimand, population))):
        return apply(estimand, Sample.from_columns(population, _EVERYONE)).value
    # A thread of its own is outside any trace of `draw`, so a fixed value is found only once.
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(_of_fixed, estimand, population).result()


def _of_fixed(estimand: Estimator, population: Any) -> PyTree:
    dtype = np.dtype(np.float64)
    with computing_in(dtype):
        sample = load(estimand, population, _EVERYONE, taylor(), dtype)[0]
        value, checks = compiler.run(_value_and_checks, estimand, sample, quick=True)
        raise_first(checks, lambda *args: apply(*args).sample.log.checks, estimand, sample)
    return jax.tree.map(lambda leaf: leaf[()], value)


def _value_and_checks(estimand: Estimator, sample: Sample) -> tuple[PyTree, list[Check]]:
    fit = apply(estimand, sample)
    return fit.value, without_evidence(fit.sample.log.checks)
