"""Who answered an item, in the form that the variance of random response needs."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from nrjax._data.columns import indicator_name
from nrjax._data.design import Indicator, observed
from nrjax._data.probe import imputed_value, own_value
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
        return cls(responded, amount, is_random(sample))


def is_random(sample: Sample) -> bool:
    """Whether the variance differentiates in the responses."""
    return sample.probe.shifts is not None


def as_imputed(sample: Sample, values: Array, indicator: Indicator, rows: Array) -> Array:
    """`values`, which in `rows` stand in for a response, for the variance to differentiate."""
    if sample.probe.shifts is None or sample.log.models(indicator):
        return values
    return values + jnp.where(
        rows, sample.probe.shifts[imputed_value(indicator_name(indicator))], 0
    )


def own_amount(sample: Sample, y: str, amount: Array) -> Array:
    """`amount` as it acts on a row's own value of `y`, which the variance tells from a donor's."""
    if sample.probe.shifts is None or sample.log.models(observed(y)):
        return amount
    return amount + sample.probe.shifts[own_value(y)]
