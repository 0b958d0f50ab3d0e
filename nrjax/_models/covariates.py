"""Model matrices in which categories stay as codes."""

import functools
import itertools
import math
from collections.abc import Container, Sequence
from dataclasses import field, replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from nrjax._data.check import Check
from nrjax._data.columns import Column, reads_as_number
from nrjax._data.factor import Factor, cross
from nrjax._data.limits import MAX_PARAMETERS, require_memory
from nrjax._data.reliance import Role
from nrjax._data.sample import FOR_A_GAP, Sample
from nrjax._errors import InputError, listing
from nrjax._models import formula
from nrjax._models.blocks import Block, stacked
from nrjax._models.imputed_covariates import warn_of_imputed
from nrjax._pytree import pytree, static

# With more numeric columns than this, one matrix product beats a sum for each pair.
_MOST_PAIRWISE = 6
# A model with more terms than this has them in stacks, so that its program does not grow with it.
# Factors alone may go further, because they can be fitted on cells.
_MOST_APART, _MOST_FACTORS_APART = 10, 20


@pytree
class Covariates:
    """A matrix with one row for each unit, stored by blocks of columns.

    `categories` holds its categorical terms with their baselines, for messages. `sources` are the
    columns that it was made from.
    """

    blocks: tuple[Block, ...]
    names: tuple[str, ...] = static()
    rows: int = static()
    categories: dict[str, Factor] = field(default_factory=dict)
    sources: tuple[str, ...] = static(default=())

    @property
    def has_intercept(self) -> bool:
        return bool(self.blocks) and self.blocks[0].factor is None and self.blocks[0].values is None

    @property
    def width(self) -> int:
        return len(self.names)

    def dot(self, coefficients: Array) -> Array:
        """X b."""
        ends = np.cumsum([block.width for block in self.blocks])
        total = jnp.zeros(self.rows, coefficients.dtype)
        for block, end in zip(self.blocks, ends, strict=True):
            total += block.dot(coefficients[end - block.width : end])
        return total

    def total(self, amounts: Array) -> Array:
        """X' a."""
        parts = [block.total(amounts) for block in self.blocks]
        return jnp.concatenate(parts) if parts else jnp.zeros(0, amounts.dtype)

    def squares(self, amounts: Array) -> Array:
        """The diagonal of X' diag(a) X."""
        return jnp.concatenate([block.squares(amounts) for block in self.blocks])

    def gram(self, amounts: Array, other: "Covariates | None" = None) -> Array:
        """X' diag(a) Z, where Z is `other` or else X."""
        right = self if other is None else other
        numeric = sum(block.factor is None and not block.is_stack for block in self.blocks)
        if numeric > _MOST_PAIRWISE and self.width <= 3 * len(self.blocks):
            return (self.dense(amounts.dtype) * amounts[None, :]) @ right.dense(amounts.dtype).T
        parts: dict[tuple[int, int], Array] = {}
        for (i, a), (j, b) in itertools.product(enumerate(self.blocks), enumerate(right.blocks)):
            parts[i, j] = parts[j, i].T if right is self and j < i else a.cross_product(amounts, b)
        columns = range(len(right.blocks))
        return jnp.block([[parts[i, j] for j in columns] for i in range(len(self.blocks))])

    def quadratic(self, matrix: Array) -> Array:
        """The diagonal of X M X'."""
        ends = np.cumsum([block.width for block in self.blocks])
        total = jnp.zeros(self.rows, matrix.dtype)
        for (a, i), (b, j) in itertools.product(zip(self.blocks, ends, strict=True), repeat=2):
            total += a.form(matrix[i - a.width : i, j - b.width : j], b)
        return total

    def dense(self, dtype: np.dtype) -> Array:
        """The transposed matrix, columns by rows."""
        require_memory((self.width, self.rows), "The model matrix", "Use fewer covariates")
        parts = (block.dense(self.rows, dtype) for block in self.blocks)
        return jnp.concatenate([jnp.zeros((0, self.rows), dtype), *parts])

    def sparse(self) -> Any:
        """On the host, the matrix as a SciPy sparse array."""
        from scipy import sparse

        parts = []
        for block in self.blocks:
            if block.is_stack:
                parts.append(sparse.csr_array(np.asarray(block.values, float).T))
                continue
            codes = np.zeros(self.rows, int) if block.factor is None else block.factor.codes
            rows = np.flatnonzero((codes >= 0) & (codes < block.width))
            values = np.ones(self.rows) if block.values is None else block.values.astype(float)
            entries = values[rows], (rows, codes[rows])
            parts.append(sparse.csr_array(entries, shape=(self.rows, block.width)))
        return sparse.hstack(parts, format="csr")

    def less(self, center: Array) -> "Covariates":
        """The matrix less the means that `centered` found for another with the same columns."""
        starts = np.cumsum([0, *(block.width for block in self.blocks[:-1])])
        blocks = (b.less(center[i : i + b.width]) for b, i in zip(self.blocks, starts, strict=True))
        return replace(self, blocks=tuple(blocks))

    def centered(self, rows: Array, dtype: np.dtype) -> tuple["Covariates", Array]:
        """Numeric columns less their means over `rows`, and those means.

        With an intercept this changes nothing but the conditioning, so the means are constants.
        """
        share = rows.astype(dtype) / jnp.maximum(jnp.sum(rows, dtype=dtype), 1)
        blocks, means = [], [jnp.zeros(0, dtype)]
        for block in self.blocks:
            mean = jnp.zeros(block.width, dtype)
            if block.factor is None and block.values is not None:
                mean = lax.stop_gradient(block.total(share))
                inside = rows[None] if block.is_stack else rows
                block = Block(values=jnp.where(inside, block.less(mean).values, 0))
            blocks.append(block)
            means.append(mean)
        return replace(self, blocks=tuple(blocks)), jnp.concatenate(means)


