"""Errors of imputation that go together: those of a row's items, and those of a unit's rows."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from nrjax._data.design_variance import weighted_squares
from nrjax._data.factor import Factor
from nrjax._data.layout import Layout
from nrjax._data.record import Response
from nrjax._numerics import divide, nearest_correlation, root
from nrjax._variance.clustering import clustering, clusters_of, covariance_of_pairs, sum_over_pairs


@dataclass(frozen=True)
class Error:
    """The error of a conditional mean, or one term of a draw's, in standard deviations.

    Attributes:
        seen, standardized: The rows in which it is known, and its value there.
        squares: Each such row's estimate of its variance. The terms of one draw share theirs.
        effect: Rows by statistics: that of one standard deviation in a recipient.
        as_donor: Each respondent's whole effect through the imputation model.
        group: The draw that it is a term of, or None for a conditional mean.
    """

    response: Response
    seen: Array
    standardized: Array
    squares: Array
    effect: Array
    as_donor: Array
    group: int | None = None


def stacked(errors: Sequence[Error], name: str) -> Array:
    """One attribute of them all, with errors on the second axis."""
    return jnp.stack([getattr(error, name) for error in errors], axis=1)


def correlation_of(errors: Sequence[Error]) -> Array:
    """Pair by pair, from the rows in which both are seen. One draw's terms are uncorrelated."""
    seen, standardized = stacked(errors, "seen"), stacked(errors, "standardized")
    squares = stacked(errors, "squares").T @ seen.astype(standardized.dtype)
    pairs = divide(standardized.T @ standardized, root(squares * squares.T))
    of_one_draw = _pairwise(errors, lambda a, b: a.group is not None and a.group == b.group)
    return nearest_correlation(jnp.where(of_one_draw, 0, pairs))


def between_groups(errors: Sequence[Error], removed: Array) -> Array:
    """What a row adds because a draw's errors are correlated with those of its other items."""
    apart = _pairwise(errors, lambda a, b: a.group != b.group)
    correlation = jnp.where(apart, correlation_of(errors), 0)
    return _of_unknown(partial(weighted_squares, coefficients=removed), errors, correlation)


def within_units(layout: Layout, donors: Array, errors: Sequence[Error]) -> Array:
    """Where response goes by units, the part that their residuals share does not average out."""
    responses = {id(error.response): error.response for error in errors}
    degrees = [clustering(layout, response) for response in responses.values()]
    one_item = {(e.response.indicator, e.group) for e in errors} == {
        (errors[0].response.indicator, None)
    }
    added = _by_prediction if one_item else _by_moments
    nothing = partial(jnp.zeros, (donors.shape[1],) * 2, donors.dtype)
    covariance, earlier = nothing(), jnp.array(False)
    for depth, units in enumerate(clusters_of(layout)):
        pairs = partial(added, partial(covariance_of_pairs, layout, depth), units, donors, errors)
        evident = jnp.any(jnp.stack([degree[depth] for degree in degrees]) > 0)
        covariance += lax.cond(evident & ~earlier, pairs, nothing)
        earlier |= evident
    return covariance


def _by_prediction(
    of_pairs: Callable[[Array], Array], units: Factor, donors: Array, models: Sequence[Error]
) -> Array:
    """For the conditional means of one item, whose models all miss the same part of a unit."""
    known, unknown = donors, jnp.zeros_like(donors)
    for model in models:
        residual, seen = model.standardized, model.seen.astype(donors.dtype)
        products = divide(sum_over_pairs(units, residual), sum_over_pairs(units, seen))
        share = jnp.clip(products / _variance(model).clip(1e-6), 0, 0.99)
        # The best linear prediction of a unit's shared part, and its error.
        gain = share / (1 + (units.sum(seen) - 1) * share)
        known -= model.effect * units.expand(gain * units.sum(residual))[:, None]
        unknown += model.effect * units.expand(root(gain * (1 - share)))[:, None]
    return of_pairs(known) + of_pairs(unknown)


def _by_moments(
    of_pairs: Callable[[Array], Array], units: Factor, donors: Array, errors: Sequence[Error]
) -> Array:
    """For any errors, from their covariances between two rows of a unit.

    All pairs are estimated alike, so that the noise cancels in the difference of two like items.
    """

    def products(values: Array) -> Array:
        totals = units.sum(values)
        return totals.T @ totals - values.T @ values

    standardized = stacked(errors, "standardized")
    counts = products(stacked(errors, "seen").astype(standardized.dtype))
    variances = jnp.stack([_variance(error) for error in errors])
    shared = divide(products(standardized), counts * root(jnp.outer(variances, variances)))
    return of_pairs(donors) + _of_unknown(of_pairs, errors, shared)


def _of_unknown(
    squares: Callable[[Array], Array], errors: Sequence[Error], correlation: Array
) -> Array:
    """The covariance of the pairs in which an error is unknown, by the quadratic form `squares`.

    A donor's effect times its own residual estimates its covariance with that residual. The errors
    take turns, since each needs several arrays of rows by statistics.
    """
    effects, standardized = (
        jnp.stack([getattr(error, name) for error in errors]) for name in ("effect", "standardized")
    )
    shared = {id(error.as_donor): error.as_donor for error in errors}  # by the terms of a draw
    as_donors = jnp.stack(list(shared.values()))
    places = jnp.array([list(shared).index(id(error.as_donor)) for error in errors])

    def add(k: int, total: Array) -> Array:
        own = effects[k] / 2 - as_donors[places[k]] * standardized[k][:, None]
        others = jnp.tensordot(correlation[k], effects, 1)
        return total + (squares(own + others) - squares(own - others)) / 2

    return lax.fori_loop(0, len(errors), add, jnp.zeros((effects.shape[2],) * 2, effects.dtype))


def _variance(error: Error) -> Array:
    return divide(jnp.sum(error.squares), jnp.sum(error.seen, dtype=error.squares.dtype))


def _pairwise(errors: Sequence[Error], holds: Callable[[Error, Error], bool]) -> np.ndarray:
    return np.array([[holds(a, b) for b in errors] for a in errors])
