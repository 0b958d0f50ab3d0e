"""A column from a function of each row: what `predict` and `compute` share."""

import inspect
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from nrjax._chain.user import UserFunction
from nrjax._data import counterfactual
from nrjax._data.check import Check
from nrjax._data.columns import Column, is_missing
from nrjax._data.design import Indicator
from nrjax._data.factor import Factor
from nrjax._data.origin import Origin
from nrjax._data.sample import Sample
from nrjax._data.volunteers import corrected_columns, is_volunteer
from nrjax._errors import InputError
from nrjax._estimands.curvature import is_curved
from nrjax._estimands.unit import Entries, RowFunction
from nrjax._models.formula import is_column
from nrjax._pytree import PyTree
from nrjax.solvers import Status

_NUMBERS = (Array, np.ndarray, np.number, np.bool_, int, float)


@dataclass(frozen=True)
class Values:
    """A column's values in some rows, and those of `counterfactual.nonrespondents`."""

    actual: Array
    others: dict[int, Array]


# From a sample and some rows, to that sample checked in those rows and the values there.
Evaluate = Callable[[Sample, Array], tuple[Sample, Values]]


@dataclass(frozen=True)
class NewColumn:
    """The column `name` that `verb` adds, in the rows `where`."""

    verb: Literal["predict", "compute"]
    name: str
    where: Indicator | None

    def __str__(self) -> str:
        return f"{self.verb}({self.name!r})"

    def function(self, function: Callable[..., PyTree], *arguments: str) -> UserFunction:
        """The user's `function`, which must take these `arguments`."""
        wrapped = UserFunction.of(function, f"{self}: the function")
        try:
            inspect.signature(function).bind(*arguments)
        except TypeError:
            raise InputError(f"{self}: the function must take ({', '.join(arguments)}).") from None
        except ValueError:
            pass  # it does not tell its signature
        return wrapped

    def begin(self, sample: Sample) -> None:
        counterfactual.require_mechanisms(sample)
        if is_column(sample, self.name):
            raise InputError(
                f"{self}: there is a column {self.name!r} already. Choose another name. To fill "
                "its gaps, add the values under a new name and use nr.impute."
            )

    def add(self, sample: Sample, evaluate: Evaluate, origin: Origin) -> tuple[Sample, Array]:
        """The sample with the column, and the rows that have it. It is missing in the others."""
        inside = jnp.array(True)
        if self.where is not None:
            sample, inside = sample.indicator(self.where)
        rows, evaluate = sample.active & inside, self._finite(evaluate)
        earlier = [r.eligible for r in sample.log.responses if r.weights_before is not None][:1]
        earlier += [is_volunteer(sample)] if corrected_columns(sample) else []
        if earlier:
            # Later links may want the rows that have lost their weight, so those get a value too.
            wanted = jnp.any(jnp.stack(earlier), axis=0) & inside
            trial = evaluate(sample, wanted)[0].log.checks[len(sample.log.checks) :]
            faults = [check.failed for check in trial if "{rows}" in check.message]
            rows |= wanted & ~jnp.any(jnp.stack(faults), axis=0)
        sample, values = evaluate(sample, rows)

        def stored(values: Array) -> Column:
            if values.dtype != bool:
                return jnp.where(rows, values.astype(sample.dtype), jnp.nan)
            if self.where is None and not earlier:
                return rows & values
            return Factor(values.astype(jnp.int32), (False, True)).only(rows)

        sample = replace(sample, log=sample.log.with_origin(self.name, origin))
        others = {i: stored(other) for i, other in values.others.items()}
        return counterfactual.with_computed(sample, self.name, stored(values.actual), others), rows

    def _finite(self, evaluate: Evaluate) -> Evaluate:
        def checked(sample: Sample, rows: Array) -> tuple[Sample, Values]:
            sample, values = evaluate(sample, rows)
            remedy = "Look for a zero divisor, an overflow, or the logarithm or root of a negative."
            found = [(values.actual, "is not finite in {rows}")]
            found += [
                (other, "would not be finite in {rows} without response, which the variance needs")
                for other in values.others.values()
            ]
            for column, fault in found:
                message = f"{self}: the value {fault}. {remedy}"
                failed = rows & ~jnp.isfinite(column)
                sample = sample.with_checks(Check(failed, message, None, int(Status.NON_FINITE)))
            return sample, values

        return checked

    def by_row(
        self,
        sample: Sample,
        function: UserFunction,
        params: PyTree,
        classes: Factor | None = None,
        folds: Factor | None = None,
    ) -> tuple[Sample, Evaluate, Origin]:
        """Ready `function(params, unit)` for `add`. With `classes`, `params` has a row for each.

        With `folds` it has an axis for those before that, and is held fixed.
        """
        first = params if folds is None else jax.tree.map(lambda leaf: leaf[0], params)

        def own(code: Array | int, params: PyTree = first) -> PyTree:
            return params if classes is None else jax.tree.map(lambda leaf: leaf[code], params)

        of_row = RowFunction.of(function, sample, own(0))
        entries = of_row.entries(counterfactual.as_it_stands(sample))
        where = () if self.where is None else (self.where,)
        inside = counterfactual.within(sample, where, of_row.required)
        others = {
            i: of_row.entries(columns)
            for i, _, columns in counterfactual.nonrespondents(inside, of_row.names, of_row.gaps)
        }

        def one(params: PyTree, row: Entries) -> Array:
            return self._scalar(of_row(params, row))

        def evaluate(sample: Sample, rows: Array) -> tuple[Sample, Values]:
            for name in of_row.required:
                sample = sample.fail_if(
                    rows & is_missing(sample.stored(name)),
                    f"{self}: column {name!r} is missing in {{rows}}. Read it with "
                    f"unit.filled({name!r}, 0.0), impute it first, or leave those rows out with "
                    f"where=nr.observed({name!r}).",
                )
            sample = of_row.checked(sample, str(self), rows, own(0))
            codes = jnp.zeros(len(rows), int) if classes is None else jnp.asarray(classes.codes)
            codes = jnp.where(rows, codes, codes[jnp.argmax(rows)])

            def every(entries: Entries) -> Array:
                def at(params: PyTree) -> Array:
                    each = jax.vmap(lambda code, row: one(own(code, params), row))
                    return each(codes, entries.within(rows))

                if folds is None:
                    return at(params)
                # Giving each row a copy of its fold's parameters would take far more memory.
                return jax.lax.map(at, params)[folds.codes, jnp.arange(len(rows))]

            return sample, Values(every(entries), {i: every(e) for i, e in others.items()})

        if _jumps(one, own(0), entries.first, sample, held=folds is not None):
            sample = replace(sample, log=sample.log.with_jump(str(self)))
        rows = sample.active & (True if self.where is None else sample.indicator(self.where)[1])
        curved = is_curved(of_row, lambda row: one(own(0), row), rows)
        inherited = [sample.log.curved[name] for name in of_row.names if name in sample.log.curved]
        if found := inherited + ([] if curved is None else [curved]):
            log = sample.log.with_curved(self.name, jnp.any(jnp.stack(found)))
            sample = replace(sample, log=log)
        return sample, evaluate, of_row.origin

    def _scalar(self, output: PyTree) -> Array:
        shape = jnp.shape(output) if isinstance(output, _NUMBERS) else None
        if shape is not None and math.prod(shape) == 1:
            return jnp.reshape(output, ())
        found = f"an array of shape {shape}" if shape else f"a {type(output).__name__}"
        raise InputError(
            f"{self}: the function must return one number for a unit, not {found}. Use one step "
            "for each column."
        )


