"""Divide the respondents' weights by an estimated probability of responding."""

import jax.numpy as jnp
from jax import Array

from nrjax._chain.fit import Step
from nrjax._chain.links import WeightedRows
from nrjax._data.design import Indicator, Names, as_indicator, as_names
from nrjax._data.record import Balance, Coefficients
from nrjax._data.sample import Sample
from nrjax._errors import require_choice
from nrjax._models.covariates import Covariates, covariates
from nrjax._models.regression import LINKS, BinaryLink, regress
from nrjax._numerics import divide
from nrjax._pytree import pytree, static
from nrjax._steps.fitting import all_responded, require_response_fit
from nrjax._steps.imputation import by_class
from nrjax._steps.response import response_rate, unit_response, warn_if_all_responded
from nrjax._steps.reweighting import divide_weights, warn_of_extremes
from nrjax.solvers import Solver


def balance_of_means(x: Covariates, full: Array, before: Array, after: Array) -> Balance:
    """The covariates' means in the full sample, and in the respondents around a step."""
    full, before, after = (divide(x.total(w), jnp.sum(w))[1:] for w in (full, before, after))
    return Balance(x.names[1:], full, before, after)


def _fitting_weights(sample: Sample, weighted: bool) -> Array:
    return jnp.asarray(sample.weights) if weighted else sample.multiplicity


@pytree
class Propensity(WeightedRows):
    responded: Indicator = static()
    x: tuple[str, ...] = static()
    link: BinaryLink = static()
    weighted: bool = static()
    solver: Solver | None = static()

    def __call__(self, sample: Sample) -> Sample:
        sample, responded, r = unit_response(sample, self.responded, "propensity")
        sample = warn_if_all_responded(sample, self.responded, responded, "propensity")
        sample, x = covariates(sample, self.x, "propensity", serving="weights")
        w, active = jnp.asarray(sample.weights), sample.active
        everyone = all_responded(sample, r)
        weights, start = _fitting_weights(sample, self.weighted), sample.starting_value
        fit = regress(self.link, x, r, weights, start=start, solver=self.solver, skip=everyone)
        probability = jnp.where(everyone | ~active, 1, fit.fitted)
        remedy = ", or use nr.calibrate with responded="
        sample = require_response_fit(sample, "propensity", fit.solution, x, responded, remedy)
        sample = sample.warn_if(
            fit.aliased & (x.squares(active.astype(w.dtype)) > 0),
            "propensity: {levels} is left out, because earlier covariates determine it.",
            x.names,
        )
        sample = warn_of_extremes(sample, "propensity", responded, probability)
        adjusted = divide_weights(sample, self.responded, responded, r, probability)
        intercept_only = jnp.zeros(x.width, w.dtype).at[0].set(jnp.inf)
        return adjusted.record(
            "propensity",
            Coefficients(jnp.where(everyone, intercept_only, fit.solution.value), x.names),
            solution=fit.solution,
            response_rate=response_rate(sample, r),
            balance=balance_of_means(x, w, w * r, adjusted.weights),
            probability=jnp.where(active, probability, jnp.nan),
        )


@pytree
class WeightingClasses(WeightedRows):
    responded: Indicator = static()
    by: tuple[str, ...] = static()
    weighted: bool = static()

    def __call__(self, sample: Sample) -> Sample:
        name = "weighting_classes"
        sample, responded, r = unit_response(sample, self.responded, name)
        sample = warn_if_all_responded(sample, self.responded, responded, name)
        classes, w, active = sample.groups(self.by), jnp.asarray(sample.weights), sample.active
        weights = _fitting_weights(sample, self.weighted)
        rate = divide(classes.sum(weights * r), classes.sum(weights))
        sample = sample.require_complete(self.by, name).fail_if(
            (classes.count(active) > 0) & (rate == 0),
            f"{name}: class {{levels}} has no respondent. Merge it with another.",
            classes.levels,
        )
        probability = classes.expand(rate)
        adjusted = divide_weights(sample, self.responded, responded & active, r, probability)
        full, before, after = (
            divide(classes.sum(v), jnp.sum(v)) for v in (w, w * r, adjusted.weights)
        )
        labels = tuple(f"{':'.join(self.by)}[{level}]" for level in classes.levels)
        return adjusted.record(
            name,
            {"response_rate": by_class(rate, classes, bool(self.by))},
            response_rate=response_rate(sample, r),
            balance=Balance(labels, full, before, after) if self.by else None,
            probability=jnp.where(active, probability, jnp.nan),
        )


def propensity(
    responded: Indicator,
    x: Names,
    link: BinaryLink = "logit",
    *,
    weighted: bool = True,
    solver: Solver | None = None,
) -> Step:
    """Fit P(respond | x) by maximum likelihood, and divide the respondents' weights by it.

    Nonrespondents get zero weight, and stay in the design.

    A fitted probability below 0.01 gets a warning if it belongs to a respondent, or to
    nonrespondents with over 1% of the weight. So does a second model of the same response, which
    finds no nonrespondent left.

    Args:
        responded: A true/false column, or `nr.observed(...)`.
        x: Columns or formulas, known for every row. The model has an intercept.
        link: "logit", "probit" or "cloglog".
        weighted: Whether the fit uses the current weights, or counts each row once.
        solver: Newton's method by default.

    Example:
        >>> nr.chain(nr.propensity(nr.observed("income"), "sex * age"), nr.mean("income"))
    """
    require_choice("link", link, LINKS)
    indicator = as_indicator(responded, "responded")
    return Propensity(indicator, as_names(x, "x"), link, bool(weighted), solver)


def weighting_classes(responded: Indicator, by: Names, *, weighted: bool = True) -> Step:
    """Divide the respondents' weights by the response rate of their class.

    Args:
        responded: A true/false column, or `nr.observed(...)`.
        by: Columns whose combinations are the classes. None makes one class.
        weighted: Whether the rates use the current weights, or count each row once.
    """
    indicator = as_indicator(responded, "responded")
    return WeightingClasses(indicator, as_names(by, "by"), bool(weighted))
