"""A design's estimate of the covariance of totals, and its degrees of freedom."""

from dataclasses import replace
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nrjax._data.crossing import DomainCells
from nrjax._data.factor import Factor, namespace
from nrjax._data.layout import Layout, SecondPhase, Stage, Volunteers
from nrjax._numerics import divide
from nrjax._pytree import AnyArray

# Groups of rows, or None for the rows themselves, and what multiplies each one's squared total.
Squares: TypeAlias = tuple[Factor | None, AnyArray]


def design_covariance(layout: Layout, values: Array, inside: AnyArray | None = None) -> Array:
    """The covariance of the column totals of `values`, which is rows by statistics.

    `inside`, of the same shape, marks each statistic's domain. Only lonely PSUs need it.
    """
    if (volunteers := layout.volunteers) is not None:
        others = jnp.where(volunteers.rows[:, None], 0, values)
        covariance = design_covariance(volunteers.reference, others, inside)
        return covariance + weighted_squares(values, _poisson(volunteers))
    if layout.phase2 is None:
        return _first_phase(layout, values, inside)
    return _two_phases(layout, layout.phase2, values)


def as_squares(layout: Layout) -> list[Squares]:
    """The variance as sums of squared totals, if `has_fixed_formula`. Pairs have no such form."""
    if (volunteers := layout.volunteers) is not None:
        if volunteers.reference.formula == "poisson" and layout.phase2 is None:
            return [(None, jnp.where(volunteers.rows, _poisson(volunteers), _diagonal(layout)))]
        others = as_squares(volunteers.reference)
        return others and [*others, (None, _poisson(volunteers))]
    if layout.phase2 is not None or layout.formula not in ("stages", "poisson"):
        return []
    if layout.formula == "poisson":
        return [(None, _diagonal(layout))]
    squares: list[Squares] = []
    for depth, stage in enumerate(layout.stages):
        scale, centering = _stage_coefficients(stage, layout.lonely_psu if depth else "certainty")
        parents = Factor(stage.to_rows(stage.parents.codes + 1) - 1, stage.parents.size)
        squares += [(stage.units, stage.parents.expand(scale)), (parents, -scale * centering)]
    return squares


def _poisson(volunteers: Volunteers) -> Array:
    """What multiplies each volunteer's square."""
    return jnp.where(volunteers.rows, 1 - volunteers.probability, 0)


def has_fixed_formula(layout: Layout) -> AnyArray:
    """Whether the formula is the same for every statistic. That of a lonely PSU may not be."""
    varies = layout.formula == "stages" and layout.lonely_psu in ("adjust", "average")
    return ~(layout.stages[0].lonely.any() & varies)


def weighted_squares(values: Array, coefficients: AnyArray) -> Array:
    """The sum over rows of coefficient * outer(row, row)."""
    scaled = values * jnp.asarray(coefficients, values.dtype)[:, None]
    return jnp.sum(scaled * values, keepdims=True) if values.shape[1] == 1 else scaled.T @ values


def _first_phase(layout: Layout, values: Array, inside: AnyArray | None = None) -> Array:
    if layout.formula == "poisson":
        return weighted_squares(values, _diagonal(layout))
    if layout.formula != "stages":
        return values.T @ _pair_coefficients(layout) @ values
    first, *later = layout.stages
    covariance = _first_stage(layout, first, values, inside)
    for stage in later:
        covariance += stage_covariance(stage, values, layout.lonely_psu)
    return covariance


def stage_covariance(stage: Stage, values: Array, lonely_psu: str) -> Array:
    """What a stage after the first adds."""
    scale, centering = _stage_coefficients(stage, lonely_psu)
    return _within(stage.parents, stage.unit_totals(values), scale, centering)


def _first_stage(layout: Layout, stage: Stage, values: Array, inside: AnyArray | None) -> Array:
    totals = stage.unit_totals(values)
    covariance = _within(stage.parents, totals, *_stage_coefficients(stage, "certainty"))
    if layout.lonely_psu not in ("adjust", "average"):
        return covariance
    # A stratum counts for a statistic that has rows there, or that its rows move through a step.
    counts, lonely = jnp.asarray(stage.counts, values.dtype)[:, None], stage.lonely[:, None]
    meets = counts > 0
    if inside is not None:
        meets = layout.strata.sum(jnp.asarray(inside | (values != 0), jnp.int32)) > 0
    if layout.lonely_psu == "average":
        strata, others = (m.sum(axis=0, dtype=values.dtype) for m in (meets, meets & ~lonely))
        root = jnp.sqrt(jnp.where((others > 0) | (strata == 0), divide(strata, others), jnp.nan))
        return covariance * jnp.outer(root, root)
    center = divide(totals.sum(axis=0), jnp.sum(meets * counts, axis=0))
    deviations = jnp.where(meets, stage.parents.sum(totals) - center[None], 0)
    return covariance + weighted_squares(deviations, stage.lonely * (1 - stage.fraction))


def _within(groups: Factor, totals: Array, scale: AnyArray, centering: AnyArray) -> Array:
    centers = groups.sum(totals) * jnp.asarray(centering, totals.dtype)[:, None]
    return weighted_squares(totals - groups.expand(centers), groups.expand(scale))


