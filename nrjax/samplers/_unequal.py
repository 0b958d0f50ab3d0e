"""Sampling with unequal probabilities."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from nrjax._data.columns import Column
from nrjax._data.design import Design
from nrjax._data.factor import namespace, on_host
from nrjax._errors import as_count, require_choice
from nrjax._pytree import AnyArray
from nrjax.samplers._selection import Selection, as_vector, refuse
from nrjax.samplers._shuffle import distinct_places


def poisson(key: Array, probabilities: ArrayLike, *, capacity: int | None = None) -> Selection:
    """Select each row independently, with its own probability.

    The number selected is random and shapes are not, so the sample is filled up with rows of
    zero weight.

    Args:
        key: A JAX random key.
        probabilities: One for each row of the population. They may be traced.
        capacity: The rows to return, the selected first. By default the whole population is
            returned in its order. A draw that selects more has NaN weights, and so fails: allow
            the expected size plus six times its square root.

    Returns:
        A selection whose design is `nr.Design(weights="weight", poisson=True, sampled="weight")`.
    """
    chances = as_vector(probabilities, "probabilities")
    wrong = ~((chances >= 0) & (chances <= 1))
    refuse(wrong, "probabilities must lie between 0 and 1, but do not in rows {rows}.")
    count = len(chances)
    selected = (jax.random.bits(key, (count,), jnp.uint32) < _fixed_point(chances)) | (chances == 1)
    weights = jnp.where(selected, 1 / jnp.where(selected, chances, 1), 0)
    rows, failed = jnp.arange(count, dtype=jnp.int32), wrong.any()
    if capacity is not None:
        capacity, size = as_count(capacity, "capacity"), selected.sum()
        rows = _positions(selected, capacity)
        weights = jnp.where(jnp.arange(capacity) < size, weights[rows], 0)
        failed |= size > capacity
    columns: dict[str, Column] = {"weight": jnp.where(failed, jnp.nan, weights)}
    return Selection(rows, columns, Design("weight", poisson=True, sampled="weight"), count)


def inclusion_probabilities(measure: ArrayLike, sample_size: int) -> AnyArray:
    """Probabilities proportional to `measure` that sum to `sample_size`.

    A row whose probability would exceed one is taken with certainty, and the others share the
    rest of the sample, until none exceeds one.

    Args:
        measure: A size, zero or more, for each row of the population. If it is traced, a faulty
            one gives NaN in place of an error.
        sample_size: The rows to draw, or to expect.
    """
    sample_size = as_count(sample_size, "sample_size")
    sizes, failed = _read_measure(measure, sample_size)
    xp = namespace(sizes)

    def given(certain: AnyArray, sizes: AnyArray) -> AnyArray:
        rest = xp.where(certain, 0, sizes).sum()
        return xp.where(
            certain, 1, sizes * (sample_size - certain.sum()) / xp.where(rest > 0, rest, 1)
        )

    certain = xp.zeros(len(sizes), bool)
    if on_host(sizes):
        while (chances := given(certain, sizes)).max() > 1:
            certain = chances >= 1
        return chances
    fixed = lax.stop_gradient(sizes)
    certain = lax.while_loop(
        lambda c: ~failed & (given(c, fixed).max() > 1), lambda c: given(c, fixed) >= 1, certain
    )
    return jnp.where(failed, jnp.nan, given(certain, sizes))


def proportional_to_size(
    key: Array, measure: ArrayLike, sample_size: int, *, method: str = "random_systematic"
) -> Selection:
    """A sample of fixed size, with probability proportional to `measure`.

    Rows that are taken with certainty stay in the variance formula and inflate it. "systematic" is
    faster, but its variance is unreliable if the rows' order is periodic.

    Args:
        key: A JAX random key.
        measure: A size, zero or more, for each row of the population. It may be traced.
        sample_size: The rows to draw.
        method: "systematic" walks through the rows in their order, and "random_systematic" in a
            random one. Both are without replacement, and meet `inclusion_probabilities`.
            "with_replacement" makes independent draws, each of weight
            sum(measure) / (sample_size * measure), and may repeat a row.

    Returns:
        A selection whose design is `nr.Design(weights="weight")`. That design's variance is
        unbiased with replacement, and usually too large without.
    """
    require_choice("method", method, ("random_systematic", "systematic", "with_replacement"))
    sample_size = as_count(sample_size, "sample_size")
    if method == "with_replacement":
        sizes, failed = _read_measure(measure, 1)
        shares = namespace(sizes).where(failed, np.nan, sizes / sizes.sum())
        ends = _fixed_point(shares / 2).cumsum(dtype=np.uint32)  # halved, so that they cannot wrap
        points = lax.mulhi(jax.random.bits(key, (sample_size,), jnp.uint32), ends[-1])
        rows, expected = jnp.searchsorted(ends, points, side="right"), sample_size * shares
    else:
        expected = inclusion_probabilities(measure, sample_size)
        rows = systematic(key, expected, sample_size, shuffle=method == "random_systematic")
    columns: dict[str, Column] = {"weight": 1 / jnp.asarray(expected)[rows]}
    return Selection(rows.astype(jnp.int32), columns, Design("weight"), len(expected))


def systematic(key: Array, chances: AnyArray, room: int, *, shuffle: bool) -> Array:
    """The rows in which the running total of `chances`, from a random start, passes an integer.

    The total is kept in fixed point and wraps at one. Unlike a floating-point total it loses no
    small probability late in a long list, and can never select a row twice.
    """
    start_key, order_key = jax.random.split(key)
    count = len(chances)
    certain, lengths = chances >= 1, _fixed_point(namespace(chances).where(chances < 1, chances, 0))
    order = jnp.arange(count, dtype=jnp.int32)
    if shuffle:
        order = distinct_places(order_key, np.array([count]), np.array([count]), count)
        certain, lengths = jnp.asarray(certain)[order], jnp.asarray(lengths)[order]
    ends = jnp.asarray(lengths.cumsum(dtype=np.uint32))
    # Rounding leaves the total a hair off an integer. No start may turn that into another size.
    miss = lax.bitcast_convert_type(ends[-1], jnp.int32)
    lowest, highest = jnp.maximum(-miss, 0), ~jnp.maximum(miss, 0).astype(jnp.uint32)
    start = jnp.clip(jax.random.bits(start_key, (), jnp.uint32), lowest.astype(jnp.uint32), highest)
    return order[_positions(certain | (start + ends < lengths), room)]


def _read_measure(measure: ArrayLike, fewest: int) -> tuple[AnyArray, AnyArray]:
    sizes = as_vector(measure, "measure")
    wrong = ~((sizes >= 0) & (sizes < np.inf))
    refuse(wrong, "measure must be finite and not negative, but is not in rows {rows}.")
    too_few = (sizes > 0).sum() < fewest
    refuse(too_few, f"measure is positive in fewer than {fewest:,} rows. Draw a smaller sample.")
    return sizes, wrong.any() | too_few


def _fixed_point(fractions: AnyArray) -> AnyArray:
    """Fractions in units of 2**-32."""
    xp = namespace(fractions)
    largest = np.nextafter(np.array(2**32, fractions.dtype), np.array(0, fractions.dtype))
    return xp.minimum(xp.round(fractions * 2.0**32), largest).astype(np.uint32)


def _positions(selected: Array, room: int) -> Array:
    """The first `room` positions at which `selected` is true, and then the last position."""
    counts, wanted = jnp.cumsum(selected, dtype=jnp.int32), jnp.arange(room, dtype=jnp.int32)
    return jnp.minimum(jnp.searchsorted(counts, wanted, side="right"), len(selected) - 1)
