"""The response term of imputation, in Kim and Rao's form.

A respondent adds the square of its effect as a donor. A recipient adds the square of the
derivative in its imputed value, times that value's residual variance.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array, lax

from nrjax._data.design_variance import weighted_squares
from nrjax._data.draws import JointDraws
from nrjax._data.layout import Layout
from nrjax._data.record import Response
from nrjax._numerics import divide
from nrjax._variance.clustering import clusters_of
from nrjax._variance.correlated import Error, between_groups, correlation_of, stacked, within_units
from nrjax._variance.draws import linear_effects, standardized_answers
from nrjax._variance.residuals import Residuals

# Items whose residuals are nearly the same must not amplify the little by which they differ.
_RIDGE = 0.01
_ROWS_AT_ONCE = 4096


@dataclass(frozen=True)
class Effects:
    """What one imputed item does to the statistics. Both arrays are rows by statistics.

    Attributes:
        as_donor: Each respondent's effect through the imputation model.
        of_value: The derivative in each recipient's imputed value. None without predictions.
    """

    response: Response
    as_donor: Array
    of_value: Array | None


def imputed_covariance(
    layout: Layout,
    items: Sequence[Effects],
    spreads: Sequence[tuple[JointDraws, Array]],
    removed: Array,
) -> Array:
    """The term of all `items`, but for the variances of the `spreads` themselves.

    `removed` is the share of each row's that the fpc has taken.
    """
    known, errors = [], list[Error]()
    for item in items:
        if item.of_value is None or (predictions := item.response.predictions) is None:
            known.append(item.as_donor)
            continue
        model = Residuals.of(item.response, predictions, layout.strata)
        known.append(item.as_donor * jnp.reshape(model.own_share, (-1, 1)))
        own, effect = model.standardized, item.of_value * model.deviation[:, None]
        errors.append(Error(item.response, model.seen, own, own**2, effect, known[-1]))
    donors = sum(known[1:], known[0])
    if not errors:
        covariance = weighted_squares(donors, removed)
    elif len(errors) == 1:  # no row is both a donor and a recipient
        covariance = weighted_squares(donors, removed) + weighted_squares(errors[0].effect, removed)
    else:
        covariance = _of_several(donors, errors, removed)
    errors += _of_draws(items, spreads)
    if len({error.group for error in errors}) > 1:
        covariance += between_groups(errors, removed)
    if not (errors and clusters_of(layout)):
        return covariance
    return covariance + within_units(layout, donors, errors)


def _of_draws(items: Sequence[Effects], spreads: Sequence[tuple[JointDraws, Array]]) -> list[Error]:
    draws = [
        pair
        for split, spread in spreads
        for pair in zip(split.draws, linear_effects(split, spread), strict=True)
    ]
    errors: list[Error] = []
    for group, (draw, effects) in enumerate(draws):
        # The branches of a `derive` that draw one column alike share its copies.
        own = [i for i in items if i.of_value is None and i.response.completed in draw.names]
        if not own:
            continue
        as_donor = sum((item.as_donor for item in own[1:]), own[0].as_donor)
        standardized, rank = standardized_answers(draw)
        seen, squares = rank > 0.5, divide(jnp.sum(standardized**2, axis=1), rank)
        errors += (
            Error(own[0].response, seen, residual, squares, effects[:, term], as_donor, group)
            for term, residual in enumerate(standardized.T)
        )
    return errors


def _of_several(donors: Array, models: Sequence[Error], removed: Array) -> Array:
    """The residuals of one row are correlated, so those that are seen tell of the others."""
    seen, standardized, errors = (stacked(models, n) for n in ("seen", "standardized", "effect"))
    correlation = correlation_of(models)

    def condition(row: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        seen, residuals, errors = row

        def observe(k: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
            mean, left = state
            gain = jnp.where(seen[k], left[k] / (left[k, k] + _RIDGE), 0)
            return mean + gain * (residuals[k] - mean[k]), left - jnp.outer(gain, left[k])

        mean, left = lax.fori_loop(0, len(seen), observe, (jnp.zeros_like(residuals), correlation))
        return mean @ errors, left @ errors

    rows = seen, standardized, errors
    if len(seen) <= _ROWS_AT_ONCE:
        expected, left = jax.vmap(condition)(rows)
    else:
        expected, left = lax.map(condition, rows, batch_size=_ROWS_AT_ONCE)
    unknown = jnp.einsum("i,ika,ikb->ab", removed, errors, left)
    return weighted_squares(donors - expected, removed) + unknown
