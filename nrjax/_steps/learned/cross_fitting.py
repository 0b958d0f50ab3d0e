"""Fit a model without each fold in turn, once, and hold those fits fixed."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from nrjax._chain.fit import Fit, Labels
from nrjax._compile import Traced
from nrjax._data.check import Check
from nrjax._data.design import Indicator
from nrjax._data.factor import Factor
from nrjax._data.origin import Origin
from nrjax._data.reliance import behind
from nrjax._data.reuse import recorded, unprobed
from nrjax._data.sample import Sample
from nrjax._pytree import PyTree, pytree, static


@pytree
class FoldFits:
    """What `predict` needs of a model's fits. Values and details have the folds first.

    Attributes:
        checks: Those of the model, each failed if it did in any fold.
        origin: The earlier predictions that the model rests on.
    """

    value: PyTree
    details: dict[str, Any]
    checks: tuple[Check, ...]
    labels: Labels = static()
    by: tuple[str, ...] = static()
    where: tuple[Indicator, ...] = static()
    origin: Origin = static()


def cross_fit(model: Callable[[Sample], Fit], sample: Sample, folds: Factor) -> FoldFits:
    """The fits have no derivative. A replicate gets those that its step recorded as "fits"."""
    start, before = unprobed(sample), sample.log
    statuses: list[Any] = []

    def without(fold: Array) -> FoldFits:
        fit = model(start.reweighted((folds.codes != fold).astype(sample.dtype)))
        log = fit.sample.log
        checks = tuple(c for c in log.checks[len(before.checks) :] if not c.about_interval)
        statuses[:] = (check.status for check in checks)
        records = log.records[len(before.records) :]
        details = records[-1].details if records and records[-1].params is None else {}
        origin = behind(log.reliances[len(before.reliances) :])
        return FoldFits(fit.value, details, checks, fit.labels, fit.by, fit.where, origin)

    traced = Traced.of(without, np.int32(0))
    if (known := recorded(sample, "fits")) is not None:
        outline = jax.tree.unflatten(traced.output, traced.results)
        return replace(outline, value=lax.stop_gradient(known), details={}, checks=())
    # Stopping the derivative on the way in spares differentiating the training loop at all.
    constants = list(map(lax.stop_gradient, traced.constants))
    fits = lax.map(lambda k: traced.given(constants, k), jnp.arange(folds.size, dtype=jnp.int32))
    return replace(fits, checks=tuple(map(_in_any_fold, fits.checks, statuses)))


def _in_any_fold(stacked: Check, status: Any) -> Check:
    """`status` is the check's own, as one fold had it. The first failed fold gives any evidence."""
    first = jnp.argmax(stacked.failed.reshape(len(stacked.failed), -1).any(axis=1))
    check = jax.tree.map(lambda leaf: leaf[first], stacked)
    if not isinstance(status, int):
        return check
    failed = check.failed if check.explain else stacked.failed.any(axis=0)
    return replace(check, failed=failed, status=status)