def covariates(
    sample: Sample,
    terms: Sequence[str],
    step: str,
    rows: Array | None = None,
    intercept: bool = True,
    *,
    apart: bool = False,
    serving: Role | None = None,
) -> tuple[Sample, Covariates]:
    """The model matrix of some columns or formulas, and the sample with them checked in `rows`.

    The first level of each factor is the baseline, with or without the intercept's own column.
    If `apart`, each term has a block of its own, however many there are. A step with one model
    says what it is `serving`, since that model does not correct a prediction among its covariates.
    """
    rows = sample.active if rows is None else rows
    products = [product for term in terms for product in terms_of(sample, term)]
    plain = set() if apart else _plain_numbers(sample, products)
    unchecked = plain if len(plain) > _MOST_APART else set()
    sample, values, sources = _read(sample, products, step, rows, unchecked)
    if serving is not None:
        sample = replace(sample, log=sample.log.relying_on(sources, serving))
    sample = warn_of_imputed(sample, products, sources, step, rows, serving == "imputations")
    blocks, labels = ([Block()], ["intercept"]) if intercept else ([], [])
    categories = {}
    for product in _full_rank(products, values):
        factors = [v for e in product if isinstance(v := values[e], Factor)]
        width = math.prod(factor.size - 1 for factor in factors)
        _require_room(step, product, len(labels) + width)
        if width > 0:
            block, block_labels = _block(product, values, first_level=1)
            blocks.append(block)
            labels += block_labels
            if len(factors) == len(product):
                categories[":".join(product)] = cross(factors)
    most = _MOST_FACTORS_APART if all(b.values is None for b in blocks) else _MOST_APART
    if len(blocks) - intercept > most and not apart:
        blocks = stacked(blocks, sample.rows, sample.dtype)
    x = Covariates(tuple(blocks), tuple(labels), sample.rows, categories, sources)
    return _with_finite_stacks(sample, x, step, rows) if unchecked else (sample, x)


def _plain_numbers(sample: Sample, products: Sequence[tuple[str, ...]]) -> set[str]:
    """The numeric columns that enter a model as they are, and in no product."""
    multiplied = {e for product in products if len(product) > 1 for e in product}
    alone = {product[0] for product in products} - multiplied
    columns = (e for product in products for e in product if e in alone)
    return {
        e for e in columns if formula.is_column(sample, e) and not isinstance(sample[e], Factor)
    }


def _with_finite_stacks(
    sample: Sample, x: Covariates, step: str, rows: Array
) -> tuple[Sample, Covariates]:
    """What `evaluate_in` does for one column, for a whole stack at once."""
    blocks, start = [], 0
    for block in x.blocks:
        if block.is_stack:
            finite, inside = jnp.isfinite(block.values), jnp.asarray(rows)[None]
            unusable, names = inside & ~finite, x.names[start : start + block.width]
            message = f"{step}: a covariate is missing or infinite in {{rows}}."
            explain = functools.partial(_first_unusable, step, names)
            check = Check(unusable.any(axis=0), message, evidence=unusable, explain=explain)
            sample = sample.with_checks(check)
            block = Block(values=jnp.where(inside & finite, block.values, 0))
        blocks.append(block)
        start += block.width
    return sample, replace(x, blocks=tuple(blocks))


def _first_unusable(step: str, names: Sequence[str], unusable: np.ndarray) -> str:
    first = int(unusable.any(axis=1).argmax())
    message = f"{step}: column {names[first]!r} is missing or infinite in {{rows}}. {FOR_A_GAP}"
    return Check(unusable[first], message).describe()


