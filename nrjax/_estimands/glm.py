"""Generalised linear models."""

from typing import get_args

import jax.numpy as jnp
from jax import Array

from nrjax._chain.fit import Estimator, Fit, Labels
from nrjax._data.design import Names, as_name, as_names
from nrjax._data.sample import Sample
from nrjax._errors import require_choice
from nrjax._estimands.categorical import CategoricalGlm, LevelFamily
from nrjax._estimands.coefficients import NOT_IDENTIFIED, Freedom, unidentified, with_freedom
from nrjax._estimands.domains import Domains, Scope, Where
from nrjax._estimands.model import MeanModel
from nrjax._models.covariates import Covariates, covariates
from nrjax._models.r_formulas import sides
from nrjax._models.regression import FAMILIES, MODELS, Family, outside_support, regress
from nrjax._models.separation import explain_separation
from nrjax._pytree import naming, pytree, static
from nrjax.solvers import Solution, Solver


@pytree
class Glm(MeanModel):
    y: str = naming()
    x: tuple[str, ...] = static()
    family: Family = static()
    scope: Scope = naming()
    solver: Solver | None = static()
    df: Freedom = static()

    def __call__(self, sample: Sample) -> Fit:
        sample, domains = self.scope.open(sample, "glm")
        # An intercept for the whole sample is a function of its mean.
        is_mean = self.x in ((), ("1",)) and not self.scope.by and not self.scope.where
        sample = domains.require_observed(sample, [self.y], reallocates=is_mean)
        sample, x = covariates(sample, self.x, "glm", domains.rows)
        sample = domains.not_linear_in(sample, x.sources)
        sample, solution, aliased = self.solve(sample, domains, x)
        domains, undefined = unidentified(domains, x, aliased, sample.dtype)
        domains = self.require_solved(sample, domains, x, solution)
        undefined &= ~(domains.empty | domains.failed)[:, None]
        sample = domains.warn_of_numbers(sample, undefined, NOT_IDENTIFIED, x.names)
        sample = sample.record("glm", solution=solution)
        fit = domains.fit(
            sample, solution.value, Labels.of("term", x.names), undefined=undefined.ravel()
        )
        return with_freedom(fit, self.df, aliased)

    def solve(
        self, sample: Sample, domains: Domains, x: Covariates
    ) -> tuple[Sample, Solution, Array]:
        """The sample with y checked, each domain's solution, and the columns aliased there."""
        y, weights = sample.numbers(self.y, fill=0), sample.weights
        outside, fault = outside_support(self.family, y)
        sample = sample.fail_if(
            domains.rows & outside,
            f"{domains.estimand}: {self.y!r} {fault} in {{rows}}. Choose another family.",
        )

        def fit_within(rows: Array, known: Array) -> tuple[Solution, Array]:
            fit = regress(
                self.family,
                x,
                y,
                jnp.where(rows, weights, 0),
                start=lambda default: jnp.where(jnp.isnan(known), default, known),
                solver=self.solver,
                skip=~jnp.any(rows),
            )
            return fit.solution, fit.aliased

        unknown = jnp.full((domains.groups.size, x.width), jnp.nan, sample.dtype)
        solution, aliased = domains.each(fit_within, sample.starting_value(unknown))
        return sample, solution, aliased

    def require_solved(
        self, sample: Sample, domains: Domains, x: Covariates, solution: Solution
    ) -> Domains:
        """The domains, failed where `solution` did."""
        if self.family != "binomial":
            advice = "Look for a covariate that predicts the outcome perfectly."
            return domains.require_solved(solution, advice)
        events = (f"{self.y!r} is always 0", f"{self.y!r} is always 1")
        advice = f"Look for separation: {self.y!r} may be constant, or predicted perfectly."
        first = jnp.argmax(~solution.converged & ~domains.empty)
        rows = domains.rows & (domains.groups.codes == first)
        step = domains.estimand + " in some domain" * bool(self.scope.by)
        evidence = x, sample.numbers(self.y, fill=0), rows
        explain = explain_separation(step, events, "")
        return domains.require_solved(solution, advice, evidence, explain)

    def matrix(self, sample: Sample, step: str, rows: Array) -> tuple[Sample, Covariates]:
        return covariates(sample, self.x, step, rows)

    def inverse_link(self, index: Array) -> Array:
        return MODELS[self.family].mean(index)

    def probability_of(self, sample: Sample) -> str | None:
        return self.y if self.family == "binomial" else None


def glm(
    y: str,
    x: Names = None,
    family: Family | LevelFamily = "gaussian",
    *,
    by: Names = None,
    where: Where = None,
    solver: Solver | None = None,
    df: Freedom = "design",
) -> Estimator:
    """The coefficients of a weighted generalised linear model, intercept first.

    Give an ordinal outcome as integers or as an ordered categorical. Text is sorted, with a
    warning.

    Args:
        y: The outcome, or with no `x` a whole formula such as "income ~ age + sex".
        x: Columns or formulas. The first level of a categorical column is its baseline.
        family: "gaussian", "binomial" or "poisson", each with its canonical link. "multinomial"
            gives terms by levels of `y`, as log odds against its first level. "ordinal" gives the
            slopes b and then the cuts z of logit P(y <= j) = z_j - x'b.
        by, where: As in `mean`.
        solver: Newton's method by default.
        df: "design" for the degrees of freedom of the design, or "residual" for those less the
            number of slopes, as in R.
    """
    require_choice("family", family, FAMILIES + get_args(LevelFamily))
    require_choice("df", df, get_args(Freedom))
    y, x = sides(as_name(y, "y"), as_names(x, "x"))
    if family in ("multinomial", "ordinal"):
        return CategoricalGlm(y, x, family, Scope.of(by, where), solver, df)
    return Glm(y, x, family, Scope.of(by, where), solver, df)
