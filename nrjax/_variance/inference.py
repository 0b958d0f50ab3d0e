"""An estimate with its variance, whichever method found it."""

from collections.abc import Sequence
from typing import Any, Literal, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from nrjax._chain.fit import Distribution, Estimator, Fit, Step
from nrjax._data.check import WARNING, Check, first_failure, or_cell_failure
from nrjax._data.design_variance import degrees_of_freedom, domain_degrees_of_freedom
from nrjax._data.imputed_values import imputations_behind
from nrjax._data.reliance import uncorrected
from nrjax._data.sample import Sample
from nrjax._pytree import PyTree, pytree
from nrjax._variance.kept import Changes, Kept
from nrjax._variance.no_events import no_events
from nrjax.solvers import Status

# The largest part of an inference that a caller must have. Each includes those before it.
Needs: TypeAlias = Literal["se", "cov", "influence"]


@pytree
class Inference:
    """What `linearize` and `replicate` return. Flat arrays follow the order of `fit.labels`.

    Attributes:
        value: The estimate.
        se: Its standard errors, in the same structure. They are NaN where anything has failed.
        cov: The covariance of the flattened value.
        df: The degrees of freedom of each number.
        status: That of the estimate or, if the estimate exists, that of its variance.
        fit: The estimate in full. `fit.status` is that of the estimate alone.
        checks: What may have gone wrong with the variance.
        statistic_se: The standard errors of `fit.statistic`. They differ only for quantiles.
        influence: Under linearisation, w * d(value)/dw: rows by numbers.
        replicates: Under replication, the replicates' statistics: replicates by numbers.
    """

    value: PyTree
    se: PyTree
    cov: Array | None
    df: Array
    status: Array
    fit: Fit
    checks: tuple[Check, ...]
    statistic_se: Array
    influence: Array | None
    replicates: Array | None


class Variance:
    """A method of variance estimation. Subclasses are pytrees."""

    @property
    def ignores_padding(self) -> bool:
        """Whether it gives the same, as it is bound, for a sample with rows of padding added."""
        return False

    def bind(self, sample: Sample) -> "Variance":
        """Do the part of the work that needs the design on the host, before compilation."""
        return self

    def passes(self, rows: int) -> int:
        """About how many times it runs the estimator."""
        return rows

    def needing(self, needs: Needs) -> "Variance":
        """The same method, free to give None for any larger part that would be very large."""
        return self

    def __call__(self, estimator: Estimator, sample: Sample) -> Inference:
        raise NotImplementedError

    def keep(self, steps: Step, sample: Sample) -> tuple[Sample, Kept]:
        """The sample after `steps`, with every check, and what can stand in for them later."""
        finished = steps(sample)
        return finished, Kept(Changes.between(sample, finished), finished.log.records)


def conclude(
    fit: Fit,
    covariance: Array,
    *,
    most_df: Any = None,
    checks: Sequence[Check] = (),
    influence: Array | None = None,
    replicates: Array | None = None,
    unexplained: Array | bool = True,
) -> Inference:
    """Complete an inference from the covariance of `fit.statistic`, or from its diagonal.

    `most_df` caps the design's degrees of freedom, for a method that has fewer. `unexplained` is
    false for the numbers whose lack of a variance `checks` account for.
    """
    flat, unravel = ravel_pytree(fit.value)
    df = _degrees_of_freedom(fit, flat.size)
    df = (df if most_df is None else jnp.minimum(df, most_df)).astype(flat.dtype)
    defined = ~jnp.isnan(flat)
    variance = jnp.diag(covariance) if (joint := covariance.ndim == 2) else covariance
    labels = fit.labels.strings
    # A pairwise formula can leave a true zero, such as a calibrated total's, a little below it.
    negative = variance < -((jnp.finfo(flat.dtype).eps ** 0.5 * flat) ** 2)
    infinite, negative = defined & ~jnp.isfinite(variance), defined & negative
    lost = infinite | negative
    faults = [
        Check(infinite & unexplained, _NOT_FINITE, labels, int(Status.NON_FINITE)),
        Check(negative, _NEGATIVE, labels, int(Status.NON_FINITE)),
    ]
    if len(set(fit.domain_of or ())) > 1:
        everywhere = jnp.all(lost | ~defined)
        faults = [part for fault in faults for part in fault.by_cell(everywhere, _NO_ERROR)]
    no_freedom = Check(defined & ~lost & ~fit.empty & (df < 1), _NO_FREEDOM, labels, WARNING)
    checks = [*checks, *faults, no_freedom, *uncorrected(fit.sample.log.reliances)]
    if (spent := fit.reading.spent_df) is not None:
        checks.append(Check(defined & (df >= 1) & (df - spent < 1), _ALL_SPENT, labels, WARNING))
        df = jnp.maximum(df - spent, 0)
    se = statistic_se = jnp.where(variance > 0, jnp.sqrt(jnp.where(variance > 0, variance, 1)), 0)
    checks += no_events(fit, flat, se, ~lost & ~fit.empty & (df >= 1))
    if fit.distribution is not None:
        critical = student_quantile(0.975, jnp.maximum(df, 1))
        lower, upper = woodruff_interval(fit.distribution, critical * statistic_se)
        se = (upper - lower) / (2 * critical)
        slope = se / jnp.where(statistic_se > 0, statistic_se, 1)
        covariance = covariance * jnp.outer(slope, slope) if joint else covariance
        influence = None if influence is None else -influence * slope[None, :]
        level = fit.statistic
        beyond = jnp.minimum(level, 1 - level) < critical * statistic_se
        checks.append(Check(defined & beyond, _BEYOND_RANGE, labels, WARNING))

    whole = fit.sample.status
    whole = jnp.where(whole != 0, whole, first_failure(checks))
    valid = defined & ~lost & (whole == 0)
    status = or_cell_failure(jnp.where(whole != 0, whole, fit.status), checks)
    return Inference(
        fit.value,
        unravel(jnp.where(valid, se, jnp.nan)),
        jnp.where(jnp.outer(valid, valid), covariance, jnp.nan) if joint else None,
        df,
        status,
        fit,
        tuple(checks),
        statistic_se,
        None if influence is None else jnp.where(valid[None, :], influence, jnp.nan),
        replicates,
    )


