"""Estimate a table's shares and totals in one pass, and return only those that were asked for.

Rao and Scott's test needs the covariance of the shares, and Wald's that of the totals. Under
replication neither follows from the other.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp

from nrjax._chain.chain import Chain, last_link
from nrjax._chain.fit import Estimator
from nrjax._chain.links import Tabulation
from nrjax._chain.reading import Contingency
from nrjax._data.sample import Sample
from nrjax._variance.inference import Inference, Needs, Variance


def least_needed(estimator: Estimator) -> Needs:
    """What `infer` must have of a variance."""
    estimand = last_link(estimator)
    return "cov" if isinstance(estimand, Tabulation) and estimand.widened() else "se"


def infer(variance: Variance, estimator: Estimator, sample: Sample) -> Inference:
    """`variance(estimator, sample)`, with what the tests of a two-way table need."""
    estimand = last_link(estimator)
    widened = estimand.widened() if isinstance(estimand, Tabulation) else None
    if widened is None:
        return variance(estimator, sample)
    both, totals_first = widened
    if isinstance(estimator, Chain):
        both = replace(estimator, links=(*estimator.links[:-1], both))
    inference = variance(both, sample)

    totals = inference.value[not totals_first]
    size, cov = totals.size, inference.cov
    assert cov is not None
    covariances = [cov[:size, :size], cov[size:, size:]][:: 1 if totals_first else -1]
    table = Contingency(jnp.reshape(totals, (-1, *totals.shape[-2:])), *covariances)
    first = _first_of(inference)
    return replace(first, fit=replace(first.fit, reading=replace(first.fit.reading, table=table)))


def _first_of(inference: Inference) -> Inference:
    """The inference for the first part of a value that is a tuple."""
    fit = inference.fit
    assert inference.cov is not None
    size, every = fit.value[0].size, fit.labels.strings
    checks = tuple(
        replace(check, failed=check.failed[:size], labels=every[:size])
        if check.labels == every
        else check
        for check in inference.checks
    )
    fit = replace(
        fit,
        value=fit.value[0],
        labels=replace(fit.labels, rows=fit.labels.rows[:size]),
        domain_of=fit.domain_of and fit.domain_of[:size],
        empty=fit.empty[:size],
    )
    names = "df", "statistic_se", "influence", "replicates"
    per_number = jax.tree.map(lambda a: a[..., :size], {n: getattr(inference, n) for n in names})
    return replace(
        inference,
        value=fit.value,
        se=inference.se[0],
        cov=inference.cov[:size, :size],
        fit=fit,
        checks=checks,
        **per_number,
    )
