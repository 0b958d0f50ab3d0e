"""The response term of imputation, in Kim and Rao's form.

A respondent adds the square of its effect as a donor. A recipient adds the square of the
derivative in its imputed value, times that value's residual variance.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array, lax

from nrjax._data.design import Indicator
from nrjax._data.design_variance import weighted_squares
from nrjax._data.layout import Layout
from nrjax._data.record import Response
from nrjax._numerics import divide, nearest_correlation, root
from nrjax._variance.clustering import clustering, clusters_of, covariance_of_pairs, sum_over_pairs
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


def imputed_covariance(layout: Layout, items: Sequence[Effects], removed: Array) -> Array:
    """The term of all `items`. `removed` is the share of each row's that the fpc has taken."""
    known, errors, models = [], [], []
    for item in items:
        if item.of_value is None or (predictions := item.response.predictions) is None:
            known.append(item.as_donor)
            continue
        model = Residuals.of(item.response, predictions, layout.strata)
        known.append(item.as_donor * jnp.reshape(model.own_share, (-1, 1)))
        errors.append((item.response, item.of_value * model.deviation[:, None]))
        models.append(model)
    donors = sum(known[1:], known[0])
    if not models:
        covariance = weighted_squares(donors, removed)
    elif len(models) == 1:  # no row is both a donor and a recipient
        covariance = weighted_squares(donors, removed) + weighted_squares(errors[0][1], removed)
    else:
        covariance = _of_several(donors, jnp.stack([e for _, e in errors], axis=1), models, removed)
    if not (models and clusters_of(layout)):
        return covariance
    return covariance + _within_units(layout, donors, errors, models)


def _of_several(donors: Array, errors: Array, models: Sequence[Residuals], removed: Array) -> Array:
    """The residuals of one row are correlated, so those that are seen tell of the others.

    `errors`, rows by items by statistics, is the effect of one standard deviation.
    """
    seen = jnp.stack([model.seen for model in models], axis=1)
    standardized = jnp.stack([model.standardized for model in models], axis=1)
    squares = (standardized**2).T @ seen.astype(standardized.dtype)
    correlation = nearest_correlation(
        divide(standardized.T @ standardized, root(squares * squares.T))
    )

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


def _within_units(
    layout: Layout,
    donors: Array,
    errors: Sequence[tuple[Response, Array]],
    models: Sequence[Residuals],
) -> Array:
    """Where response goes by units, the part that their residuals share does not average out."""
    degrees = [clustering(layout, response) for response, _ in errors]
    covariance, earlier = jnp.zeros((), donors.dtype), jnp.array(False)
    for depth, units in enumerate(clusters_of(layout)):
        known = donors
        unknown: dict[Indicator, Array] = {}
        for (response, error), model in zip(errors, models, strict=True):
            residual, seen = model.standardized, model.seen.astype(donors.dtype)
            products = divide(sum_over_pairs(units, residual), sum_over_pairs(units, seen))
            share = jnp.clip(
                products / divide(jnp.sum(residual**2), jnp.sum(seen)).clip(1e-6), 0, 0.99
            )
            # The best linear prediction of a unit's shared part, and its error.
            gain = share / (1 + (units.sum(seen) - 1) * share)
            known -= error * units.expand(gain * units.sum(residual))[:, None]
            left = error * units.expand(root(gain * (1 - share)))[:, None]
            # Two models of one item miss the same part.
            unknown[response.indicator] = left + unknown.get(response.indicator, 0)
        evident = jnp.any(jnp.stack([degree[depth] for degree in degrees]) > 0)
        pairs = sum(covariance_of_pairs(layout, depth, e) for e in (known, *unknown.values()))
        covariance += jnp.where(evident & ~earlier, pairs, 0)
        earlier |= evident
    return covariance