def lost_in_replicates(fit: Fit, statistics: Array) -> tuple[Array, tuple[Check, ...]]:
    """The numbers that some replicate, a row of `statistics`, leaves NaN, and the report of it."""
    defined = ~jnp.isnan(fit.statistic)
    lost = defined & jnp.any(jnp.isnan(statistics), axis=0)
    if defined.size == 1:  # the replicate has then failed as a whole
        return lost, ()
    check = Check(lost, _LOST, fit.labels.strings, int(Status.NON_FINITE))
    return lost, check.by_cell(jnp.all(lost | ~defined), _NO_ERROR)


_LOST = (
    "Some replicates have no estimate of {levels}: the rows that they drop leave its domain or "
    "level empty, or its equations without a solution. Fay's method keeps every row in every "
    "replicate: use nr.half_samples(gamma=0.5), or nr.taylor()."
)
_NO_ERROR = "That standard error is NaN, and the others stand"
_NOT_FINITE = (
    "The variance of {levels} is not finite. The estimator may have no derivative here, as when "
    "jnp.where hides a NaN in a step of your own, or every stratum may be lonely under "
    'lonely_psu="average".'
)
_NEGATIVE = (
    "The variance estimate of {levels} is negative, as an unbiased double sum can be. Try the "
    "other pps_variance, or treat the design as drawn with replacement."
)
_NO_FREEDOM = (
    "{levels}: no stratum has two PSUs in the domain, so the standard error has no degrees of "
    "freedom and the interval is unbounded. Widen the domain."
)
_ALL_SPENT = (
    "{levels}: the model's slopes use up the design's degrees of freedom, so the interval is "
    'unbounded. Drop some terms, or use df="design".'
)
_BEYOND_RANGE = (
    "The Woodruff interval of {levels} reaches past the data and is cut there, so its standard "
    "error is too small. Use a less extreme probability."
)


def _degrees_of_freedom(fit: Fit, count: int) -> Array:
    """The design's. Of an imputed column only the PSUs with a respondent count, down to one."""
    layout, log = fit.sample.layout, fit.sample.log

    def among(rows: Array | None) -> Array:
        if fit.domains is None or fit.domain_of is None:
            return jnp.full(count, degrees_of_freedom(layout, rows))
        domains = fit.domains if rows is None else fit.domains.only(rows)
        return domain_degrees_of_freedom(layout, domains)[np.array(fit.domain_of)]

    df = among(None)
    if layout.volunteers is not None:  # the answers are another sample's, and need no domain
        return df
    for response in imputations_behind(log, log.used):
        answered = among(response.eligible & response.responded)
        rests = np.array(
            [
                any(r is response for r in imputations_behind(log, columns))
                for columns in fit.reading.columns or [log.used]
            ]
        )
        binds = rests & jnp.any(response.absent)
        df = jnp.where(binds, jnp.minimum(df, jnp.maximum(answered, 1)), df)
    return df


def woodruff_interval(distribution: Distribution, half_width: Array) -> tuple[Array, Array]:
    """The quantiles at `half_width` below and above the estimated level."""
    level = distribution.level.ravel()
    return distribution.quantiles(level - half_width), distribution.quantiles(level + half_width)


def student_quantile(probability: Array | float, df: Array) -> Array:
    """An upper quantile of Student's t on the device, where SciPy cannot be called."""
    from jax.scipy import special, stats

    def improve(_: int, t: Array) -> Array:
        tail = special.betainc(df / 2, 0.5, df / (df + t**2)) / 2
        return t + (tail - (1 - probability)) / stats.t.pdf(t, df)

    # The tail is convex, so Newton's method climbs to the root from the normal quantile below it.
    normal = jnp.full_like(df, special.ndtri(probability))
    expansion = normal + (normal**3 + normal) / (4 * df)
    return jnp.where(df > 1e4, expansion, jax.lax.fori_loop(0, 10, improve, expansion))
