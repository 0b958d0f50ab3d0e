"""Regression imputation."""

import jax.numpy as jnp

from nrjax._chain.fit import Step
from nrjax._chain.links import Link
from nrjax._data.design import Names, as_name, as_names
from nrjax._data.record import Coefficients
from nrjax._data.sample import Sample
from nrjax._errors import require_choice
from nrjax._models.basis import Basis
from nrjax._models.covariates import covariates
from nrjax._models.regression import FAMILIES, Family, outside_support, regress
from nrjax._models.separation import explain_separation
from nrjax._pytree import pytree, static
from nrjax._steps.imputation import OutcomeModel, complete, item_response, positive_column
from nrjax._steps.response import response_rate
from nrjax.solvers import Solver

_NAME = "impute_regression"


@pytree
class RegressionImputation(Link):
    y: str = static()
    x: tuple[str, ...] = static()
    family: Family = static()
    error_variance: str | None = static()
    solver: Solver | None = static()

    def __call__(self, sample: Sample) -> Sample:
        sample, answers = item_response(sample, self.y, _NAME)
        responded, r = answers.responded, answers.amount
        sample, x = covariates(sample, self.x, _NAME)
        w, y, active = jnp.asarray(sample.weights), sample.numbers(self.y, fill=0), sample.active
        weights, variance = w * r, None
        if self.error_variance is not None:
            reason = "the error variance is proportional to it. Choose another column"
            sample, variance = positive_column(sample, self.error_variance, _NAME, reason)
            weights /= variance
        outside, fault = outside_support(self.family, y)
        sample = sample.fail_if(
            active & outside, f"{_NAME}: {self.y!r} {fault} in {{rows}}. Choose another family."
        )
        fit = regress(
            self.family, x, y, weights, start=sample.starting_value, rows=active, solver=self.solver
        )
        sample = sample.fail_if(
            fit.aliased & Basis.of(x, w).free,
            f"{_NAME}: the respondents say nothing of {{levels}}, which the nonrespondents need. "
            "Some level may have no respondent: merge it with another, or drop the term.",
            x.names,
        )
        sample = sample.warn_if(
            fit.aliased & (x.squares(active.astype(w.dtype)) > 0),
            f"{_NAME}: {{levels}} is left out, because earlier covariates determine it to "
            "within rounding. If they should not, use float64, centre them or merge rare levels.",
            x.names,
        )
        events = (f"{self.y!r} is always 0", f"{self.y!r} is always 1")
        sample = sample.require_solved(
            fit.solution,
            _NAME,
            "Simplify the model.",
            (x, y, active & responded),
            explain_separation(_NAME, events, "") if self.family == "binomial" else None,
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
