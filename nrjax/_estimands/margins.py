"""Predictive margins: each group's mean, if all groups had the same covariates."""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array, lax

from nrjax._chain.fit import Estimator, Fit, Labels
from nrjax._chain.links import Estimand
from nrjax._chain.reading import Reading
from nrjax._data.design import Names, as_name, as_names
from nrjax._data.factor import Factor, cross
from nrjax._data.headcount import people
from nrjax._data.sample import Sample
from nrjax._errors import InputError, require_choice
from nrjax._estimands.domains import Scope, Where
from nrjax._estimands.glm import Glm
from nrjax._models.covariates import covariates
from nrjax._models.estimability import within_span
from nrjax._models.regression import FAMILIES, MODELS, Family
from nrjax._numerics import divide
from nrjax._pytree import naming, pytree, static

_NO_MARGIN = (
    "margins: the margin of {levels} is not identified: that level has no row, or the covariates "
    "determine it or never meet it in some interaction. Drop the term, or merge levels."
)


@pytree
class PredictiveMargins(Estimand):
    y: str = naming()
    x: tuple[str, ...] = static()
    group: str = static()
    family: Family = static()
    scope: Scope = naming()

    def __call__(self, sample: Sample) -> Fit:
        sample, domains = self.scope.open(sample, "margins")
        sample = domains.require_observed(sample, [self.y, self.group])
        group, terms = sample.factor(self.group), (self.group, *self.x)

        def having(codes: Array) -> Sample:
            return sample.with_column(self.group, Factor(codes, group.levels))

        checked, x = covariates(having(group.codes), terms, "margins", domains.rows)
        checked = domains.not_linear_in(checked, x.sources)
        model = Glm(self.y, terms, self.family, self.scope, None, "design")
        sample, solution, aliased = model.solve(replace(sample, log=checked.log), domains, x)
        domains = model.require_solved(sample, domains, x, solution)
        coefficients = jnp.where(jnp.isnan(solution.value), 0, solution.value)

        def margins_within(rows: Array, fit: tuple[Array, Array]) -> tuple[Array, Array]:
            coefficients, aliased = fit
            weights = jnp.where(rows, sample.weights, 0)

            def margin(code: Array) -> tuple[Array, Array]:
                alike = having(jnp.full(sample.rows, code))
                matrix = covariates(alike, terms, "margins", domains.rows)[1]
                means = MODELS[self.family].mean(jnp.where(rows, matrix.dot(coefficients), 0))
                exists = lax.cond(
                    aliased.any(),
                    lambda: within_span(matrix, x, rows, aliased, sample.dtype),
                    lambda: jnp.array(True),
                )
                return divide(jnp.sum(weights * means), jnp.sum(weights)), exists

            return jax.vmap(margin)(jnp.arange(group.size, dtype=jnp.int32))

        value, exists = domains.each(margins_within, (coefficients, aliased))
        domains = domains.fail_if(
            ~exists.any(axis=1),
            f"margins: the covariates determine {self.group!r}{domains.place}, or an interaction "
            "has empty cells, so no margin is identified. Drop a term, or merge levels.",
        )
        undefined = ~exists & ~(domains.empty | domains.failed)[:, None]
        labels = Labels.of(self.group, group.levels)
        sample = domains.warn_of_numbers(sample, undefined, _NO_MARGIN, labels.strings)
        sample = sample.record("margins", solution=solution)
        fit = domains.fit(sample, value, labels, undefined=undefined.ravel())
        n = cross([domains.groups, group], labelled=False).sum(people(sample))
        return replace(fit, reading=Reading("summary", n))


def margins(
    y: str,
    x: Names,
    group: str,
    *,
    family: Family = "gaussian",
    by: Names = None,
    where: Where = None,
) -> Estimator:
    """For each level of `group`, the mean that `glm` predicts if every row had that level.

    The standard errors count the sampling of the covariates, as well as of the coefficients.

    Args:
        y: The outcome.
        x: The columns or formulas to adjust for. They may include interactions with `group`.
        group: Its levels make the value's last axis. It enters the model as categories.
        family: "gaussian", "binomial" or "poisson".
        by, where: As in `mean`. Each domain has its own model, and its own rows to average over.

    Example:
        >>> adjusted = nr.margins("responded", "age + sex", "region", family="binomial")

    References:
        Graubard and Korn, "Predictive margins with survey data".
    """
    require_choice("family", family, FAMILIES)
    scope, group = Scope.of(by, where), as_name(group, "group")
    if group in (y, *scope.by):
        raise InputError(f"margins: the column {group!r} is given twice. Give it once.")
    return PredictiveMargins(as_name(y, "y"), as_names(x, "x"), group, family, scope)
