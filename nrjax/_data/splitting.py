"""Split a sample's rows into copies, and move weight between the copies of a row."""

from collections.abc import Callable
from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array

from nrjax._data.copies import Copies, repeated
from nrjax._data.layout import Layout
from nrjax._data.sample import Sample
from nrjax._numerics import divide


def copies_of(sample: Sample) -> Copies:
    """The sample's copies. A row that has not been split is its own only copy."""
    if sample.copies is not None:
        return sample.copies
    whole = jnp.ones((sample.rows, 1), sample.dtype)
    return Copies(whole, sample.layout, shared=frozenset(sample.filled))


def split(sample: Sample, parts: int) -> Sample:
    """The sample with each row, or each copy, as so many equal parts."""
    copies, probe = copies_of(sample), sample.probe
    copies = replace(copies, fractions=jnp.repeat(copies.fractions, parts, axis=1) / parts)
    probe = replace(repeated(replace(probe, anchor=None), parts), anchor=probe.anchor)
    sample = replace(
        sample,
        layout=_repeated_layout(sample.layout, parts),
        weights=repeated(sample.weights, parts),
        filled=repeated(sample.filled, parts),
        log=replace(sample.log, responses=repeated(sample.log.responses, parts)),
        probe=probe,
        copies=copies,
    )
    return _with_each_weight(sample, lambda weights: weights / parts)


def tilted(sample: Sample, odds: Array) -> Sample:
    """The sample with its fractions in proportion to what they were, times `odds`.

    `odds` is rows by copies. A row in which they are all zero is left without weight.
    """
    fractions = copies_of(sample).fractions
    return scaled(sample, divide(odds, jnp.sum(fractions * odds, axis=1, keepdims=True)))


def scaled(sample: Sample, factors: Array) -> Sample:
    """The sample with its fractions multiplied by `factors`, which leave their sums at one."""
    copies = copies_of(sample)
    sample = replace(sample, copies=replace(copies, fractions=copies.fractions * factors))
    return _with_each_weight(sample, lambda weights: weights * factors.ravel())


def _with_each_weight(sample: Sample, change: Callable[[Array], Array]) -> Sample:
    """Everything that the copies of a row share out is changed alike."""
    responses = tuple(
        replace(response, weights_before=jax.tree.map(change, response.weights_before))
        for response in sample.log.responses
    )
    return replace(
        sample,
        weights=change(jnp.asarray(sample.weights)),
        log=replace(sample.log, responses=responses),
        probe=replace(sample.probe, factors=change(jnp.asarray(sample.probe.factors))),
    )


def _repeated_layout(layout: Layout, parts: int) -> Layout:
    """What steps read of the design. A variance needs the layout of `Sample.by_row`."""
    stages = tuple(replace(stage, units=repeated(stage.units, parts)) for stage in layout.stages)
    weights, strata = repeated((layout.weights, layout.strata), parts)
    volunteers = layout.volunteers
    if volunteers is not None:
        rows, probability = repeated((volunteers.rows, volunteers.probability), parts)
        volunteers = replace(volunteers, rows=rows, probability=probability)
    return replace(layout, weights=weights, strata=strata, stages=stages, volunteers=volunteers)
