"""Adjacent columns of a model matrix, and their products with vectors and with one another."""

import itertools
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from nrjax._data.factor import Factor, cross
from nrjax._data.limits import require_memory
from nrjax._pytree import AnyArray, pytree

# A factor with more columns than this is quicker as codes than as indicators.
_WIDEST_STACKED = 8
# A cross product goes through the rows in parts of this many numbers, which stay in the cache.
_NUMBERS_AT_A_TIME = 2**17
_NARROWEST_BAND, _MOST_BANDS = 48, 4


@pytree
class Block:
    """Some adjacent columns: `values`, or one indicator per level of `factor`, or their product.

    Without a factor, `values` may be a stack of columns, with the rows on its last axis.
    """

    factor: Factor | None = None
    values: AnyArray = None

    @property
    def is_stack(self) -> bool:
        return np.ndim(self.values) == 2

    @property
    def width(self) -> int:
        if self.is_stack:
            return np.shape(self.values)[0]
        return 1 if self.factor is None else self.factor.size

    def scaled(self, amounts: Array) -> Array:
        if self.values is None:
            return amounts
        return (amounts[None] if self.is_stack else amounts) * self.values

    def total(self, amounts: Array) -> Array:
        if self.is_stack:
            return jnp.asarray(self.values) @ amounts
        amounts = self.scaled(amounts)
        return jnp.sum(amounts, keepdims=True) if self.factor is None else self.factor.sum(amounts)

    def squares(self, amounts: Array) -> Array:
        if self.is_stack:
            return jnp.sum(self.scaled(amounts) * self.values, axis=1)
        return self.total(self.scaled(amounts))

    def dot(self, coefficients: Array) -> Array:
        if self.is_stack:
            return coefficients @ jnp.asarray(self.values)
        return self.scaled(
            coefficients[0] if self.factor is None else self.factor.expand(coefficients)
        )

    def less(self, means: Array) -> "Block":
        """Numeric columns less their `means`. Any others stay as they are."""
        if self.factor is not None or self.values is None:
            return self
        return Block(values=self.values - (means[:, None] if self.is_stack else means[0]))

    def dense(self, rows: int, dtype: np.dtype) -> Array:
        """Columns by rows."""
        if self.is_stack:
            return jnp.asarray(self.values, dtype)
        values = self.scaled(jnp.ones(rows, dtype))[None, :]
        if self.factor is None:
            return values
        return jnp.where(self.factor.codes[None] == np.c_[: self.width], values, 0)

    def cross_product(self, amounts: Array, other: "Block") -> Array:
        if self.factor is None and not self.is_stack:
            return other.total(self.scaled(amounts))[None, :]
        if other.factor is None and not other.is_stack:
            return self.total(other.scaled(amounts))[:, None]
        if self.factor is None and other.factor is None:
            return _weighted_product(self.values, amounts, other.values)
        if self.factor is None:
            return other.cross_product(amounts, self).T
        if other.factor is None:
            return self.factor.sum(other.scaled(self.scaled(amounts)).T)
        if other.factor is self.factor:
            return jnp.diag(self.total(other.scaled(amounts)))
        cells = cross([self.factor, other.factor], labelled=False)
        return cells.sum(other.scaled(self.scaled(amounts))).reshape(self.width, other.width)

    def form(self, matrix: Array, other: "Block") -> Array:
        """Each row's a' M b, for its entries a in this block and b in the `other`."""
        if other.is_stack:
            if not self.is_stack:
                return other.form(matrix.T, self)
            return jnp.sum((matrix @ jnp.asarray(other.values)) * self.values, axis=0)
        if self.is_stack:
            chosen = matrix if other.factor is None else other.factor.expand(matrix.T).T
            return other.scaled(jnp.sum(chosen * self.values, axis=0))
        factors = [block.factor for block in (self, other) if block.factor is not None]
        entries = cross(factors, labelled=False).expand(matrix.ravel()) if factors else matrix[0, 0]
        return self.scaled(other.scaled(entries))


def stacked(blocks: Sequence[Block], rows: int, dtype: np.dtype) -> list[Block]:
    """The same columns, with each run of numeric columns and of narrow factors as one stack."""

    def suits(block: Block) -> bool:
        if block.factor is None:
            return block.values is not None
        return block.values is None and block.width <= _WIDEST_STACKED

    def as_rows(block: Block) -> Array:
        return jnp.asarray(block.values)[None] if block.factor is None else block.dense(rows, dtype)

    joined: list[Block] = []
    for is_suitable, group in itertools.groupby(blocks, suits):
        run = list(group)
        if is_suitable:
            shape = sum(block.width for block in run), rows
            require_memory(shape, "The model matrix", "Use fewer covariates")
            run = [Block(values=jnp.concatenate(list(map(as_rows, run))))]
        joined += run
    return joined


def _weighted_product(left: AnyArray, amounts: Array, right: AnyArray) -> Array:
    """left diag(amounts) right'. If that is symmetric, most of one triangle is not computed."""
    width, rows = left.shape
    bands = min(max(width // _NARROWEST_BAND, 1), _MOST_BANDS) if right is left else 1
    edges = list(itertools.pairwise(np.linspace(0, width, bands + 1).astype(int)))
    parts = -(-rows // max(_NUMBERS_AT_A_TIME // width, 256))
    length = -(-rows // parts)

    def add(part: Array | int, totals: list[Array]) -> list[Array]:
        first = jnp.minimum(part * length, rows - length)
        a, w, b = (lax.dynamic_slice_in_dim(v, first, length, -1) for v in (left, amounts, right))
        # The last part reaches back over rows that have been counted.
        w = jnp.where(first + jnp.arange(length) >= part * length, w, 0)
        pairs = zip(totals, edges, strict=True)
        return [total + (a[i:j] * w[None]) @ b[i:].T for total, (i, j) in pairs]

    dtype = jnp.result_type(left, amounts)
    totals = [jnp.zeros((j - i, len(right) - i), dtype) for i, j in edges]
    totals = add(0, totals) if parts == 1 else lax.fori_loop(0, parts, add, totals)
    if bands == 1:
        return totals[0]
    pairs = zip(totals, edges, strict=True)
    upper = jnp.concatenate([jnp.pad(total, ((0, 0), (i, 0))) for total, (i, _) in pairs])
    return jnp.where(jnp.tri(width, dtype=bool), upper.T, upper)
