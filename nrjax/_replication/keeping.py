"""Keep what some steps make of each replicate, so that many estimands can share it."""

from collections.abc import Callable
from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array

from nrjax._chain.fit import Step
from nrjax._compile import Traced
from nrjax._data.check import Check
from nrjax._data.limits import memory_limit
from nrjax._data.reuse import anchored
from nrjax._data.sample import Sample
from nrjax._replication.batches import map_replicates
from nrjax._variance.kept import Changes, InReplicates, Kept

_COPIES = 2  # that exist while the threads' pieces are joined


def keep_replicates(
    steps: Step,
    sample: Sample,
    finished: Sample,
    kept: Kept,
    factors: Callable[[Array], Array],
    count: int,
) -> tuple[Kept, tuple[Check, ...]]:
    """`kept` with the replicates, unless they are too large, and the check that none failed."""
    whole = anchored(sample, finished)

    def run(factors: Array) -> tuple[Changes, tuple[Check, ...]]:
        before = whole.reweighted(factors)
        after = steps(before)
        # Only the full sample's variance reads a response's probability.
        pairs = zip(after.log.responses, finished.log.responses, strict=True)
        responses = tuple(replace(own, probability=full.probability) for own, full in pairs)
        after = replace(after, log=replace(after.log, responses=responses))
        return Changes.between(before, after), after.log.checks

    traced = Traced.of(run, jnp.ones(sample.rows, sample.dtype))
    structure, moves = traced.output.children()[0], traced.dependence([1])
    moving = tuple(i for i in range(structure.num_leaves) if moves[i])
    nbytes = count * sum(traced.results[i].size * traced.results[i].dtype.itemsize for i in moving)
    if structure != jax.tree.structure(kept.changes) or _COPIES * nbytes > memory_limit():
        return kept, ()

    def redo(_: Sample, index: Array) -> tuple[list[Array], tuple[Check, ...]]:
        changes, checks = traced(factors(index))
        leaves = jax.tree.leaves(changes)
        return [leaves[i] for i in moving], checks

    leaves, failure = map_replicates(redo, whole, factors, count, finished.rows)
    return replace(kept, replicates=InReplicates(moving, leaves)), (failure,)
