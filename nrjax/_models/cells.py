"""Collapse the rows of categorical model matrices to one for each combination of levels."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from nrjax._data.factor import Factor
from nrjax._models.blocks import Block
from nrjax._models.covariates import Covariates
from nrjax._pytree import AnyArray, pytree

# From this many factors, a few matrix products beat a sum for each pair, if they are not too wide.
_FEWEST_FOR_TWO_WAY, _WIDEST_TWO_WAY = 3, 300
# The codes of this many cells are constants, which spares compiling the arithmetic behind them.
_MOST_ON_HOST = 256


@dataclass(frozen=True)
class Cells:
    """Groups of rows with equal covariates. Without `factor`, each row is a cell."""

    factor: Factor | None = None

    def sum(self, amounts: Array) -> Array:
        return amounts if self.factor is None else self.factor.sum(amounts)

    def expand(self, per_cell: Array) -> Array:
        return per_cell if self.factor is None else self.factor.expand(per_cell)


@pytree
class TwoWay(Covariates):
    """Cells as a table, in which the cell (i, j) has the columns `across[j]`, then `down[i]`."""

    across: AnyArray = None
    down: AnyArray = None

    def dot(self, coefficients: Array) -> Array:
        first, second = jnp.split(coefficients, [self.across.shape[1]])
        return ((self.across @ first)[None] + (self.down @ second)[:, None]).ravel()

    def total(self, amounts: Array) -> Array:
        table = amounts.reshape(len(self.down), len(self.across))
        return jnp.concatenate([table.sum(axis=0) @ self.across, table.sum(axis=1) @ self.down])

    def squares(self, amounts: Array) -> Array:
        return self.total(amounts)

    def gram(self, amounts: Array, other: Covariates | None = None) -> Array:
        right = self if other is None else other
        assert isinstance(right, TwoWay)
        table = amounts.reshape(len(self.down), len(self.across))
        first = self.across.T @ (table.sum(axis=0)[:, None] * right.across)
        last = self.down.T @ (table.sum(axis=1)[:, None] * right.down)
        below = self.down.T @ (table @ right.across)
        above = below if right is self else right.down.T @ (table @ self.across)
        return jnp.block([[first, above.T], [below, last]])


class _Axis(NamedTuple):
    """A factor's place among the cells. Its first `spare` positions are for rows with no level."""

    stride: int
    size: int
    spare: int

    def codes(self, cells: AnyArray) -> AnyArray:
        return cells // self.stride % self.size - self.spare


def collapse(
    matrices: Sequence[Covariates], two_way: np.dtype | None = None, *, first_complete: bool = False
) -> tuple[Cells, list[Covariates]]:
    """The matrices with a row for each cell, where all are categorical and cells are few.

    Given a dtype as `two_way`, they may come back as `TwoWay`s, whose blocks must not change.
    `first_complete` says that every row with weight has a level in each factor of the first matrix.
    """
    count, layouts, placed = 1, [], []
    for position, matrix in enumerate(matrices):
        spare = 0 if first_complete and position == 0 else 1
        layout: list[_Axis | None] = []
        for block in matrix.blocks:
            if block.values is not None:
                return Cells(), list(matrices)
            if block.factor is None:
                layout.append(None)
                continue
            axis = _Axis(count, block.factor.size + spare, spare)
            layout.append(axis)
            placed.append((block.factor, axis))
            count *= axis.size
        layouts.append(layout)

    wide = max(matrix.width for matrix in matrices) > _WIDEST_TWO_WAY
    tabled = two_way is not None and len(placed) >= _FEWEST_FOR_TWO_WAY and not wide
    # A row costs a sum for each pair of factors, and a cell of a table about as much as five sums.
    most = matrices[0].rows * (math.comb(len(placed) + 1, 2) / 5 if tabled else 1 / 2)
    if not placed or not 0 < count <= most:
        return Cells(), list(matrices)

    row_cells = sum(
        axis.stride * jnp.where(factor.missing, 0, factor.codes + axis.spare)
        for factor, axis in placed
    )
    strides = [axis.stride for _, axis in placed[1:]]
    split = min(strides, key=lambda stride: stride + count // stride) if tabled else None
    collapsed = [
        _on_cells(layout, matrix.names, count, split, two_way)
        for layout, matrix in zip(layouts, matrices, strict=True)
    ]
    return Cells(Factor(row_cells, count)), collapsed


def _on_cells(
    layout: Sequence[_Axis | None],
    names: tuple[str, ...],
    count: int,
    split: int | None,
    dtype: np.dtype | None,
) -> Covariates:
    """`layout` has each block's axis, or None for the intercept."""
    cells = (np if count <= _MOST_ON_HOST else jnp).arange(count, dtype=np.int32)
    blocks = tuple(
        Block() if axis is None else Block(Factor(axis.codes(cells), axis.size - axis.spare))
        for axis in layout
    )
    if split is None:
        return Covariates(blocks, names, count)

    def indicators(axes: Sequence[_Axis | None], cells: np.ndarray) -> Array:
        columns = [
            np.ones((len(cells), 1))
            if axis is None
            else axis.codes(cells)[:, None] == np.arange(axis.size - axis.spare)
            for axis in axes
        ]
        return jnp.asarray(np.hstack([np.empty((len(cells), 0)), *columns]), dtype)

    # Strides grow along the layout.
    is_down = [axis is not None and axis.stride >= split for axis in layout]
    first_down = [*is_down, True].index(True)
    across = indicators(layout[:first_down], np.arange(split))
    down = indicators(layout[first_down:], np.arange(0, count, split))
    return TwoWay(blocks, names, count, across=across, down=down)
