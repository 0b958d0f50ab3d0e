"""The columns that a draw hands to the estimators."""

import enum
import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from nrjax._compile import fingerprint
from nrjax._data.columns import Column
from nrjax._data.sample import common_length


class Varies(enum.IntEnum):
    """How often a column changes."""

    NEVER = 0
    BY_SCENARIO = 1
    BY_REPLICATE = 2


@dataclass(frozen=True, eq=False)
class Frame:
    """The columns of a replicate, as far as an estimator's program depends on them.

    Attributes:
        names: The columns.
        structure: Their pytree, in which each is one leaf. One more leaf follows them: the
            replicate's key as two words, from which a method draws numbers of its own.
        varies: How often each changes.
        leaves: Each column's values if it never changes, and otherwise its shape and type.
    """

    names: tuple[str, ...]
    structure: Any
    varies: tuple[Varies, ...]
    leaves: tuple[Any, ...]

    @property
    def rows(self) -> int:
        """The rows in one replicate."""
        shapes = {n: a.shape for n, a in zip(self.names, self.leaves[:-1], strict=True)}
        return common_length({n: s[:1] if _is_square(s) else s for n, s in shapes.items()})

    @property
    def widest(self) -> int:
        """The rows or, with joint probabilities that vary by replicate, their square."""
        return max(self.rows, *(leaf.size for leaf in self.those(Varies.BY_REPLICATE)))

    def those(self, varies: Varies, leaves: Sequence[Any] | None = None) -> list[Any]:
        """The leaves, by default the frame's own, that change this often."""
        pairs = zip(self.varies, self.leaves if leaves is None else leaves, strict=True)
        return [leaf for own, leaf in pairs if own == varies]

    def columns(self, shared: Sequence[Any], random: Sequence[Any]) -> dict[str, Column]:
        """The columns, from the scenario's leaves and the replicate's."""
        supplies = [iter(self.those(Varies.NEVER)), iter(shared), iter(random)]
        leaves = [next(supplies[varies]) for varies in self.varies[:-1]]
        return dict(zip(self.names, jax.tree.unflatten(self.structure, leaves), strict=True))

    def on_host(self, shared: Sequence[Any], random: Sequence[Any]) -> dict[str, Column]:
        """`columns` as new arrays, with a value for every row where `draw` gave one for all."""

        def whole(leaf: np.ndarray) -> np.ndarray:
            return np.broadcast_to(leaf, np.shape(leaf) or self.rows).copy()

        return {n: jax.tree.map(whole, c) for n, c in self.columns(shared, random).items()}

    def contents(self) -> list[Any]:
        """All of the frame, for a fingerprint."""
        return [self.names, str(self.structure), self.varies, self.leaves]

    @functools.cached_property
    def fingerprint(self) -> str:
        """Equal for frames that an estimator cannot tell apart."""
        return fingerprint(self.contents())


def _is_square(shape: tuple[int, ...]) -> bool:
    return len(shape) == 2 and shape[0] == shape[1]
