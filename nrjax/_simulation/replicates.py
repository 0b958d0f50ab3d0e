"""What a study is about, and its results replicate by replicate, on the host."""

import itertools
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from nrjax._data.limits import require_memory
from nrjax._simulation.reasons import Warned

Terms = tuple[tuple[str, ...], ...]  # for each estimator, what each of its numbers is
# The levels of the intervals that a study keeps where it cannot keep the means to make any.
KEPT_LEVELS = (0.5, 0.8, 0.9, 0.95, 0.99)


@dataclass(frozen=True, eq=False)
class Outline:
    """A study without its results.

    Attributes:
        seed: As given.
        dtype: The name of the estimators' precision.
        estimators: Their names.
        scenarios: Each scenario's entries.
        keys: Each scenario's random key, as two words.
        terms: Each scenario's terms.
    """

    seed: int
    dtype: str
    estimators: tuple[str, ...]
    scenarios: tuple[dict[str, Any], ...]
    keys: np.ndarray
    terms: tuple[Terms, ...]


def columns_of(terms: Terms) -> list[range]:
    """Each estimator's columns, where all estimators' numbers stand side by side."""
    ends = itertools.accumulate(map(len, terms))
    return [range(end - len(own), end) for own, end in zip(terms, ends, strict=True)]


def each_column(terms: Terms) -> Iterator[tuple[int, int, str]]:
    """Each column's position, its estimator's position, and its term."""
    for estimator, (columns, own) in enumerate(zip(columns_of(terms), terms, strict=True)):
        yield from ((column, estimator, term) for column, term in zip(columns, own, strict=True))


def require_room(replicates: int, columns: int, extras: Collection[str | None] = ()) -> None:
    """Refuse to hold more results than the memory limit allows. `extras` are as in `Packing`."""
    for_intervals = ("base" in extras) + 2 * len(KEPT_LEVELS) * ("limits" in extras)
    each = (4 + for_intervals) * columns + 1  # value, se, df and truth, beside the index
    remedy = "Pass summaries_only=True, take fewer replicates"
    require_memory((replicates, each), "The results of all replicates", remedy)


@dataclass(frozen=True, eq=False)
class Replicates:
    """Some replicates of one scenario, in order, on the first axis of every array.

    Attributes:
        replicate: Their indices.
        value: A column for each number of each estimator, as in `se`, `df` and `truth`.
        status: A column for each estimator.
        base: The people in a share's denominator. It is NaN for other numbers, and has no column
            if there is no share.
        limits: The same for Woodruff's limits of a quantile, by kept level, lower and upper.
        warned: The warnings that `estimate` would give.
    """

    replicate: np.ndarray
    value: np.ndarray
    se: np.ndarray
    df: np.ndarray
    truth: np.ndarray
    status: np.ndarray
    base: np.ndarray
    limits: np.ndarray
    warned: Warned

    @classmethod
    def plain(cls, replicate: np.ndarray, *parts: np.ndarray) -> "Replicates":
        """From the value, se, df, truth and status alone, as version 1 of the format has them."""
        value, se, df, truth, status = parts
        base = np.empty((len(value), 0), value.dtype)
        limits = np.empty((*base.shape, len(KEPT_LEVELS), 2), value.dtype)
        warned = Warned.unrecorded(*status.shape)
        return cls(replicate, value, se, df, truth, status, base, limits, warned)

    @classmethod
    def none(cls, terms: Terms, dtype: Any) -> "Replicates":
        """No replicates."""
        numbers = np.empty((0, sum(map(len, terms))), dtype)
        status = np.empty((0, len(terms)), np.int8)
        return cls.plain(np.empty(0, np.int64), *[numbers] * 3, numbers.astype(float), status)

    @classmethod
    def joined(cls, parts: Sequence["Replicates"]) -> "Replicates":
        """All of `parts`, which do not overlap."""
        parts = [part for part in parts if len(part)] or parts[:1]
        if len(parts) == 1:
            return parts[0]
        arrays = {name: _stacked([getattr(part, name) for part in parts]) for name in ARRAYS}
        whole = cls(**arrays, warned=Warned.joined([part.warned for part in parts]))
        ordered = np.all(whole.replicate[:-1] < whole.replicate[1:])
        return whole if ordered else whole[np.argsort(whole.replicate)]

    def __len__(self) -> int:
        return len(self.replicate)

    def __getitem__(self, rows: slice | np.ndarray) -> "Replicates":
        return Replicates(**{name: array[rows] for name, array in vars(self).items()})


ARRAYS = ("replicate", "value", "se", "df", "truth", "status", "base", "limits")


def _stacked(arrays: Sequence[np.ndarray]) -> np.ndarray:
    """Parts of a checkpoint that is being migrated may lack the columns that others have."""
    shape = max(array.shape[1:] for array in arrays)
    return np.concatenate(
        [a if a.shape[1:] == shape else np.full((len(a), *shape), np.nan, a.dtype) for a in arrays]
    )
