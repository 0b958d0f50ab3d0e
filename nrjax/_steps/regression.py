"""Regression imputation."""

import jax.numpy as jnp

from nrjax._chain.fit import Step
from nrjax._chain.links import WeightedRows
from nrjax._data.design import Names, as_name, as_names
from nrjax._data.record import Coefficients
from nrjax._data.sample import Sample
from nrjax._errors import require_choice
from nrjax._models.covariates import covariates
from nrjax._models.regression import FAMILIES, Family
from nrjax._pytree import naming, pytree, static
from nrjax._steps.fitting import predict_outcome
from nrjax._steps.imputation import OutcomeModel, complete, item_response, positive_column
from nrjax._steps.response import response_rate
from nrjax.solvers import Solver

_NAME = "impute_regression"


@pytree
class RegressionImputation(WeightedRows):
    y: str = naming()
    x: tuple[str, ...] = static()
    family: Family = static()
    error_variance: str | None = static()
    solver: Solver | None = static()

    def __call__(self, sample: Sample) -> Sample:
        sample, answers = item_response(sample, self.y, _NAME)
        sample, x = covariates(sample, self.x, _NAME, serving="imputations")
        w, r = jnp.asarray(sample.weights), answers.amount
        weights, variance = w * r, None
        if self.error_variance is not None:
            reason = "the error variance is proportional to it. Choose another column"
            sample, variance = positive_column(sample, self.error_variance, _NAME, reason)
            weights /= variance
        sample, fit = predict_outcome(
            sample, _NAME, self.y, x, self.family, weights, sample.starting_value, self.solver
        )
        rate = response_rate(sample, r)
        model = OutcomeModel(x.sources, variance=variance)
        sample = complete(sample, self.y, r, fit.fitted, jnp.broadcast_to(rate, w.shape), model)
        params = Coefficients(fit.solution.value, x.names)
        return sample.record(_NAME, params, solution=fit.solution, response_rate=rate)


def impute_regression(
    y: str,
    x: Names,
    *,
    family: Family = "gaussian",
    error_variance: str | None = None,
    solver: Solver | None = None,
) -> Step:
    """A missing y becomes its fitted mean, from a weighted regression on the respondents.

    Args:
        y: The column to complete.
        x: Columns or formulas, known for every row. The model has an intercept.
        family: "gaussian", "binomial" (which imputes a probability) or "poisson".
        error_variance: A positive column that the error variance is proportional to.
        solver: Newton's method by default.
    """
    require_choice("family", family, FAMILIES)
    variance = None if error_variance is None else as_name(error_variance, "error_variance")
    return RegressionImputation(as_name(y, "y"), as_names(x, "x"), family, variance, solver)
