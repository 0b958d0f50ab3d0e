"""A set of replicates, and the variance that comes from redoing an estimator on each."""

from collections.abc import Callable
from dataclasses import replace
from typing import Protocol

import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from nrjax._chain.chain import apply
from nrjax._chain.fit import Estimator, Fit, Step
from nrjax._chain.user import holds_user_code
from nrjax._data.check import Check
from nrjax._data.design_variance import weighted_squares
from nrjax._data.factor import Factor
from nrjax._data.layout import Layout
from nrjax._data.limits import is_large, require_memory
from nrjax._data.reuse import anchored
from nrjax._data.sample import Sample
from nrjax._errors import InputError, require_choice
from nrjax._pytree import AnyArray, pytree, static
from nrjax._replication.batches import checks_of_refit, jumps_of, map_replicates
from nrjax._replication.berger_skinner import BergerSkinner
from nrjax._replication.held import with_imputation_held
from nrjax._replication.keeping import keep_replicates
from nrjax._replication.response import (
    doubts_of_term,
    omission,
    participation_term,
    response_term,
    with_term,
)
from nrjax._variance.derivative import keep_derivative
from nrjax._variance.inference import Inference, Needs, Variance, conclude, lost_in_replicates
from nrjax._variance.kept import Kept, at_rest, in_replicate


class FactorRule(Protocol):
    """A pytree that makes the factors of one replicate, so that no matrix of them is held."""

    def __call__(self, layout: Layout, index: Array, /) -> Array: ...


