"""Weights by empirical likelihood."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import logit

from nrjax import solvers
from nrjax._chain.fit import Step
from nrjax._chain.links import Link
from nrjax._data.design import Indicator, Names, as_indicator, as_names
from nrjax._data.record import Balance, Coefficients
from nrjax._data.reuse import once
from nrjax._data.sample import Sample
from nrjax._models.basis import Basis
from nrjax._models.covariates import covariates
from nrjax._models.joint_equations import JointEquations, Parts
from nrjax._numerics import inverse_expit
from nrjax._pytree import pytree, static
from nrjax._steps.controls import Control, read_controls
from nrjax._steps.empirical_likelihood import equations
from nrjax._steps.empirical_likelihood.auxiliaries import NAME, auxiliaries
from nrjax._steps.fitting import all_responded
from nrjax._steps.response import response_rate, unit_response, warn_if_all_responded
from nrjax._steps.reweighting import warn_of_extremes
from nrjax.solvers._linalg import invert

_PARTS = ("response", "eta", "k")


@pytree
class EmpiricalLikelihood(Link):
    responded: Indicator = static()
    response_x: tuple[str, ...] = static()
    x: tuple[str, ...] = static()
    means: tuple[Control, ...]

    def __call__(self, sample: Sample) -> Sample:
        sample, responded, r = unit_response(sample, self.responded, NAME)
        sample = warn_if_all_responded(sample, self.responded, responded, NAME)
        w, rows, nothing = sample.weights, sample.active & responded, all_responded(sample, r)
        r, size, rate = jnp.where(rows, r, 0), jnp.sum(w), response_rate(sample, r)
        sample, z = covariates(sample, self.response_x, NAME, rows)
        sample, x, totals = auxiliaries(sample, self.x, self.means, rows)
        bases = {"response": Basis.of(z, w * r), "eta": Basis.of(x, w * r)}
        sample = sample.fail_if(
            jnp.sum(bases["eta"].free) < jnp.sum(bases["response"].free),
            f"{NAME}: there are fewer independent auxiliaries in x than slopes in response_x, so "
            "the response model is not identified. Add auxiliaries, or simplify response_x.",
        )

        def terms(index: Parts) -> Parts:
            parts = equations.empirical_likelihood_terms(
                index["response"], index["eta"], index["k"], r
            )
            return {name: w * part for name, part in zip(_PARTS, parts, strict=True)}

        joint = JointEquations(bases, size, terms, targets={"eta": totals})
        flat = jnp.zeros(z.width, r.dtype).at[0].set(logit(jnp.clip(rate, 1e-6, 1 - 1e-6)))
        plain = {"response": flat, "eta": jnp.zeros(x.width, r.dtype), "k": jnp.ones((), r.dtype)}
        b = once(sample, lambda: _by_instruments(bases, w * r, totals, flat), flat)
        solution, index = joint.solve(sample.starting_value(plain | {"response": b}), nothing)
        sample = sample.require_solved(
            solution,
            NAME,
            "No positive weights may meet the means, or the auxiliaries say too little of "
            "response_x. Check any known means, and add a column that predicts the outcome.",
        )
        d = jnp.where(nothing, 1, equations.divisor(index["response"], index["eta"], index["k"], r))
        p = jnp.where(nothing | ~rows, 1, jax.nn.sigmoid(index["response"]))
        after = w * r / d
        reached, spread = x.total(after), jnp.sqrt(x.squares(jnp.abs(after)) * size)
        sample = sample.fail_if(
            (jnp.abs(reached - totals) > 1e-4 * spread) & ~nothing,
            f"{NAME}: among respondents {{levels}} follows from other auxiliaries, but its mean "
            "does not follow from theirs. Correct the means, or leave it out.",
            x.names,
        )

        def with_other_root() -> Sample:
            other, there = joint.solve(plain, nothing)
            gap = jnp.max(jnp.abs(there["response"] - index["response"]))
            return sample.warn_if(
                other.converged & (gap > 0.01) & ~nothing,
                f"{NAME}: the equations have another root, so the auxiliaries barely identify the "
                "response model. Add a column that predicts the outcome.",
            )

        sample = warn_of_extremes(once(sample, with_other_root, sample), NAME, responded, d)
        params = {
            "response": Coefficients(solution.value["response"], z.names),
            "multipliers": Coefficients(solution.value["eta"][1:] / rate, x.names[1:]),
            "rate": equations.rate(solution.value["k"], rate),
        }
        target, before, met = (part[1:] / part[0] for part in (totals, x.total(w * r), reached))
        sample = sample.with_response(self.responded, responded, p, weighting=True)
        return sample.with_weights(after).record(
            NAME,
            params,
            solution=solution,
            response_rate=rate,
            balance=Balance(x.names[1:], target, before, met),
            probability=jnp.where(rows, p, jnp.nan),
        )


def _by_instruments(bases: dict[str, Basis], w: Array, totals: Array, default: Array) -> Array:
    """A start: the b at which the weights w / p meet the totals of z's regression on x."""
    z, x = bases["response"], bases["eta"]
    zs, xs, shares, means = lax.stop_gradient(
        (z.columns(), x.columns(), w / totals[0], (totals / totals[0] - x.center) * x.multiplier)
    )
    weighted = xs * shares[None]
    regression = invert(weighted @ xs.T + jnp.diag(~x.free)) @ weighted @ zs.T

    def excess(b: Array) -> Array:
        return (weighted @ inverse_expit(b @ zs) - means) @ regression + ~z.free * b

    found = solvers.find_root(excess, z.standardized(default), standardized=True)
    return lax.stop_gradient(jnp.where(found.converged, z.original(found.value), default))


def empirical_likelihood(
    responded: Indicator, response_x: Names, x: Names, *, means: Mapping[Any, Any] | None = None
) -> Step:
    """Weight for a logistic response that may depend on y, and assume no distribution for y.

    The weights maximise the respondents' empirical likelihood, given the response model and the
    means of the auxiliaries. They are positive, and meet those means and the sum of all weights.

    The parameters are `response`, the `multipliers` and the mean probability `rate`.

    Args:
        responded: A true/false column, or `nr.observed(...)`.
        response_x: What response depends on. It need be known for respondents only, as y is.
        x: The auxiliaries: at least one for each slope of `response_x`. Some must predict y
            without themselves affecting response.
        means: Known means of terms of `x`, and for a categorical one a dict of shares. Such a term
            need be known for respondents only. The others take the whole sample's means.

    Example:
        >>> nr.empirical_likelihood("responded", "income", "last_year + age", means={"age": 42})

    References:
        Qin, Leung and Shao, "Estimation with survey data under nonignorable nonresponse or
        informative sampling".
    """
    return EmpiricalLikelihood(
        as_indicator(responded, "responded"),
        as_names(response_x, "response_x"),
        as_names(x, "x"),
        () if means is None else read_controls(means, "means"),
    )
