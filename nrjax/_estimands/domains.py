"""`by=` and `where=`: the parts of a sample that an estimand is computed in."""

import functools
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nrjax._chain.fit import Fit, Labels, labelled_fit
from nrjax._data import counterfactual, imputed_values, volunteers
from nrjax._data.check import WARNING, Check
from nrjax._data.columns import is_missing
from nrjax._data.design import Indicator, Names, as_indicator, as_names
from nrjax._data.factor import Factor
from nrjax._data.limits import require_memory
from nrjax._data.sample import Sample
from nrjax._data.scale import warn_of_scale
from nrjax._numerics import cancels
from nrjax._pytree import PyTree
from nrjax.solvers import Solution, Status

Where: TypeAlias = Indicator | Sequence[Indicator] | None


@dataclass(frozen=True)
class Scope:
    """An estimand's `by` and `where`."""

    by: tuple[str, ...]
    where: tuple[Indicator, ...]

    @classmethod
    def of(cls, by: Names, where: Where) -> "Scope":
        conditions: Any = (
            where if isinstance(where, list | tuple) else [where] * (where is not None)
        )
        return cls(as_names(by, "by"), tuple(as_indicator(c, "where") for c in conditions))

    def open(self, sample: Sample, estimand: str) -> tuple[Sample, "Domains"]:
        """Find the domains. Rows outside them stay in the design."""
        groups, rows = sample.groups(self.by), sample.active
        for condition in self.where:
            # A condition need not be known in the rows that an earlier one has left out.
            checked, inside = sample.with_weights(rows).indicator(condition)
            sample = replace(sample, log=checked.log)
            groups, rows = groups.only(inside), rows & inside
        sample = sample.require_complete(self.by, estimand, rows)
        empty = groups.count(rows) == 0
        return sample, Domains(self, estimand, groups, rows, empty)


