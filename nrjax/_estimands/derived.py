"""Differentiable functions of other estimates."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.typing import DTypeLike

from nrjax._chain.fit import Estimator, Fit, Labels, labelled_fit
from nrjax._chain.links import Composite
from nrjax._chain.user import UserFunction, adopt
from nrjax._data.check import Check
from nrjax._data.design import Names, as_names
from nrjax._data.factor import Factor
from nrjax._data.sample import Sample
from nrjax._errors import InputError, listing
from nrjax._estimands.branches import in_branches
from nrjax._estimands.domains import places_by_domain
from nrjax._pytree import PyTree, pytree, static
from nrjax.solvers import Status


@pytree
class Derived(Composite):
    function: UserFunction
    estimators: tuple[Estimator, ...]
    by: tuple[str, ...] = static()
    labelled: bool = static()

    def of(self, estimators: tuple[Estimator, ...]) -> "Derived":
        return replace(self, estimators=estimators)

    def __call__(self, sample: Sample) -> Fit:
        fits, sample = in_branches(self.estimators, sample)
        value, undefined = self._value([*map(_differentiable_value, fits)], fits, sample.dtype)
        count = undefined.size
        if count == 0:
            raise InputError("derive's function returned nothing. Return a number or an array.")
        labels, flat = Labels.of_tree("term", value, "value"), ravel_pytree(value)[0]
        if self.by:
            split = [part for part in fits if part.by == self.by]
            labels, domain_of = self._labels_by_domain(value, split)
        fault = Check(
            undefined | ~jnp.isfinite(flat), _NOT_FINITE, labels.strings, int(Status.NON_FINITE)
        )
        # What rests on a cell that is NaN has been reported with that cell.
        fault = replace(fault, failed=fault.failed & (~undefined | jnp.all(undefined)))
        fit = labelled_fit(sample.with_checks(fault), value, labels, undefined=undefined)
        fit = replace(fit, through_imputed=any(part.through_imputed for part in fits))
        if self.by:
            return _in_domains(fit, split, domain_of)
        domains = [part.domains for part in fits if part.domains is not None]
        if len(domains) < len(fits):
            return fit
        inside = jnp.any(jnp.stack([part.counted for part in fits]), axis=0)
        return replace(fit, domains=Factor.single(len(inside)).only(inside), domain_of=(0,) * count)

    def _labels_by_domain(self, value: PyTree, split: list[Fit]) -> tuple[Labels, tuple[int, ...]]:
        """The labels of the numbers and their domains, which are those of the fits in `split`."""
        by = self.by[0] if len(self.by) == 1 else list(self.by)
        if not split:
            raise InputError(f"derive has by={by!r}, so one of its estimators must have it too.")
        keys, leaves = _domain_keys(split[0]), jax.tree.leaves(value)
        if wrong := [leaf.shape for leaf in leaves if leaf.shape[:1] != (len(keys),)]:
            raise InputError(
                f"derive has by={by!r}, so its function must return arrays with the {len(keys):,} "
                f"domains on their first axis, not of shape {wrong[0]}. Or leave out by."
            )
        one = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), value)
        terms = Labels.of_tree("term", one, "value").rows
        places = places_by_domain(value, len(keys))
        rows = tuple(keys[domain] + terms[term] for domain, term in places)
        return Labels((*self.by, "term"), rows), tuple(domain for domain, _ in places)

    def _call(self, parts: list[PyTree], fits: list[Fit]) -> PyTree:
        if self.labelled:
            parts = [*map(_by_label, parts, fits)]
        try:
            return self.function(*parts)
        except KeyError as error:
            if not self.labelled:
                raise
            known = dict.fromkeys(key for part in parts if isinstance(part, dict) for key in part)
            fault = f"asks for the label {error}. Choose from {listing(known, 20)}"
        except TypeError as error:
            if "string index" not in str(error):
                raise
            fault = "looks up a label in an array. Add labelled=True, and it gets dicts"
        raise InputError(f"derive's function {fault}.")

    def _value(
        self, parts: list[PyTree], fits: list[Fit], dtype: DTypeLike
    ) -> tuple[PyTree, Array]:
        """The function's value, and which of its numbers rest on a cell that is NaN."""

        def evaluate(parts: list[PyTree]) -> PyTree:
            return jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), self._call(parts, fits))

        value = evaluate(parts)
        flat = ravel_pytree(value)[0]
        if flat.size < 2 or all(fit.domains is None for fit in fits):
            return value, jnp.zeros(flat.size, bool)
        # A NaN would spread through the derivatives of the other numbers, so one stands in for it.
        spoilt = jnp.any(jnp.isnan(flat)) & jnp.any(jnp.isnan(ravel_pytree(parts)[0]))
        value = evaluate(jax.tree.map(lambda p: jnp.where(spoilt & jnp.isnan(p), 1, p), parts))
        return value, spoilt & ~jnp.isclose(ravel_pytree(value)[0], flat, rtol=1e-6, atol=0)


