"""Small dense linear algebra, in forms that do not depend on the units of rows or columns."""

import jax
import jax.numpy as jnp
from jax import Array, lax

# Up to this order a LAPACK call costs more than the arithmetic it does.
_LARGEST_INLINE = 4
# Loops serve up to these orders, on every device. They batch as plain arithmetic does, whereas a
# library's call wakes threads for microseconds of work, and keeps a program from being one kernel.
_LARGEST_LOOPED_INVERSE, _LARGEST_LOOPED_EIGH = 256, 8


@jax.jit
def invert(matrix: Array) -> Array:
    """The inverse. A singular matrix gives huge or non-finite entries, never an exception."""
    order = len(matrix)
    if _LARGEST_INLINE < order <= _LARGEST_LOOPED_INVERSE:
        return _gauss_jordan(matrix)
    if order > _LARGEST_INLINE:
        return jnp.linalg.inv(matrix)
    rows = list(jnp.concatenate([matrix, jnp.eye(order, dtype=matrix.dtype)], axis=1))
    for k in range(order):
        for other in range(k + 1, order):
            swap = jnp.abs(rows[other][k]) > jnp.abs(rows[k][k])
            rows[k], rows[other] = (
                jnp.where(swap, rows[other], rows[k]),
                jnp.where(swap, rows[k], rows[other]),
            )
        pivot = rows[k] / rows[k][k]
        rows = [pivot if i == k else row - row[k] * pivot for i, row in enumerate(rows)]
    return jnp.stack(rows)[:, order:]


def _gauss_jordan(matrix: Array) -> Array:
    """In place: each column gives way to one of the inverse, and no row moves until the end."""
    order, index = len(matrix), jnp.arange(len(matrix))

    def eliminate(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        entries, turn_of_row = state
        column = entries[:, k]
        largest = jnp.argmax(jnp.where(turn_of_row < 0, jnp.abs(column), -1))
        in_row, in_column = index == largest, index == k
        row = jnp.where(in_column, 1, entries[largest]) / column[largest]
        others = jnp.where(in_row[:, None] | in_column[None], 0, entries)
        entries = others - jnp.outer(jnp.where(in_row, -1, column), row)
        return entries, jnp.where(in_row, k, turn_of_row)

    entries, turn_of_row = lax.fori_loop(0, order, eliminate, (matrix, jnp.full_like(index, -1)))
    row_of_turn = jnp.zeros_like(index).at[turn_of_row].set(index)
    return entries[row_of_turn][:, turn_of_row]


def times(matrix: Array, vector: Array) -> Array:
    """A matrix-vector product that fuses with its neighbours."""
    return jnp.sum(matrix * vector[None, :], axis=1)


def condition(matrix: Array, inverse: Array) -> Array:
    """How strongly the determinant reacts to relative errors in the entries of one column."""
    return jnp.max(jnp.sum(jnp.abs(inverse * matrix.T), axis=1))


def is_positive(hessian: Array) -> Array:
    """Whether `hessian` is positive definite by more than rounding error."""
    margin = jnp.finfo(hessian.dtype).eps ** 0.75 * jnp.eye(len(hessian), dtype=hessian.dtype)

    def eliminate(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        remaining, positive = state
        row = remaining[k]
        return remaining - jnp.outer(row, row / row[k]), positive & (row[k] > 0)

    start = _unit_diagonal(hessian)[0] - margin, jnp.array(True)
    return lax.fori_loop(0, len(hessian), eliminate, start)[1]


def positive_inverse(hessian: Array, wanted: Array | bool = True) -> Array:
    """The inverse of `hessian`, once each eigenvalue is replaced by its size and kept from zero.

    Unless it is `wanted`, the result may be anything.
    """
    scaled, rescaling = _unit_diagonal(hessian)
    values, vectors = eigen(scaled, wanted)
    floor = jnp.finfo(hessian.dtype).eps ** 0.5
    return (vectors / jnp.maximum(jnp.abs(values), floor)[None, :]) @ vectors.T * rescaling


def eigen(symmetric: Array, wanted: Array | bool = True) -> tuple[Array, Array]:
    """Eigenvalues in any order, and eigenvectors as columns. Unless `wanted`, they may be wrong."""
    if len(symmetric) <= _LARGEST_LOOPED_EIGH:
        return _jacobi(symmetric, wanted)

    def decompose(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        values, vectors = jnp.linalg.eigh(state[2])
        return jnp.array(False), values, vectors

    # Under vmap a `cond` would run always. A loop of one trip runs only if it is wanted.
    start = jnp.asarray(wanted), jnp.diag(symmetric), symmetric
    return lax.while_loop(lambda state: state[0], decompose, start)[1:]


def _unit_diagonal(hessian: Array) -> tuple[Array, Array]:
    """A finite, symmetric version with ones on its diagonal, and what it was multiplied by."""
    diagonal = jnp.abs(jnp.diag(hessian))
    scale = lax.rsqrt(jnp.where(diagonal > 0, diagonal, 1))
    rescaling = jnp.outer(scale, scale)
    scaled = (hessian + hessian.T) / 2 * rescaling
    return jnp.where(jnp.isfinite(scaled), scaled, 0), rescaling


def _jacobi(matrix: Array, wanted: Array | bool) -> tuple[Array, Array]:
    """Eigenvalues and eigenvectors, by rotating away the largest entry off the diagonal."""
    order, identity = len(matrix), jnp.eye(len(matrix), dtype=matrix.dtype)
    negligible = 8 * jnp.finfo(matrix.dtype).eps * jnp.max(jnp.abs(matrix))

    def unfinished(state: tuple[Array, Array, Array]) -> Array:
        remaining = jnp.max(jnp.abs(jnp.triu(state[0], 1)))
        return wanted & (remaining > negligible) & (state[2] < 10 * order**2)

    def rotate(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        current, vectors, count = state
        i, j = jnp.divmod(jnp.argmax(jnp.abs(jnp.triu(current, 1))), order)
        angle = jnp.arctan(2 * current[i, j] / (current[j, j] - current[i, i])) / 2
        a, b = identity[i], identity[j]
        turn = identity + (jnp.cos(angle) - 1) * (jnp.outer(a, a) + jnp.outer(b, b))
        turn += jnp.sin(angle) * (jnp.outer(a, b) - jnp.outer(b, a))
        return turn.T @ current @ turn, vectors @ turn, count + 1

    diagonal, vectors, _ = lax.while_loop(unfinished, rotate, (matrix, identity, jnp.int32(0)))
    return jnp.diag(diagonal), vectors
