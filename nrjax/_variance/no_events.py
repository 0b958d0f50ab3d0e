"""The warning that a standard error is zero only because the sample has no events."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from nrjax._chain.fit import Fit
from nrjax._data.check import WARNING, Check

_MESSAGE = (
    "The standard error of {levels} is zero only because the sample has no events, or nothing "
    "else, so the interval is a point and covers too seldom. For a 0/1 column use nr.shares, "
    "whose intervals suit rare events. If no event is possible there, leave it out with where=."
)


def no_events(fit: Fit, value: Array, se: Array, among: Array) -> list[Check]:
    """For the flat `value` of a mean, total or ratio, in the numbers that are `among`."""
    if not fit.reading.of_totals:
        return []
    blank = (value == 0) & (se == 0)
    if fit.reading.binary is not None:
        rounding = jnp.finfo(value.dtype).eps ** 0.75
        blank |= fit.reading.binary & (abs(value - 1) < rounding) & (se < rounding)
    return [Check(blank & among & _is_sampled(fit), _MESSAGE, fit.labels.strings, WARNING)]


def _is_sampled(fit: Fit) -> Array | bool:
    """Whether a number's domain may have units that were not seen. In a census zero is right."""
    layout = fit.sample.layout
    if layout.inclusion is None or layout.phase2 is not None or layout.volunteers is not None:
        return True
    chance = (layout.inclusion < 1) & (layout.weights != 0)
    if isinstance(chance, np.ndarray) and np.array_equal(chance, layout.weights != 0):
        return True
    unseen = jnp.zeros((), bool)
    for response in fit.sample.log.responses:
        unseen |= jnp.any(response.absent)
    if fit.domains is None:
        return unseen | jnp.any(chance)
    return unseen | (fit.domains.count(chance) > 0)[np.array(fit.domain_of)]
