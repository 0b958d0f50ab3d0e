"""Whether a user's function of one unit is linear in the imputed values that it reads."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from nrjax._data.counterfactual import as_it_stands
from nrjax._data.imputed_values import imputed_rows
from nrjax._estimands.unit import Entries, RowFunction
from nrjax._numerics import divide
from nrjax._pytree import PyTree


def is_curved(
    reader: RowFunction, function: Callable[[Entries], PyTree], rows: Array
) -> Array | None:
    """Whether `function` leaves its chord in some of `rows`. None if it reads no imputed number.

    The chord runs through a row's imputed values, as far as the columns' ranges go each way.
    """
    sample = as_it_stands(reader.sample)
    if imputed_rows(sample.log, reader.names, by_means=True) is None:
        return None
    entries = jax.lax.stop_gradient(reader.entries(sample))
    directions = {}
    down = up = jnp.ones(len(rows), sample.dtype)
    for name, values in entries.columns.items():
        imputed = imputed_rows(sample.log, [name], by_means=True)
        if imputed is None or not jnp.issubdtype(values.dtype, jnp.floating):
            continue
        least, greatest = jnp.nanmin(values), jnp.nanmax(values)
        imputed &= rows & ~jnp.isnan(values)
        directions[name] = jnp.where(imputed, greatest - least, 0)
        place = divide(values - least, greatest - least)
        down = jnp.minimum(down, jnp.where(imputed, place, 1))
        up = jnp.minimum(up, jnp.where(imputed, 1 - place, 1))
    if not directions:
        return None

    def along(distance: Array) -> Array:
        moved = {name: entries.columns[name] + distance * d for name, d in directions.items()}
        output = jax.vmap(function)(entries._replace(columns=entries.columns | moved))
        leaves = [jnp.asarray(leaf, sample.dtype) for leaf in jax.tree.leaves(output)]
        return jnp.hstack([leaf.reshape(len(rows), -1) for leaf in leaves])

    low, middle, high = jax.vmap(along)(jnp.stack([-down, 0 * down, up]))
    down, up = down[:, None], up[:, None]
    gap = up * (low - middle) + down * (high - middle)
    rounding = jnp.finfo(sample.dtype).eps ** 0.5 * (abs(low) + abs(middle) + abs(high))
    # A function that is not finite at an end of the range, such as a logarithm, is no line.
    return jnp.any(rows[:, None] & jnp.isfinite(middle) & ~(jnp.abs(gap) < rounding) & (gap != 0))
