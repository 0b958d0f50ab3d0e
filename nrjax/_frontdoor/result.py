"""The result of `estimate`."""

import os
import warnings
from collections import OrderedDict
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from nrjax._chain.fit import Distribution, Fit, Labels
from nrjax._chain.reading import Reading
from nrjax._data.check import Check, first_failure
from nrjax._data.columns import is_missing
from nrjax._data.design_variance import degrees_of_freedom
from nrjax._data.headcount import people
from nrjax._data.record import Record
from nrjax._data.splitting import copies_of
from nrjax._errors import InputError, NrjaxWarning, listing, require_choice
from nrjax._frontdoor.display import Blocks, displayed
from nrjax._frontdoor.export import write_csv
from nrjax._frontdoor.intervals import (
    IMPOSSIBLE_LIMITS,
    Limits,
    Method,
    Proportions,
    critical_value,
    passes_0_or_1,
)
from nrjax._frontdoor.later import Later
from nrjax._frontdoor.session import computing_in
from nrjax._frontdoor.step_tables import balance_table, weights_table
from nrjax._pytree import AnyArray, PyTree, pytree, static
from nrjax._variance.inference import Inference, woodruff_interval
from nrjax.solvers import Status

if TYPE_CHECKING:
    import pandas as pd


@displayed
@pytree
class Result:
    """An estimate and all that is known of it, in NumPy. Arrays of rows are in the data's order.

    Attributes:
        value: A number, an array (domains first), or a pytree shaped like a user's `init`.
        se: The standard errors, shaped like `value`.
        df: The degrees of freedom, shaped like `value`. A domain has its own.
        design_df: Those of the whole design.
        deff: The design effects, if they were asked for.
        empty: Whether each number's domain is empty, shaped like `value`.
        status: CONVERGED, because any other status is raised as an error. That of a table's
            failed cell is in `warnings`.
        params: Each step's parameters, by the step's name.
        weights: The final weights.
        imputed: The completed columns, by name. From fractional imputation on, each is a matrix
            of rows by copies.
        fractions: After fractional imputation, each copy's share of its row: rows by copies.
        replicates: Under replication, each replicate's estimate. For a quantile it is the
            distribution function at the estimate.
        steps: Each step's record, by name: its weights, solve, balance and other details.
        warnings: The warnings that were issued.
    """

    value: PyTree
    se: PyTree
    df: PyTree
    design_df: Any
    deff: PyTree
    empty: PyTree
    status: Any
    params: dict[str, PyTree]
    weights: np.ndarray
    imputed: dict[str, AnyArray]
    fractions: Any
    replicates: Any
    steps: dict[str, Record]
    warnings: tuple[str, ...] = static()
    _cov: AnyArray
    _influence: Any
    _labels: Labels = static()
    _design_weights: np.ndarray
    _rows_used: Any
    _observed: dict[str, AnyArray]
    _woodruff: tuple[Distribution, Any] | None
    _reading: Reading
    _by_columns: int = static()
    _later: Later | None = static(default=None)

    @property
    def cov(self) -> np.ndarray:
        """The covariance matrix of the flattened value, in the order of `labels`.

        For a very large table, it and `influence` are computed when they are first read.
        """
        return self._later.cov if self._later and self._cov is None else self._cov

    @property
    def influence(self) -> Any:
        """Under Taylor variance, w * d(value)/dw: one entry, or one row, for each row."""
        return self._later.influence if self._later and self.replicates is None else self._influence

    @property
    def labels(self) -> tuple[str, ...]:
        """What each number in the flattened value is."""
        return self._labels.strings

    @property
    def n(self) -> PyTree:
        """The unweighted number of people behind each number: in its domain, or its cell."""
        return shaped_like(self.value, _whole(self._reading.n))

    @property
    def p_value(self) -> PyTree:
        """The two-sided t test that each number is zero. It is NaN without a degree of freedom."""
        from scipy.special import stdtr

        value, se, df = (flatten(part).astype(float) for part in (self.value, self.se, self.df))
        with np.errstate(all="ignore"):
            tail = stdtr(np.where(df >= 1, df, np.nan), -np.abs(value / se))
        return shaped_like(self.value, 2 * tail)

    def confint(
        self, level: float = 0.95, *, method: Method | None = None
    ) -> tuple[PyTree, PyTree]:
        """The lower and upper limits.

        Where a share is 0 or 1, its effective size is the number of people, and "logit" gives Korn
        and Graubard's limits.

        Args:
            level: The confidence level.
            method: "wald" is the value plus or minus t standard errors. "korn_graubard", "logit"
                and "wilson" are for proportions, and stay within 0 and 1. By default shares get
                Korn and Graubard's interval, quantiles Woodruff's, and all else Wald's.
        """
        lower, upper = self._limits(level, method)
        return shaped_like(self.value, lower), shaped_like(self.value, upper)

    def _limits(self, level: float, method: Method | None) -> Limits:
        if method is not None:
            require_choice("method", method, get_args(Method))
        elif self._reading.kind == "share":
            method = "korn_graubard"
        if method is not None and method != "wald":
            return self._proportions(method).limits(method, level)
        critical = critical_value(level, flatten(self.df))
        bounded = np.isfinite(critical)
        critical = np.where(bounded, critical, 0)
        value = flatten(self.value)
        if self._woodruff is None or method == "wald":
            lower, upper = value - critical * flatten(self.se), value + critical * flatten(self.se)
        else:
            distribution, level_se = self._woodruff
            with computing_in(value.dtype):
                on_device = jax.device_put((distribution, critical * level_se))
                lower, upper = map(np.asarray, woodruff_interval(*on_device))
        lower, upper = (
            np.where(np.isnan(value), np.nan, np.where(bounded, *limits))
            for limits in ((lower, -np.inf), (upper, np.inf))
        )
        return lower, upper

    def _proportions(self, method: str) -> Proportions:
        value, se, df = (flatten(part).astype(float) for part in (self.value, self.se, self.df))
        reading = self._reading
        # Only negative weights or imputed values can put a share outside, and both are reported.
        if reading.kind != "share" and (outside := _beyond(value, value, self)).any():
            raise InputError(
                f"method={method!r} is for proportions, but the estimate of "
                f"{listing(np.array(self.labels)[outside].tolist())} is not between 0 and 1. Use "
                '"wald".'
            )
        n = _whole(reading.n if reading.base is None else reading.base)
        return Proportions(value.clip(0, 1), se, df, n)

    def to_frame(
        self, level: float = 0.95, *, method: Method | None = None, exponentiate: bool = False
    ) -> "pd.DataFrame":
        """One row for each number: its labels, value, se, df, confidence limits and n.

        Coefficients and contrasts also have `p_value`. Shares have `n_base`, the people in the
        denominator, and `nchs`: whether that standard says to present, review or suppress each.
        Where a column of labels has one of these names, the added column's name ends in "_".

        Args:
            level, method: As in `confint`.
            exponentiate: Give exp of the value and limits, such as odds ratios from a logistic
                model. The standard error is then the delta method's, and the test is against one.
        """
        value, se, reading = flatten(self.value), flatten(self.se), self._reading
        lower, upper = self._limits(level, method)
        if exponentiate:
            if reading.kind != "effect":
                raise InputError(
                    "exponentiate=True is for logarithms, such as the coefficients of a logistic "
                    "model. For a function of means or shares, use nr.derive."
                )
            with np.errstate(over="ignore", invalid="ignore"):
                value, se, lower, upper = np.exp(value), np.exp(value) * se, *np.exp([lower, upper])
        columns = {"value": value, "se": se, "df": flatten(self.df), "lower": lower, "upper": upper}
        if self.deff is not None:
            columns["deff"] = flatten(self.deff)
        added = {"n": _whole(reading.n)}
        if reading.kind == "effect":
            added["p_value"] = flatten(self.p_value)
        if reading.kind == "share":
            added |= {"n_base": _whole(reading.base), "nchs": self._proportions("nchs").nchs()}
        for name, values in added.items():
            while name in self._labels.names:
                name += "_"
            columns[name] = values
        return labelled(self, columns)

    def to_csv(
        self,
        path: str | os.PathLike[str],
        *,
        level: float = 0.95,
        method: Method | None = None,
        exponentiate: bool = False,
    ) -> None:
        """Write `to_frame`. A label that a spreadsheet would run gets a leading apostrophe."""
        write_csv(self.to_frame(level, method=method, exponentiate=exponentiate), path)

    def diagnostics(self) -> "pd.DataFrame":
        """One row for the design and for each step.

        It gives the weighted response rate, the rows with weight, the weights' sum and range,
        Kish's effective sample size, and the solver's iterations.
        """
        return weights_table(self._design_weights, self.steps)

    def balance(self) -> "pd.DataFrame":
        """For each step that reweights, each covariate's target and its value before and after.

        `statistic` says whether they are totals, as in calibration, or means. `miss` is the value
        after, less the target.
        """
        return balance_table(self.steps)

    def _blocks(self) -> Blocks:
        method = "Taylor variance"
        if self.replicates is not None:
            method = f"{len(self.replicates):,} replicates"
        steps = [
            name + ("" if r.response_rate is None else f" ({r.response_rate:.1%} responded)")
            for name, r in self.steps.items()
            if r.params is not None or r.response_rate is not None
        ]
        kind = "Korn-Graubard " * (self._reading.kind == "share")
        return [
            self.to_frame(),
            f"95% {kind}limits; {method}; {self._rows_used:,} of {len(self.weights):,} rows used.",
            *([f"Steps: {', '.join(steps)}."] if steps else []),
            *(f"Warning: {warning}" for warning in self.warnings),
        ]


