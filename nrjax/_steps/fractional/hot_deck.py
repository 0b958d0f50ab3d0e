"""The fractional hot deck.

Respondents of a class who gave the same answers are one donor, with the sum of their weights. A
donor is known by the first of its rows.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from nrjax._chain.fit import Step
from nrjax._chain.links import Link
from nrjax._data.columns import Column
from nrjax._data.copies import row_totals
from nrjax._data.design import Names, as_names
from nrjax._data.draws import Pool
from nrjax._data.factor import Factor
from nrjax._data.folding import common_level
from nrjax._data.reuse import settled
from nrjax._data.sample import Sample
from nrjax._data.splitting import copies_of
from nrjax._errors import InputError, as_count, listing
from nrjax._numerics import divide
from nrjax._pytree import pytree, static
from nrjax._steps.fractional.slots import Slots, respondents
from nrjax._steps.imputation import by_class
from nrjax._steps.response import response_rate

_NAME = "impute_hot_deck"
# The default number of donors up to each number of rows, which keeps to about two million copies.
_DEFAULT_DONORS = ((2**12, 500), (2**14, 100), (math.inf, 20))
_FEWEST_DONORS = 5


@pytree
class HotDeck(Link):
    y: tuple[str, ...] = static()
    by: tuple[str, ...] = static()
    donors: int | None = static()
    seed: int = static()

    def __call__(self, sample: Sample) -> Sample:
        sample, responded, r = respondents(sample, self.y, _NAME)
        sample = sample.require_complete(self.by, _NAME)
        classes, w = sample.groups(self.by), jnp.asarray(sample.weights)
        needed, answered = sample.active & ~responded, classes.sum(w * r)
        sample, own_class = self._classes_of_rows(sample, classes, responded)
        sample = sample.fail_if(
            (classes.count(needed) > 0) & (answered == 0),
            f"{_NAME}: class {{levels}} has no donor of {listing(self.y)}. Merge it with another.",
            classes.levels,
        )
        answers = {name: _answers(sample, name) for name in self.y}
        slots = Slots.of(sample, self.y, self._parts(sample, answers), _NAME, "donors")
        shares = divide(row_totals(w * r, slots.rows), own_class.expand(answered))

        def choose() -> dict[str, Array]:
            deck = Deck.of(own_class, list(answers.values()), lax.stop_gradient(shares))
            chosen, scale = deck.deal(classes, slots.uniforms(sample, self.seed))
            return {"own": deck.own, "chosen": slots.by_row(chosen), "scale": slots.by_row(scale)}

        donors = settled(sample, "donors", choose)
        chosen = slots.by_copy(donors["chosen"])
        odds = Factor(donors["own"], slots.rows).sum(shares)[chosen] * slots.by_copy(
            donors["scale"]
        )
        bare = jnp.repeat(jnp.all(slots.by_row(odds) == 0, axis=1), slots.count)
        sample = sample.fail_if(
            needed & bare,
            f"{_NAME}: no donor that was chosen for {{rows}} has weight. Give more donors.",
        )

        rates, rate = divide(answered, classes.sum(w)), response_rate(sample, r)
        values = jax.tree.map(lambda column: column[chosen], answers)
        values = {name: values[name] for name in self.y}
        levels = dict.fromkeys(self.y)
        tilt = jnp.where(needed[:, None], odds, 1)
        chance, pool = classes.expand(rates), Pool(own_class, shares, classes)
        sample = slots.fill(sample, responded, chance, values, tilt, odds, levels, pool)
        params = {"response_rate": by_class(rates, classes, bool(self.by))}
        return sample.record(_NAME, params, response_rate=rate, donors=donors)

    def _classes_of_rows(
        self, sample: Sample, classes: Factor, responded: Array
    ) -> tuple[Sample, Factor]:
        """The class of each of the data's rows, which must be certain for a respondent."""
        if sample.copies is None:
            return sample, classes
        own = common_level(classes, sample.copies.fractions)
        return sample.fail_if(
            sample.active & responded & jnp.repeat(own.missing, sample.copies.count),
            f"{_NAME}: the class is imputed in {{rows}}, where {listing(self.y)} is known, so the "
            "two would be unrelated there. Impute the column with the fewest gaps first, or use "
            "nr.impute_fractional for this one, which allows any pattern of gaps.",
        ), own

    def _parts(self, sample: Sample, answers: dict[str, Column]) -> int:
        rows = sample.data_rows
        most = self.donors or next(count for up_to, count in _DEFAULT_DONORS if rows <= up_to)
        # A power of two, so that a few more rows without weight change nothing.
        most = min(most, max(2 ** (rows - 1).bit_length(), 32))
        kinds = math.prod(c.size if isinstance(c, Factor) else most for c in answers.values())
        return max(min(most // copies_of(sample).count, kinds), 1)


def _answers(sample: Sample, name: str) -> Column:
    """A column, with one entry for each of the data's rows."""
    column = sample.stored(name)
    column = column if isinstance(column, Factor) else sample.numbers(name, fill=0)
    return jax.tree.map(lambda a: jnp.asarray(a)[:: sample.rows // sample.data_rows], column)


@pytree
class Deck:
    """The donors, sorted by class and then by their answers. Unused places follow them.

    Attributes:
        own: For each row of the data, the donor that it is part of, or -1.
        donors: Each place's donor.
        shares: Its share of its class's weight, made positive.
        sizes: The number of donors in each class.
    """

    own: Array
    donors: Array
    shares: Array
    sizes: Array

    @classmethod
    def of(cls, classes: Factor, answers: list[Column], shares: Array) -> "Deck":
        """`shares` has each row's share of the weight of its class's respondents."""
        rows, giving = len(shares), shares != 0
        keys = [jnp.where(giving, classes.codes, classes.size), *jax.tree.leaves(answers)]
        keys = lax.stop_gradient(keys)
        *keys, order = lax.sort([*keys, jnp.arange(rows, dtype=jnp.int32)], num_keys=len(keys))
        changes = jnp.any(jnp.stack([key[1:] != key[:-1] for key in keys]), axis=0)
        place = jnp.cumsum(jnp.append(False, changes), dtype=jnp.int32)
        donors = jnp.full(rows, rows - 1, jnp.int32).at[place].min(order)
        own = jnp.zeros(rows, jnp.int32).at[order].set(donors[place])
        sizes = Factor(keys[0], classes.size).count(jnp.append(True, changes))
        totals = Factor(place, rows).sum(shares[order])
        return cls(jnp.where(giving, own, -1), donors, jnp.abs(totals), sizes)

    def deal(self, classes: Factor, uniforms: Array) -> tuple[Array, Array]:
        """A donor for each slot, and what its share is multiplied by to give its fraction.

        Where the slots suffice, every donor gets one. Otherwise they take a systematic sample in
        proportion to the shares, whose fractions are then equal.
        """
        parts = uniforms.shape[1]
        size = classes.expand(self.sizes)[:, None]
        first = classes.expand(jnp.cumsum(self.sizes) - self.sizes)[:, None]
        reached = jnp.append(0, jnp.cumsum(self.shares))
        start, length = reached[first], reached[first + size] - reached[first]
        drawn = jnp.searchsorted(reached, start + length * uniforms) - 1
        slot, all_fit = jnp.arange(parts)[None], size <= parts
        place = jnp.where(all_fit, first + slot, drawn)
        place = jnp.clip(place, first, first + jnp.maximum(size - 1, 0))
        scale = jnp.where(all_fit, slot < size, divide(length, parts * self.shares[place]))
        return self.donors[place], scale


def impute_hot_deck(
    y: Names, by: Names = None, *, donors: int | None = None, seed: int = 0
) -> Step:
    """A missing y takes the answers of all its class's respondents, in proportion to their weights.

    Only observed values appear. For a function of y alone it equals `weighting_classes`, as long as
    no class has more than `donors` different answers. Under an fpc the two have the same standard
    error if the weights are the inverse sampling fractions. A column of labels needs only one copy
    for each level.

    It refuses a class without a donor, a class that is imputed in a row which answered y, and
    columns of a list that are missing apart.

    Args:
        y: A column of numbers or categories, or several that are missing together. They then come
            from the same donor.
        by: Columns whose combinations are the classes. None makes one class.
        donors: The most answers that a row takes, at least 5. From a class with more, each row
            takes its own systematic sample of them. The default is 500 for up to 4,096 rows, 100
            for up to 16,384, and 20 beyond.
        seed: Sets where each row's systematic sample starts.

    Example:
        >>> step = nr.impute_hot_deck("income", by="sex")
        >>> estimator = nr.chain(step, nr.quantile("income", 0.5))

    References:
        Kim and Fuller, "Fractional hot deck imputation".
    """
    names, classes = tuple(dict.fromkeys(as_names(y, "y"))), as_names(by, "by")
    if not names:
        raise InputError(f"{_NAME} needs at least one column.")
    donors = None if donors is None else as_count(donors, "donors", _FEWEST_DONORS)
    return HotDeck(names, classes, donors, as_count(seed, "seed", 0))