def margins_of(
    sample: Sample, terms: Sequence[str], step: str, rows: Array
) -> tuple[Sample, list[tuple[str, Block, tuple[str, ...]]], tuple[str, ...]]:
    """Like `covariates`, but each term by itself, with all its levels: name, columns, labels.

    Last come the columns that they were made from.
    """
    products = [product for term in terms for product in terms_of(sample, term)]
    sample, values, sources = _read(sample, products, step, rows)
    margins = []
    for product in dict.fromkeys(products):
        sizes = [v.size for e in product if isinstance(v := values[e], Factor)]
        _require_room(step, product, math.prod(sizes))
        block, labels = _block(product, values, first_level=0)
        margins.append((":".join(product), block, tuple(labels)))
    return sample, margins, sources


def evaluate_in(
    sample: Sample, expression: str, step: str, rows: Array
) -> tuple[Sample, Column, tuple[str, ...]]:
    """`formula.evaluate`, and the sample with the values checked in `rows`. Others become zero."""
    column, names = formula.evaluate(sample, expression)
    sample = sample.require_complete(names, step, rows)
    if isinstance(column, Factor):
        return sample, column, names
    sample = sample.fail_if(
        rows & ~jnp.isfinite(column),
        f"{step}: {expression!r} is not finite in {{rows}}. Correct or transform it.",
    )
    return sample, jnp.where(rows & jnp.isfinite(column), column, 0), names


def _read(
    sample: Sample,
    products: Sequence[tuple[str, ...]],
    step: str,
    rows: Array,
    unchecked: Container[str] = (),
) -> tuple[Sample, dict[str, Column], tuple[str, ...]]:
    """Each expression's values, and the columns read. Numbers that are `unchecked` may be NaN."""
    values: dict[str, Column] = {}
    sources: list[str] = []
    for expression in dict.fromkeys(itertools.chain(*products)):
        if expression in unchecked:
            column, names = formula.evaluate(sample, expression)
        else:
            sample, column, names = evaluate_in(sample, expression, step, rows)
        if isinstance(column, Factor):
            _refuse_identifier(step, expression, column, sample.rows, sample[names[0]])
        values[expression] = column
        sources += names
    return sample, values, tuple(dict.fromkeys(sources))


def _require_room(step: str, product: tuple[str, ...], parameters: int) -> None:
    if parameters > MAX_PARAMETERS:
        raise InputError(
            f"{step}: with {':'.join(product)!r} the model has over {MAX_PARAMETERS:,} "
            "parameters, which is the limit. Merge levels, or drop the term."
        )


def terms_of(sample: Sample, term: str) -> Sequence[tuple[str, ...]]:
    """The products of expressions that a column or a formula stands for."""
    if formula.is_column(sample, term):
        return [(term,)]
    if not formula.looks_like_formula(term):
        sample[term]  # a misspelt name, even one with spaces, deserves the nearest name
    return formula.parse(term)


def looks_like_identifier(factor: Factor, rows: int) -> bool:
    """Whether it has too many levels to be meant as categories."""
    return factor.size > max(20, rows / 2)


def _refuse_identifier(step: str, name: str, factor: Factor, rows: int, source: Column) -> None:
    if not looks_like_identifier(factor, rows):
        return
    if isinstance(source, Factor) and sum(map(reads_as_number, factor.levels)) > factor.size / 2:
        remedy = "If it holds numbers stored as text, convert it with pandas.to_numeric."
    else:
        remedy = "Leave it out, or group its levels."
    raise InputError(
        f"{step}: the covariate {name!r} looks like an identifier: it has {factor.size:,} "
        f"levels in {rows:,} rows, such as {listing(factor.levels[:3])}. {remedy}"
    )


def _full_rank(
    products: Sequence[tuple[str, ...]], values: dict[str, Column]
) -> list[tuple[str, ...]]:
    """Products that span the same space once every factor has lost its baseline."""
    spanned: dict[frozenset[str], tuple[str, ...]] = {}
    for product in products:
        factors = [e for e in product if isinstance(values[e], Factor)]
        for count in range(len(factors), -1, -1):
            for dropped in itertools.combinations(factors, count):
                if kept := tuple(e for e in product if e not in dropped):
                    spanned.setdefault(frozenset(kept), kept)
    return list(spanned.values())


def _block(
    product: tuple[str, ...], values: dict[str, Column], first_level: int
) -> tuple[Block, list[str]]:
    factors, numbers, parts = [], None, []
    for expression in product:
        column = values[expression]
        if isinstance(column, Factor):
            shifted = Factor(column.codes - first_level, column.size - first_level)
            factors.append(shifted.only(~column.missing))
            parts.append([f"{expression}[{level}]" for level in column.levels[first_level:]])
        else:
            numbers = column if numbers is None else numbers * column
            parts.append([expression])
    factor = cross(factors, labelled=False) if factors else None
    return Block(factor, numbers), [":".join(names) for names in itertools.product(*parts)]