def _stage_coefficients(stage: Stage, lonely_psu: str) -> tuple[AnyArray, AnyArray]:
    """For each parent, the multiplier of its squared deviations and that of its total."""
    xp = namespace(stage.counts, stage.fraction, stage.reach)
    counts = stage.counts.astype(stage.fraction.dtype)
    scale = stage.reach * (1 - stage.fraction) * counts / xp.maximum(counts - 1, 1)
    centering = 1 / xp.maximum(counts, 1)
    lonely = stage.lonely
    if lonely_psu == "average":
        others = xp.sum((counts > 0) & ~lonely).astype(counts.dtype)
        scale = scale * xp.where(others > 0, xp.sum(counts > 0) / xp.maximum(others, 1), np.nan)
    return scale, centering


def _pair_coefficients(layout: Layout) -> Array:
    own = jnp.diagonal(jnp.asarray(layout.joint))
    pairs = 1 - jnp.outer(own, own) / jnp.asarray(layout.joint)
    return pairs - jnp.diag(pairs.sum(axis=1)) if layout.formula == "yates_grundy" else pairs


def _diagonal(layout: Layout) -> AnyArray:
    """What multiplies each row's own square in the first-phase variance."""
    if layout.formula == "poisson":
        return 1 - jnp.asarray(layout.inclusion)
    if layout.formula != "stages":
        return jnp.diagonal(_pair_coefficients(layout))
    diagonal = 0.0
    for stage in layout.stages:
        scale, centering = _stage_coefficients(stage, layout.lonely_psu)
        diagonal += stage.to_rows(stage.parents.expand(scale * (1 - centering)))
    if layout.lonely_psu == "adjust":
        first = layout.stages[0]
        scale, share = first.lonely * (1 - first.fraction), 1 / first.counts.sum().astype(float)
        diagonal += layout.strata.expand(scale * (1 - 2 * share)) + scale.sum() * share**2
    return diagonal


def _two_phases(layout: Layout, phase: SecondPhase, values: Array) -> Array:
    """The unbiased double sum, arranged so that no matrix of pairs is formed.

    Each pair's first-phase term is multiplied by pi_i pi_j / pi_ij of the second phase. That is
    one across second-phase strata, and constant off the diagonal within each.
    """
    counts = jnp.asarray(phase.counts, values.dtype)
    first_counts = jnp.asarray(phase.first_counts, values.dtype)
    fraction = counts / jnp.maximum(first_counts, 1)
    off_diagonal = fraction * (first_counts - 1) / jnp.maximum(counts - 1, 1)

    def within_stratum(stratum: Array) -> Array:
        inside = jnp.where((phase.strata.codes == stratum)[:, None], values, 0)
        return (off_diagonal[stratum] - 1) * _first_phase(layout, inside)

    first = _first_phase(layout, values)
    first += jax.lax.map(within_stratum, jnp.arange(phase.strata.size)).sum(axis=0)
    own = phase.strata.expand(fraction - off_diagonal) * _diagonal(layout)
    scale = (1 - fraction) * counts / jnp.maximum(counts - 1, 1)
    second = _within(phase.strata, values, scale, 1 / jnp.maximum(counts, 1))
    return first + weighted_squares(values, own) + second


def degrees_of_freedom(layout: Layout, rows: AnyArray | None = None) -> AnyArray:
    """PSUs minus strata, counting only those that meet `rows`, by default all with weight."""
    stage = layout.stages[0]
    rows = layout.weights != 0 if rows is None else rows
    if (volunteers := layout.volunteers) is not None:
        return _of_two_samples(volunteers, degrees_of_freedom(_pooled(layout), rows))
    counts = stage.parents.count(rows if stage.units is None else stage.units.count(rows) > 0)
    strata = (counts > 0).sum()
    if layout.phase2 is not None:
        second = (layout.phase2.strata.count(rows) > 0).sum()
        return namespace(counts, second).minimum(counts.sum() - strata, rows.sum() - second)
    return counts.sum() - strata


def domain_degrees_of_freedom(layout: Layout, domains: Factor) -> Array:
    """`degrees_of_freedom` for the rows with weight in each domain."""
    if (volunteers := layout.volunteers) is not None:
        return _of_two_samples(volunteers, domain_degrees_of_freedom(_pooled(layout), domains))
    rows = jnp.asarray(layout.weights != 0) & ~domains.missing
    if domains.size == 1:
        return degrees_of_freedom(layout, rows)[None]

    def met(groups: Factor | None) -> Array:
        if groups is None:
            return domains.count(rows)
        crossing = DomainCells.of(groups, domains)
        return crossing.domains.count(crossing.cells.count(rows) > 0)

    df = met(layout.stages[0].units) - met(layout.strata)
    return df if layout.phase2 is None else jnp.minimum(df, met(None) - met(layout.phase2.strata))


def _pooled(layout: Layout) -> Layout:
    return replace(layout, volunteers=None, phase2=None)


def _of_two_samples(volunteers: Volunteers, pooled: AnyArray) -> AnyArray:
    """No more than either sample has, since either may hold most of the variance."""
    reference = volunteers.reference
    xp = namespace(pooled, reference.weights, volunteers.rows)
    theirs = xp.where((reference.weights != 0).any(), degrees_of_freedom(reference), pooled)
    return xp.minimum(xp.minimum(pooled, theirs), volunteers.rows.sum() - 1)
