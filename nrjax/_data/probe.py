"""What a variance method does to a sample, to see how the estimate moves."""

from collections.abc import Iterable
from dataclasses import field, replace

import jax.numpy as jnp
import numpy as np
from jax import Array

from nrjax._data.columns import Column, as_numbers, indicator_name
from nrjax._data.design import Indicator, Observed
from nrjax._data.record import Record, Response
from nrjax._errors import InputError
from nrjax._pytree import pytree, static


def shift_of(indicator: Indicator) -> str:
    """The name of a response's shift."""
    return f"{indicator.column}\0observed" if isinstance(indicator, Observed) else indicator


def own_value(column: str) -> str:
    """The response shift that acts on a row's own value of `column`, and not on it as a donor."""
    return f"{column}\0own"


def imputed_value(column: str) -> str:
    """The shift of the values that are imputed for the response which `column` names."""
    return f"{column}\0imputed"


RESPONSE, OWN_VALUE, IMPUTED_VALUE = KINDS_OF_SHIFT = range(3)  # the places in `shift_names`


def shift_names(indicator: Indicator) -> tuple[str, str, str]:
    """All the shifts of one response."""
    column = indicator_name(indicator)
    return shift_of(indicator), own_value(column), imputed_value(column)


def branch_shift(indicator: Indicator, branch: int) -> str:
    """The shift whose columns stand in for `shift_names` in one branch of a `derive`."""
    return f"{shift_of(indicator)}\0branch\0{branch}"


@pytree
class Mechanism:
    """A response that the chain declares at some point, known from its start.

    Attributes:
        indicator, provisional, eligible, responded: As in `Response`.
        weighting: Whether a step gives its nonrespondents zero weight.
        in_values: Whether it acts through the rows' values, and not through their weights. None
            once it is known at compile time to act through the weights.
    """

    indicator: Indicator = static()
    provisional: bool = static()
    weighting: bool = static()
    eligible: Array
    responded: Array
    in_values: Array | None

    @classmethod
    def of(cls, response: Response) -> "Mechanism":
        labels = response.indicator, response.provisional, response.weights_before is not None
        return cls(*labels, response.eligible, response.responded, jnp.array(True))

    @property
    def absent(self) -> Array:
        return self.eligible & ~self.responded


@pytree
class Counterfactuals:
    """What each row of a column would hold if that row had not responded.

    Attributes:
        columns: One for each mechanism. None if it acts through the weights.
        counted: Whether each counts. Of mechanisms that are the same in the data, one does.
        imputed: Whether the column was imputed, and not computed.
    """

    columns: tuple[Column | None, ...]
    counted: tuple[Array, ...]
    imputed: bool = static(default=False)


@pytree
class Probe:
    """Variance methods set this, and no step reads it.

    Attributes:
        factors: What the design weights were multiplied by: ones, or a replicate's factors.
        shifts: Zeros added to each response indicator, for the variance to differentiate. None
            if response counts as fixed.
        anchor: In a replicate, the records of the full sample.
        mechanisms: With `shifts`, and only for a chain with verbs: see `counterfactual`.
        counterfactuals: Those of each column that depends on a row's own response.
        fitting: Whether the sample is on its way to a model of `predict`.
        spreads: The name and width of each shift that is a matrix: see `spread`, `branch_shift`.
    """

    factors: Array | np.ndarray
    shifts: dict[str, Array] | None = None
    anchor: tuple[Record, ...] | None = None
    mechanisms: tuple[Mechanism, ...] | None = None
    counterfactuals: dict[str, Counterfactuals] = field(default_factory=dict)
    fitting: bool = static(default=False)
    spreads: tuple[tuple[str, int], ...] = static(default=())

    def times(self, factors: Array | np.ndarray) -> "Probe":
        return replace(self, factors=self.factors * factors)

    def shifted(self, amount: Array, indicator: Indicator) -> Array:
        """A response `amount` that the variance can differentiate."""
        if self.shifts is None:
            return amount
        if shift_of(indicator) not in self.shifts:
            raise InputError(
                f"The response {indicator!r} was made by a step, so its variance is unknown. Put "
                'it in the data, make it with nr.compute, or use nr.taylor(response="fixed").'
            )
        return amount + self.shifts[shift_of(indicator)]

    def copies(self, active: Array, responses: Iterable[Response], dtype: jnp.dtype) -> Array:
        """How many times each row counts, after the `responses` that were weighted for."""
        copies = jnp.where(active, jnp.asarray(self.factors, dtype), 0)
        for response in responses:
            if response.weights_before is not None and self.shifts is not None:
                copies *= 1 + self.shifts[shift_of(response.indicator)]
        return copies

    def anchored_record(self, position: int) -> Record | None:
        """In a replicate, what the step at `position` recorded in the full sample."""
        if self.anchor is None or position >= len(self.anchor):
            return None
        return self.anchor[position]

    def shift(self, mechanism: Mechanism, counted: Array, *, own: bool) -> Array:
        """Zeros whose derivative is one where `mechanism` acts on a value: the row's `own`?"""
        assert self.shifts is not None and mechanism.in_values is not None
        shift = self.shifts[shift_of(mechanism.indicator)]
        if own:
            shift += self.shifts[own_value(indicator_name(mechanism.indicator))]
        return jnp.where(counted & mechanism.in_values, shift, 0)

    def blended(self, name: str, values: Array) -> Array:
        """A column as r (its value) + (1 - r) (its value without response), where r is one."""
        known = self.counterfactuals.get(name)
        if known is None or self.mechanisms is None:
            return values
        blend, own = values, known.imputed or not self.fitting
        parts = zip(self.mechanisms, known.columns, known.counted, strict=True)
        for mechanism, column, counted in parts:
            if column is not None and mechanism.in_values is not None:
                change = values - jnp.asarray(as_numbers(name, column), values.dtype)
                change = jnp.where(jnp.isfinite(change), change, 0)
                blend += self.shift(mechanism, counted, own=own) * change
        return blend

    def weighted_for(self, indicator: Indicator) -> "Probe":
        """From here on, this response acts through the weights."""
        if self.mechanisms is None:
            return self
        mechanisms = tuple(
            replace(m, in_values=None) if m.indicator == indicator else m for m in self.mechanisms
        )
        return replace(self, mechanisms=mechanisms)

    def knowing(self, name: str, counterfactuals: Counterfactuals | None) -> "Probe":
        """With these as the counterfactuals of the column `name`."""
        known = {other: c for other, c in self.counterfactuals.items() if other != name}
        known |= {} if counterfactuals is None else {name: counterfactuals}
        return replace(self, counterfactuals=known)
