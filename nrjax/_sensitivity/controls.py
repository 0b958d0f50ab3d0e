"""The gradient of an estimate with respect to its control totals, and the variance they add."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nrjax._chain.fit import Estimator
from nrjax._data.check import Check
from nrjax._data.design import Design
from nrjax._data.sample import Sample
from nrjax._errors import InputError
from nrjax._frontdoor import compiler
from nrjax._frontdoor.display import Blocks, displayed
from nrjax._frontdoor.estimate import all_checks, as_variance, load, raise_first, without_evidence
from nrjax._frontdoor.result import Result, finish, flatten, gather, labelled, shaped_like
from nrjax._frontdoor.session import computing_in, float_type, warn_of, without_internal_frames
from nrjax._pytree import PyTree, pytree, static
from nrjax._sensitivity.derivative import Family, checks_at, value_per_statistic
from nrjax._sensitivity.totals import Totals
from nrjax._variance.inference import Inference, Variance, conclude
from nrjax.solvers import Status

if TYPE_CHECKING:
    import pandas as pd

_EXAMPLE = 'lambda totals: nr.chain(nr.calibrate(totals), nr.mean("y"))'


@displayed
@dataclass(frozen=True, eq=False)
class ControlSensitivity:
    """How an estimate depends on its control totals.

    Attributes:
        result: The estimate. Its `se`, `cov` and intervals include the totals' variance.
        fixed_se: The standard error if the totals were exact.
        added_se: The square root of the variance that they add.
        labels: The totals, in the order in which they were given.
        totals, totals_se: Their values and standard errors.
        gradient: d(estimate)/d(total): one entry for each total or, for an estimate of several
            numbers, one row for each number.
    """

    result: Result
    fixed_se: PyTree
    added_se: PyTree
    labels: tuple[str, ...]
    totals: np.ndarray
    totals_se: np.ndarray
    gradient: np.ndarray

    def to_frame(self) -> "pd.DataFrame":
        """One row for each number and total.

        `elasticity` is the estimate's relative change over that of the total.
        """
        value, gradient = flatten(self.result.value), np.atleast_2d(self.gradient)
        elasticity = gradient * self.totals / np.where(value == 0, np.nan, value)[:, None]
        columns = {
            "control": np.tile(self.labels, value.size),
            "total": np.tile(self.totals, value.size),
            "total_se": np.tile(self.totals_se, value.size),
            "gradient": gradient.ravel(),
            "elasticity": elasticity.ravel(),
        }
        return labelled(self.result, columns, np.repeat(np.arange(value.size), self.totals.size))

    def _blocks(self) -> Blocks:
        shown = {"value": self.result.value, "se": self.result.se}
        shown.update(fixed_se=self.fixed_se, added_se=self.added_se)
        columns = {name: flatten(values) for name, values in shown.items()}
        return [labelled(self.result, columns), "By control total:", self.to_frame()]


@without_internal_frames
def control_sensitivity(
    estimator_for: Callable[[dict[Any, Any]], Estimator],
    data: Any,
    design: Design | None = None,
    variance: Variance | None = None,
    *,
    totals: Mapping[Any, Any],
    se: Mapping[Any, Any] | None = None,
    cov: Any = None,
    dtype: Any = None,
) -> ControlSensitivity:
    """The gradient g with respect to control totals, and the variance g'Cg that their errors add.

    The totals must come from a source that is independent of this sample. Where margins overlap,
    only changes that keep them in agreement have a meaning.

    Without `se` or `cov` it gives the gradient alone. A quantile's is found as in `sensitivity`.

    Args:
        estimator_for: Builds the estimator from a dict like `totals`, whose numbers are traced.
        data, design, variance, dtype: As in `estimate`.
        totals: Nested dicts of numbers.
        se: The standard errors of independent totals, in dicts like `totals`. A total that is
            left out is exact.
        cov: In place of `se`, the covariance C: a matrix in the order in which `totals` is
            written, or a data frame with labels such as "age" and "sex[F]".

    Example:
        >>> nr.control_sensitivity(
        ...     lambda totals: nr.chain(nr.calibrate(totals), nr.mean("income")), frame, design,
        ...     totals={"sex": {"F": 5100, "M": 4900}, "age": 412_000}, se={"age": 3000},
        ... ).result.confint()
    """
    dtype, (layout, values) = float_type(dtype), Totals.read(totals)
    family = _OfVector(Family.of(estimator_for, _EXAMPLE).function, layout)
    root = layout.root_covariance(se, cov)
    with computing_in(dtype):
        sample, variance = load(family(values), data, design, as_variance(variance), dtype)
        arguments = (family, variance, sample, values.astype(dtype), root.astype(dtype))
        program = compiler.compiled(_propagate, *arguments)
        result, checks, fixed_se, added_se, gradient = jax.tree.map(np.asarray, program(*arguments))
        raise_first(checks, checks_at, *arguments[:4])

        def refused(change: np.ndarray) -> bool:
            moved = program(family, variance, sample, (values + change).astype(dtype), arguments[4])
            return int(moved[0].status) == Status.INVALID_INPUT

        if np.any(root) and refused(change := _small_error(values, root)) and refused(-change):
            raise InputError(
                "The estimator refuses totals that vary as se or cov says. Margins that overlap "
                "must keep the same sum, and shares a sum of one: give a cov that respects this, "
                "or leave one level out of totals and compute it inside the function."
            )
    result = finish(result, warn_of(checks))
    fixed_se, added_se = jax.tree.map(lambda leaf: leaf[()], (fixed_se, added_se))
    gradient = gradient[0] if isinstance(result.value, np.generic) else gradient
    errors = np.linalg.norm(root, axis=1)
    return ControlSensitivity(result, fixed_se, added_se, layout.labels, values, errors, gradient)


@pytree
class _OfVector(Family):
    layout: Totals = static()

    def __call__(self, numbers: Any) -> Estimator:
        return super().__call__(self.layout.nested(numbers))


def _propagate(
    family: Family, variance: Variance, sample: Sample, totals: Array, root: Array
) -> tuple[Result, list[Check], PyTree, PyTree, Array]:
    fixed = variance(family(totals), sample)
    differentiate = jax.jacfwd if totals.size < fixed.df.size else jax.jacrev
    slopes = differentiate(family.statistic)(totals, sample)
    spread, scale = slopes @ root, value_per_statistic(fixed)
    spent = fixed.fit.reading.spent_df
    most_df = fixed.df if spent is None else fixed.df + spent
    both = conclude(fixed.fit, _of_statistic(fixed) + spread @ spread.T, most_df=most_df)
    both = replace(
        both,
        checks=fixed.checks + both.checks,
        status=jnp.where(fixed.status != 0, fixed.status, both.status),
        influence=fixed.influence,
        replicates=fixed.replicates,
    )
    added = shaped_like(fixed.se, jnp.abs(scale) * jnp.linalg.norm(spread, axis=1))
    return (
        gather(both),
        without_evidence(all_checks(both)),
        fixed.se,
        added,
        scale[:, None] * slopes,
    )


def _of_statistic(inference: Inference) -> Array:
    """The covariance of `fit.statistic`, which for a quantile is not that of the value."""
    assert inference.cov is not None
    if inference.fit.distribution is None:
        return inference.cov
    scale = value_per_statistic(inference)
    scale = jnp.where(scale == 0, 1, scale)
    covariance = inference.cov / jnp.outer(scale, scale)
    return jnp.where(
        jnp.eye(scale.size, dtype=bool), jnp.diag(inference.statistic_se**2), covariance
    )


def _small_error(totals: np.ndarray, root: np.ndarray) -> np.ndarray:
    """An error that the covariance allows, in no special direction, and at most 1% of any total."""
    error = root @ np.random.default_rng(0).normal(size=root.shape[1])
    relative = np.abs(error) / np.where(totals == 0, np.inf, np.abs(totals))
    return error / max(1, 100 * relative.max())
