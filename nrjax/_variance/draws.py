"""The errors of fractional imputation, in the terms in which other items' errors can meet them.

The copies of a row hold the whole variance of its drawn items. To find their covariance with other
items, or with other rows, the part that is linear in the drawn values is taken out of them.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from nrjax._data.columns import Column
from nrjax._data.draws import Draw, JointDraws
from nrjax._data.factor import Factor
from nrjax._numerics import divide, root

# A number is one term. Labels have one for each level, whose products are held for every row.
_MOST_LEVELS = 12
# Each lengthens a short direction by half, so these bring one of 0.01 to full length.
_WHITENING_STEPS = 16


def standardized_answers(draw: Draw) -> tuple[Array, Array]:
    """The respondents' residuals, rows by terms, and in how many directions each could vary.

    They are uncorrelated under the row's own distribution, and have variance one.
    """
    values, answers = _terms(draw.values, draw.chances), _terms(draw.answers, draw.chances[:, 0])
    mean, scale = _moments(values, draw.chances)
    spread = _rooted(values, draw.chances)
    whitening = _whitening(spread)
    rank = jnp.sum((spread @ whitening) ** 2, axis=(1, 2))
    residuals = jnp.einsum("ik,ikj->ij", (answers - mean) * scale, whitening)
    return jnp.where(draw.responded[:, None], residuals, 0), jnp.where(draw.responded, rank, 0)


def linear_effects(split: JointDraws, spread: Array) -> list[Array]:
    """For each draw, the effect of one standard deviation: rows by terms by statistics.

    `spread` is from `spread_effects`. A draw gets only what the earlier ones do not explain.
    """
    directions: list[Array] = []
    for draw in split.draws:
        values = _terms(draw.values, draw.chances)
        values = jnp.repeat(values, split.fractions.shape[1] // values.shape[1], axis=1)
        own = _rooted(jnp.where(draw.responded[:, None, None], 0, values), split.fractions)
        for earlier in directions:
            own -= earlier @ (earlier.mT @ own)
        directions.append(own @ _whitening(own))
    return [jnp.einsum("imk,iam->ika", own, spread) for own in directions]


def _terms(columns: tuple[Column, ...], like: Array) -> Array:
    """The columns as numbers, with terms on a new last axis."""
    parts = [
        jax.nn.one_hot(column.codes, column.size * (column.size <= _MOST_LEVELS), dtype=like.dtype)
        if isinstance(column, Factor)
        else jnp.nan_to_num(column)[..., None]
        for column in columns
    ]
    return jnp.concatenate(parts, axis=-1)


def _moments(values: Array, fractions: Array) -> tuple[Array, Array]:
    """Each row's means, and one over its deviations. That is zero for a term that cannot vary."""
    mean = jnp.sum(fractions[..., None] * values, axis=1)
    deviation = root(jnp.sum(fractions[..., None] * (values - mean[:, None]) ** 2, axis=1))
    varies = deviation > 1e3 * jnp.finfo(mean.dtype).eps * jnp.abs(mean)
    return mean, divide(varies.astype(mean.dtype), deviation)


def _rooted(values: Array, fractions: Array) -> Array:
    """Standardized terms times the roots of the fractions, so that products are correlations."""
    mean, scale = _moments(values, fractions)
    return root(fractions)[..., None] * (values - mean[:, None]) * scale[:, None]


def _whitening(vectors: Array) -> Array:
    """Each row's inverse square root of V'V, by Newton and Schulz's iteration.

    It favours no order of the terms, and leaves alone a direction in which they do not vary.
    """
    products, count = vectors.mT @ vectors, vectors.shape[2]
    identity = jnp.broadcast_to(jnp.eye(count, dtype=vectors.dtype), products.shape)

    def improve(_: int, guess: Array) -> Array:
        return guess @ (3 * identity - guess.mT @ products @ guess) / 2

    return lax.fori_loop(0, _WHITENING_STEPS, improve, identity / max(count, 1) ** 0.5)
