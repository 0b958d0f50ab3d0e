"""A function of a pytree and its Jacobian, by forward differentiation."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from nrjax._pytree import PyTree

# Up to this many parameters, the columns are written out. They then share one pass over the data,
# and each skips what does not depend on its own leaf.
_MOST_UNROLLED = 6


def value_and_jacobian(function: Callable[[PyTree], Array], params: PyTree) -> tuple[Array, Array]:
    """The vector `function(params)`, and its derivatives by the flattened parameters."""
    leaves, structure = jax.tree.flatten(params)
    if not 0 < sum(map(jnp.size, leaves)) <= _MOST_UNROLLED:
        return batched_jacobian(function, params)

    traced_once = jax.jit(lambda *leaves: function(jax.tree.unflatten(structure, leaves)))
    columns = []
    for place, leaf in enumerate(leaves):

        def along(leaf: Array, place: int = place) -> Array:
            return traced_once(*leaves[:place], leaf, *leaves[place + 1 :])

        for direction in np.eye(leaf.size, dtype=leaf.dtype):
            value, column = jax.jvp(along, (leaf,), (direction.reshape(leaf.shape),))
            columns.append(column)
    return value, jnp.stack(columns, axis=1)


def batched_jacobian(function: Callable[[PyTree], Array], params: PyTree) -> tuple[Array, Array]:
    """The same under one `vmap`, which suits equations that take long to compile."""
    flat, unravel = ravel_pytree(params)
    matrix, value = jax.jacfwd(lambda x: (function(unravel(x)),) * 2, has_aux=True)(flat)
    return value, matrix
