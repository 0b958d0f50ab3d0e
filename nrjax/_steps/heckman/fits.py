"""Fit Heckman's model: in two steps, with rho held, or by maximum likelihood."""

from dataclasses import dataclass, replace
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from nrjax._data.reuse import once, start_of
from nrjax._data.sample import Sample
from nrjax._models.basis import Basis
from nrjax._models.blocks import Block
from nrjax._models.covariates import Covariates
from nrjax._models.joint_equations import JointEquations, Parts
from nrjax._models.scaling import standardize
from nrjax._numerics import divide
from nrjax._steps.fitting import Score, all_responded, in_turn, predict_outcome, predict_response
from nrjax._steps.heckman import equations
from nrjax.solvers import Solution

NAME = "impute_heckman"
_PROBIT = Score("probit", equations.probit_term)
_LARGEST_START = 0.9
_PARTS = ("response", "outcome", "log_sigma", "a")


@dataclass(frozen=True)
class HeckmanData:
    """The model's data. `r` is the response to the column `y`."""

    y: str
    x: Covariates
    z: Covariates
    r: Array


@dataclass(frozen=True)
class HeckmanFit:
    """Its parameters, each row's z'gamma as `u` and x'beta as `mean`, and what to record."""

    gamma: Array
    beta: Array
    sigma: Array
    rho: Array
    u: Array
    mean: Array
    solution: Solution
    details: dict[str, Any]


def two_steps(sample: Sample, data: HeckmanData, rho: Array | None) -> tuple[Sample, HeckmanFit]:
    """A probit, and then least squares. With `rho` given, it is only a start: M(u) is left out."""
    x, r, y = data.x, data.r, sample.numbers(data.y, fill=0)
    sample, probit, u = predict_response(
        sample, NAME, data.z, _PROBIT, r, start_of(sample, "response")
    )
    weights, columns = sample.weights * r, x
    mills = jnp.where(sample.active, equations.mills_ratios(u)[0], 0)
    if rho is None:
        columns = replace(x, blocks=(*x.blocks, Block(values=mills)), names=(*x.names, "mills"))
    # Least squares needs no start.
    sample, fit = predict_outcome(sample, NAME, data.y, columns, "gaussian", weights, lambda b: b)
    beta, c = fit.solution.value[: x.width], jnp.zeros((), sample.dtype)
    if rho is None:
        c = fit.solution.value[-1]
        sample = sample.fail_if(
            fit.aliased[-1] & ~all_responded(sample, r),
            f"{NAME}: x determines the inverse Mills ratio, so rho is not identified. Add to "
            "response_x a column that affects response but not y, or hold rho with rho=.",
        )
    mean = fit.fitted - c * mills
    squares = equations.second_step_terms(u, mean, c, y)[1]
    sigma = jnp.sqrt(divide(jnp.sum(weights * squares), jnp.sum(weights)))
    solution = in_turn(response=probit, outcome=fit.solution)
    rho = divide(c, sigma) if rho is None else rho
    return sample, HeckmanFit(probit.value, beta, sigma, rho, u, mean, solution, {})


def second_step_given_rho(
    sample: Sample, data: HeckmanData, start: HeckmanFit
) -> tuple[Sample, HeckmanFit]:
    """Solve the second step's equations for beta and sigma, with the start's rho."""
    y, weights = sample.numbers(data.y, fill=0), sample.weights * data.r
    units = standardize(y, jnp.abs(weights))[1]

    def terms(index: Parts) -> Parts:
        sigma = jnp.exp(index["log_sigma"])
        e, squares = equations.second_step_terms(start.u, index["outcome"], start.rho * sigma, y)
        return {"outcome": weights * e / sigma, "log_sigma": weights * (squares / sigma**2 - 1)}

    bases = {"outcome": Basis.of(data.x, weights, sample.active)}
    solution, index = JointEquations(
        bases, jnp.sum(weights), terms, units={"outcome": units}
    ).solve({"outcome": start.beta, "log_sigma": jnp.log(start.sigma)})
    sample = sample.require_solved(solution, NAME, "Check that x does not determine y.")
    beta, sigma = solution.value["outcome"], jnp.exp(index["log_sigma"])
    return sample, replace(start, beta=beta, sigma=sigma, mean=index["outcome"])


def maximum_likelihood(
    sample: Sample, data: HeckmanData, start: HeckmanFit, held: bool
) -> tuple[Sample, HeckmanFit]:
    """Climb from `start`, whose rho may be `held`."""
    y, w, r = sample.numbers(data.y, fill=0), jnp.asarray(sample.weights), data.r
    fixed = {"a": jnp.arctanh(start.rho)} if held else {}

    def loss(index: Parts) -> Array:
        u, mean, log_sigma, a = map((index | fixed).__getitem__, _PARTS)
        return -w * equations.heckman_log_likelihood(u, mean, log_sigma, a, y, r)

    bases = {"outcome": Basis.of(data.x, w * r, sample.active), "response": Basis.of(data.z, w)}
    units = {"outcome": standardize(y, jnp.abs(w * r))[1]}
    likelihood = JointEquations(bases, jnp.sum(w), loss=loss, units=units)
    a = jnp.arctanh(jnp.clip(start.rho, -_LARGEST_START, _LARGEST_START))
    values = zip(_PARTS, (start.gamma, start.beta, jnp.log(start.sigma), a), strict=True)
    first = {part: start_of(sample, part)(b) for part, b in values if part not in fixed}
    nothing = all_responded(sample, r)
    solution, index = likelihood.solve(first, nothing)
    sample = sample.require_solved(
        solution,
        NAME,
        "The likelihood may have no maximum with rho inside (-1, 1), as in small samples or "
        'where y is far from normal. Use method="two_step", or hold rho with rho=.',
    )

    def summit(index: Parts) -> Parts:
        loglik, mean = -jnp.sum(loss(index)), jnp.sum(w * index["outcome"]) / jnp.sum(w)
        return {"loglik": loglik, "rho": jnp.tanh((index | fixed)["a"]), "mean": mean}

    def climb(a: Array) -> Parts:
        found, index = likelihood.solve(first | {"a": a}, nothing)
        return {k: jnp.where(found.converged, v, jnp.nan) for k, v in summit(index).items()}

    def search() -> tuple[Sample, Parts]:
        others = lax.map(climb, jnp.arctanh(jnp.array([-1, 1], sample.dtype) * _LARGEST_START))
        found = {k: lax.stop_gradient(jnp.hstack([v, others[k]])) for k, v in summit(index).items()}
        gain = (found["loglik"][1:] - found["loglik"][0]) / jnp.sum(w)
        return sample.warn_if(
            (gain > jnp.finfo(sample.dtype).eps ** 0.5) & ~nothing,
            f"{NAME}: the likelihood has a higher maximum, reached from rho = {{levels}}. The "
            "estimate is the one reached from the two steps. y may be far from normal: transform "
            f'it, and see result.steps["{NAME}"].details.',
            (-_LARGEST_START, _LARGEST_START),
        ), found

    unsearched: tuple[Sample, Parts] = sample, {}
    sample, details = unsearched if held else once(sample, search, unsearched)
    gamma, beta = solution.value["response"], solution.value["outcome"]
    u, mean, log_sigma, a = map((index | fixed).__getitem__, _PARTS)
    sigma, rho = jnp.exp(log_sigma), jnp.tanh(a)
    return sample, HeckmanFit(gamma, beta, sigma, rho, u, mean, solution, details)
