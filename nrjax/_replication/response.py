"""The variance of response that replicates leave out: under an fpc, and that of volunteers."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from nrjax._chain.fit import Estimator, Fit
from nrjax._chain.user import holds_user_code
from nrjax._data.check import WARNING, Check
from nrjax._data.design_variance import weighted_squares
from nrjax._data.layout import Layout
from nrjax._data.sample import Sample
from nrjax._errors import InputError, require_choice
from nrjax._numerics import divide
from nrjax._pytree import AnyArray
from nrjax._variance.derivative import Derivative
from nrjax._variance.response import response_covariance, unmatched_chains

_NOTABLE_SHARE = 0.1
_LEAST_SHARE = 1e-6  # keeps a cap that binds nothing finite
_MOST_DERIVATIVES = 10_000_000  # rows times numbers, that a warning is worth


def as_response(response: str | None, reimpute: bool) -> str | None:
    """The `response=` argument."""
    require_choice("response", response, ("random", "fixed", None))
    if response == "random" and not reimpute:
        raise InputError('response="random" needs the imputation redone. Leave out reimpute=False.')
    return response if reimpute else "fixed"


def response_term(estimator: Estimator, sample: Sample, fraction: AnyArray) -> Array | float:
    """Taylor's response term, for replicates whose variance is cut by each stratum's `fraction`."""
    derivative = Derivative.of(estimator, sample, random=True)
    finished, gradients = derivative.fit.sample, derivative.gradients()[1]
    assert gradients is not None
    return response_covariance(
        replace(finished, layout=_cut_by(finished.layout, fraction)), gradients
    )


def doubts_of_term(fit: Fit, fraction: AnyArray) -> list[Check]:
    """Taylor's warnings about `response_term`."""
    return unmatched_chains(replace(fit.sample, layout=_cut_by(fit.sample.layout, fraction)))


def participation_term(estimator: Estimator, sample: Sample, rows: AnyArray) -> Array:
    """Taylor's term for the volunteers in `rows`, whose weights no replicate moves."""
    derivative = Derivative.of(estimator, sample, random=False)
    volunteers = derivative.fit.sample.layout.volunteers
    assert volunteers is not None
    return weighted_squares(derivative.gradients()[0], rows * (1 - volunteers.probability))


def with_term(
    covariance: Array, most_df: AnyArray | None, term: Array | float
) -> tuple[Array, Array | None]:
    """The replicates' `covariance` plus a term of Taylor's, and the cap on its degrees of freedom.

    The scheme's cap binds only the replicates' share of a variance, as in Satterthwaite's rule.
    In a census they have no share, and no contrasts to count.
    """
    total = covariance + term
    if most_df is None:
        return total, None
    share = divide(jnp.diag(covariance), jnp.diag(total))
    return total, most_df / jnp.maximum(share, _LEAST_SHARE) ** 2


def omission(
    estimator: Estimator, sample: Sample, fit: Fit, fraction: AnyArray, covariance: Array
) -> Check:
    """The warning that the response term would add notably to `covariance`, or its diagonal."""
    variances = jnp.diag(covariance) if covariance.ndim == 2 else covariance
    if holds_user_code(estimator) or sample.rows * len(covariance) > _MOST_DERIVATIVES:
        # Replication asks no derivative of a user's function, so the rates must do.
        share = jnp.broadcast_to(_share_by_rates(fit.sample, fraction), len(covariance))
    else:
        term = response_term(estimator, sample, fraction)
        omitted = jnp.diag(jnp.zeros(2 * variances.shape, variances.dtype) + term)
        rounding = jnp.finfo(omitted.dtype).eps * fit.statistic**2
        share = divide(omitted, omitted + variances + rounding)
    message = (
        "The fpc takes the variance of random response out of the replicates too, which here is "
        f"over {_NOTABLE_SHARE:.0%} of the variance of {{levels}}. Give the method "
        'response="random" to add it back, or response="fixed" if response is a fixed trait.'
    )
    return Check(share > _NOTABLE_SHARE, message, fit.labels.strings, WARNING)


def _cut_by(layout: Layout, fraction: AnyArray) -> Layout:
    """Replicates keep all of a PSU's rows, so to them the later stages are censuses."""
    first, *later = layout.stages
    stages, rows = [replace(first, fraction=fraction)], layout.strata.expand(fraction)
    for stage in later:
        parents = stages[-1].units
        assert parents is not None
        reach = jnp.maximum(parents.max(rows), 0)
        stages.append(replace(stage, fraction=jnp.ones_like(stage.fraction), reach=reach))
    return replace(layout, stages=tuple(stages), inclusion=rows)


def _share_by_rates(finished: Sample, fraction: AnyArray) -> Array:
    """The omitted share for a variable whose variance is the same in every row."""
    squares = jnp.asarray(finished.layout.weights) ** 2
    removed = squares * finished.layout.strata.expand(fraction)
    omitted = jnp.zeros((), squares.dtype)
    for response in finished.log.responses:
        omitted = jnp.maximum(omitted, jnp.sum(removed * response.absent))
    return divide(omitted, omitted + jnp.sum(squares - removed))
