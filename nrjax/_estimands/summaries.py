"""Means, totals and ratios."""

from collections.abc import Sequence
from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array

from nrjax._chain.fit import Estimator, Fit, Labels
from nrjax._chain.links import RatioOfTotals
from nrjax._chain.reading import Reading
from nrjax._data import volunteers
from nrjax._data.columns import as_numbers, indicator_name
from nrjax._data.design import Names, as_name, as_names, observed
from nrjax._data.sample import Sample
from nrjax._errors import InputError
from nrjax._estimands.domains import Scope, Where
from nrjax._estimands.model import MeanModel
from nrjax._models.blocks import Block
from nrjax._models.covariates import Covariates
from nrjax._pytree import naming, pytree, static


@pytree
class Summary(MeanModel, RatioOfTotals):
    """Weighted totals, divided by the total weight (a mean) or by that of `x` (a ratio)."""

    kind: str = static()
    y: str | tuple[str, ...] = naming()
    x: str | None = naming()
    scope: Scope = naming()

    def __call__(self, sample: Sample) -> Fit:
        outcomes = as_names(self.y, "y")
        sample, domains = self.scope.open(sample, self.kind)
        sample = domains.require_observed(
            sample, outcomes + as_names(self.x, "x"), reallocates=True
        )

        def weighted_total(values: Array | float) -> Array:
            return domains.groups.sum(jnp.asarray(sample.weights * values))

        def total_of(name: str) -> Array:
            total = weighted_total(sample.numbers(name, fill=0))
            return volunteers.reallocated(sample, name, domains.groups, total)

        markers = [*self.scope.by, *map(indicator_name, self.scope.where)]
        sample = volunteers.check_sums(sample, self.kind, outcomes, domains.groups, markers)
        value = jnp.stack([total_of(y) for y in outcomes], axis=1)
        if self.kind != "total":
            x = 1.0 if self.x is None else sample.numbers(self.x, fill=0)
            divisor = weighted_total(x) if self.x is None else total_of(self.x)
            zero = divisor == 0
            if self.x is not None:
                zero = domains.cancel(divisor, sample.weights * x)
            what = "the weights" if self.x is None else f"the denominator {self.x!r}"
            domains = domains.fail_if(
                zero,
                f"{self.kind}: the total of {what} is zero{domains.place}. Estimate totals "
                "instead.",
            )
            value /= jnp.where(zero, 1, divisor)[:, None]
        terms = Labels.of("term", [y if self.x is None else f"{y}/{self.x}" for y in outcomes])
        value = value[:, 0] if isinstance(self.y, str) else value
        fit = domains.fit(sample, value, terms, zero_if_empty=self.kind == "total")
        binary = None
        if self.kind == "mean":
            flags = jnp.stack([_is_binary(sample, y, domains.rows) for y in outcomes])
            binary = jnp.tile(flags, domains.groups.size)
        reading = Reading("summary", binary=binary, of_totals=True)
        if len(outcomes) > 1:
            columns = tuple((y, *as_names(self.x, "x")) for y in outcomes)
            reading = replace(reading, columns=columns * domains.groups.size)
        return replace(fit, reading=reading)

    @property
    def has_mean(self) -> bool:
        return self.kind != "total" and isinstance(self.y, str)

    def matrix(self, sample: Sample, step: str, rows: Array) -> tuple[Sample, Covariates]:
        block = Block(values=None if self.x is None else sample.numbers(self.x, fill=0))
        sample = sample.require_complete(as_names(self.x, "x"), step, rows)
        return sample, Covariates((block,), (self.kind,), sample.rows, {}, as_names(self.x, "x"))

    def probability_of(self, sample: Sample) -> str | None:
        (y,) = as_names(self.y, "y")
        measured = jnp.issubdtype(jax.tree.leaves(sample.stored(y))[0].dtype, jnp.floating)
        return None if measured or self.x is not None else y

    def divisors(self, sample: Sample) -> Array | None:
        if self.kind == "total":
            return None
        values = 1.0 if self.x is None else sample.numbers(self.x, fill=0)
        groups = self.scope.open(sample, self.kind)[1].groups
        totals = groups.sum(jnp.asarray(sample.weights * values))
        return jnp.repeat(totals, len(as_names(self.y, "y")))


def _is_binary(sample: Sample, y: str, rows: Array) -> Array:
    """Whether the answers are all 0 or 1, whatever was imputed between them."""
    imputed = sample.log.models(observed(y)) and y in sample.columns.data
    values = as_numbers(y, sample.given(y)) if imputed else jax.lax.stop_gradient(sample.numbers(y))
    if sample.layout.volunteers is not None:  # the answers may all be the other sample's
        rows |= sample.layout.volunteers.rows
    return ~jnp.any(rows & (abs(values * (1 - values)) > 0))


def _summary(kind: str, y: Names, x: str | None, by: Names, where: Where) -> Summary:
    outcomes = as_names(y, "y")
    if not outcomes:
        raise InputError(f"{kind} needs at least one column.")
    return Summary(kind, y if isinstance(y, str) else outcomes, x, Scope.of(by, where))


def mean(y: str | Sequence[str], *, by: Names = None, where: Where = None) -> Estimator:
    """The weighted mean, sum(w y) / sum(w).

    Args:
        y: A column, or a list of them for a vector with a joint covariance.
        by: Columns whose combinations are domains. They make the value's first axis.
        where: A true/false column, `nr.observed(...)`, or a list of them that must all hold. Other
            rows stay in the design.
    """
    return _summary("mean", y, None, by, where)


def total(y: str | Sequence[str], *, by: Names = None, where: Where = None) -> Estimator:
    """The weighted total, sum(w y). The arguments are those of `mean`."""
    return _summary("total", y, None, by, where)


def ratio(y: str | Sequence[str], x: str, *, by: Names = None, where: Where = None) -> Estimator:
    """The ratio of totals, sum(w y) / sum(w x). The other arguments are those of `mean`."""
    return _summary("ratio", y, as_name(x, "x"), by, where)
