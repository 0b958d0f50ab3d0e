"""What the fractional steps share: who needs values, the slots for them, and filling those."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from nrjax._data.columns import Column, is_missing
from nrjax._data.design import observed
from nrjax._data.draws import Draw, Pool
from nrjax._data.factor import Factor
from nrjax._data.limits import require_memory
from nrjax._data.luck import own_key
from nrjax._data.record import Response
from nrjax._data.sample import Sample
from nrjax._data.splitting import copies_of, split, tilted
from nrjax._data.spread import require_spread, with_spread_probed, without_spread_probed
from nrjax._errors import InputError, listing
from nrjax._numerics import divide
from nrjax._steps.imputation import warn_if_complete

# About how many arrays as long as the copies an estimate and its variance hold at once.
_ARRAYS_HELD = 8


def respondents(sample: Sample, names: Sequence[str], step: str) -> tuple[Sample, Array, Array]:
    """The sample checked for respondents to all of `names`, who they are, and that as numbers."""
    sample, shared = without_spread_probed(sample), copies_of(sample).shared
    if made := [name for name in names if name in sample.filled and name not in shared]:
        raise InputError(
            f"{step}: {listing(made)} was made by or after an earlier fractional imputation. "
            "Impute each column once, and compute other columns from it afterwards."
        )
    gaps = jnp.stack([jnp.asarray(is_missing(sample.stored(name))) for name in names])
    responded = ~jnp.any(gaps, axis=0)
    sample = sample.fail_if(
        sample.active & ~responded & ~jnp.all(gaps, axis=0),
        f"{step}: {listing(names)} must be missing together, but only some are in {{rows}}. A "
        "donor's values would not fit the others there. Impute them in separate steps, the one "
        "with the fewest gaps first, or make them all missing in those rows.",
    ).fail_if(
        ~jnp.any(responded & sample.active),
        f"{step}: there are no respondents: {listing(names)} is missing in every row that has "
        "weight. Check the column.",
    )
    amount = sample.response_amount(observed(names[0]), responded)
    return warn_if_complete(sample, names, step), responded, amount


@dataclass(frozen=True)
class Slots:
    """The places for a step's values: each of the `count` copies so far splits into `parts`.

    Arrays of slots have the shape (copies so far, parts).
    """

    rows: int
    count: int
    parts: int

    @classmethod
    def of(
        cls, sample: Sample, names: Sequence[str], parts: int, step: str, argument: str
    ) -> "Slots":
        """For the columns `names`. Call it before fitting, as it may restart the chain."""
        copies = copies_of(sample)
        shape = copies.rows, copies.count * parts, _ARRAYS_HELD
        require_memory(shape, f"{step}: the copies", f"Use fewer {argument}")
        require_spread(sample, (*copies.drawn, *names), copies.count * parts)
        return cls(copies.rows, copies.count, parts)

    def by_row(self, values: Array) -> Array:
        """Slots as rows by copies, which is how a step records them."""
        return values.reshape(self.rows, -1)

    def by_copy(self, values: Array) -> Array:
        """The reverse of `by_row`."""
        return values.reshape(-1, self.parts)

    def uniforms(self, sample: Sample, seed: int) -> Array:
        """A uniform draw for each slot. Those of a row, and those of a copy, are evenly spread.

        They depend on the seed, the row's position and the columns drawn before, and in a study on
        the sample. So each item gets its own, in an order unrelated to that of earlier items.
        """
        key = own_key(sample, jax.random.key(seed, impl="threefry2x32"))
        key = jax.random.fold_in(key, len(copies_of(sample).drawn))
        places = jnp.arange(self.rows * self.count, dtype=jnp.uint32)
        bits = jax.random.key_data(jax.vmap(jax.random.fold_in, (None, 0))(key, places))
        shift = ((bits[:, 0] >> 9).astype(sample.dtype) + 0.5) / 2**23
        if self.count > 1:
            order = jnp.argsort(self.by_row(bits[:, 1]), axis=1).ravel()
            shift = (order.astype(sample.dtype) + shift) / self.count
        draws = (shift[:, None] + jnp.arange(self.parts, dtype=sample.dtype)[None]) / self.parts
        return jnp.minimum(draws, 1 - jnp.finfo(sample.dtype).eps)

    def fill(
        self,
        sample: Sample,
        responded: Array,
        probability: Array,
        values: Mapping[str, Column],
        odds: Array,
        odds_if_missing: Array,
        levels: Mapping[str, tuple[Any, ...] | None],
        pool: Pool | None = None,
    ) -> Sample:
        """The sample split and completed.

        Args:
            sample: Before the split.
            responded, probability: The response to declare.
            values: What goes into the nonrespondents' slots, for each column.
            odds: What the slots' fractions, equal within a copy, are multiplied by.
            odds_if_missing: What they would be multiplied by if no row had responded.
            levels: As in `Copies`.
            pool: As in `Draw`.
        """
        active, needed = sample.active, sample.active & ~responded
        for name in values:
            response = Response(observed(name), active, active & responded, probability, None)
            response = replace(response, by_outcome_model=True)
            sample = replace(sample, log=sample.log.with_response(response))
        columns = {name: _completed(sample, name, v, needed) for name, v in values.items()}
        draw = partial(self._draw, sample, responded, values, odds_if_missing, pool)
        sample = tilted(split(sample, self.parts), self.by_row(odds))
        for name, column in columns.items():
            sample = sample.with_column(name, column)
        copies = copies_of(sample)
        copies = replace(
            copies, drawn=(*copies.drawn, *values), levels=(*copies.levels, *levels.items())
        )
        return with_spread_probed(replace(sample, copies=copies), draw)

    def _draw(
        self,
        sample: Sample,
        responded: Array,
        values: Mapping[str, Column],
        odds: Array,
        pool: Pool | None,
    ) -> Draw:
        answers = tuple(_as_held(sample, name, slots) for name, slots in values.items())
        shares = jnp.repeat(copies_of(sample).fractions, self.parts, axis=1) * self.by_row(odds)
        return Draw(
            tuple(values),
            jax.tree.map(self.by_row, tuple(values.values())),
            divide(shares, jnp.sum(shares, axis=1, keepdims=True)),
            jax.tree.map(lambda column: jnp.asarray(column)[:: self.count], answers),
            self.by_row(responded & sample.active).any(axis=1),
            pool,
        )


def _as_held(sample: Sample, name: str, slots: Column) -> Column:
    """A column in the form that its slots have."""
    if isinstance(slots, Factor):
        return Factor(sample.factor(name).codes, slots.levels)
    return sample.numbers(name)


def _completed(sample: Sample, name: str, slots: Column, needed: Array) -> Column:
    def either(drawn: Array, own: Array) -> Array:
        return jnp.where(needed[:, None], drawn, own[:, None]).ravel()

    return jax.tree.map(either, slots, _as_held(sample, name, slots))
