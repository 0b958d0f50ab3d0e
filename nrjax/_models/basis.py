"""A model matrix made fit to solve with: centred, scaled, and of full rank."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array, lax

from nrjax._models.covariates import Covariates
from nrjax._models.scaling import Scaling
from nrjax.solvers._linalg import invert

# Up to this many columns, elimination is written out and fuses with its neighbours.
_MOST_UNROLLED = 6


@dataclass(frozen=True, eq=False)
class Basis(Scaling):
    """Columns in which every coefficient is of order one.

    Categories stay as codes, so the scale is applied to the coefficients and not to the columns.

    Attributes:
        matrix: The columns less `center`, which is zero unless the first is an intercept.
        free: False for a column that earlier ones determine. Its coefficient is held at zero.
    """

    matrix: Covariates
    free: Array

    @classmethod
    def of(cls, matrix: Covariates, weights: Array, rows: Array | None = None) -> "Basis":
        """For a fit with `weights`, and predictions in `rows`, by default those with weight."""
        weights = jnp.abs(lax.stop_gradient(weights))
        center = jnp.zeros(matrix.width, weights.dtype)
        if matrix.has_intercept:
            matrix, center = matrix.centered(weights != 0 if rows is None else rows, weights.dtype)
        constant = lax.stop_gradient(matrix)
        scaling = Scaling.from_moments(center, constant.squares(weights) / jnp.sum(weights))
        gram = constant.gram((weights != 0).astype(weights.dtype))
        free = independent_columns(gram * jnp.outer(scaling.varies, scaling.varies))
        return cls(center, scaling.scale, scaling.varies, matrix, free)

    @classmethod
    def penalised(
        cls, matrix: Covariates, weights: Array, ridge: Array, *, intercept: bool
    ) -> "Basis":
        """For a fit with each column's `ridge`, per unit of weight. A penalty identifies a column.

        Unless `intercept`, that column's coefficient is held at zero, and nothing is centred.
        """
        weights, ridge = lax.stop_gradient((jnp.abs(weights), ridge))
        center, exact = jnp.zeros(matrix.width, weights.dtype), ridge == 0
        if matrix.has_intercept and intercept:
            matrix, center = matrix.centered(weights != 0, weights.dtype)
        elif matrix.has_intercept:
            exact = exact.at[0].set(False)
        constant = lax.stop_gradient(matrix)
        variance = constant.squares(weights) / jnp.sum(weights)
        plain = Scaling.from_moments(center, variance)
        exact &= plain.varies
        gram = constant.gram((weights != 0).astype(weights.dtype))
        free = independent_columns(gram * jnp.outer(exact, exact)) | (ridge > 0)
        scale = jnp.where(ridge > 0, jnp.sqrt(variance + ridge), plain.scale)
        return cls(center, scale, plain.varies, matrix, free)

    @property
    def multiplier(self) -> Array:
        return jnp.where(self.free, super().multiplier, 0)

    def index(self, standardized: Array) -> Array:
        """The linear predictor."""
        return self.matrix.dot(standardized * self.multiplier)

    def columns(self) -> Array:
        """The standardized columns as a dense array, columns by rows."""
        return self.matrix.dense(self.scale.dtype) * self.multiplier[:, None]

    def distances(self, weights: Array) -> Array:
        """Each row's x' inverse(X' W X) x."""
        size, multiplier = jnp.sum(jnp.abs(weights)), self.multiplier
        rescaling = jnp.outer(multiplier, multiplier)
        gram = self.matrix.gram(weights / size) * rescaling + jnp.diag(~self.free)
        return self.matrix.quadratic(invert(gram) * rescaling / size)

    def standardized(self, original: Array) -> Array:
        return jnp.where(self.free, super().standardized(original), 0)


def independent_columns(gram: Array) -> Array:
    """Which columns are not linear functions of earlier ones, given their cross products."""
    diagonal = jnp.diag(gram)
    scale = jnp.where(diagonal > 0, lax.rsqrt(diagonal), 0)
    tolerance = jnp.finfo(gram.dtype).eps ** 0.5

    def eliminate(k: Array | int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        remaining, free = state
        row, pivot = remaining[k], remaining[k, k]
        keep = pivot > tolerance
        remaining -= jnp.outer(row, row * jnp.where(keep, 1 / pivot, 0))
        return remaining, free.at[k].set(keep)

    state = gram * jnp.outer(scale, scale), jnp.zeros(len(gram), bool)
    if len(gram) > _MOST_UNROLLED:
        return lax.fori_loop(0, len(gram), eliminate, state)[1]
    for k in range(len(gram)):
        state = eliminate(k, state)
    return state[1]
