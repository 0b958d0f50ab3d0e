"""Maximum likelihood for a normal outcome whose response depends on it."""

from collections.abc import Sequence
from numbers import Integral
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from nrjax import solvers
from nrjax._chain.fit import Step
from nrjax._chain.links import Link
from nrjax._data.design import Names
from nrjax._data.reuse import once
from nrjax._data.sample import Sample
from nrjax._errors import InputError, require_choice
from nrjax._pytree import pytree, static
from nrjax._steps.nonignorable.equations import selection_log_likelihood
from nrjax._steps.nonignorable.selection_model import SelectionData, adjust, read
from nrjax._steps.nonignorable.selection_options import (
    Specification,
    as_slope,
    as_solver,
    is_finite_number,
)
from nrjax.solvers import Problem, Solution, Solver


def likelihood_problem(data: SelectionData, quadrature: int | None, slope: Any = None) -> Problem:
    """Minus the mean log-likelihood 3.3, with approximation 3.4 unless `quadrature` is given."""

    def loss(params: dict[str, Array]) -> Array:
        beta, alpha, alpha1 = _unpack(data, params, slope)
        mean, alpha0 = data.mean(beta), data.response.dot(alpha)

        def term(y: Array, r: Array | int) -> Array:
            return selection_log_likelihood(
                alpha0,
                alpha1,
                params["log_sigma"],
                mean,
                y,
                r,
                data.variance,
                quadrature=quadrature,
            )

        return -jnp.sum(data.shares * data.blend(term, mean))

    beta, alpha = data.ignorable_fit()
    weights = data.shares * data.r
    squares = jnp.sum(weights * (data.y - data.mean(beta)) ** 2 / data.variance) / jnp.sum(weights)
    squares = jnp.maximum(squares, jnp.finfo(squares.dtype).eps)  # the fit can be exact
    init = {"alpha": alpha, "beta": beta, "log_sigma": lax.stop_gradient(jnp.log(squares) / 2)}
    if slope is None:
        init["slope"] = jnp.zeros((), beta.dtype)
    # Where y nearly decides response, the slope runs into the hundreds. Taking it to be of order
    # one would make such a mode look singular in float32.
    return Problem.minimum(loss, init, standardized=beta.dtype == np.float64)


def _unpack(
    data: SelectionData, params: dict[str, Array], slope: Any
) -> tuple[Array, Array, Array]:
    alpha1 = params["slope"] if slope is None else jnp.asarray(slope, data.y.dtype) * data.y_scale
    return params["beta"], params["alpha"], alpha1


@pytree
class LikelihoodImputation(Link):
    spec: Specification = static()
    quadrature: int | None = static()
    starts: tuple[float, ...] = static()
    mode: str = static()
    slope: Any
    solver: Solver = static()

    def __call__(self, sample: Sample) -> Sample:
        sample, data = read(self.spec, sample)
        problem = data.problem(
            lambda d: likelihood_problem(d, self.quadrature, self.slope), self.solver
        )

        def from_slope(slope: Any) -> dict[str, Array]:
            start = {"slope": jnp.asarray(slope, sample.dtype)} if self.slope is None else {}
            return {**problem.init, **start}

        def climb(start: dict[str, Array]) -> Solution:
            return solvers.solve(
                problem.starting_from(start), self.solver, skip=data.no_nonresponse
            )

        solution = climb(sample.starting_value(from_slope(self.starts[0])))

        def search(first: Solution) -> tuple[Sample, Solution, dict[str, Any]]:
            others = lax.map(lambda slope: climb(from_slope(slope)), jnp.array(self.starts[1:]))
            modes = jax.tree.map(lambda a, b: jnp.concatenate([a[None], b]), first, others)
            details, used = _describe(data, problem, modes), first
            if self.mode == "highest":
                best = jnp.argmax(jnp.where(modes.converged, details["loglik"], -jnp.inf))
                used = jax.tree.map(lambda leaf: leaf[best], modes)
            return self._warn_of_other_modes(sample, data, used, modes), used, details

        details: dict[str, Any] = {}
        if len(self.starts) > 1 and self.slope is None:
            found = sample, solution, details
            sample, solution, details = once(sample, lambda: search(solution), otherwise=found)

        params = solution.value_or(problem.init)
        fitted = _unpack(data, params, self.slope)
        return adjust(sample, data, solution, fitted, jnp.exp(params["log_sigma"]), **details)

    def _warn_of_other_modes(
        self, sample: Sample, data: SelectionData, used: Solution, modes: Solution
    ) -> Sample:
        gaps = jnp.abs(modes.value["slope"] - used.value["slope"])  # NaN where a start failed
        which = "the one reached from the first start" if self.mode == "first" else "the highest"
        return sample.warn_if(
            (gaps > jnp.finfo(gaps.dtype).eps ** 0.25) & ~data.no_nonresponse,
            f"impute_ml: the likelihood has several modes. The estimate uses {which}, and starting "
            "from {levels} leads to another. The outcome model may be wrong: see "
            'result.steps["impute_ml"].details, and compare with impute_robust.',
            self.starts,
        )


