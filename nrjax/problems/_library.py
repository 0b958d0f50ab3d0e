"""The problems that the steps solve, built from arrays by the steps' own code."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax.typing import ArrayLike

from nrjax._data.factor import Factor
from nrjax._data.shapes import require_shape
from nrjax._steps.calibration.step import calibrate
from nrjax._steps.cluster.calibrated import calibrated_problem
from nrjax._steps.cluster.profile import Profile
from nrjax._steps.nonignorable.likelihood import impute_ml, likelihood_problem
from nrjax._steps.nonignorable.robust import impute_robust, robust_problem
from nrjax._steps.nonignorable.selection_model import SelectionData, read
from nrjax.problems._arrays import columns_of, sample_of, unless_invalid
from nrjax.solvers import Problem


def likelihood(
    y: ArrayLike, x: ArrayLike, weights: ArrayLike = 1.0, *, quadrature: int | None = None
) -> Problem:
    """The problem of `impute_ml`: minimise minus Beaumont's log-likelihood 3.3. It is not convex.

    The parameters are standardized. With m and s the respondents' unweighted mean and standard
    deviation of y, and u = x / mean(x): y has mean s * beta * u and variance
    (s * exp(log_sigma))^2 * u, and logit p = alpha + slope * (y - m) / s.

    Args:
        y: The outcome, NaN for nonrespondents.
        x: A positive covariate.
        weights: The design weights.
        quadrature: As in `impute_ml`.
    """
    data = _selection_data(impute_ml("y", "x", quadrature=quadrature), y, x, weights)
    return likelihood_problem(data, quadrature)


def robust(
    y: ArrayLike, x: ArrayLike, weights: ArrayLike = 1.0, *, modified: bool = False
) -> Problem:
    """The problem of `impute_robust`: Beaumont's equations 3.5 and 3.6. They have no loss.

    The parameters are "outcome", which holds beta, and "response", which holds alpha and the
    slope. Their units, and the arguments, are those of `likelihood`. `modified` gives R-T1M.
    """
    return robust_problem(_selection_data(impute_robust("y", "x"), y, x, weights), modified)


def cluster(
    responded: ArrayLike, x: ArrayLike, clusters: Factor | ArrayLike, weights: ArrayLike = 1.0
) -> Problem:
    """The problem of `cluster_propensity`: a convex loss in gamma, in the units of x.

    `equations(gamma)` is minus Kim, Kwon and Paik's U(gamma). Clusters without a respondent are
    left out. With small clusters there is often no root.

    Args:
        responded: True for respondents.
        x: Rows by covariates, without an intercept.
        clusters: Labels, or an `nr.Factor` if they are traced.
        weights: The design weights.
    """
    columns = columns_of(x)
    sample = sample_of({**columns, "responded": responded, "clusters": clusters}, weights)
    sample, indicator = sample.indicator("responded")
    matrix = jnp.stack([sample.numbers(name) for name in columns], axis=1)
    matrix = unless_invalid(sample, matrix)
    return calibrated_problem(
        Profile.of_rows(sample.factor("clusters"), matrix, sample.weights, indicator)
    )


def calibration(
    x: ArrayLike,
    totals: ArrayLike,
    weights: ArrayLike = 1.0,
    *,
    size: ArrayLike | None = None,
    distance: str = "linear",
    bounds: tuple[float, float] | None = None,
) -> Problem:
    """The problem of `calibrate`: minimise the dual, whose gradient is sum(w g(x'b) x) - totals.

    The parameters are the coefficients of the standardized columns, the intercept's first. As in
    the step, a column that the others determine is held at zero, and its total is not among the
    equations.

    Args:
        x: Rows by covariates, without an intercept.
        totals: One for each covariate.
        weights: The weights before calibration.
        size, distance, bounds: As in `calibrate`. A size adds the intercept.
    """
    columns, totals = columns_of(x), jnp.atleast_1d(jnp.asarray(totals))
    require_shape(
        totals,
        (len(columns),),
        f"x has {len(columns)} columns, but totals has shape {{shape}}. Give one total for each "
        "column.",
    )
    controls = dict(zip(columns, totals, strict=True))
    step: Any = calibrate(controls, size, distance=distance, bounds=bounds)
    sample = sample_of(columns, weights).require_complete(columns, "calibration")
    problem = step.problem(sample)
    return problem.starting_from(unless_invalid(sample, problem.init))


def _selection_data(step: Any, y: ArrayLike, x: ArrayLike, weights: ArrayLike) -> SelectionData:
    sample, data = read(step.spec, sample_of({"y": y, "x": x}, weights))
    return replace(data, shares=unless_invalid(sample, data.shares))
