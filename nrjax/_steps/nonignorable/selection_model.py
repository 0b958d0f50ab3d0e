"""Beaumont's pair of models for nonignorable item nonresponse, in standardized units.

The outcome is y = X beta + e with var(e) = sigma^2 v, and logit P(respond) = alpha1 y + Z alpha.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from nrjax._data.design import observed
from nrjax._data.record import Coefficients
from nrjax._data.sample import Sample
from nrjax._models.covariates import covariates
from nrjax._models.scaling import Scaling, standardize
from nrjax._models.tracking import iterating_on
from nrjax._numerics import divide, inverse_expit
from nrjax._pytree import PyTree
from nrjax._steps.imputation import complete, item_response, positive_column
from nrjax._steps.nonignorable.equations import completed
from nrjax._steps.nonignorable.selection_options import Specification
from nrjax._steps.reweighting import divide_weights
from nrjax.solvers import Problem, Solution, Solver
from nrjax.solvers._linalg import invert, times


@dataclass(frozen=True)
class Predictor:
    """The standardized columns of a linear predictor. `None` is the intercept."""

    columns: list[Array | None]
    scaling: Scaling
    names: tuple[str, ...]

    def dot(self, coefficients: Array) -> Array:
        terms = [coefficients[i] * (1 if c is None else c) for i, c in enumerate(self.columns)]
        return sum(terms[1:], terms[0])

    def totals(self, amounts: Array) -> list[Array]:
        return [jnp.sum(amounts if c is None else amounts * c) for c in self.columns]


@dataclass(frozen=True)
class SelectionData:
    """A sample's columns, rescaled so that every parameter is of order one.

    Attributes:
        y: (y - y_center) / y_scale, and zero where it is missing.
        shares: The weights, divided by their sum.
        tracked: Whether the variance needs the derivative with respect to `r`.
    """

    spec: Specification
    y: Array
    y_center: Array
    y_scale: Array
    outcome: Predictor
    variance: Array
    variance_scale: Array
    response: Predictor
    responded: Array
    r: Array
    shares: Array
    tracked: bool

    @property
    def no_nonresponse(self) -> Array:
        return ~jnp.any(~self.responded & (self.shares != 0))

    def mean(self, beta: Array) -> Array:
        """The outcome model's prediction, on the scale of `y`."""
        offset = self.y_center / self.y_scale if self.spec.model == "ratio" else 0
        return jnp.broadcast_to(self.outcome.dot(beta) - offset, self.y.shape)

    def regressors_over_variance(self, amounts: Array) -> list[Array]:
        """The totals of amounts * X / v. In the ratio model X / v is one."""
        if self.spec.model == "ratio":
            return [jnp.sum(amounts)]
        return self.outcome.totals(amounts / self.variance)

    def completed(self, mean: Array) -> Array:
        return completed(mean, self.y, self.responded)

    def blend(self, term: Callable[[Array, Array | int], PyTree], mean: Array) -> PyTree:
        """r * (a respondent's term) + (1 - r) * (a nonrespondent's), from `term(y, r)`.

        One call serves unless the variance must know what a respondent's term would have been
        without response.
        """
        if not self.tracked:
            return term(self.y, self.r)
        return jax.tree.map(
            lambda a, b: self.r * a + (1 - self.r) * b,
            term(self.completed(mean), 1),
            term(mean, 0),
        )

    def problem(self, pose: Callable[["SelectionData"], Problem], solver: Solver) -> Problem:
        """`pose(self)`, with cheaper iterations: only the solution's derivative needs tracking."""
        problem = pose(self)
        if not self.tracked or solver.unroll:
            return problem
        return iterating_on(pose(replace(self, tracked=False)), problem)

    def ignorable_fit(self) -> tuple[Array, Array]:
        """The least-squares beta of the respondents, and the alpha of uniform response."""
        weights = self.shares * self.r

        def normal_equations(beta: Array) -> Array:
            return jnp.stack(self.regressors_over_variance(weights * (self.y - self.mean(beta))))

        zero = jnp.zeros(len(self.outcome.columns), self.y.dtype)
        slopes, values = jax.jacfwd(normal_equations)(zero), normal_equations(zero)
        beta = -times(invert(slopes), values)
        rate = jnp.clip(jnp.sum(weights), 1e-6, 1 - 1e-6)
        alpha = jnp.zeros(len(self.response.columns), self.y.dtype)
        return lax.stop_gradient((beta, alpha.at[0].set(jnp.log(rate / (1 - rate)))))

    def original_params(self, beta: Array, alpha: Array, slope: Array) -> dict[str, Any]:
        beta, alpha1 = self.outcome.scaling.original(beta) * self.y_scale, slope / self.y_scale
        alpha = self.response.scaling.original(alpha)
        alpha0 = jnp.where(self.no_nonresponse, jnp.inf, alpha[0] - alpha1 * self.y_center)
        params: dict[str, Any] = {"beta": beta[0], "alpha0": alpha0, "alpha1": alpha1}
        if self.spec.model == "linear":
            params["beta"] = Coefficients(beta.at[0].add(self.y_center), self.outcome.names)
        if self.spec.response_x:
            params["alpha_x"] = Coefficients(alpha[1:], self.response.names[1:])
        return params