def _jumps(
    function: Callable[[PyTree, Entries], Array],
    params: PyTree,
    row: Entries,
    sample: Sample,
    *,
    held: bool,
) -> bool:
    """Whether `function` reads something estimated, but has no derivative in it."""

    def of_column(name: str) -> Callable[[Array, Entries], Array]:
        def varied(value: Array, row: Entries) -> Array:
            return function(params, row._replace(columns=row.columns | {name: value}))

        return varied

    inputs = [(function, params)] if params is not None and not held else []
    inputs += [(of_column(n), v) for n, v in row.columns.items() if sample.is_estimated(n)]
    return any(
        not _has_derivative(partial, value, row)
        for partial, value in inputs
        if all(jnp.issubdtype(leaf.dtype, jnp.floating) for leaf in jax.tree.leaves(value))
    )


def _has_derivative(function: Callable[[PyTree, Entries], Array], at: PyTree, row: Entries) -> bool:
    """Whether a tangent reaches the output. Comparisons and rounding pass none on."""
    reached = []
    watch = jax.custom_jvp(lambda value: value)

    def rule(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        reached.append(not isinstance(tangents[0], SymbolicZero))
        return primals[0], tangents[0]

    watch.defjvp(rule, symbolic_zeros=True)
    # The row is an argument because a unit's entries must be traced.
    jax.eval_shape(
        lambda x, row: jax.jvp(lambda x: watch(1.0 * function(x, row)), (x,), (x,)), at, row
    )
    return any(reached)
