"""Rows that fractional imputation has split into copies, each with a fraction of the weight.

Every row has the same number of copies, and they are adjacent. To a step or an estimand a copy is
a row like any other. `folding.py` puts them together again for the variance and the result.
"""

from dataclasses import replace
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nrjax._data.factor import Factor, namespace
from nrjax._data.layout import Layout
from nrjax._pytree import AnyArray, pytree, static

T = TypeVar("T")


@pytree
class Copies:
    """How the rows of a sample stand to those of the data.

    Attributes:
        fractions: The data's rows by their copies. Each row sums to one.
        layout: The design, bound to the data's rows.
        drawn: The columns that hold drawn values, which stay as they are when an estimate moves.
        levels: The values that a drawn column of numbers can take, or None if they are the data's.
            A column that can take any value has no entry.
        shared: The columns that steps made before there were copies.
        probed: Ones that the fractions were multiplied by, for the variance to differentiate.
        spread: The name of that shift.
    """

    fractions: Array
    layout: Layout
    drawn: tuple[str, ...] = static(default=())
    levels: tuple[tuple[str, tuple[Any, ...] | None], ...] = static(default=())
    shared: frozenset[str] = static(default=frozenset())
    probed: Array | None = None
    spread: str | None = static(default=None)

    @property
    def rows(self) -> int:
        """The number of rows in the data."""
        return self.fractions.shape[0]

    @property
    def count(self) -> int:
        """The number of copies of each."""
        return self.fractions.shape[1]

    def without(self, name: str) -> "Copies":
        """With nothing known of a column that a step has written anew."""
        return replace(
            self,
            drawn=tuple(other for other in self.drawn if other != name),
            levels=tuple(pair for pair in self.levels if pair[0] != name),
            shared=self.shared - {name},
        )


def repeated(tree: T, times: int) -> T:
    """Each vector in `tree`, with each entry `times` over. What is on the host stays there."""

    def repeat(leaf: AnyArray) -> AnyArray:
        return namespace(leaf).repeat(leaf, times) if np.ndim(leaf) == 1 else leaf

    return tree if times == 1 else jax.tree.map(repeat, tree)


def row_totals(values: AnyArray, rows: int) -> AnyArray:
    """Sums over each row's copies, which lie along the last axis."""
    if values.shape[-1] == rows:
        return values
    return values.reshape(*values.shape[:-1], rows, -1).sum(axis=-1)


def with_levels(values: Array, levels: tuple[Any, ...]) -> Factor:
    """Numbers as categories. One that is not among the sorted `levels` is missing."""
    known = jnp.asarray(np.array(levels, float), values.dtype)
    codes = jnp.minimum(jnp.searchsorted(known, values), len(levels) - 1).astype(jnp.int32)
    return Factor(codes, levels).only(known[codes] == values)