def gather(inference: Inference, deff: Any = None) -> Result:
    """Inside a compiled function, keep what a result needs and let the rest be discarded."""
    fit = inference.fit
    sample = fit.sample
    scalar = jax.tree.leaves(fit.value)[0] is fit.value and np.ndim(fit.value) == 0
    unravel = ravel_pytree(fit.value)[1]

    def rows_of(matrix: Any) -> Any:
        return matrix[:, 0] if scalar and matrix is not None else matrix

    return Result(
        value=inference.value,
        se=inference.se,
        _cov=inference.cov,
        df=unravel(inference.df),
        design_df=degrees_of_freedom(sample.layout),
        deff=None if deff is None else unravel(deff.astype(inference.df.dtype)),
        empty=shaped_like(fit.value, fit.empty),
        status=first_failure(sample.log.checks + inference.checks),
        params=fit.params,
        weights=sample.weights,
        imputed=sample.filled,
        fractions=sample.unfolded and copies_of(sample.unfolded).fractions,
        _influence=rows_of(inference.influence),
        replicates=rows_of(inference.replicates),
        steps=OrderedDict((record.name, record) for record in sample.log.records),
        warnings=(),
        _labels=fit.labels,
        _design_weights=sample.layout.weights,
        _rows_used=(sample.active & fit.counted).sum(),
        _observed=OrderedDict(
            (name, ~is_missing(sample.columns[name]))
            for name in sample.filled
            if name in sample.columns.data
        ),
        _woodruff=None if fit.distribution is None else (fit.distribution, inference.statistic_se),
        _reading=replace(fit.reading, n=_people_behind(fit)),
        _by_columns=len(fit.by),
    )


