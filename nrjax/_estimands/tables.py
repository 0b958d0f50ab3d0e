"""The shares of a column's levels, and two-way tables."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal, TypeAlias, get_args

import jax.numpy as jnp
import numpy as np
from jax import Array

from nrjax._chain.fit import Estimator, Fit, Labels
from nrjax._chain.links import RatioOfTotals, Tabulation
from nrjax._chain.reading import Reading
from nrjax._data import volunteers
from nrjax._data.columns import indicator_name
from nrjax._data.design import Names, as_name
from nrjax._data.factor import Factor, cross
from nrjax._data.headcount import people
from nrjax._data.imputed_values import imputed_rows
from nrjax._data.limits import MAX_GROUPS
from nrjax._data.sample import Sample
from nrjax._errors import InputError, listing, require_choice
from nrjax._estimands.domains import Domains, Scope, Where
from nrjax._estimands.membership import Membership
from nrjax._pytree import naming, pytree, static

Kind: TypeAlias = Literal["cell", "row", "column", "total"]


@dataclass(frozen=True)
class _Cells:
    """The combinations of some columns' levels, in each domain."""

    domains: Domains
    columns: Sequence[Membership]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.domains.groups.size, *(column.factor.size for column in self.columns)

    def sum(self, amounts: Array) -> Array:
        totals = jnp.zeros(math.prod(self.shape), amounts.dtype)
        for parts in itertools.product(*(column.parts for column in self.columns)):
            cells = self._of([factor for factor, _ in parts])
            totals += cells.sum(math.prod((part for _, part in parts), start=amounts))
        return totals.reshape(self.shape)

    def totals(self, sample: Sample, names: Sequence[str]) -> Array:
        """The weighted counts, with the volunteers' residuals in their own cells as in a mean."""
        totals = self.sum(jnp.asarray(sample.weights))
        for axis, (name, column) in enumerate(zip(names, self.columns, strict=True)):
            if sample.layout.volunteers is None or column.second is None:
                continue
            (low, high), factors = column.factor.levels, [other.factor for other in self.columns]
            for sign, (level, _) in zip((-1, 1), column.parts, strict=True):
                factors[axis] = level
                gain = volunteers.reallocated(sample, name, self._of(factors), 0 * totals.ravel())
                totals += sign * gain.reshape(self.shape) / (high - low)
        return totals

    def _of(self, factors: Sequence[Factor]) -> Factor:
        return cross([self.domains.groups, *factors], labelled=False)


