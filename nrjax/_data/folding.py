"""Put the copies of each row together again.

Each part is folded by its own length, since it may date from before some of the splits.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nrjax._data.check import Check
from nrjax._data.copies import Copies, row_totals
from nrjax._data.factor import Factor
from nrjax._data.layout import Layout
from nrjax._data.log import Log
from nrjax._data.probe import Probe
from nrjax._data.record import Record, Response
from nrjax._pytree import AnyArray, PyTree


def folded_log(log: Log, fractions: Array) -> Log:
    """The account of a chain, with one entry for each row of the data."""
    rows = len(fractions)
    return replace(
        log,
        checks=tuple(_check(check, rows) for check in log.checks),
        records=tuple(_record(record, rows) for record in log.records),
        responses=tuple(_response(response, fractions) for response in log.responses),
    )


def folded_probe(probe: Probe, fractions: Array) -> Probe:
    """What a variance method did, as it was before the rows were split."""
    rest = _at_largest(replace(probe, anchor=None), fractions)
    return replace(rest, factors=row_totals(probe.factors, len(fractions)), anchor=probe.anchor)


def folded_layout(layout: Layout, copies: Copies) -> Layout:
    """The design of the data's rows, with what steps have since told `layout`."""
    own, later = copies.layout.volunteers, layout.volunteers
    if own is None or later is None:
        return copies.layout
    probability = _at_largest(later.probability, copies.fractions)
    return replace(copies.layout, volunteers=replace(own, probability=probability))


def common_level(factor: Factor, fractions: Array) -> Factor:
    """For each row, the level that all its copies share. It is missing if they differ."""
    codes = _at_largest(factor.codes, fractions)
    same = (factor.codes.reshape(fractions.shape) == codes[:, None]) | (fractions == 0)
    return Factor(codes, factor.levels).only(jnp.all(same, axis=1))


def _check(check: Check, rows: int) -> Check:
    """A row has failed if a copy has, and the first such copy gives the evidence."""
    of_rows = "{rows}" in check.message or check.explain is not None
    size = np.size(check.failed)
    if not of_rows or check.labels is not None or size <= rows or size % rows:
        return check
    failed = check.failed.reshape(rows, -1)
    return replace(check, failed=failed.any(axis=1), evidence=_at_largest(check.evidence, failed))


def _record(record: Record, rows: int) -> Record:
    if len(record.weights) == rows:
        return record
    details = _at_largest(record.details, jnp.abs(record.weights).reshape(rows, -1))
    return replace(record, weights=row_totals(record.weights, rows), details=details)


def _response(response: Response, fractions: Array) -> Response:
    before = jax.tree.map(lambda w: row_totals(w, len(fractions)), response.weights_before)
    return replace(_at_largest(response, fractions), weights_before=before)


def _at_largest(tree: PyTree, sizes: AnyArray) -> PyTree:
    """Of each array with copies on its last axis, each row's entry where `sizes` is largest."""
    if not jax.tree.leaves(tree):
        return tree
    chosen = jnp.arange(len(sizes)) * sizes.shape[1] + jnp.argmax(sizes, axis=1)

    def pick(leaf: AnyArray) -> AnyArray:
        return jnp.asarray(leaf)[..., chosen] if np.shape(leaf)[-1:] == (sizes.size,) else leaf

    return jax.tree.map(pick, tree)
