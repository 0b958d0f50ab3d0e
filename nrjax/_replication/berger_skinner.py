"""The jackknife of Berger and Skinner, for any design."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from nrjax._chain.chain import apply
from nrjax._chain.fit import Estimator, Fit
from nrjax._compile import Traced
from nrjax._data.check import Check, first_failure
from nrjax._data.design_variance import design_covariance
from nrjax._data.limits import require_memory
from nrjax._data.reuse import anchored
from nrjax._data.sample import Sample
from nrjax._errors import listing
from nrjax._pytree import pytree
from nrjax._replication.batches import cause_of, checks_of_refit, in_batches, jumps_of
from nrjax._replication.exact_deletion import ExactDeletions, exact_deletions
from nrjax._variance.inference import Inference, Variance, conclude, lost_in_replicates


@pytree
class BergerSkinner(Variance):
    def __call__(self, estimator: Estimator, sample: Sample) -> Inference:
        fit, changes, failure = _deletions(estimator, sample)
        weights = jnp.asarray(sample.weights)
        counted = (weights != 0)[:, None] & ~jnp.isnan(ravel_pytree(fit.value)[0])[None]
        pseudovalues = jnp.where(counted, (1 - weights / weights.sum())[:, None] * changes, 0)
        covariance = design_covariance(sample.layout, pseudovalues, fit.inside)
        replicates = fit.statistic[None] - changes
        lost, faults = lost_in_replicates(fit, pseudovalues)
        checks = [failure, *faults, *jumps_of(fit)]
        return conclude(fit, covariance, checks=checks, replicates=replicates, unexplained=~lost)


def _deletions(estimator: Estimator, sample: Sample) -> tuple[Fit, Array, Check]:
    """The fit, how much less its statistic is without each row, and the check that all exist."""
    exact = exact_deletions(estimator, sample)
    fit = apply(estimator, sample) if exact is None else exact.fit
    require_memory((sample.rows, fit.statistic.size), "The replicates", "Ask for fewer domains")
    whole = anchored(sample, fit.sample)

    @jax.jit  # so that the loop and the account of a failure share one trace
    def refit(row: Array) -> tuple[Array, Array, tuple[Check, ...]]:
        factors = (jnp.arange(sample.rows) != row).astype(sample.dtype)
        again = apply(estimator, whole.reweighted(factors))
        checks = checks_of_refit(fit, again)
        status = first_failure(checks)
        return jnp.where(status == 0, fit.statistic - again.statistic, jnp.nan), status, checks

    if exact is None:
        changes, statuses = in_batches(lambda row: refit(row)[:2], sample.rows, sample.rows)
    else:
        changes, statuses = _refit_doubtful(lambda row: refit(row)[:2], exact)
    failed = statuses != 0
    first = jnp.argmax(failed).astype(jnp.int32)
    # The compiler drops this second run of the first failure unless a message is needed.
    evidence = failed, refit(first)[2]
    return fit, changes, Check(failed, "A deletion failed.", None, statuses[first], evidence, _why)


def _refit_doubtful(
    refit: Callable[[Array], tuple[Array, Array]], exact: ExactDeletions
) -> tuple[Array, Array]:
    """The changes and their statuses. Even under vmap, nothing is refitted unless it must be."""
    traced = Traced.of(refit, np.int32(0))
    rows = len(exact.doubtful)

    @jax.custom_jvp
    def settle(doubtful: Array, changes: Array, inputs: list[Array]) -> tuple[Array, Array]:
        def one(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            row = jnp.argmax(state[0]).astype(jnp.int32)
            new = False, *traced.given(inputs, row)
            return jax.tree.map(lambda old, new: old.at[row].set(new), state, new)

        start = doubtful, changes, jnp.zeros(rows, jnp.int32)
        return lax.while_loop(lambda state: state[0].any(), one, start)[1:]

    def settle_all(doubtful: Array, changes: Array, inputs: list[Array]) -> tuple[Array, Array]:
        refitted, statuses = in_batches(lambda row: traced.given(inputs, row), rows, rows)
        return jnp.where(doubtful[:, None], refitted, changes), jnp.where(doubtful, statuses, 0)

    # A loop of unknown length has no reverse-mode derivative, so derivatives refit every row.
    settle.defjvp(lambda primals, tangents: jax.jvp(settle_all, primals, tangents))
    return settle(exact.doubtful, exact.changes, traced.constants)


def _why(evidence: tuple[np.ndarray, tuple[Check, ...]]) -> str:
    failed, checks = evidence
    rows = np.flatnonzero(failed).tolist()
    others = f" The same happens without row {listing(rows[1:])}." if rows[1:] else ""
    return (
        f"berger_skinner: there is no estimate without row {rows[0]}, so there is no variance. "
        f"{cause_of(checks)}{others} Or use nr.taylor()."
    )


def berger_skinner() -> Variance:
    """The jackknife of Berger and Skinner, which serves unequal probabilities too.

    Each row in turn is deleted, the other weights are left as they are, and every step is redone.
    The pseudovalues (1 - w / sum(w)) (estimate - estimate without the row) take the place of the
    influence values in the design's variance formula. Response counts as a fixed trait.

    A mean, total or ratio, by itself or after one linear calibration to known totals, is not
    refitted: its deletions follow exactly from the full fit, at a cost linear in the rows.

    `result.replicates` holds the estimate without each row. If a deletion leaves no estimate, the
    error names the row. For a plain mean the variance equals Taylor's, and for a plain total from n
    equal weights it is smaller by the factor (1 - 1/n)^2.

    References:
        Fattorini, Franceschi and Maffei, "Design-based treatment of unit nonresponse by the
        calibration approach", equation 10.
        Berger and Skinner, "A jackknife variance estimator for unequal probability sampling".
    """
    return BergerSkinner()
