"""What `predict` does, on whole columns and under a method's own name: fit, check and restart."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeAlias

import jax.numpy as jnp
from jax import Array, lax

from nrjax._data.sample import Sample
from nrjax._models.basis import Basis
from nrjax._models.covariates import Covariates
from nrjax._models.index_equations import IndexEquations
from nrjax._models.regression import MODELS, Family, Regression, outside_support, regress
from nrjax._models.separation import explain_separation
from nrjax.solvers import Solution, Solver

# From a fit's own starting values to those that it is to use.
Start: TypeAlias = Callable[[Array], Array]


def predict_outcome(
    sample: Sample,
    step: str,
    y: str,
    x: Covariates,
    family: Family,
    weights: Array,
    start: Start,
    solver: Solver | None = None,
    groups: tuple[str, str] = ("respondents", "nonrespondents"),
) -> tuple[Sample, Regression]:
    """Regress `y` with `weights`, for every active row. `groups` name those with and without."""
    values, active, fitted_to = sample.numbers(y, fill=0), sample.active, weights != 0
    outside, fault = outside_support(family, values)
    sample = sample.fail_if(
        fitted_to & outside, f"{step}: {y!r} {fault} in {{rows}}. Choose another family."
    )
    fit = regress(family, x, values, weights, start=start, rows=active, solver=solver)
    sample = require_identified(sample, step, x, fit.aliased, groups)
    events = (f"{y!r} is always 0", f"{y!r} is always 1")
    explain = explain_separation(step, events, "") if family == "binomial" else None
    evidence = x, values, fitted_to
    return sample.require_solved(fit.solution, step, "Simplify the model.", evidence, explain), fit


def require_identified(
    sample: Sample,
    step: str,
    x: Covariates,
    aliased: Array,
    groups: tuple[str, str] = ("respondents", "nonrespondents"),
) -> Sample:
    """Refuse a fit that has left out a column which its predictions need, and warn of others."""
    sample = sample.fail_if(
        aliased & Basis.of(x, jnp.asarray(sample.weights)).free,
        f"{step}: the {groups[0]} say nothing of {{levels}}, which the {groups[1]} need. "
        f"Some level may have no {groups[0].removesuffix('s')}: merge it with another, or drop the "
        "term.",
        x.names,
    )
    return sample.warn_if(
        aliased & (x.squares(sample.active.astype(sample.dtype)) > 0),
        f"{step}: {{levels}} is left out, because earlier covariates determine it to "
        "within rounding. If they should not, use float64, centre them or merge rare levels.",
        x.names,
    )


@dataclass(frozen=True)
class Score:
    """The equations sum(z * terms) = 0 of a probability, which is the `link`'s function of z'a.

    Attributes:
        terms: A row's term, from its z'a, its weight as one of the population, and its weight as
            one of those who were seen.
        loss: The convex function of the same whose derivative that is, if it is cheap.
    """

    link: str
    terms: Callable[[Array, Array, Array], Array]
    loss: Callable[[Array, Array, Array], Array] | None = None


def predict_probability(
    sample: Sample,
    step: str,
    z: Covariates,
    score: Score,
    everyone: Array,
    seen: Array,
    start: Start,
    skip: Array | bool = False,
) -> tuple[Sample, Solution, Array]:
    """Fit the chance of being among the weights `seen`. The caller reports a failed solve.

    Returns the sample, the solution and each row's z'a.
    """
    basis, size = Basis.of(z, jnp.abs(everyone) + jnp.abs(seen)), jnp.sum(seen)
    equations = IndexEquations(
        basis,
        lambda index: score.terms(index, everyone, seen),
        jnp.where(size > 0, size, 1),
        None if (loss := score.loss) is None else lambda index: loss(index, everyone, seen),
    )
    rate = jnp.clip(lax.stop_gradient(size / jnp.sum(everyone)), 1e-12, 1 - 1e-6)
    default = jnp.zeros(z.width, sample.dtype).at[0].set(MODELS[score.link].link(rate))
    solution, index = equations.solve(start(default), None, skip)
    sample = sample.warn_if(
        ~basis.free & (z.squares(sample.active.astype(sample.dtype)) > 0),
        f"{step}: {{levels}} is left out of the probability, as earlier covariates determine it.",
        z.names,
    )
    return sample, solution, index


def predict_response(
    sample: Sample, step: str, z: Covariates, score: Score, r: Array, start: Start
) -> tuple[Sample, Solution, Array]:
    """`predict_probability` for the response `r`. If all responded, z'a is only its start."""
    w = jnp.asarray(sample.weights)
    sample, solution, index = predict_probability(
        sample, step, z, score, w, w * r, start, skip=all_responded(sample, r)
    )
    return require_response_fit(sample, step, solution, z, r != 0), solution, index


def require_response_fit(
    sample: Sample, step: str, solution: Solution, z: Covariates, responded: Array, remedy: str = ""
) -> Sample:
    """Pass on the failure of a response model, naming the separation behind it."""
    advice = "Look for a covariate that separates respondents from nonrespondents."
    explain = explain_separation(step, ("no one responded", "everyone responded"), remedy)
    return sample.require_solved(solution, step, advice, (z, responded, sample.active), explain)


def all_responded(sample: Sample, r: Array) -> Array:
    """Whether there is nothing for a response model to fit."""
    return ~jnp.any(sample.active & (r == 0))


def in_turn(**solutions: Solution) -> Solution:
    """Successive solves as one, for a step's record. `reuse.start_of` finds each by its name."""

    def followed(first: Solution, second: Solution) -> Solution:
        return replace(
            second,
            status=jnp.where(first.converged, second.status, first.status),
            steps=first.steps + second.steps,
            evaluations=first.evaluations + second.evaluations,
            residual=jnp.maximum(first.residual, second.residual),
            condition=jnp.maximum(first.condition, second.condition),
        )

    values = {name: solution.value for name, solution in solutions.items()}
    return replace(functools.reduce(followed, solutions.values()), value=values)


def adds_to(extra: Covariates, base: Covariates, weights: Array) -> Array:
    """Whether some column of `extra` is no linear function of those of `base`."""
    both = Covariates(base.blocks + extra.blocks, base.names + extra.names, base.rows)
    return jnp.any(Basis.of(both, weights).free[base.width :])


def warn_if_binary(sample: Sample, step: str, y: str) -> Sample:
    """Warn that a normal model is put to a column with two values."""
    values = jnp.where(sample.active, lax.stop_gradient(sample.numbers(y)), jnp.nan)
    return sample.warn_if(
        ~jnp.any((values > jnp.nanmin(values)) & (values < jnp.nanmax(values))),
        f"{step}: {y!r} has at most two values, but the method rests on its being normal. Use "
        "nr.empirical_likelihood, which assumes no distribution.",
    )