@dataclass(frozen=True)
class Domains:
    """Disjoint domains.

    Attributes:
        scope: What was asked for.
        estimand: Its name, for messages.
        groups: The domain of each row.
        rows: The rows that count: in some domain, with nonzero weight.
        empty: Which domains have no such row.
        faults: What may have gone wrong in each domain by itself.
    """

    scope: Scope
    estimand: str
    groups: Factor
    rows: Array
    empty: Array
    faults: tuple[Check, ...] = ()

    def require_observed(
        self,
        sample: Sample,
        names: Iterable[str],
        gaps: Iterable[str] = (),
        *,
        reallocates: bool = False,
    ) -> Sample:
        """The sample for sums of the columns `names`, and of `gaps`, which may be missing.

        It refuses a missing value that would count. Take the weights and the columns from it.
        An estimand `reallocates` if its sums are those of `volunteers.reallocated`.
        """
        names = list(dict.fromkeys(names))
        marks = [*self.scope.by, *(c for c in self.scope.where if isinstance(c, str))]
        sample = imputed_values.using(sample, [*names, *gaps], marks, self.estimand, self.rows)
        sample = imputed_values.warn_if_selected(
            sample, names, self.estimand, self.groups, self.rows
        )
        whole = not self.scope.by and not self.scope.where
        sample = volunteers.warn_if_uncorrected(
            sample, self.estimand, [*names, *gaps], reallocates, whole
        )
        if counterfactual.follows_response(sample, [*names, *gaps]):
            sample = counterfactual.within(sample, self.scope.where, names)
        for name in names:
            sample = sample.fail_if(
                self.rows & is_missing(sample.stored(name)),
                f"{self.estimand}: column {name!r} is missing in {{rows}}. Add an imputation or "
                f"weighting step, or keep to complete cases with where=nr.observed({name!r}).",
            )
            if name in sample.filled and not isinstance(sample[name], Factor):
                message = f"{self.estimand}: column {name!r} is infinite in {{rows}}."
                infinite = self.rows & jnp.isinf(sample.numbers(name))
                sample = sample.with_checks(Check(infinite, message, None, int(Status.NON_FINITE)))
        return sample

    def not_linear_in(
        self, sample: Sample, names: Iterable[str], curved: Array | bool = True
    ) -> Sample:
        """The sample with a warning, if conditional means were imputed in these columns."""
        sample = imputed_values.noting_use(sample, names := list(names))
        return imputed_values.warn_if_curved(sample, names, self.estimand, self.rows, curved)

    def each(self, compute: Callable[[Array, PyTree], PyTree], start: PyTree = None) -> PyTree:
        """`compute(rows, start)` for each domain, stacked on a first axis as `start` is."""
        if not self.scope.by:
            result = compute(self.rows, jax.tree.map(lambda leaf: leaf[0], start))
            return jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], result)
        shape = (self.groups.size, len(self.rows))
        require_memory(shape, f"{self.estimand} in each domain", "Use fewer domains")
        inside = self.groups.codes[None] == np.arange(self.groups.size)[:, None]
        return jax.vmap(compute)(inside & self.rows[None], start)

    def cancel(self, totals: Array, terms: Array) -> Array:
        """Which of the domains' `totals` of `terms` are zero but for rounding."""
        totals, sizes = jax.lax.stop_gradient((totals, jnp.abs(terms)))
        # The whole sample's size is much quicker to sum, and nearly always settles it.
        possible = cancels(totals, jnp.sum(sizes, axis=0, keepdims=True))

        def exactly() -> Array:
            return cancels(totals, self.groups.sum(sizes))

        return (
            jax.lax.cond(possible.any(), exactly, lambda: possible) if self.scope.by else exactly()
        )

    @property
    def place(self) -> str:
        """The words that name the failed domains in a message."""
        return " in domain {levels}" if self.scope.by else ""

    def fail_if(
        self,
        failed: Array,
        message: str,
        status: Array | int = int(Status.INVALID_INPUT),
        evidence: PyTree = None,
        explain: Callable[[PyTree], str | None] | None = None,
    ) -> "Domains":
        """Make some domains NaN, with a warning. If none is left, it is an error. See `Check`."""
        failed &= ~self.empty & ~self.failed
        fault = Check(failed, message, self.groups.levels, status, evidence, explain)
        return replace(self, faults=(*self.faults, fault))

    def require_solved(
        self,
        solution: Solution,
        advice: str,
        evidence: PyTree = None,
        explain: Callable[[PyTree], str | None] | None = None,
    ) -> "Domains":
        """Pass on the failure of any solve made by `each`."""
        message = f"{self.estimand}{self.place}: {{status}}. {advice}"
        return self.fail_if(~solution.converged, message, solution.status, evidence, explain)

    def warn_of_numbers(
        self, sample: Sample, undefined: Array, message: str, terms: Sequence[str]
    ) -> Sample:
        """Report single numbers, domains by terms, that do not exist in a domain which does."""
        if self.scope.by:
            terms = [f"{term} in {level}" for level in self.groups.levels for term in terms]
        check = Check(undefined.ravel(), message, tuple(terms))
        return sample.with_checks(*check.by_cell(np.False_, "That estimate is NaN")[1:])

    @property
    def failed(self) -> Array:
        """Which domains have a fault."""
        return functools.reduce(
            jnp.logical_or, (fault.failed for fault in self.faults), jnp.zeros_like(self.empty)
        )

    def fit(
        self,
        sample: Sample,
        value: PyTree,
        terms: Labels,
        zero_if_empty: bool = False,
        undefined: Array | bool = False,
        **more: Any,
    ) -> Fit:
        """The fit for a value whose leaves have domains on their first axis.

        `terms` labels the numbers of one domain. `zero_if_empty` marks a total. The numbers that
        are `undefined` become NaN, for a reason that the caller has reported.
        """
        by, count = self.scope.by, self.groups.size
        places = places_by_domain(value, count)
        domain_of = tuple(domain for domain, _ in places)
        labels = terms
        if by:
            keys = [level if len(by) > 1 else (level,) for level in self.groups.levels]
            rows = tuple(keys[domain] + terms.rows[term] for domain, term in places)
            labels = Labels(by + terms.names, rows)
        else:
            value = jax.tree.map(lambda leaf: leaf[0], value)
        empty = self.empty[np.array(domain_of)]
        undefined |= (self.failed if zero_if_empty else self.failed | self.empty)[
            np.array(domain_of)
        ]
        sample = self._report_faults(sample)
        if zero_if_empty:
            sample = warn_of_scale(sample, self.estimand)
        fit = labelled_fit(
            self._report_empty(sample, zero_if_empty),
            value,
            labels,
            empty=empty,
            undefined=undefined,
            **more,
        )
        if not by and not self.scope.where:
            return fit
        return replace(fit, domains=self.groups, domain_of=domain_of, by=by, where=self.scope.where)

    def _report_faults(self, sample: Sample) -> Sample:
        if not self.scope.by:
            return sample.with_checks(*(fault.as_a_whole() for fault in self.faults))
        everywhere, outcome = jnp.all(self.failed | self.empty), "That domain's estimate is NaN"
        return sample.with_checks(*(c for f in self.faults for c in f.by_cell(everywhere, outcome)))

    def _report_empty(self, sample: Sample, zero_if_empty: bool) -> Sample:
        name, where = self.estimand, self.scope.where
        conditions = where[0] if len(where) == 1 else list(where)
        subject = f"the domain where={conditions!r}" if where else "the sample"
        if not zero_if_empty:
            message = f"{name}: {subject} is empty: no row has weight. Widen it."
            status = int(Status.EMPTY_DOMAIN)
            sample = sample.with_checks(Check(jnp.all(self.empty), message, None, status))
        subject = "the domain {levels}" if self.scope.by else subject
        outcome = "zero" if zero_if_empty else "NaN"
        message = f"{name}: {subject} is empty, so its estimate is {outcome}. See result.empty."
        warning = Check(self.empty, message, self.groups.levels, WARNING)
        return sample.with_checks(replace(warning, about_result=True))


def places_by_domain(value: PyTree, count: int) -> list[tuple[int, int]]:
    """For each number of a value with `count` domains first: its domain, and its place in that."""
    sizes = [leaf.size // count for leaf in jax.tree.leaves(value)]
    starts = np.cumsum([0, *sizes[:-1]])
    return [
        (domain, start + offset)
        for start, size in zip(starts, sizes, strict=True)
        for domain in range(count)
        for offset in range(size)
    ]