def _describe(data: SelectionData, problem: Problem, modes: Solution) -> dict[str, Array]:
    """Where each start ended. All three figures are NaN for a start that failed."""
    assert problem.loss is not None
    params = lax.stop_gradient(modes.value)
    predicted = jax.vmap(lambda beta: jnp.sum(data.shares * data.mean(beta)))(params["beta"])
    # Put back the terms that the loss leaves out, and the units of y.
    constant = jnp.log(2 * jnp.pi * data.variance) / 2 + jnp.log(data.y_scale)
    return {
        "loglik": -lax.map(problem.loss, params) - jnp.sum(data.shares * data.r * constant),
        "alpha1": params["slope"] / data.y_scale,
        "mean": data.y_center + data.y_scale * predicted,
    }


def impute_ml(
    y: str,
    x: Names,
    *,
    quadrature: int | None = None,
    starts: Sequence[float] = (0.0, -2.0, 2.0),
    mode: str = "first",
    model: str = "ratio",
    error_variance: str | None = None,
    response_x: Names = None,
    adjust: str = "values",
    slope: Any = None,
    solver: Solver | None = None,
) -> Step:
    """Impute by maximum likelihood, for normal errors and logistic response that depends on y.

    It maximises sum_R w log(p(y) f(y | x)) + sum_O w log(1 - E(p(y) | x)). It is efficient when
    both models hold, and can be badly biased when they do not.

    Its parameters and details are those of `impute_robust`, with `sigma2`.

    Args:
        y, x, model, error_variance, response_x, adjust, slope: As in `impute_robust`.
        quadrature: The number of Gauss-Hermite points for E(p(y) | x). None uses the closed-form
            approximation of Zeger, Liang and Albert.
        starts: Starting values of the response slope, in logits per standard deviation of y.
            `estimate` warns if they reach different modes. The step's `details` hold each one's
            `loglik` (per unit of weight), `alpha1` and `mean`.
        mode: Use the mode reached from the "first" start, as the paper does, or the "highest".
            The highest can be absurd when the outcome model is wrong.
        solver: Newton's method by default.

    References:
        The method of Greenlees, Reece and Zieschang, as Jean-Francois Beaumont (Statistics Canada)
        gives it in equations 3.3 and 3.4 of his paper on imputation under nonignorable nonresponse.
        Zeger, Liang and Albert, "Models for longitudinal data: a generalized estimating equation
        approach".
    """
    require_choice("mode", mode, ("first", "highest"))
    if quadrature is not None and not (isinstance(quadrature, Integral) and 2 <= quadrature <= 100):
        raise InputError(
            f"quadrature must be a number of points from 2 to 100, not {quadrature!r}."
        )
    if not (np.iterable(starts) and len(starts) and all(map(is_finite_number, starts))):
        raise InputError(f"starts must list one or more slopes, such as [0.0], not {starts!r}.")
    spec = Specification.of("impute_ml", y, x, model, error_variance, response_x, adjust)
    solver = as_solver(solver, solvers.newton())
    slopes = tuple(map(float, starts))
    return LikelihoodImputation(spec, quadrature, slopes, mode, as_slope(slope), solver)
