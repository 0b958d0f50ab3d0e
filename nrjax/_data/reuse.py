"""Work that is done once, on the sample itself, and that its replicates do not repeat."""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar, cast

import jax
import jax.numpy as jnp
from jax import Array

from nrjax._data.probe import Probe
from nrjax._data.sample import Sample

T = TypeVar("T")


def anchored(sample: Sample, finished: Sample) -> Sample:
    """`sample`, ready for replicates that reuse what its steps recorded in `finished`."""
    return replace(sample, probe=replace(sample.probe, anchor=finished.log.records))


def unprobed(sample: Sample) -> Sample:
    """`sample`, for a fit that is held fixed, and so needs no anchor and no random response."""
    return replace(sample, probe=Probe(sample.probe.factors))


def once(sample: Sample, work: Callable[[], T], otherwise: T) -> T:
    """`work()`, such as a search for a start or a check of the data. Replicates get `otherwise`."""
    return work() if sample.probe.anchor is None else otherwise


def start_of(sample: Sample, part: str) -> Callable[[Array], Array]:
    """`sample.starting_value`, for one part of the running step's solution."""
    record = sample.probe.anchored_record(len(sample.log.records))
    if record is None or record.solution is None:
        return lambda default: default
    known = jax.lax.stop_gradient(record.solution.value[part])
    return lambda default: jnp.where(jnp.isnan(known), default, known)


def recorded(sample: Sample, detail: str) -> Array | None:
    """A choice that the running step records as `detail`, if it has been made already."""
    record = sample.probe.anchored_record(len(sample.log.records))
    return None if record is None else record.details[detail]


def settled(sample: Sample, detail: str, choose: Callable[[], T]) -> T:
    """`choose()`, which the running step records as `detail`. It then stands as a constant."""
    known = recorded(sample, detail)
    return choose() if known is None else cast(T, jax.lax.stop_gradient(known))
