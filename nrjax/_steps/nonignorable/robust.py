"""Beaumont's robust estimating equations, R-T1 and R-T1M."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from nrjax import solvers
from nrjax._chain.fit import Step
from nrjax._chain.links import Link
from nrjax._data.design import Names
from nrjax._data.sample import Sample
from nrjax._pytree import pytree, static
from nrjax._steps.nonignorable.equations import (
    completed,
    robust_equations,
    robust_outcome,
    selection_weight,
)
from nrjax._steps.nonignorable.selection_model import SelectionData, adjust, read
from nrjax._steps.nonignorable.selection_options import Specification, as_slope, as_solver
from nrjax.solvers import Problem, Solver
from nrjax.solvers._solve import solve_or_start


def robust_problem(data: SelectionData, modified: Any, slope: Any = None) -> Problem:
    """Equations 3.5 to 3.7, in the blocks that the alternating algorithm takes in turn.

    The response block ends with the slope on y, unless `slope` fixes it.
    """

    def equations(params: dict[str, Array]) -> dict[str, Array]:
        beta, alpha, alpha1 = _unpack(data, params, slope)
        mean, alpha0 = data.mean(beta), data.response.dot(alpha)
        predictor = data.variance if data.spec.model == "ratio" else mean

        def terms(y: Array, r: Array | int) -> tuple[Array, ...]:
            if slope is None:
                return robust_equations(alpha0, alpha1, mean, y, r, predictor, modified=modified)
            # With the slope fixed, calibration is exactly unbiased where 3.7 is an approximation.
            y = completed(mean, y, r)
            inverse_p = selection_weight(alpha0, alpha1, y)
            return robust_outcome(inverse_p, mean, y, r), r * inverse_p - 1

        residual, surprise, *by_slope = data.blend(terms, mean)
        response = data.response.totals(data.shares * surprise)
        response += [jnp.sum(data.shares * term) for term in by_slope]
        return {
            "outcome": jnp.stack(data.regressors_over_variance(data.shares * residual)),
            "response": jnp.stack(response),
        }

    beta, alpha = data.ignorable_fit()
    response = jnp.pad(alpha, (0, 1)) if slope is None else alpha
    return Problem(equations, {"outcome": beta, "response": response}, standardized=True)


def _unpack(
    data: SelectionData, params: dict[str, Array], slope: Any
) -> tuple[Array, Array, Array]:
    response = params["response"]
    if slope is None:
        return params["outcome"], response[:-1], response[-1]
    return params["outcome"], response, jnp.asarray(slope, response.dtype) * data.y_scale


@pytree
class RobustImputation(Link):
    spec: Specification = static()
    modified: bool  # traced, so that R-T1 and R-T1M share a compiled program
    slope: Any
    solver: Solver = static()

    def __call__(self, sample: Sample) -> Sample:
        sample, data = read(self.spec, sample)
        problem = data.problem(lambda d: robust_problem(d, self.modified, self.slope), self.solver)
        problem = problem.starting_from(sample.starting_value(problem.init))
        solution, params = solve_or_start(problem, self.solver, skip=data.no_nonresponse)
        fitted = _unpack(data, params, self.slope)
        return adjust(sample, data, solution, fitted)


def impute_robust(
    y: str,
    x: Names,
    modified: bool = False,
    *,
    model: str = "ratio",
    error_variance: str | None = None,
    response_x: Names = None,
    adjust: str = "values",
    slope: Any = None,
    solver: Solver | None = None,
) -> Step:
    """Impute when response depends on y itself, with no assumption on the errors' distribution.

    Let f be y for respondents and beta x otherwise, and p = expit(alpha0 + alpha1 f). This solves
    sum_R w (y - beta x) / p = 0 with sum w (r - p)(1, f) = 0, which is R-T1. It then imputes so
    that the completed mean is beta times the mean of x.

    The parameters are `beta`, `alpha0` and `alpha1` in the data's units, and `alpha_x` for
    `response_x`. The step's `details` hold each row's `probability` and standardized `residual`. It
    warns if some p is below 0.01, or if one respondent with p below 0.1 stands for over a tenth of
    the weight. Under "linear", R-T1M uses the fitted value in place of x.

    Newton's method gets 30 steps. The fallback alternates a weighted regression and a logistic one,
    and matters most in small, skewed samples. A root that only it finds often has extreme weights.
    Under `vmap`, the rest of a batch waits for the fits that need it.

    The equations under `slope` are unbiased at the true slope, so they do not pass exactly through
    R-T1. A slope of zero gives ratio imputation.

    Args:
        y: The column to complete.
        x: One positive column; under model="linear", any columns or formulas.
        modified: Use (1, x) in place of (1, f). This is R-T1M.
        model: "ratio", y = beta x with variance proportional to x, or "linear", with an intercept.
        error_variance: Under "linear", a positive column that the variance is proportional to.
        response_x: Further covariates of the response model.
        adjust: "values" imputes. "weights" divides the respondents' weights by p instead.
        slope: Hold alpha1 at this value, in logits per unit of y, for a sensitivity analysis.
            The other alphas then solve sum w (r / p - 1) z = 0, and `modified` has no effect.
        solver: By default Newton's method, falling back on the paper's alternating algorithm.

    Example:
        >>> estimator = nr.chain(nr.impute_robust("income", "last_year"), nr.mean("income"))

    References:
        Jean-Francois Beaumont (Statistics Canada), on imputation under nonignorable nonresponse,
        equations 3.5 to 3.7.
    """
    spec = Specification.of("impute_robust", y, x, model, error_variance, response_x, adjust)
    solver = as_solver(solver, solvers.newton(30, fallback=solvers.alternating()))
    return RobustImputation(spec, bool(modified), as_slope(slope), solver)
