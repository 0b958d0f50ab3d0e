"""Replicate weights that come with the data."""

import math
from collections import Counter
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nrjax._chain.fit import Fit
from nrjax._data.check import Check
from nrjax._data.factor import namespace, on_host
from nrjax._data.layout import Layout
from nrjax._data.sample import Sample
from nrjax._data.shapes import require_one_or_each, require_shape
from nrjax._errors import InputError, as_count, listing
from nrjax._pytree import AnyArray, pytree, static
from nrjax._replication.agreement import disagreements, inside_one_psu
from nrjax._replication.replicates import BoundScheme, Scheme, as_center
from nrjax._variance.inference import Variance

_ALIGNMENT = 64  # bytes


@pytree
class Stored:
    """Replicates by rows. If `combined`, the entries include the design weights."""

    matrix: AnyArray
    combined: bool = static()

    def __call__(self, layout: Layout, index: Array) -> Array:
        entries = jnp.asarray(self.matrix)[index]
        if not self.combined:
            return entries
        return entries / jnp.where(layout.weights == 0, 1, layout.weights)


@pytree
class SuppliedReplicates(BoundScheme):
    """Their PSUs are not named, so a domain inside one must be found from the weights."""

    def df_cap(self, fit: Fit | None = None) -> AnyArray | None:
        if fit is None or fit.domains is None:
            return self.most_df
        assert isinstance(self.rule, Stored)
        weights = jnp.asarray(fit.sample.layout.weights)
        divisor = jnp.where((weights == 0) | (not self.rule.combined), 1, weights)
        matrix, divisor = jax.lax.stop_gradient((jnp.asarray(self.rule.matrix), divisor))
        alone = inside_one_psu(matrix, divisor, fit.domains.only(weights != 0))
        return jnp.where(alone, 0, jnp.asarray(self.most_df))[np.array(fit.domain_of)]


@pytree
class Supplied(Scheme):
    """The weights are a matrix of replicates by rows, or else the columns called `names`."""

    matrix: AnyArray | None
    names: tuple[str, ...] = static()
    scales: AnyArray
    center: str = static()
    combined: bool = static()
    df: int | None = static()
    reimpute: bool = static()

    def bind(self, sample: Sample) -> BoundScheme:
        matrix = self.matrix
        if matrix is None:
            matrix = _stacked([_numbers(sample, name) for name in self.names])
        rows, unmoved = matrix.shape[1], None
        if (volunteers := sample.layout.volunteers) is not None and rows == sample.rows:
            matrix, unmoved = _beside_volunteers(matrix, volunteers.rows)
        return SuppliedReplicates(
            Stored(matrix, self.combined),
            self.scales,
            self.center,
            self.reimpute,
            rows,
            most_df=np.int32(self.df) if self.df else _rank(matrix) - 1,
            checks=self._checks(matrix, sample.layout.weights) if rows == sample.rows else (),
            unmoved=unmoved,
        )

    def _checks(self, matrix: AnyArray, weights: AnyArray) -> tuple[Check, ...]:
        xp = namespace(matrix, weights)
        average = matrix.mean(axis=0)
        checks = [
            Check(
                ~xp.isfinite(average),
                "The replicate weights are missing or infinite in {rows}. Give every row a weight "
                "in every replicate; zero leaves it out.",
            )
        ]
        if self.combined:
            stray = (weights == 0) & (average != 0)
            message = "The design weight is zero in {rows}, but a replicate weight is not."
            checks.append(Check(stray, f"{message} Check that Design(weights=) is the right one."))
        # Replicates scatter around the full sample. Confusing factors and weights breaks that.
        level = xp.sum(average if self.combined else average * weights) / xp.sum(weights)
        advice = (
            "Name the full-sample weight in Design(weights=) or, if they are factors that multiply "
            "it, set combined=False."
            if self.combined
            else "If they already include the design weights, set combined=True."
        )
        message = "The replicates' total weight is far from the full sample's."
        checks.append(Check((level < 0.5) | (level > 1.5), f"{message} {advice}"))
        if on_host(matrix, weights):
            checks += disagreements(matrix, average, weights, self.scales, self.combined)
        return tuple(checks)


def _beside_volunteers(matrix: AnyArray, rows: AnyArray) -> tuple[AnyArray, AnyArray | None]:
    """The matrix with ones for the volunteers that lack entries, and those that it never moves."""
    xp = namespace(matrix, rows)
    matrix = xp.where((rows & xp.isnan(matrix).all(axis=0))[None], 1, matrix)
    unmoved = rows & (matrix == 1).all(axis=0)
    return matrix, None if on_host(unmoved) and not unmoved.any() else unmoved


def _numbers(sample: Sample, name: str) -> AnyArray:
    """A numeric column, not copied if it is already of floats."""
    column = sample.columns[name]
    return column if getattr(column, "dtype", None) == np.float64 else sample.columns.numbers(name)


