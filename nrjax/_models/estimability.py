"""Which coefficients some rows determine, when the model matrix has less than full rank there."""

import jax.numpy as jnp
from jax import Array, lax

from nrjax._models.basis import independent_columns
from nrjax._models.covariates import Covariates
from nrjax.solvers._linalg import invert


def lacks_a_level(x: Covariates, rows: Array) -> Array:
    """Whether some level of a categorical term, its baseline included, has none of `rows`."""
    absent = jnp.zeros((), bool)
    for factor in x.categories.values():
        absent |= jnp.any(factor.count(rows) == 0)
    for block in x.blocks:
        if block.factor is not None and block.values is not None:
            counts = block.factor.count(rows)
            absent |= jnp.any(counts == 0) | (jnp.sum(counts) == jnp.sum(rows))
    return absent


def undetermined(x: Covariates, rows: Array, aliased: Array, dtype: jnp.dtype) -> Array:
    """The `aliased` coefficients, and those that would change if these were not held at zero.

    Without the baseline level, for one, neither the intercept nor any contrast with it exists.
    """
    centered, center = lax.stop_gradient(x).centered(rows, dtype)
    gram = centered.gram(rows.astype(dtype)) / jnp.maximum(jnp.sum(rows, dtype=dtype), 1)
    tolerance = jnp.finfo(dtype).eps ** 0.25
    size = jnp.sqrt(jnp.diag(gram))
    constant = size <= jnp.finfo(dtype).eps ** 0.75 * jnp.abs(center)
    size = jnp.where(constant, jnp.where(center == 0, 1, jnp.abs(center)), size)
    cosines, free = gram / jnp.outer(size, size), ~aliased
    # Column j says how the free columns make up aliased column j.
    among_free = jnp.where(jnp.outer(free, free), cosines, jnp.eye(x.width, dtype=dtype))
    # A call of LAPACK, even in a branch that is not taken, would slow every study of a glm.
    parts = invert(among_free) @ jnp.where(jnp.outer(free, aliased), cosines, 0)
    shift = center / size
    parts = parts.at[0].add(jnp.where(aliased, shift, 0) - shift @ parts)
    return aliased | jnp.any(jnp.abs(parts) > tolerance, axis=1)


def within_span(
    other: Covariates, x: Covariates, rows: Array, aliased: Array, dtype: jnp.dtype
) -> Array:
    """Whether a fit to `x` in `rows` determines its predictions for `other` there."""
    centered, center = lax.stop_gradient(x).centered(rows, dtype)
    counted = rows.astype(dtype)
    gram = centered.gram(counted) + lax.stop_gradient(other).less(center).gram(counted)
    return jnp.sum(independent_columns(gram)) <= jnp.sum(~aliased)
