"""An estimate as a function of an assumption that the data cannot test."""

import itertools
import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nrjax._chain.fit import Estimator
from nrjax._data.check import Check
from nrjax._data.design import Design
from nrjax._data.sample import Sample
from nrjax._errors import InputError, NrjaxWarning, listing
from nrjax._frontdoor import compiler
from nrjax._frontdoor.estimate import all_checks, as_variance, load, raise_first, without_evidence
from nrjax._frontdoor.intervals import critical_value
from nrjax._frontdoor.result import Result, finish, flatten, gather, shaped_like
from nrjax._frontdoor.session import computing_in, float_type, warn_of, without_internal_frames
from nrjax._pytree import PyTree
from nrjax._replication.batches import largest_batch
from nrjax._sensitivity.curve_result import Crossing, Sensitivity
from nrjax._sensitivity.derivative import Family, checks_at, value_per_statistic
from nrjax._variance.inference import Variance
from nrjax.solvers import Status

_EXAMPLE = 'lambda slope: nr.chain(nr.impute_robust("y", "x", slope=slope), nr.mean("y"))'


@without_internal_frames
def sensitivity(
    estimator_for: Callable[[Any], Estimator],
    data: Any,
    design: Design | None = None,
    variance: Variance | None = None,
    *,
    grid: Any,
    at: float = 0.0,
    threshold: Any = None,
    level: float = 0.95,
    dtype: Any = None,
) -> Sensitivity:
    """The estimate and its interval along a grid of assumed values, such as the response slope.

    Each interval holds if its assumed value is the true one. A point without a solution is NaN,
    with a status and a warning.

    Crossings are bracketed on the grid and then solved for. One that lies outside the grid is not
    found, nor are two between the same neighbours, and `tipping_point` is then NaN. A quantile's
    derivative is that of the distribution function, over the density that its interval implies.

    Args:
        estimator_for: Builds the estimator from the assumed value, which is traced.
        data, design, variance, dtype: As in `estimate`.
        grid: The assumed values, increasing.
        at: The baseline. A response slope of zero is ignorable response.
        threshold: Find where the estimate and its limits cross this: one number, or one for each
            number in the estimate.
        level: The confidence level.

    Raises:
        InputError, SolveError: As `estimate` would at the baseline.

    Example:
        >>> curve = nr.sensitivity(
        ...     lambda slope: nr.chain(nr.impute_robust("y", "x", slope=slope), nr.mean("y")),
        ...     frame, design, grid=np.linspace(-0.5, 0.5, 21), threshold=4.5,
        ... )
        >>> curve.derivative, curve.tipping_point
    """
    dtype, family = float_type(dtype), Family.of(estimator_for, _EXAMPLE)
    grid, baseline_at = _numbers(grid, "grid"), _numbers(at, "at")
    if grid.ndim != 1 or grid.size == 0 or np.any(np.diff(grid) <= 0):
        raise InputError("grid must list increasing values, such as numpy.linspace(-1, 1, 21).")
    if baseline_at.ndim != 0:
        raise InputError("at must be one number, the baseline of the assumption.")
    at = float(baseline_at)
    critical_value(level, np.ones(1))

    with computing_in(dtype):
        sample, variance = load(family(at), data, design, as_variance(variance), dtype)
        curve = _Curve(family, variance, sample, level, grid.size)
        baseline, derivative, checks = curve.baseline(at)
        if threshold is not None:
            threshold = _threshold(threshold, baseline)
        points = curve.points(grid)
        crossings = () if threshold is None else _crossings(curve, points, at, threshold)

    messages = warn_of(checks)
    remarks = _remarks(points, messages)
    for remark in remarks:
        warnings.warn(remark, NrjaxWarning, stacklevel=3)
    return Sensitivity(
        grid=grid,
        value=_stacked(baseline, [point.value for point in points]),
        se=_stacked(baseline, [point.se for point in points]),
        lower=_stacked(baseline, [point.lower for point in points]),
        upper=_stacked(baseline, [point.upper for point in points]),
        status=np.array([point.status for point in points]),
        level=level,
        at=at,
        baseline=finish(baseline, messages),
        derivative=shaped_like(baseline.value, derivative),
        threshold=None if threshold is None else shaped_like(baseline.value, threshold),
        warnings=messages + remarks,
        _crossings=crossings,
    )


@dataclass(frozen=True)
class _Point:
    """The flat estimate at one assumed value. `messages` holds its failure, or its warnings."""

    assumed: float
    value: np.ndarray
    se: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    status: int
    messages: tuple[str, ...]


