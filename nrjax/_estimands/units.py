"""A user's function of one unit, as the terms of an estimand's sums."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from nrjax._chain.fit import Labels
from nrjax._chain.user import UserFunction
from nrjax._data import counterfactual
from nrjax._data.check import Check
from nrjax._data.presumption import presume_response
from nrjax._data.sample import Sample
from nrjax._errors import InputError, listing
from nrjax._estimands.curvature import is_curved
from nrjax._estimands.domains import Domains
from nrjax._estimands.unit import Entries, RowFunction
from nrjax._pytree import PyTree
from nrjax.solvers import Status


@dataclass(frozen=True)
class UnitTerms:
    """`function(params, unit)` for every row.

    Attributes:
        entries: What it reads.
        nonrespondents: For each response that it depends on, the shift of that response and the
            entries without it.
    """

    function: RowFunction
    entries: Entries
    nonrespondents: tuple[tuple[Array, Entries], ...] = ()

    @classmethod
    def read(
        cls, function: UserFunction, sample: Sample, domains: Domains, params: PyTree
    ) -> tuple[Sample, "UnitTerms"]:
        """The sample, checked for rows that lack a column or have no finite term at `params`."""
        of_row, step = RowFunction.of(function, sample, params), domains.estimand
        sample = domains.require_observed(sample, of_row.required, of_row.gaps)
        sample = of_row.checked(sample, step, domains.rows, params)
        units = cls(of_row, of_row.entries(sample))
        if counterfactual.follows_response(sample, of_row.names):
            others = counterfactual.nonrespondents(sample, of_row.names, of_row.gaps)
            units = cls(
                of_row,
                of_row.entries(counterfactual.as_it_stands(sample)),
                tuple((shift, of_row.entries(columns)) for _, shift, columns in others),
            )
        output = jax.eval_shape(of_row, params, units.entries.first)
        if not jax.tree.leaves(output):
            raise InputError(f"{function.role} returned nothing. Return a number or an array.")
        terms = jax.lax.stop_gradient(units.within(domains.rows)(params))
        broken = domains.rows[None] & ~jnp.isfinite(terms)
        names = Labels.of_tree("term", output, function.role).strings
        subject = f"{step}: {function.role}"
        explain = _NotFinite(subject, names if len(names) > 1 else ())
        status = int(Status.NON_FINITE)
        sample = sample.with_checks(
            Check(broken.any(axis=0), subject, None, status, broken, explain)
        )
        silent = jnp.all(terms == 0, axis=0)
        return presume_response(sample, of_row.origin, step, domains.rows, silent), units

    def checked_for_curvature(
        self, sample: Sample, domains: Domains, fitted: PyTree, *, score: bool = False
    ) -> Sample:
        """The sample with a warning if the terms, or their `score`, are curved in imputed values.

        `fitted` has the domains on its first axis.
        """
        reader = self.function

        def terms(row: Entries) -> PyTree:
            usable = jnp.argmax(~domains.empty & ~domains.failed)
            params = jax.tree.map(lambda leaf: jax.lax.stop_gradient(leaf)[usable], fitted)
            return (jax.jacfwd(reader) if score else reader)(params, row)

        sample = domains.not_linear_in(sample, reader.covariates)
        curved = is_curved(reader, terms, domains.rows)
        return sample if curved is None else domains.not_linear_in(sample, reader.names, curved)

    def within(self, rows: Array) -> Callable[[PyTree], Array]:
        """Parameters to terms, terms by rows. Give the rows outside `rows` zero weight."""
        parts = self.parts(rows)
        return lambda params: jnp.vstack(parts(params))

    def parts(self, rows: Array) -> Callable[[PyTree], list[Array]]:
        """Like `within`, with each array that the function returns by itself.

        Their sums then share one pass over the rows, and no matrix of terms is stored.
        """
        entries = self.entries.within(rows)
        others = [(shift, entries.within(rows)) for shift, entries in self.nonrespondents]

        def parts(params: PyTree) -> list[Array]:
            def one(row: Entries) -> list[Array]:
                leaves = jax.tree.leaves(self.function(params, row))
                arrays = [jnp.asarray(leaf, self.function.sample.dtype) for leaf in leaves]
                return [array.ravel() if array.ndim else array for array in arrays]

            every = jax.vmap(one, out_axes=-1, axis_size=len(rows))
            values = blends = every(entries)
            for shift, other in others:
                terms = zip(blends, values, every(other), strict=True)
                blends = [b + jnp.broadcast_to(shift, v.shape) * (v - o) for b, v, o in terms]
            return blends

        return parts


@dataclass(frozen=True)
class _NotFinite:
    """Names the terms, if there are several, and the rows in which they are not finite."""

    subject: str
    terms: tuple[str, ...]

    def __call__(self, broken: np.ndarray) -> str:
        rows = np.flatnonzero(broken.any(axis=0)).tolist()
        terms = listing(itertools.compress(self.terms, broken.any(axis=1)))
        return (
            f"{self.subject} is not finite at init in row{'s' * (len(rows) > 1)} {listing(rows)}"
            f"{terms and f', in its term {terms}'}. Look at those rows, or start from other values."
        )


def as_parameters(init: PyTree, dtype: DTypeLike) -> PyTree:
    """Starting values as floating-point arrays."""
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), init)