_NOT_FINITE = (
    "derive's function is not finite at {levels}. Look for an estimate that is NaN, a division by "
    "zero or the log of a negative number."
)


def _domain_keys(fit: Fit) -> list[tuple[Any, ...]]:
    return list(dict.fromkeys(row[: len(fit.by)] for row in fit.labels.rows))


def _in_domains(fit: Fit, split: list[Fit], domain_of: tuple[int, ...]) -> Fit:
    """`fit`, in domains that hold the rows which any fit in `split` has in them."""
    count = len(_domain_keys(split[0]))
    # A table's rows or columns may divide its domains further.
    codes = [d.codes // (d.size // count) for part in split if (d := part.domains) is not None]
    domains = Factor(jnp.max(jnp.stack(codes), axis=0), count)
    empty = (domains.count(split[0].sample.active) == 0)[np.array(domain_of)]
    if (headcounts := split[0]._headcounts) is not None:
        fit = replace(fit, _headcounts=headcounts.reshape(count, -1).sum(axis=1))
    return replace(fit, domains=domains, domain_of=domain_of, empty=empty, by=split[0].by)


def _by_label(value: PyTree, fit: Fit) -> Any:
    """The numbers of a value by their labels, less a term that they all share."""
    flat, names, rows = ravel_pytree(value)[0], fit.labels.names, fit.labels.rows
    kept = [i for i, name in enumerate(names) if name != "term" or len({r[i] for r in rows}) > 1]
    if not kept:
        return flat[0]
    keys = [tuple(row[i] for i in kept) if len(kept) > 1 else row[kept[0]] for row in rows]
    return dict(zip(keys, flat, strict=True))


def _differentiable_value(fit: Fit) -> PyTree:
    if fit.distribution is None:
        return fit.value
    return jnp.where(
        jnp.isnan(fit.value), jnp.nan, fit.distribution.tangent.reshape(fit.value.shape)
    )


def derive(
    function: Callable[..., PyTree],
    *estimators: Estimator,
    by: Names = None,
    labelled: bool = False,
) -> Estimator:
    """`function` of the values of some estimators, with a variance that counts their covariance.

    With several chains, `result.weights` are the weights that entered `derive`.

    Args:
        function: Takes one value for each estimator, and returns a number, an array or a dict of
            them. Write it with `jax.numpy`.
        estimators: Estimands, or whole chains.
        by: The `by` of an estimator, if the first axis of the function's value follows its domains.
            Each number then has its domain's labels, degrees of freedom and n.
        labelled: Whether the function gets each value as a dict from label to number. A label of
            several parts, such as a domain and a term, is a tuple.

    Example:
        >>> gap = nr.derive(lambda means: means[1] - means[0], nr.mean("income", by="sex"))
        >>> gap = nr.derive(lambda m: m["M"] - m["F"], nr.mean("age", by="sex"), labelled=True)
    """
    if not estimators:
        raise InputError("derive needs at least one estimator after the function.")
    parts = tuple(adopt(estimator, "An estimator of derive") for estimator in estimators)
    return Derived(
        UserFunction.of(function, "derive's function"), parts, as_names(by, "by"), bool(labelled)
    )
