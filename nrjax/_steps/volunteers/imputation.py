"""Carry a model of the volunteers' outcome over to the reference survey."""

import jax.numpy as jnp
from jax import Array

from nrjax._chain.fit import Step
from nrjax._chain.links import Link
from nrjax._data.design import Names, as_name, as_names
from nrjax._data.record import Coefficients
from nrjax._data.sample import Sample
from nrjax._data.volunteers import is_volunteer
from nrjax._errors import require_choice
from nrjax._models.covariates import Covariates, covariates
from nrjax._models.regression import FAMILIES, Family, Regression
from nrjax._pytree import pytree, static
from nrjax._steps.fitting import Start, predict_outcome
from nrjax._steps.imputation import complete
from nrjax._steps.propensity import balance_of_means
from nrjax._steps.volunteers.samples import TwoSamples

_NAME = "mass_imputation"


def predict_from_volunteers(
    sample: Sample, two: TwoSamples, y: str, x: Covariates, family: Family, start: Start
) -> tuple[Sample, Regression]:
    """Fit the outcome model to the volunteers, for both samples."""
    sample = two.require_volunteers_in_levels(sample, x).require_complete([y], two.step, two.a != 0)
    groups = "volunteers", "rows of the reference survey"
    return predict_outcome(sample, two.step, y, x, family, two.a, start, groups=groups)


def carried_over(sample: Sample, two: TwoSamples, y: str, values: Array) -> Sample:
    """The reference survey alone, with `values` as its `y`."""
    rows, certain = is_volunteer(sample), jnp.ones(sample.rows, sample.dtype)
    sample = sample.with_column(y, jnp.where(rows, sample.numbers(y), jnp.nan))
    # The design has the variance of taking part, so the response adds none.
    return complete(sample, y, rows.astype(sample.dtype), values, certain).with_weights(two.b)


@pytree
class MassImputation(Link):
    y: str = static()
    x: tuple[str, ...] = static()
    family: Family = static()

    def __call__(self, sample: Sample) -> Sample:
        sample, two = TwoSamples.of(sample, _NAME)
        sample, x = covariates(sample, self.x, _NAME, serving="imputations")
        sample, fit = predict_from_volunteers(
            two.warn_of_ranges(sample, x, both_ways=False),
            two,
            self.y,
            x,
            self.family,
            sample.starting_value,
        )
        params = Coefficients(fit.solution.value, x.names)
        sample = carried_over(sample, two, self.y, fit.fitted)
        balance = balance_of_means(x, two.b, two.a, two.b)
        return sample.record(_NAME, params, solution=fit.solution, balance=balance)


def mass_imputation(y: str, x: Names, *, family: Family = "gaussian") -> Step:
    """Give every row of the reference survey its prediction from a regression on the volunteers.

    The volunteers get zero weight, and still count in the variance.

    Args:
        y: The volunteers' outcome. Any values in the reference survey are replaced.
        x: Columns or formulas that both samples have.
        family: "gaussian", "binomial" or "poisson".

    References:
        Kim, Park, Chen and Wu, "Combining non-probability and probability survey samples through
        mass imputation".
    """
    require_choice("family", family, FAMILIES)
    return MassImputation(as_name(y, "y"), as_names(x, "x"), family)
