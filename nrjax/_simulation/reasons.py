"""The warnings that `estimate` would give, as bits on the device and as a table on the host."""

import functools
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from nrjax._data.check import WARNING, Check
from nrjax._errors import listing

BITS = 24  # in a word, which float32 must hold exactly
UNRECORDED = "Not known: these replicates were run by a release that recorded no warnings."

Reason = tuple[int, str]  # an estimator's position, and a message


def as_words(checks: Sequence[Check]) -> tuple[tuple[str, ...], list[Array]]:
    """The messages that the checks may warn with, and a bit for each that does."""
    places: dict[str, int] = {}
    # Checks of one shape share a pass, as in `first_failure`.
    words: dict[int, dict[tuple[int, ...], Any]] = defaultdict(dict)
    for check in checks:
        if isinstance(check.status, int) and check.status != WARNING:
            continue
        word, bit = divmod(places.setdefault(in_general(check), len(places)), BITS)
        failed = check.failed
        if not isinstance(check.status, int):
            failed = jnp.logical_and(failed, check.status == WARNING)
        own = jnp.where(failed, np.int32(1 << bit), np.int32(0))
        words[word][own.shape] = words[word].get(own.shape, 0) | own
    return tuple(places), [
        functools.reduce(jnp.bitwise_or, (lax.reduce_or(a, range(a.ndim)) for a in word.values()))
        for word in words.values()
    ]


def in_general(check: Check) -> str:
    """A check's message, without the rows or levels of any one sample."""
    labels = () if check.labels is None else check.labels
    levels = listing(labels) if len(labels) == 1 else "some levels"
    message = check.message.replace("{rows}", "some rows").replace("{levels}", levels)
    return replace(check, failed=False, message=message, status=WARNING, explain=None).describe()


@dataclass(frozen=True, eq=False)
class Warned:
    """The warnings of some replicates.

    Attributes:
        reasons: Those that arose. They are kept by their words, which outlast a release's bits.
        flags: Replicates by reasons.
    """

    reasons: tuple[Reason, ...]
    flags: np.ndarray

    @classmethod
    def of(cls, replicates: int, flags: dict[Reason, np.ndarray]) -> "Warned":
        """From a vector for each reason."""
        reasons = sorted(reason for reason, own in flags.items() if own.any())
        columns = np.array([flags[reason] for reason in reasons], bool)
        return cls(tuple(reasons), columns.reshape(len(reasons), replicates).T)

    @classmethod
    def unrecorded(cls, replicates: int, estimators: int) -> "Warned":
        """For results in version 1 of the format."""
        every = np.ones(replicates, bool)
        return cls.of(replicates, {(own, UNRECORDED): every for own in range(estimators)})

    @classmethod
    def joined(cls, parts: Sequence["Warned"]) -> "Warned":
        """One part's replicates after another's."""
        reasons = sorted({reason for part in parts for reason in part.reasons})
        flags = np.zeros((sum(len(part.flags) for part in parts), len(reasons)), bool)
        start = 0
        for part in parts:
            columns = [reasons.index(reason) for reason in part.reasons]
            flags[start : start + len(part.flags), columns] = part.flags
            start += len(part.flags)
        return cls(tuple(reasons), flags)

    def __getitem__(self, rows: slice | np.ndarray) -> "Warned":
        return Warned(self.reasons, self.flags[rows])

    def any(self, estimator: int, *, unrecorded: bool = False) -> np.ndarray:
        """The replicates in which an estimator warned or, with `unrecorded`, may have."""
        own = [e == estimator and (text == UNRECORDED) == unrecorded for e, text in self.reasons]
        return self.flags[:, np.array(own, bool)].any(axis=1)


@dataclass(frozen=True, eq=False)
class WarningCounts:
    """What a tally keeps of `Warned`.

    Attributes:
        warned: For each estimator, the replicates with any warning.
        reasons: For each reason, the replicates that have it, and the first of them.
    """

    warned: np.ndarray
    reasons: dict[Reason, tuple[int, int]]

    @classmethod
    def of(cls, warned: Warned, indices: np.ndarray, estimators: int) -> "WarningCounts":
        reasons = {
            reason: (int(own.sum()), int(indices[own].min()))
            for reason, own in zip(warned.reasons, warned.flags.T, strict=True)
            if own.any()
        }
        return cls(np.array([warned.any(own).sum() for own in range(estimators)]), reasons)

    def merged(self, other: "WarningCounts") -> "WarningCounts":
        reasons = dict(self.reasons)
        for reason, (count, first) in other.reasons.items():
            before, earliest = reasons.get(reason, (0, first))
            reasons[reason] = before + count, min(earliest, first)
        return WarningCounts(self.warned + other.warned, reasons)

    def count(self, estimator: int) -> float:
        """NaN if it is not known of every replicate."""
        return np.nan if (estimator, UNRECORDED) in self.reasons else int(self.warned[estimator])
