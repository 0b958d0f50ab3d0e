"""Weight volunteers by their estimated probability of taking part."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Literal, TypeAlias, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nrjax._chain.fit import Step
from nrjax._chain.links import Link
from nrjax._data.design import Names, as_names
from nrjax._data.record import Coefficients
from nrjax._data.sample import Sample
from nrjax._data.volunteers import with_participation
from nrjax._errors import InputError, require_choice
from nrjax._models.covariates import Covariates, covariates
from nrjax._numerics import divide
from nrjax._pytree import pytree, static
from nrjax._steps.calibration.step import Calibration, calibrate
from nrjax._steps.doubly_robust.models import SCORES
from nrjax._steps.fitting import Start, predict_probability
from nrjax._steps.propensity import balance_of_means
from nrjax._steps.reweighting import divide_weights
from nrjax._steps.volunteers.samples import TwoSamples, volunteers_flag
from nrjax.solvers import Solution

Method: TypeAlias = Literal["likelihood", "calibrated"]
_NAME = "volunteer_propensity"


def predict_participation(
    sample: Sample, two: TwoSamples, z: Covariates, method: str, start: Start
) -> tuple[Sample, Solution, Array]:
    """Fit the logit of taking part, once the samples are seen to overlap."""
    sample = two.require_room(two.require_volunteers_in_levels(sample, z), z)
    sample, solution, logit = predict_probability(
        two.warn_of_ranges(sample, z), two.step, z, SCORES[method], two.b, two.a, start
    )
    advice = (
        "No probabilities below one make the two samples agree. Look for a covariate whose units "
        "or range differ between them, or simplify the model."
    )
    return sample.require_solved(solution, two.step, advice), solution, logit


def warn_of_giants(sample: Sample, step: str, weights: Array) -> Sample:
    """Warn of a volunteer who stands for much of the population, and for far more than most."""
    share = divide(weights, jnp.sum(weights))
    return sample.warn_if(
        (share > 0.1) & (share * jnp.sum(weights != 0) > 20),
        f"{step}: the volunteer in {{rows}} stands for over a tenth of the population. Simplify "
        "the model.",
    )


@pytree
class VolunteerPropensity(Link):
    x: tuple[str, ...] = static()
    method: Method = static()

    def __call__(self, sample: Sample) -> Sample:
        sample, two = TwoSamples.of(sample, _NAME)
        sample, z = covariates(sample, self.x, _NAME, serving="weights")
        sample, solution, logit = predict_participation(
            sample, two, z, self.method, sample.starting_value
        )
        p, flag = jax.nn.sigmoid(logit), volunteers_flag(sample, _NAME)
        sample, rows = sample.indicator(flag)
        sample = divide_weights(sample, flag, rows, rows.astype(sample.dtype), p)
        return warn_of_giants(sample, _NAME, sample.weights).record(
            _NAME,
            Coefficients(solution.value, z.names),
            solution=solution,
            balance=balance_of_means(z, two.b, two.a, sample.weights),
            probability=jnp.where(two.a != 0, p, jnp.nan),
        )


@pytree
class PropensityFromTotals(Link):
    """Calibration whose ratio of weights is 1 + exp(u), and so one over a logistic probability."""

    calibration: Calibration

    def __call__(self, sample: Sample) -> Sample:
        after = replace(self.calibration, responded=volunteers_flag(sample, _NAME))(sample)
        after = with_participation(after, divide(sample.weights, after.weights))
        return warn_of_giants(after, _NAME, after.weights)


def volunteer_propensity(
    x: Names = None,
    *,
    method: Method = "likelihood",
    totals: Mapping[Any, Any] | None = None,
    size: Any = None,
) -> Step:
    """Give volunteers the weight 1 / p, for a logistic probability p of taking part.

    The reference survey gets zero weight, and its design still counts in the variance.

    Args:
        x: Columns or formulas that both samples have.
        method: "likelihood" solves sum_A x = sum_B w p x, where A is the volunteers and B the
            reference. "calibrated" solves sum_A x / p = sum_B w x.
        totals, size: In place of `x` and a reference survey, known totals as in `calibrate`. They
            must fix the population size. The method is then "calibrated", and the step's record
            and messages are those of `calibrate`.

    References:
        Chen, Li and Wu, "Doubly robust inference with nonprobability survey samples".
    """
    require_choice("method", method, get_args(Method))
    if (x is None) == (totals is None and size is None):
        raise InputError(f"{_NAME} takes either x, for a reference survey, or known totals.")
    if x is not None:
        return VolunteerPropensity(as_names(x, "x"), method)
    step = calibrate(totals, size, distance="logit", bounds=(1, np.inf))
    assert isinstance(step, Calibration)
    if size is None and all(control.levels is None for control in step.controls):
        raise InputError(f"{_NAME}: the totals must fix the population size. Add size=.")
    return PropensityFromTotals(step)
