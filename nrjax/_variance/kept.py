"""Steps that were solved earlier, and the stand-ins that spare a variance from solving them again.

A `Resumed` chain is an ordinary chain, so whatever calls it gets the right answer. Where a variance
needs only what was kept, it says so with `at_rest`, `to_first_order` or `in_replicate`.
"""

from collections.abc import Callable, Sequence
from dataclasses import fields, replace
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from nrjax._chain.chain import Chain
from nrjax._chain.links import Link
from nrjax._compile import Closure
from nrjax._data.copies import repeated
from nrjax._data.counterfactual import MechanismsNeeded
from nrjax._data.record import Record
from nrjax._data.sample import Sample
from nrjax._data.spread import SpreadNeeded
from nrjax._pytree import pytree, static

E = TypeVar("E", bound=Callable[[Sample], Any])


@pytree
class Changes:
    """The fields of a sample and of its probe that some steps replaced, less checks and records."""

    sample: dict[str, Any]
    probe: dict[str, Any]

    @classmethod
    def between(cls, before: Sample, after: Sample) -> "Changes":
        bare = replace(after, probe=before.probe, log=replace(after.log, checks=(), records=()))
        # Steps only repeat the shifts with the rows, and an estimand brings more of them.
        probe = replace(after.probe, shifts=before.probe.shifts)
        return cls(_replaced(before, bare), _replaced(before.probe, probe))

    @property
    def suit_other_columns(self) -> bool:
        """Whether they also hold for a sample with more columns than the steps saw."""
        return "columns" not in self.sample

    def without_response(self) -> "Changes":
        """Those that the steps make when the response is not probed."""
        gone = "mechanisms", "counterfactuals"
        return replace(self, probe={k: v for k, v in self.probe.items() if k not in gone})

    def with_leaves(self, positions: Sequence[int], values: Sequence[Array]) -> "Changes":
        leaves, structure = jax.tree.flatten(self)
        new = dict(zip(positions, values, strict=True))
        return jax.tree.unflatten(structure, [new.get(i, leaf) for i, leaf in enumerate(leaves)])


def _replaced(before: Any, after: Any) -> dict[str, Any]:
    values = ((field.name, getattr(after, field.name)) for field in fields(after))
    return {name: value for name, value in values if value is not getattr(before, name)}


@pytree
class FirstOrder:
    """The steps' changes under a variance's probes, and their derivative in those probes.

    Attributes:
        moving: The positions of the leaves that have a derivative.
        tangents: Gives their tangents from those of the factors and of the shifts.
        shifts: The names of those shifts. None if response is fixed.
        mechanisms: Whether the steps looked ahead for their mechanisms.
        spreads: The further shifts that they asked for, as in `Probe`.
    """

    changes: Changes
    moving: tuple[int, ...] = static()
    tangents: Closure
    shifts: tuple[str, ...] | None = static()
    mechanisms: bool = static()
    spreads: tuple[tuple[str, int], ...] = static()

    def at(self, factors: Array, shifts: dict[str, Array] | None) -> Changes:
        """The changes, with their derivative, where the factors are one and the shifts zero."""
        leaves = jax.tree.leaves(self.changes)

        @jax.custom_jvp
        def attached(*_: Any) -> list[Array]:
            return [jnp.asarray(leaves[position]) for position in self.moving]

        attached.defjvp(lambda primals, tangents: (attached.fun(), self.tangents(*tangents)))
        own = None if shifts is None else {name: shifts[name] for name in self.shifts or ()}
        return self.changes.with_leaves(self.moving, attached(factors, own))


@pytree
class InReplicates:
    """The leaves of the steps' changes that are `moving`, with replicates on their first axis."""

    moving: tuple[int, ...] = static()
    leaves: list[Array]


@pytree
class Kept:
    """What some steps did to a sample, and as much as a variance could keep of how that moves."""

    changes: Changes
    records: tuple[Record, ...]
    first_order: FirstOrder | None = None
    replicates: InReplicates | None = None


@pytree
class Resumed(Chain):
    """A chain whose first links are `solved` already, for the one sample that it will be given.

    The later links must not read the numbers in the earlier ones' records, which never move.
    A user's function may do something else another time, so steps with one have an `occasion`.
    """

    solved: int = static()
    kept: Kept
    occasion: object = static()

    def given(self, changes: Callable[[Sample], Changes | None]) -> Chain:
        """The chain with a stand-in for the solved links. They still run where it gives None."""
        steps, rest = self.links[: self.solved], self.links[self.solved :]
        return Chain((_StandIn(Chain(steps), self.kept.records, changes), *rest))


@pytree
class _StandIn(Link):
    steps: Chain
    records: tuple[Record, ...]
    changes: Callable[[Sample], Changes | None] = static()

    def __call__(self, sample: Sample) -> Sample:
        changes = self.changes(sample)
        if changes is None:
            return self.steps(sample)
        after = replace(sample, **changes.sample, probe=replace(sample.probe, **changes.probe))
        log = replace(after.log, checks=sample.log.checks, records=self.records)
        shifts = sample.probe.shifts
        if after.rows > sample.rows:
            shifts = repeated(shifts, after.rows // sample.rows)
        return replace(after, log=log, probe=replace(after.probe, shifts=shifts))


def at_rest(estimator: E) -> E | Chain:
    """`estimator`, for the sample as it is."""
    if not isinstance(estimator, Resumed):
        return estimator
    return estimator.given(lambda _: estimator.kept.changes)


def to_first_order(estimator: E) -> E | Chain:
    """`estimator`, for its value and first derivative in the probe's factors and shifts."""
    if not isinstance(estimator, Resumed) or (known := estimator.kept.first_order) is None:
        return estimator
    responses = estimator.kept.changes.sample["log"].responses

    def changes(sample: Sample) -> Changes | None:
        probe = sample.probe
        if probe.shifts is None:  # the response may have been probed for another purpose
            return known.at(jnp.asarray(probe.factors), None) if known.shifts is None else None
        if probe.mechanisms is None and known.mechanisms:
            raise MechanismsNeeded
        if lacking := [spread for spread in known.spreads if spread not in probe.spreads]:
            raise SpreadNeeded(*lacking[0])
        # A later link's mechanisms reach back into the steps.
        same = probe.mechanisms is None or (
            known.mechanisms
            and [id(m.responded) for m in probe.mechanisms] == [id(r.responded) for r in responses]
        )
        usable = same and known.shifts is not None
        return known.at(jnp.asarray(probe.factors), probe.shifts) if usable else None

    return estimator.given(changes)


def in_replicate(estimator: E, index: Array) -> E | Chain:
    """`estimator`, for one replicate of the scheme that its steps were solved under."""
    if not isinstance(estimator, Resumed) or (known := estimator.kept.replicates) is None:
        return estimator
    own = [jnp.asarray(leaf)[index] for leaf in known.leaves]
    return estimator.given(lambda _: estimator.kept.changes.with_leaves(known.moving, own))