@pytree
class BoundScheme(Variance):
    """A scheme bound to a sample. The variance is sum(scale (replicate - center)^2).

    Attributes:
        rule: Gives each replicate's factors.
        scales: One for each replicate.
        center: "full_sample", "replicate_mean", or "complement": the midpoint of a replicate in
            the first half and its partner in the second.
        reimpute: Whether imputation is redone, like every other step.
        rows: The rows of the sample that it is bound to.
        most_df: A cap on the design's degrees of freedom.
        contrasts: The independent contrast that each row enters. Their number is a cap too.
        checks: What may be wrong with the scheme itself.
        deletes_one: Whether it is a jackknife, which suits smooth statistics only.
        response: As in `jackknife`.
        fraction: The share of each stratum's variance that its fpc takes away. None without one.
        unmoved: The volunteers that it leaves as they are, as a reference survey's weights do.
    """

    rule: FactorRule
    scales: AnyArray
    center: str = static()
    reimpute: bool = static()
    rows: int = static()
    most_df: AnyArray | None = None
    contrasts: Factor | None = None
    checks: tuple[Check, ...] = ()
    deletes_one: bool = static(default=False)
    response: str | None = static(default="fixed")
    fraction: AnyArray | None = None
    unmoved: AnyArray | None = None
    needs: Needs = static(default="cov")

    def needing(self, needs: Needs) -> "BoundScheme":
        return replace(self, needs=needs)

    def passes(self, rows: int) -> int:
        return len(self.scales) + 1

    def __call__(self, estimator: Estimator, sample: Sample) -> Inference:
        if self.reimpute:
            fit = apply(at_rest(estimator), sample)
        else:
            fit, estimator = with_imputation_held(estimator, sample)
        defined = ~jnp.isnan(ravel_pytree(fit.value)[0])

        def redo(replica: Sample, index: Array) -> tuple[Array, tuple[Check, ...]]:
            again = apply(in_replicate(estimator, index), replica)
            return again.statistic, checks_of_refit(fit, again)

        statistics, failure = self.map(redo, sample, fit.sample, defined.size)
        deviations = self._deviations(jnp.where(defined[None], statistics - fit.statistic[None], 0))
        lost, faults = lost_in_replicates(fit, statistics)
        covariance, most_df = self._covariance(deviations), self.df_cap(fit)
        if self.fraction is not None and self._loses_response(fit.sample):
            if self.response == "random":
                term = response_term(estimator, sample, self.fraction)
                covariance, most_df = with_term(covariance, most_df, term)
                faults += tuple(doubts_of_term(fit, self.fraction))
            else:
                faults += (omission(estimator, sample, fit, self.fraction, covariance),)
        if self.unmoved is not None:
            term = participation_term(estimator, sample, self.unmoved)
            covariance, most_df = with_term(covariance, most_df, term)
        return conclude(
            fit,
            covariance,
            most_df=most_df,
            checks=(
                *self.checks,
                failure,
                *faults,
                *jumps_of(fit) * (self.deletes_one and self.reimpute),
            ),
            unexplained=~lost,
            replicates=statistics,
        )

    def map(
        self,
        redo: Callable[[Sample, Array], tuple[Array, tuple[Check, ...]]],
        sample: Sample,
        finished: Sample,
        width: int,
    ) -> tuple[Array, Check]:
        """`redo` on each replicate of `sample`, anchored on the records of the `finished` one.

        It returns `width` numbers and its checks. They become a matrix, and one check.
        """
        count = len(self.scales)
        require_memory((count, width), "The replicates", "Use fewer replicates")
        whole, factors = anchored(sample, finished), self._factors(sample)
        return map_replicates(redo, whole, factors, count, finished.copied_rows)

    def keep(self, steps: Step, sample: Sample) -> tuple[Sample, Kept]:
        finished, kept = super().keep(steps, sample)
        factors, checks = self._factors(sample), self.checks
        if self.reimpute:
            kept, failure = keep_replicates(
                steps, sample, finished, kept, factors, len(self.scales)
            )
            checks += failure
        if self._loses_response(finished) and (self.response or not holds_user_code(steps)):
            first_order = keep_derivative(steps, sample, True)[1].first_order
            if first_order is not None and first_order.changes.suit_other_columns:
                kept = replace(kept, first_order=first_order)
        return finished.with_checks(*checks), kept

    def _loses_response(self, finished: Sample) -> bool:
        random = self.response != "fixed" and bool(finished.log.responses)
        return random and self.fraction is not None

    def _factors(self, sample: Sample) -> Callable[[Array], Array]:
        if sample.rows != self.rows:
            raise InputError(
                f"The replicates are for {self.rows:,} rows, but the data have {sample.rows:,}. "
                "Keep every row, in the same order, and select a domain with where=."
            )
        return lambda index: self.rule(sample.layout, index).astype(sample.dtype)

    def df_cap(self, fit: Fit | None = None) -> AnyArray | None:
        """The most degrees of freedom that the scheme has: overall, or in `fit`'s domains."""
        contrasts = self.contrasts
        if contrasts is None:
            return self.most_df
        if fit is None or fit.domains is None:
            return jnp.maximum(jnp.sum(contrasts.count(~contrasts.missing) > 0), 1)
        met = jnp.zeros((fit.domains.size, contrasts.size), bool)
        inside = ~fit.domains.missing & ~contrasts.missing
        met = met.at[fit.domains.codes, contrasts.codes].max(inside)
        return jnp.maximum(met.sum(axis=1), 1)[jnp.array(fit.domain_of)]

    def _covariance(self, deviations: Array) -> Array:
        """The matrix or, if that is very large and need not be made, its diagonal."""
        count = deviations.shape[1]
        adds_term = self.response == "random" or self.unmoved is not None
        if self.needs == "se" and not adds_term and is_large((count, count)):
            return jnp.asarray(self.scales, deviations.dtype) @ deviations**2
        require_memory((count, count), "The covariance", "Ask for fewer domains")
        return weighted_squares(deviations, self.scales)

    def _deviations(self, changes: Array) -> Array:
        if self.center == "complement":
            return (changes - jnp.roll(changes, len(changes) // 2, axis=0)) / 2
        if self.center == "replicate_mean":
            used = jnp.asarray(self.scales > 0, changes.dtype)[:, None]
            return changes - (changes * used).sum(0, keepdims=True) / jnp.maximum(used.sum(), 1)
        return changes


class Scheme(Variance):
    """A way to make replicates, before it has met a sample."""

    def bind(self, sample: Sample) -> BoundScheme:
        raise NotImplementedError

    def __call__(self, estimator: Estimator, sample: Sample) -> Inference:
        return self.bind(sample)(estimator, sample)


def as_center(center: str) -> str:
    """The `center=` argument."""
    require_choice("center", center, ("full_sample", "replicate_mean"))
    return center


def require_scheme(method: Variance) -> None:
    """Refuse a variance method that has no replicates."""
    if not isinstance(method, Scheme | BoundScheme):
        raise InputError(
            "variance must be nr.jackknife(), nr.half_samples(), nr.bootstrap(...) or "
            f"nr.replicate_weights(...), not {type(method).__name__}."
        )


def replicate(estimator: Estimator, sample: Sample, variance: Variance) -> Inference:
    """The estimate and its replication variance, as a pure function.

    Every step is redone in each replicate, starting from its solution in the full sample. If a
    replicate fails, `status` says how, its row of `replicates` is NaN, and so is `se`.

    If the design itself is traced, the replicates must cover any design of that shape, so certainty
    strata get idle ones. `variance.bind(sample)`, called outside the trace, gives a scheme with
    exactly the replicates that `estimate` uses.

    Args:
        estimator: A chain, or an estimand by itself.
        sample: It must also hold any column that `variance` names: see `keep` in `prepare`.
        variance: `jackknife`, `half_samples`, `bootstrap`, `replicate_weights` or
            `berger_skinner`.

    Example:
        >>> se = jax.jit(lambda sample: nr.replicate(estimator, sample, nr.jackknife()).se)
    """
    if not isinstance(variance, BergerSkinner):
        require_scheme(variance)
    return variance(estimator, sample)
