"""The cells that groups of rows form with domains, in memory that grows with the rows alone."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array, lax

from nrjax._data.factor import Factor

_SMALL_TABLE = 2**22


@dataclass(frozen=True)
class DomainCells:
    """Cells, some of which may hold no row.

    Attributes:
        cells: The cell of each row.
        groups, domains: Those of each cell.
    """

    cells: Factor
    groups: Factor
    domains: Factor

    @classmethod
    def of(cls, groups: Factor, domains: Factor) -> "DomainCells":
        rows, size = len(groups.codes), groups.size * domains.size
        if size <= max(2 * rows, _SMALL_TABLE):
            cells = jnp.asarray(domains.codes) * groups.size + groups.codes
            domain, group = jnp.divmod(jnp.arange(size, dtype=jnp.int32), groups.size)
        else:
            size, (cells, group, domain) = rows, _occupied(groups, domains)
        inside = ~groups.missing & ~domains.missing
        return cls(
            Factor(cells, size).only(inside),
            Factor(group, groups.size),
            Factor(domain, domains.size),
        )


def _occupied(groups: Factor, domains: Factor) -> tuple[Array, Array, Array]:
    """Each row's cell, which is named by its first row in sorted order, and that row's codes."""
    position = jnp.arange(len(groups.codes), dtype=jnp.int32)
    codes = jnp.asarray(groups.codes), jnp.asarray(domains.codes)
    group, domain, order = lax.sort((*codes, position), num_keys=2, is_stable=False)
    starts = (group != jnp.roll(group, 1)) | (domain != jnp.roll(domain, 1))
    first = lax.cummax(jnp.where(starts, position, 0))
    return jnp.zeros_like(position).at[order].set(first, unique_indices=True), group, domain