def _stacked(columns: Sequence[AnyArray]) -> AnyArray:
    """On the host, in memory that is aligned as XLA wants it, so that it is not copied again."""
    if not on_host(*columns):
        return jnp.stack(columns)
    shape = len(columns), len(columns[0])
    room = np.empty(math.prod(shape) + _ALIGNMENT // 8)
    first = -room.ctypes.data % _ALIGNMENT // 8
    return np.stack(columns, out=room[first : first + math.prod(shape)].reshape(shape))


def _rank(matrix: AnyArray) -> AnyArray:
    matrix = matrix if on_host(matrix) else jax.lax.stop_gradient(matrix)
    xp = namespace(matrix)
    # Files round their weights, which must not count as further dimensions.
    negligible = max(1e-10, 10 * float(xp.finfo(matrix.dtype).eps))
    if on_host(matrix) and _few_rows_prove_full_rank(np.asarray(matrix), negligible):
        return np.int64(len(matrix))
    gram = matrix @ matrix.T if len(matrix) <= matrix.shape[1] else matrix.T @ matrix
    values = xp.linalg.eigvalsh(xp.where(xp.isfinite(gram), gram, 0))
    return xp.sum(values > negligible * values[-1])


def _few_rows_prove_full_rank(matrix: np.ndarray, negligible: float) -> bool:
    count, rows = matrix.shape
    if (step := rows // (10 * count)) < 2:
        return False
    part = np.ascontiguousarray(matrix[:, ::step])
    # A small product stays out of BLAS, whose threads would then spin beside the replicates'.
    gram = np.einsum("ik,jk->ij", part, part, optimize=count > 200)
    try:
        factor = np.linalg.cholesky(gram - negligible * np.trace(gram) * np.eye(count))
    except np.linalg.LinAlgError:
        return False
    return bool(np.isfinite(factor).all())


def _as_matrix(factors: Any) -> AnyArray:
    try:
        matrix = factors * 1.0 if isinstance(factors, jax.Array) else np.asarray(factors, float)
    except (TypeError, ValueError):
        matrix = np.empty(0)
    require_shape(
        matrix,
        (None, None),
        "factors must be a matrix of numbers, rows by replicates, or a list of column names.",
    )
    return np.ascontiguousarray(matrix.T) if on_host(matrix) else matrix.T


def _as_scales(scale: Any, count: int) -> AnyArray:
    try:
        scales = scale if isinstance(scale, jax.Array) else np.asarray(scale, float)
    except (TypeError, ValueError):
        raise InputError(f"scale must be a number, or one for each replicate: {scale!r}.") from None
    require_one_or_each(
        scales,
        (count,),
        f"scale has shape {{shape}}, but there are {count} replicates. Give one number, or one "
        "for each column of factors.",
    )
    if on_host(scales) and not (np.all(np.isfinite(scales) & (scales >= 0)) and scales.any()):
        raise InputError("scale must be finite and positive. See the file's documentation for it.")
    return scales * np.ones(count)


def replicate_weights(
    factors: Any,
    scale: float | Sequence[float] | AnyArray,
    center: str = "full_sample",
    *,
    combined: bool = False,
    df: int | None = None,
    reimpute: bool = True,
) -> Variance:
    """Replicates supplied with a public-use file. The variance is sum(scale deviation^2).

    The weights are refused if any is missing, or if their total is on average more than 50% from
    the full sample's, which is the sign of a wrong `combined`. Each row's replicates must scatter
    around its own weight, and `scale` must not be many times too large for them. A domain that
    every replicate scales alike lies inside one PSU, so it has no degrees of freedom, and gets a
    warning.

    Under `Design(volunteers=)` they may be the reference survey's, and missing for the volunteers,
    whose part of the variance is then Taylor's.

    Args:
        factors: A matrix of rows by replicates, or the names of its columns in the data.
        scale: One number, or one for each replicate: R's `scale` times its `rscales`.
        center: As in `jackknife`.
        combined: Whether the entries are whole weights, not factors of the design weights.
        df: The degrees of freedom, by default the matrix's rank minus one. They never exceed the
            design's.
        reimpute: As in `jackknife`.

    Example:
        >>> names = [f"PWGTP{i}" for i in range(1, 81)]
        >>> variance = nr.replicate_weights(names, scale=4 / 80, combined=True)
    """
    listed = isinstance(factors, list | tuple) or np.ndim(factors) == 1
    named = listed and all(isinstance(name, str) for name in factors)
    names, matrix = (tuple(map(str, factors)), None) if named else ((), _as_matrix(factors))
    if repeated := [name for name, times in Counter(names).items() if times > 1]:
        raise InputError(
            f"factors names {listing(repeated)} more than once. List each replicate once."
        )
    count = len(names if matrix is None else matrix)
    if count < 2:
        raise InputError(f"factors must hold at least two replicates, not {count}.")
    df = None if df is None else as_count(df, "df", 1)
    scales = _as_scales(scale, count)
    return Supplied(matrix, names, scales, as_center(center), bool(combined), df, bool(reimpute))
