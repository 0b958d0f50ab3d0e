"""A logistic model with a normal intercept for each cluster, fitted by Laplace's approximation."""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from nrjax._data.record import Coefficients
from nrjax._data.sample import Sample
from nrjax._data.splitting import copies_of
from nrjax._models.covariates import Covariates
from nrjax._models.scaling import Scaling, standardize
from nrjax._numerics import divide
from nrjax._steps.cluster.data import STEP, Adjustment, Clustered
from nrjax._steps.cluster.intercepts import solve_each
from nrjax.solvers import Problem, Solver
from nrjax.solvers._jacobian import batched_jacobian
from nrjax.solvers._solve import solve_or_start

_ADVICE = (
    "A covariate may be constant, be a combination of others, or separate respondents from "
    "nonrespondents. Use fewer covariates."
)
# The likelihood is even in sigma, so zero is always stationary and no search may start there.
_LEAST_STARTING_SIGMA = 0.4


def random_intercept(
    sample: Sample, data: Clustered, x: Covariates, solver: Solver | None
) -> Adjustment:
    """Maximise the approximate likelihood, and plug in each cluster's posterior mode.

    A cluster counts with its mean weight, and a row with its weight relative to that mean.
    """
    grid, r = data.grid, data.amount
    people = jnp.where(data.active, grid.arrange(copies_of(sample).fractions.ravel()), 0)
    cluster_weights = divide(grid.sum(data.weights), grid.sum(people))
    relative = divide(data.weights, grid.expand(cluster_weights))
    shares = divide(cluster_weights, lax.stop_gradient(jnp.sum(data.weights)))
    count = grid.sum(relative * r)
    z, scaling = jax.vmap(standardize, (0, None))(grid.arrange(x.dense(sample.dtype)), data.active)
    scaling = Scaling.with_intercept(sample.dtype, scaling)

    def fitted(params: Array) -> tuple[Array, Array]:
        """Each row's logit at its cluster's mode, and the modes in units of sigma."""
        fixed, sigma = params[0] + grid.dot(z, params[1:-1]), params[-1]

        def logit(modes: Array) -> Array:
            return fixed + grid.expand(sigma * modes)

        def slope(modes: Array) -> Array:
            return sigma * (count - grid.sum(relative * jax.nn.sigmoid(logit(modes)))) - modes

        modes = solve_each(slope, jnp.zeros_like(count))
        return logit(modes), modes

    def loss(params: Array) -> Array:
        logit, modes = fitted(params)
        p = jax.nn.sigmoid(logit)
        misfit = grid.sum(relative * (jax.nn.softplus(logit) - r * logit))
        curvature = params[-1] ** 2 * grid.sum(relative * p * (1 - p))
        return jnp.sum(shares * (misfit + (modes**2 + jnp.log1p(curvature)) / 2))

    def in_data_units(params: Array) -> dict[str, Array]:
        fixed = scaling.original(params[:-1])
        return {"intercept": fixed[0], "gamma": fixed[1:], "sigma": abs(params[-1])}

    rate = jnp.clip(lax.stop_gradient(jnp.sum(shares * count)), 0.01, 0.99)
    null = jnp.zeros(x.width + 2, sample.dtype).at[0].set(jnp.log(rate / (1 - rate)))
    known = sample.starting_value(in_data_units(null))
    fixed = scaling.standardized(jnp.append(known["intercept"], known["gamma"]))
    start = jnp.append(fixed, jnp.maximum(known["sigma"], _LEAST_STARTING_SIGMA))
    hessian = partial(batched_jacobian, jax.grad(loss))
    problem = Problem.minimum(loss, start, standardized=True, jacobian=hessian)
    solution, estimate = solve_or_start(problem, solver, skip=data.complete)
    odds = jnp.exp(jnp.minimum(-fitted(estimate)[0], 30))
    params = jax.tree.map(lambda v: jnp.where(data.complete, jnp.nan, v), in_data_units(estimate))
    return Adjustment(
        sample.require_solved(solution, STEP, _ADVICE),
        1 + jnp.where(data.complete, 0, odds),
        {**params, "gamma": Coefficients(params["gamma"], x.names)},
        {"solution": replace(solution, value=in_data_units(solution.value))},
    )
