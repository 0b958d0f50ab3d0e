"""A nonprobability sample beside a reference survey."""

from collections.abc import Iterable
from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from nrjax._data.check import WARNING, Check
from nrjax._data.columns import is_missing
from nrjax._data.factor import Factor
from nrjax._data.layout import Layout
from nrjax._data.origin import Origin
from nrjax._data.sample import Sample
from nrjax._errors import listing


def is_volunteer(sample: Sample) -> Array:
    """The volunteers' rows, under a design that has some."""
    assert sample.layout.volunteers is not None
    return jnp.asarray(sample.layout.volunteers.rows)


def with_participation(sample: Sample, probability: Array) -> Sample:
    """Tell the design each volunteer's chance of taking part, which it lacks until it is fitted."""
    probability = jnp.clip(probability, 0, 1)
    if (copies := sample.copies) is None:
        return _with_probability(sample, probability)
    shares = copies.fractions
    return _with_probability(sample, jnp.sum(shares * probability.reshape(shares.shape), axis=1))


def _with_probability(sample: Sample, of_data_rows: Array) -> Sample:
    def told(layout: Layout) -> Layout:
        assert layout.volunteers is not None
        return replace(layout, volunteers=replace(layout.volunteers, probability=of_data_rows))

    copies = sample.copies and replace(sample.copies, layout=told(sample.copies.layout))
    return replace(sample, layout=told(sample.layout), copies=copies)


def of_population(sample: Sample, weights: Array) -> Array:
    """`weights`, for totals that stand for the population. Volunteers have no part in those."""
    return (
        weights if sample.layout.volunteers is None else jnp.where(is_volunteer(sample), 0, weights)
    )


def unadjusted_weights(sample: Sample) -> Array:
    """What the weights would be if no step had changed them, in a replicate too."""
    return jnp.asarray(sample.layout.weights * sample.probe.factors)


def correction_name(y: str) -> str:
    """The column that holds what each volunteer adds to the mean of `y`."""
    return f"{y} correction"


def corrected_columns(sample: Sample) -> set[str]:
    """Those that a doubly robust step has carried over to the reference survey."""
    if sample.layout.volunteers is None:
        return set()
    return {name for name in sample.filled if correction_name(name) in sample.filled}


def warn_if_uncorrected(
    sample: Sample, estimand: str, names: Iterable[str], reallocates: bool, whole: bool
) -> Sample:
    """Warn where the volunteers' residuals are missed. Only a `whole` sum needs none."""
    corrected, missed = corrected_columns(sample), set()
    for name in names:
        sources = (sample.log.origin(name) or Origin()).sources
        if not (reallocates and (name in corrected or (whole and len(sources) == 1))):
            missed |= corrected & {name, *sources}
    if not missed:
        return sample
    message = (
        f"{estimand}: this rests on the outcome model of {listing(sorted(missed))} alone, so it is "
        "not doubly robust. The volunteers' residuals reach only the means, totals, ratios and "
        "shares of that column itself. Compute any other before the step, or weight by "
        "nr.volunteer_propensity."
    )
    return sample.warn_if(jnp.array(True), message)


def reallocated(sample: Sample, y: str, domains: Factor, totals: Array) -> Array:
    """The domains' `totals` of `y`, as a doubly robust step means them.

    It has spread the volunteers' mean residual evenly over the reference survey. Each domain
    gives up its part of that, and takes the residuals of its own volunteers.
    """
    if y not in corrected_columns(sample):
        return totals
    correction, w = sample.numbers(correction_name(y)), jnp.asarray(sample.weights)
    return totals + domains.sum(jnp.sum(w) * correction - w * jnp.sum(correction))


def after_branches(sample: Sample, branches: Iterable[Sample]) -> Sample:
    """`sample`, with the probabilities of the first of its `branches` to have fitted any."""
    if (own := sample.layout.volunteers) is None:
        return sample
    for branch in branches:
        other = branch.layout.volunteers
        if other is not None and other.probability is not own.probability:
            return _with_probability(sample, other.probability)
    return sample


def check_sums(
    sample: Sample, estimand: str, names: Iterable[str], domains: Factor, markers: Iterable[str]
) -> Sample:
    """Warn of sums that pool the samples, or whose domains' `markers` the volunteers lack."""
    if sample.layout.volunteers is None:
        return sample
    flag = is_volunteer(sample)
    ours, theirs = (domains.count(sample.active & side) > 0 for side in (flag, ~flag))
    message = (
        f"{estimand}: this pools the volunteers with the reference survey. Add a step such as "
        "nr.volunteer_propensity, or tell the samples apart with by= or where=."
    )
    sample = sample.with_checks(Check(ours & theirs, message, None, WARNING, about_result=True))
    if corrected_columns(sample).intersection(names):
        for name in markers:
            sample = sample.warn_if(
                flag & is_missing(sample.stored(name)),
                f"{estimand}: {name!r} is missing for the volunteers in {{rows}}, so their "
                "residuals correct no domain. The estimate rests on the outcome model alone.",
            )
    return sample
