"""Run replicates in batches of bounded size, and account for those that fail."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from nrjax._chain.fit import Fit, unless_failed
from nrjax._compile import parallel_map, target_platform
from nrjax._data.check import WARNING, Check, first_failure
from nrjax._data.sample import Sample
from nrjax._errors import listing
from nrjax._pytree import PyTree
from nrjax.solvers import Status

# On a CPU, a batch of this many rows stays in cache. An accelerator wants all that fits.
_CPU_BATCH_ROWS = 2_000
_ACCELERATOR_BATCH_ROWS = 4_000_000


def map_replicates(
    redo: Callable[[Sample, Array], tuple[PyTree, tuple[Check, ...]]],
    sample: Sample,
    factors: Callable[[Array], Array],
    count: int,
    rows: int,
) -> tuple[PyTree, Check]:
    """A row of results for each replicate, NaN where it failed, and the check that none did.

    `redo` takes the replicate and its index. `rows` counts any copies that it makes.
    """

    @jax.jit  # so that the loop and the account of a failure share one trace
    def one(index: Array) -> tuple[PyTree, Array, tuple[Check, ...]]:
        result, checks = redo(sample.reweighted(factors(index)), index)
        status = first_failure(checks)
        return jax.tree.map(lambda leaf: unless_failed(status, leaf), result), status, checks

    results, statuses = in_batches(lambda index: one(index)[:2], count, rows)
    failed = statuses != 0
    first = jnp.argmax(failed).astype(jnp.int32)
    # The compiler drops this second run of the first failure unless a message is needed.
    evidence = failed, factors(first), one(first)[2]
    return results, Check(failed, "A replicate failed.", None, statuses[first], evidence, _explain)


def largest_batch(rows: int) -> int:
    """The most fits to a sample of `rows` that should share one `vmap`."""
    room = _CPU_BATCH_ROWS if target_platform() == "cpu" else _ACCELERATOR_BATCH_ROWS
    return max(room // rows, 1)


def in_batches(
    function: Callable[[Array], tuple[Array, Array]], count: int, rows: int
) -> tuple[Array, Array]:
    batches = -(-count // largest_batch(rows))
    if batches == count:  # without vmap, a solver's loop needs no masking
        return parallel_map(function, jnp.arange(count, dtype=jnp.int32))
    # Repeating the last replicate fills the last batch, which then needs no program of its own.
    size = -(-count // batches)
    indices = jnp.minimum(jnp.arange(batches * size, dtype=jnp.int32), count - 1)
    results = parallel_map(jax.vmap(function), indices.reshape(batches, size))
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:count], results)


def checks_of_refit(fit: Fit, again: Fit) -> tuple[Check, ...]:
    """The checks of a replicate's fit. It has failed if it leaves no number with an estimate."""
    lost = jnp.isnan(ravel_pytree(again.value)[0]).all() & ~jnp.isnan(ravel_pytree(fit.value)[0])
    message = "No row with weight is left in the domain of {levels}."
    return *again.sample.log.checks, Check(
        lost, message, fit.labels.strings, int(Status.EMPTY_DOMAIN)
    )


def jumps_of(fit: Fit) -> tuple[Check, ...]:
    """The warning that a jackknife needs if the statistic jumps when an estimated value moves."""
    message = (
        "A quantile jumps when predicted values move, so its jackknife variance is erratic, and "
        "often far too large. Use nr.bootstrap."
    )
    messages = [message] * fit.through_imputed + [
        f"{step}: its values jump when an estimate moves, so the jackknife variance is erratic. "
        "Use nr.bootstrap, or a smooth function."
        for step in fit.sample.log.jumps
    ]
    return tuple(Check(jnp.array(True), message, status=WARNING) for message in messages)


def cause_of(checks: tuple[Check, ...]) -> str:
    """On the host, why a replicate failed. Run by itself it may round differently, and not fail."""
    causes = (check.describe() for check in checks if check.status != 0 and np.any(check.failed))
    return next(causes, "It is on the edge of having no solution.")


def _explain(evidence: tuple[np.ndarray, np.ndarray, tuple[Check, ...]]) -> str:
    failed, factors, checks = evidence
    numbers = np.flatnonzero(failed).tolist()
    if dropped := np.flatnonzero(np.asarray(factors) <= 0).tolist():
        weight = "zero" if np.min(factors) == 0 else "zero or negative"
        setting = f", which gives {weight} weight to row{'s' * (len(dropped) > 1)} "
        setting += listing(dropped)
        remedy = "Fay's method keeps every row in every replicate: use nr.half_samples(gamma=0.5)"
    else:
        setting = ""
        remedy = "Fay's method with a small gamma is gentler: use nr.half_samples(gamma=0.1)"
    return (
        f"{len(numbers):,} of {len(failed):,} replicates failed (counting from 0: "
        f"{listing(numbers)}), so there is no variance. In replicate {numbers[0]}{setting}: "
        f"{cause_of(checks)} {remedy}, or nr.taylor()."
    )