def _people_behind(fit: Fit) -> AnyArray:
    if fit.reading.n is not None:
        return fit.reading.n
    if fit.domains is None:
        return jnp.full(len(fit.labels.rows), people(fit.sample).sum())
    counts = fit.domains.sum(people(fit.sample)) if fit._headcounts is None else fit._headcounts
    return counts[np.array(fit.domain_of)]


def _whole(counts: Any) -> np.ndarray:
    return np.rint(counts).astype(int)


def _beyond(lower: np.ndarray, upper: np.ndarray, result: Result) -> np.ndarray:
    return passes_0_or_1(lower, upper, flatten(result.value).dtype)


def _warn_of_limits(result: Result) -> tuple[str, ...]:
    """Warn of a mean of zeros and ones whose interval holds impossible values."""
    binary = result._reading.binary
    if binary is None or not binary.any():
        return ()
    lower, upper = result._limits(0.95, None)
    impossible = binary & np.isfinite(lower) & _beyond(lower, upper, result)
    if not impossible.any():
        return ()
    message = Check(impossible, IMPOSSIBLE_LIMITS, result.labels).describe()
    warnings.warn(message, NrjaxWarning, stacklevel=5)
    return (message,)


def finish(result: Result, issued: tuple[str, ...]) -> Result:
    """What `gather` kept, on the host, with scalars in place of arrays of no dimension."""
    result = jax.tree.map(lambda leaf: leaf[()] if leaf.ndim == 0 else leaf, result)
    return replace(
        result,
        status=Status(int(result.status)),
        params=dict(result.params),
        steps=dict(result.steps),
        warnings=issued + _warn_of_limits(result),
    )


def require_result(result: Any, function: str) -> None:
    """Refuse anything but what `estimate` returns."""
    if not isinstance(result, Result):
        raise InputError(
            f"{function} takes what nr.estimate returns, not a {type(result).__name__}."
        )


def labelled(
    result: Result, columns: Mapping[str, Any], numbers: Iterable[int] | None = None
) -> "pd.DataFrame":
    """`columns`, after the labels of each row's number in the flattened value.

    By default there is one row for each number.
    """
    labels = result._labels
    if numbers is not None:
        labels = replace(labels, rows=tuple(labels.rows[number] for number in numbers))
    return frame_of(labels, columns)


def frame_of(labels: Labels, columns: Mapping[str, Any]) -> "pd.DataFrame":
    """The labels, and then `columns`. A name that is taken gets the prefix "by_"."""
    import pandas as pd

    given = labels.names
    names = [f"by_{n}" if n in (*columns, *given[i + 1 :]) else n for i, n in enumerate(given)]
    return pd.DataFrame(list(labels.rows), columns=names).assign(**columns)


def flatten(tree: PyTree) -> np.ndarray:
    """All the numbers of a pytree, on the host."""
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)])


def shaped_like(tree: PyTree, flat: Any) -> PyTree:
    """The reverse of `flatten`."""
    leaves, structure = jax.tree.flatten(tree)
    ends = np.cumsum([leaf.size for leaf in leaves])
    parts = [
        flat[end - leaf.size : end].reshape(leaf.shape)[()]
        for leaf, end in zip(leaves, ends, strict=True)
    ]
    return jax.tree.unflatten(structure, parts)