@pytree
class Frequencies(Tabulation, RatioOfTotals):
    """With more than one of `kinds`, the value is a tuple."""

    name: str = static()
    columns: tuple[str, ...] = naming()
    kinds: tuple[Kind, ...] = static()
    scope: Scope = naming()

    def __call__(self, sample: Sample) -> Fit:
        sample, cells = self._open(sample)
        totals, counts = cells.totals(sample, self.columns), cells.sum(people(sample))
        kind, domains = self.kinds[0], cells.domains
        if kind != "total":
            domains = domains.fail_if(
                _base(totals, "cell").ravel() == 0,
                f"{self.name}: the total of the weights is zero{domains.place}. Look for "
                "negative weights.",
            )
        values = [totals / jnp.where((d := _divisor(totals, k)) == 0, 1, d) for k in self.kinds]
        levels = itertools.product(*(column.factor.levels for column in cells.columns))
        terms = Labels(self.columns, tuple(levels) * len(values))
        base = jnp.broadcast_to(_base(counts, kind), cells.shape).ravel()
        lacking = (base == 0) if kind in ("row", "column") else False
        value = values[0] if len(values) == 1 else tuple(values)
        fit = domains.fit(sample, value, terms, kind == "total", lacking)
        if kind in ("row", "column"):
            fit = self._by_line(fit, cells, counts)
        if kind == "total":
            return replace(fit, reading=Reading("summary", counts.ravel()))
        return replace(fit, reading=Reading("share", counts.ravel(), base))

    def _open(self, sample: Sample) -> tuple[Sample, _Cells]:
        sample, domains = self.scope.open(sample, self.name)
        sample, columns = domains.require_observed(sample, self.columns, reallocates=True), []
        for name in self.columns:
            sample, column = Membership.of(sample, name, self.name, domains.rows)
            columns.append(column)
        a, *others = (imputed_rows(sample.log, [name], by_means=True) for name in self.columns)
        if others and a is not None and (b := others[0]) is not None:
            sample = domains.not_linear_in(sample, self.columns, jnp.any(a & b & domains.rows))
        plain = [name for name in self.columns if name not in sample.filled]
        markers = [*self.scope.by, *map(indicator_name, self.scope.where), *plain]
        sample = volunteers.check_sums(sample, self.name, self.columns, domains.groups, markers)
        cells = _Cells(domains, columns)
        if math.prod(cells.shape) > MAX_GROUPS:
            raise InputError(
                f"{self.name}: the table has more than {MAX_GROUPS:,} cells. Merge some levels."
            )
        return sample, cells

    def _by_line(self, fit: Fit, cells: _Cells, counts: Array) -> Fit:
        """Each row, or each column, is a domain: it has degrees of freedom, and may be empty."""
        kind, domains = self.kinds[0], cells.domains
        factor = cells.columns[kind == "column"].factor
        lines, empty = cross([domains.groups, factor]), _base(counts, kind) == 0
        line_of = np.broadcast_to(np.arange(lines.size).reshape(empty.shape), cells.shape).ravel()
        sample = fit.sample.warn_if(
            (empty & ~domains.empty[:, None, None]).ravel(),
            f"crosstab: the {kind} {{levels}} is empty, so its shares are NaN. See result.empty.",
            lines.levels if self.scope.by else factor.levels,
        )
        return replace(
            fit,
            sample=sample,
            domains=lines,
            domain_of=tuple(line_of.tolist()),
            empty=empty.ravel()[line_of],
        )

    def divisors(self, sample: Sample) -> Array | None:
        cells = self._open(sample)[1]
        totals = cells.totals(sample, self.columns)
        return jnp.ravel(jnp.stack([_divisor(totals, kind) for kind in self.kinds]))

    def widened(self) -> tuple[Estimator, bool] | None:
        if len(self.columns) != 2 or self.kinds not in (("cell",), ("total",)):
            return None
        totals_first = self.kinds == ("total",)
        kinds: tuple[Kind, ...] = ("total", "cell") if totals_first else ("cell", "total")
        return replace(self, kinds=kinds), totals_first


def _base(table: Array, kind: Kind) -> Array:
    """The sum that each cell is a share of."""
    axes = {"row": 2, "column": 1}.get(kind, tuple(range(1, table.ndim)))
    return table.sum(axis=axes, keepdims=True)


def _divisor(totals: Array, kind: Kind) -> Array:
    return jnp.broadcast_to(1 if kind == "total" else _base(totals, kind), totals.shape)


def _frequencies(name: str, columns: tuple[str, ...], kind: Kind, scope: Scope) -> Estimator:
    names = [*scope.by, *columns]
    if twice := [column for column in dict.fromkeys(columns) if names.count(column) > 1]:
        raise InputError(f"{name}: the column {listing(twice)} is given twice. Give it once.")
    return Frequencies(name, columns, (kind,), scope)


def shares(y: str, *, by: Names = None, where: Where = None) -> Estimator:
    """The weighted share of each level of `y`. Its intervals stay within 0 and 1.

    If a step imputes a probability into a column of two levels, the row counts partly in each. With
    more levels, an imputed value must be one of them.

    Args:
        y: A column of labels, codes, or true and false. Its levels make the value's last axis.
        by, where: As in `mean`.

    Example:
        >>> owners = nr.shares("tenure", by="region", where=nr.observed("tenure"))

    References:
        Korn and Graubard, "Confidence intervals for proportions with small expected number of
        positive counts estimated from survey data".
    """
    return _frequencies("shares", (as_name(y, "y"),), "cell", Scope.of(by, where))


def crosstab(
    row: str, column: str, *, kind: Kind = "cell", by: Names = None, where: Where = None
) -> Estimator:
    """A weighted two-way table, as rows by columns.

    Under kind="row" or "column", each of those is a domain with its own degrees of freedom.

    Args:
        row, column: Columns of labels, codes, or true and false.
        kind: "cell" for shares of the whole table, "row" or "column" for shares that add up to one
            in each of those, or "total" for weighted counts.
        by, where: As in `mean`.

    Example:
        >>> table = nr.crosstab("region", "sex", kind="row")
    """
    require_choice("kind", kind, get_args(Kind))
    columns = as_name(row, "row"), as_name(column, "column")
    return _frequencies("crosstab", columns, kind, Scope.of(by, where))
