"""What an estimator returns."""

import itertools
from collections import OrderedDict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from nrjax._chain.reading import Reading
from nrjax._data.check import Check, or_cell_failure
from nrjax._data.design import Indicator
from nrjax._data.factor import Factor
from nrjax._data.folding import common_level
from nrjax._data.headcount import people
from nrjax._data.sample import Sample
from nrjax._pytree import PyTree, pytree, static
from nrjax.solvers import Status


@dataclass(frozen=True)
class Labels:
    """A table with one row for each number in a flattened value."""

    names: tuple[str, ...]
    rows: tuple[tuple[Any, ...], ...]

    @classmethod
    def of(cls, name: str, labels: Sequence[Any]) -> "Labels":
        """A table of one column."""
        return cls((name,), tuple((label,) for label in labels))

    @classmethod
    def of_tree(cls, name: str, value: PyTree, stem: str) -> "Labels":
        """Label each number by its path in `value`. A bare array is called `stem`."""
        labels = []
        for path, leaf in jax.tree.leaves_with_path(value):
            prefix = jax.tree_util.keystr(path, simple=True, separator=".") or stem
            labels += [f"{prefix}{list(index) or ''}" for index in np.ndindex(jnp.shape(leaf))]
        return cls.of(name, labels)

    def times(self, inner: "Labels") -> "Labels":
        """Each row beside each row of `inner`."""
        rows = tuple(a + b for a, b in itertools.product(self.rows, inner.rows))
        return Labels(self.names + inner.names, rows)

    @property
    def strings(self) -> tuple[str, ...]:
        """One string for each row."""
        return tuple(", ".join(map(str, row)) for row in self.rows)


@pytree
class Distribution:
    """The distribution functions behind some quantiles.

    A quantile has no useful derivative. Its variance is that of `level`, the distribution
    function at the quantile, mapped back through the function.

    Attributes:
        support: The outcome, sorted.
        cumulative: Each domain's distribution function along `support`.
        level: Domains by probabilities.
        tangent: The quantiles as linear functions of `level`, for functions of them.
    """

    support: Array
    cumulative: Array
    level: Array
    tangent: Array

    def quantiles(self, levels: Array) -> Array:
        """The smallest value at which each domain's function reaches `levels`."""
        # Without the allowance, rounding decides whether 50 of 100 equal weights reach one half.
        allowance = 64 * jnp.finfo(self.cumulative.dtype).eps
        wanted = jnp.clip(levels.reshape(self.level.shape), 2 * allowance, 1) - allowance
        first = jax.vmap(jnp.searchsorted)(jax.lax.cummax(self.cumulative, axis=1), wanted)
        return self.support[first].reshape(levels.shape)


@pytree
class Fit:
    """An estimate without its variance.

    Attributes:
        value: An array, or a pytree of them. What has failed is NaN: all of it, or some domains.
        status: A `Status` code: that of the first failure, even if it is only one domain's.
        params: Each step's parameters, by the step's name.
        sample: The sample as the estimand saw it, with its weights and completed columns.
        labels: What each number in the flattened value is.
        domains: The domain of each row, under `by` or `where`.
        domain_of: The domain of each number.
        empty: For each number, whether its domain has no weight.
        distribution: For quantiles, what their variance needs.
        through_imputed: Whether the value depends on imputed values in a way that has no
            derivative.
        by, where: The estimand's own. With `by`, each leaf of the value has domains first.
        reading: What a report needs to know of the numbers.
        partly: After `by_row`, the rows with a copy in some domain.
    """

    value: PyTree
    status: Array
    params: dict[str, PyTree]
    sample: Sample
    labels: Labels = static()
    domains: Factor | None
    domain_of: tuple[int, ...] | None = static()
    empty: Array
    distribution: Distribution | None
    through_imputed: bool = static(default=False)
    by: tuple[str, ...] = static(default=())
    where: tuple[Indicator, ...] = static(default=())
    reading: Reading = Reading()
    partly: Array | None = None
    _headcounts: Array | None = None  # after `by_row`: each domain's people, copies in part

    @property
    def statistic(self) -> Array:
        """The flat vector that a variance method differentiates or replicates."""
        flat = ravel_pytree(self.value)[0]
        if self.distribution is None:
            return flat
        return jnp.where(jnp.isnan(flat), jnp.nan, self.distribution.level.ravel())

    @property
    def inside(self) -> Array | None:
        """Rows by numbers: whether the row is in the number's domain. None without domains."""
        if self.domains is None:
            return None
        return jnp.asarray(self.domains.codes)[:, None] == np.array(self.domain_of)[None, :]

    @property
    def counted(self) -> Array | bool:
        """The rows that are in some domain, wholly or with some of their copies."""
        if self.partly is not None:
            return self.partly
        return True if self.domains is None else ~self.domains.missing

    def by_row(self) -> "Fit":
        """With the copies of each row together. A row has a domain if they are all in that one."""
        sample, domains = self.sample, self.domains
        if sample.copies is None:
            return self
        fit, fractions = replace(self, sample=sample.by_row()), sample.copies.fractions
        if domains is None or len(domains.codes) == len(fractions):
            return fit
        return replace(
            fit,
            domains=common_level(domains, fractions),
            partly=jnp.any(~domains.missing.reshape(fractions.shape) & (fractions != 0), axis=1),
            _headcounts=domains.sum(people(sample)),
        )


class Step(Protocol):
    """A pure function that changes a sample's weights or fills in its values."""

    def __call__(self, sample: Sample, /) -> Sample: ...


class Estimator(Protocol):
    """A pure function from a sample to a `Fit`."""

    def __call__(self, sample: Sample, /) -> Fit: ...


def make_fit(sample: Sample, value: PyTree) -> Fit:
    """End an estimator of your own: `value` gets the sample's status, and is NaN after a failure.

    `value` is an array or a pytree of them, and its paths label the numbers.
    """
    return labelled_fit(sample, value)


def labelled_fit(
    sample: Sample,
    value: PyTree,
    labels: Labels | None = None,
    *,
    domains: Factor | None = None,
    domain_of: tuple[int, ...] | None = None,
    empty: Array | None = None,
    undefined: Array | None = None,
    distribution: Distribution | None = None,
) -> Fit:
    """Like `make_fit`, with domains. Numbers that are `undefined` are NaN but fail nothing."""
    flat, unravel = ravel_pytree(value)
    labels = labels or Labels.of_tree("term", value, "value")
    nowhere = jnp.zeros(flat.shape, bool)
    undefined = nowhere if undefined is None else undefined
    sample = sample.with_checks(
        Check(
            ~jnp.isfinite(flat) & ~undefined,
            "The estimate of {levels} is not finite. Look for extreme values or weights.",
            labels.strings,
            int(Status.NON_FINITE),
        )
    )
    status = sample.status
    params = OrderedDict(
        (record.name, jax.tree.map(lambda leaf: unless_failed(status, leaf), record.params))
        for record in sample.log.records
        if record.params is not None
    )
    value = unravel(jnp.where(undefined | (status != 0), jnp.nan, flat))
    empty = nowhere if empty is None else empty
    status = or_cell_failure(status, sample.log.checks)
    return Fit(value, status, params, sample, labels, domains, domain_of, empty, distribution)


def unless_failed(status: Array, leaf: Array) -> Array:
    """`leaf`, or NaN after a failure if it can hold that."""
    floating = jnp.issubdtype(jnp.result_type(leaf), jnp.floating)
    return jnp.where(status == 0, leaf, jnp.nan) if floating else leaf