def read(spec: Specification, sample: Sample) -> tuple[Sample, SelectionData]:
    """Check and standardize the columns of `spec`."""
    # The scales ignore replicate factors, so that a replicate can start from the full solution.
    sampled = jnp.asarray(sample.layout.weights != 0)
    variance, variance_scale = jnp.ones(sample.rows, sample.dtype), jnp.ones((), sample.dtype)
    if spec.error_variance is not None:
        reason = (
            'the error variance is proportional to it. Use model="linear" with constant variance'
        )
        sample, variance = positive_column(sample, spec.error_variance, spec.name, reason)
        usable = sampled & (sample.numbers(spec.error_variance) > 0)
        variance_scale = standardize(variance, usable)[1].center
        variance = jnp.where(usable, variance / variance_scale, 1)
    sample, answers = item_response(sample, spec.y, spec.name)
    responded, r = answers.responded, answers.amount
    if spec.model == "ratio":
        scaling = Scaling(jnp.zeros(1, r.dtype), variance_scale[None], jnp.ones(1, bool))
        outcome = Predictor([variance], scaling, spec.x)
    else:
        sample, outcome = _predictor(sample, spec.x, spec.name)
    sample, response = _predictor(sample, spec.response_x, spec.name)
    y, units = standardize(sample.numbers(spec.y, fill=0), responded & sampled)
    shares = sample.weights / lax.stop_gradient(jnp.sum(sample.weights))
    return sample, SelectionData(
        spec, y, units.center, units.scale, outcome, variance, variance_scale, response, responded,
        r, shares, answers.random,
    )  # fmt: skip


def _predictor(sample: Sample, terms: tuple[str, ...], step: str) -> tuple[Sample, Predictor]:
    sample, matrix = covariates(sample, terms, step, intercept=False)
    parts = [standardize(column, sample.active) for column in matrix.dense(sample.dtype)]
    scaling = Scaling.with_intercept(sample.dtype, *(scaling for _, scaling in parts))
    return sample, Predictor([None, *(z for z, _ in parts)], scaling, ("intercept", *matrix.names))


def adjust(
    sample: Sample,
    data: SelectionData,
    solution: Solution,
    fitted: tuple[Array, Array, Array],
    sigma: Array | None = None,
    **details: Any,
) -> Sample:
    """Impute or reweight with the `fitted` beta, alpha and slope, and record the step."""
    spec, w, r = data.spec, sample.weights, data.r
    sample = sample.require_solved(
        solution,
        spec.name,
        "The data may not identify how response depends on y: that needs enough respondents and "
        "nonrespondents, and an x that predicts y and is not in response_x. Fix the slope with "
        "slope=, or use an ignorable method.",
    )
    beta, alpha, slope = fitted
    mean = data.mean(beta)
    outcome = data.completed(mean)
    logit = data.response.dot(alpha) + slope * outcome
    inverse = inverse_expit(jnp.where(sample.active, logit, 0))
    inverse = jnp.where(data.no_nonresponse, 1, inverse)
    probability, residual = 1 / inverse, outcome - mean
    # At an absurd root a few respondents stand for most of the nonrespondents.
    dominant = (probability < 0.1) & (data.shares * r * inverse > 0.1)
    sample = sample.warn_if(
        sample.active & ((probability < 0.01) | dominant),
        f"{spec.name}: the fitted response probability is extreme in {{rows}}: below 0.01, or so "
        "small that one respondent stands for a tenth of the sample. The fit may be an absurd "
        "root: compare it with an ignorable method.",
    )

    respondent_weights = w * r * jnp.where(data.responded, inverse, 0)
    params = data.original_params(beta, alpha, slope)
    if sigma is None:
        squares = jnp.sum(respondent_weights * residual**2 / data.variance)
        sigma = jnp.sqrt(divide(squares, jnp.sum(respondent_weights)))
    else:
        params["sigma2"] = (sigma * data.y_scale) ** 2 / data.variance_scale
    standardized = residual / (sigma * jnp.sqrt(data.variance))

    if spec.adjust == "weights":
        sample = divide_weights(sample, observed(spec.y), data.responded, r, probability)
    else:
        # Nonrespondents share out the respondents' total residual, so that all residuals sum to 0.
        share = divide(jnp.sum(w * r * residual), jnp.sum(w * (1 - r) * data.variance))
        share = jnp.where(data.no_nonresponse, 0, share)
        imputed = data.y_center + data.y_scale * (mean - data.variance * share)
        sample = complete(sample, spec.y, r, imputed, probability)
    return sample.record(
        spec.name,
        params,
        solution=solution,
        response_rate=jnp.sum(data.shares * r),
        probability=probability,
        residual=jnp.where(data.responded, standardized, jnp.nan),
        respondent_weights=respondent_weights,
        **details,
    )
