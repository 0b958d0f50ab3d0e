"""The errors of fractional imputation, in the terms in which other items' errors can meet them.

The copies of a row hold the whole variance of its drawn items. To find their covariance with other
items, or with other rows, the part that is linear in the drawn values is taken out of them.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from nrjax._data.columns import Column
from nrjax._data.draws import Draw, JointDraws, Pool, term_count
from nrjax._data.factor import Factor
from nrjax._numerics import divide, root

# Each lengthens a short direction by half, so these bring one of 0.01 to full length.
_WHITENING_STEPS = 16


def standardized_answers(draw: Draw) -> tuple[Array, Array]:
    """The respondents' residuals, rows by terms, and in how many directions each could vary.

    They are uncorrelated under the row's own distribution, and have variance one.
    """
    answers = _terms(draw.answers, draw.chances)
    if draw.pool is None:
        mean, centred = _centred(_terms(draw.values, draw.chances), draw.chances)
        covariance = centred.mT @ centred
    else:
        mean, covariance = map(draw.pool.classes.expand, _class_moments(draw.pool, answers))
    standardize = _standardizer(mean, covariance)
    rank = jnp.sum(standardize * (covariance @ standardize), axis=(1, 2))
    residuals = jnp.einsum("ik,ikj->ij", answers - mean, standardize)
    return jnp.where(draw.responded[:, None], residuals, 0), jnp.where(draw.responded, rank, 0)


def linear_effects(split: JointDraws, spread: Array) -> list[Array]:
    """For each draw, the effect of one standard deviation: rows by terms by statistics.

    `spread` is from `spread_effects`. A draw gets only what the earlier ones do not explain.
    """
    directions: list[Array] = []
    effects, fractions = [], split.fractions
    for draw in split.draws:
        values = _by_copy(_terms(draw.values, draw.chances), fractions)
        if (pool := draw.pool) is not None:
            moments = _class_moments(pool, _terms(draw.answers, draw.chances))
            means, covariances = (_by_row(pool.drawn_from.expand(m), fractions) for m in moments)
            values -= _by_copy(means, fractions)
        mean, own = _centred(jnp.where(draw.responded[:, None, None], 0, values), fractions)
        scale = _scale(mean, jnp.sum(own**2, axis=1))[:, None]
        for earlier in directions:
            own -= earlier @ (earlier.mT @ own)
        scaled = own * scale
        directions.append(scaled @ _whitening(scaled.mT @ scaled))
        if pool is None:
            own = directions[-1]
        else:  # a few donors may lack a level, so the whole class sets the units
            chances = jnp.abs(fractions).reshape(*means.shape[:2], -1).sum(axis=2)
            mixed = (jnp.einsum("ic,ic...->i...", chances, m) for m in (means, covariances))
            own @= _standardizer(*mixed)
        effects.append(jnp.einsum("imk,iam->ika", own, spread))
    return effects


def _terms(columns: tuple[Column, ...], like: Array) -> Array:
    """The columns as numbers, with terms on a new last axis."""
    parts = [
        jax.nn.one_hot(column.codes, term_count(column), dtype=like.dtype)
        if isinstance(column, Factor)
        else jnp.nan_to_num(column)[..., None]
        for column in columns
    ]
    return jnp.concatenate(parts, axis=-1)


def _by_row(values: Array, fractions: Array) -> Array:
    return values.reshape(len(fractions), len(values) // len(fractions), *values.shape[1:])


def _by_copy(values: Array, fractions: Array) -> Array:
    """What an earlier step's copies held, for each of those that they were split into."""
    return jnp.repeat(values, fractions.shape[1] // values.shape[1], axis=1)


def _class_moments(pool: Pool, answers: Array) -> tuple[Array, Array]:
    """The mean and the covariance of each class's donors."""
    classes, sizes = pool.classes, jnp.abs(pool.shares)
    shares = divide(sizes, classes.expand(classes.sum(sizes)))[:, None]
    mean = classes.sum(shares * answers)
    centred = root(shares) * (answers - classes.expand(mean))
    return mean, classes.sum(centred[:, :, None] * centred[:, None])


def _centred(values: Array, fractions: Array) -> tuple[Array, Array]:
    """Each row's means, and its deviations from them times the roots of the fractions."""
    mean = jnp.sum(fractions[..., None] * values, axis=1)
    return mean, root(fractions)[..., None] * (values - mean[:, None])


def _scale(mean: Array, variance: Array) -> Array:
    """One over each deviation, or zero for a term that cannot vary."""
    varies = root(variance) > 1e3 * jnp.finfo(mean.dtype).eps * jnp.abs(mean)
    return divide(varies.astype(mean.dtype), root(variance))


def _standardizer(mean: Array, covariance: Array) -> Array:
    """For each row, the matrix that makes its terms uncorrelated, with variance one."""
    scale = _scale(mean, jnp.diagonal(covariance, axis1=1, axis2=2))[..., None]
    return scale * _whitening(scale * covariance * scale.mT)


def _whitening(correlation: Array) -> Array:
    """Each row's inverse square root, by Newton and Schulz's iteration.

    It favours no order of the terms, and stays finite in a direction in which they do not vary.
    """
    count = correlation.shape[2]
    identity = jnp.broadcast_to(jnp.eye(count, dtype=correlation.dtype), correlation.shape)
    # Rounding must not make such a direction negative, in which the iteration would diverge.
    correlation += 1e4 * jnp.finfo(correlation.dtype).eps * identity

    def improve(_: int, guess: Array) -> Array:
        return guess @ (3 * identity - guess.mT @ correlation @ guess) / 2

    return lax.fori_loop(0, _WHITENING_STEPS, improve, identity / max(count, 1) ** 0.5)