class _Curve:
    """One compiled program, which serves the baseline, the grid and the search for crossings."""

    def __init__(
        self, family: Family, variance: Variance, sample: Sample, level: float, points: int
    ) -> None:
        self.arguments, self.level, self.dtype = (family, variance, sample), level, sample.dtype
        self.batch = min(largest_batch(sample.rows), points)
        example = np.zeros(self.batch, self.dtype)
        self.program = compiler.compiled(_along, *self.arguments, example)

    def baseline(self, at: float) -> tuple[Result, np.ndarray, list[Check]]:
        ((result, derivative, checks),) = self._run([at])
        raise_first(checks, checks_at, *self.arguments, np.asarray(at, self.dtype))
        return result, derivative, checks

    def points(self, assumed: Any) -> list[_Point]:
        points = []
        for start in range(0, len(assumed), self.batch):
            some = assumed[start : start + self.batch]
            for value, (result, _, checks) in zip(some, self._run(some), strict=True):
                failed = int(result.status) != Status.CONVERGED
                found = [c for c in checks if np.any(c.failed) and (c.status != 0) == failed]
                messages = tuple(replace(check, explain=None).describe() for check in found)
                numbers = map(flatten, (result.value, result.se, *result.confint(self.level)))
                masked = (np.where(failed, np.nan, each) for each in numbers)
                estimate, se, lower, upper = masked
                status = int(result.status)
                points.append(_Point(float(value), estimate, se, lower, upper, status, messages))
        return points

    def _run(self, assumed: Any) -> list[Any]:
        padded = np.resize(np.asarray(assumed, self.dtype), self.batch)
        leaves, structure = jax.tree.flatten(self.program(*self.arguments, padded))
        leaves = [np.asarray(leaf) for leaf in leaves]
        return [
            jax.tree.unflatten(structure, [leaf[i, ...] for leaf in leaves])
            for i in range(len(assumed))
        ]


def _along(family: Family, variance: Variance, sample: Sample, assumed: Array) -> PyTree:
    def at(value: Array) -> tuple[Result, Array, list[Check]]:
        inference = variance(family(value), sample)
        _, slope = jax.jvp(lambda v: family.statistic(v, sample), (value,), (jnp.ones_like(value),))
        derivative = slope * value_per_statistic(inference)
        return gather(inference), derivative, without_evidence(all_checks(inference))

    return jax.vmap(at)(assumed)


def _crossings(
    curve: _Curve, grid: list[_Point], at: float, threshold: np.ndarray
) -> tuple[Crossing, ...]:
    """Every change of side between neighbouring points that have an estimate, made exact."""
    from scipy.optimize import brentq

    known = {point.assumed: point for point in (*curve.points([at]), *grid)}
    solved = sorted(assumed for assumed, point in known.items() if point.status == 0)

    def gap(assumed: float, line: str, number: int) -> float:
        if assumed not in known:
            known[assumed] = curve.points([assumed])[0]
        return float(getattr(known[assumed], line)[number] - threshold[number])

    crossings = []
    for number, line in itertools.product(range(threshold.size), ("value", "lower", "upper")):
        for left, right in itertools.pairwise(solved):
            ends = gap(left, line, number), gap(right, line, number)
            if not all(map(math.isfinite, ends)) or (ends[0] > 0) == (ends[1] > 0):
                continue
            close = (right - left) * float(np.finfo(curve.dtype).eps) ** 0.6
            try:
                found = brentq(gap, left, right, args=(line, number), xtol=close)
            except ValueError:  # the search met a point without an estimate
                found = math.nan
            crossings.append(Crossing(number, line, found, left, right))
    return tuple(crossings)


def _remarks(points: list[_Point], said: tuple[str, ...]) -> tuple[str, ...]:
    """One warning for the points that failed, and one for those with a new warning."""
    failed = [(p.assumed, p.messages) for p in points if p.status != 0]
    doubtful = [
        (p.assumed, new)
        for p in points
        if p.status == 0 and (new := tuple(m for m in p.messages if m not in said))
    ]
    return tuple(
        f"sensitivity: {what} at {listing(float(f'{assumed:.6g}') for assumed, _ in where)}. "
        f"At the first: {where[0][1][0]}"
        for what, where in (("there is no estimate", failed), ("there is a warning", doubtful))
        if where
    )


def _numbers(values: Any, argument: str) -> np.ndarray:
    try:
        numbers = np.array(values, float)
    except (TypeError, ValueError):
        numbers = np.array(np.nan)
    if not np.all(np.isfinite(numbers)):
        raise InputError(f"{argument} must hold finite numbers, not {values!r}.")
    return numbers


def _threshold(threshold: Any, baseline: Result) -> np.ndarray:
    numbers = flatten([_numbers(leaf, "threshold") for leaf in jax.tree.leaves(threshold)])
    if numbers.size not in (1, len(baseline.labels)):
        raise InputError(
            f"threshold has {numbers.size} numbers, but the estimate has {len(baseline.labels)}. "
            "Give one, or one for each."
        )
    return np.resize(numbers, len(baseline.labels))


def _stacked(baseline: Result, rows: list[np.ndarray]) -> PyTree:
    shaped = [shaped_like(baseline.value, row) for row in rows]
    return jax.tree.map(lambda *leaves: np.stack(leaves), *shaped)
