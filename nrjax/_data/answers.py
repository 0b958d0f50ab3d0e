"""Who answered an item, in the form that the variance of random response needs."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from nrjax._data.design import observed
from nrjax._data.probe import own_value
from nrjax._data.sample import Sample


@dataclass(frozen=True)
class Answers:
    """The response to one column.

    Attributes:
        responded: Where the column is present.
        amount: The same as numbers r. See `Sample.response_amount`.
        random: Whether r has a derivative. If not, a respondent's term is all that it needs.
    """

    responded: Array
    amount: Array
    random: bool

    @classmethod
    def to(cls, sample: Sample, y: str) -> "Answers":
        responded = ~jnp.isnan(sample.numbers(y))
        amount = sample.response_amount(observed(y), responded)
        return cls(responded, amount, sample.response_is_random)


def own_amount(sample: Sample, y: str, amount: Array) -> Array:
    """`amount` as it acts on a row's own value of `y`, which the variance tells from a donor's."""
    if sample.probe.shifts is None or sample.log.models(observed(y)):
        return amount
    return amount + sample.probe.shifts[own_value(y)]
