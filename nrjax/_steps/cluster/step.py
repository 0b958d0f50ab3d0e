"""The step: find the clusters, settle those without a respondent, and reweight."""

import jax.numpy as jnp
from jax import Array, lax

from nrjax._chain.fit import Step
from nrjax._chain.links import Link
from nrjax._data.design import Indicator, Names, as_indicator, as_names
from nrjax._data.factor import Factor
from nrjax._data.record import Balance
from nrjax._data.sample import Sample
from nrjax._errors import InputError, require_choice
from nrjax._estimands.moments import WEIGHTINGS
from nrjax._models.covariates import Covariates, covariates
from nrjax._numerics import divide
from nrjax._pytree import pytree, static
from nrjax._steps.cluster.calibrated import calibrated, over_identified, simple
from nrjax._steps.cluster.conditional import conditional
from nrjax._steps.cluster.data import STEP, Adjustment, Clustered
from nrjax._steps.cluster.grid import Grid
from nrjax._steps.cluster.random_intercept import random_intercept
from nrjax._steps.response import warn_if_adjusted, warn_if_all_responded
from nrjax.solvers import Solver


@pytree
class ClusterPropensity(Link):
    responded: Indicator = static()
    x: tuple[str, ...] = static()
    cluster: tuple[str, ...] = static()
    method: str = static()
    sample_totals: tuple[str, ...] = static()
    weighting: str = static()
    empty_clusters: str = static()
    solver: Solver | None = static()

    def __call__(self, sample: Sample) -> Sample:
        sample, responded = sample.indicator(self.responded)
        sample = warn_if_adjusted(sample, self.responded, STEP)
        sample = warn_if_all_responded(sample, self.responded, responded, STEP)
        sample, data, empty = self._read(sample, responded & sample.active)
        sample, x = covariates(sample, self.x, STEP, intercept=False, serving="weights")
        slopes = x.width
        if self.sample_totals:
            sample, x = covariates(sample, self.x + self.sample_totals, STEP, intercept=False)
        adjustment = self._fit(sample, data, x, slopes)
        before = jnp.asarray(sample.weights)
        seen = before * data.grid.restore(data.amount)
        after = data.grid.restore(data.weights * data.amount * adjustment.inverse)
        probability = data.grid.restore(jnp.where(data.active, 1 / adjustment.inverse, 0))
        sample = adjustment.sample.with_response(
            self.responded, responded, probability, weighting=True
        )
        target, unadjusted, adjusted = (
            divide(x.total(w), jnp.sum(w)) for w in (before, seen, after)
        )
        count = jnp.sum(empty, dtype=jnp.int32)
        return sample.with_weights(after).record(
            STEP,
            adjustment.params,
            response_rate=divide(jnp.sum(seen), jnp.sum(before)),
            balance=Balance(x.names, target, unadjusted, adjusted) if x.width else None,
            probability=probability,
            dropped_clusters=count * (self.empty_clusters == "drop"),
            merged_clusters=count * (self.empty_clusters == "merge"),
            **adjustment.record,
        )

    def _read(self, sample: Sample, responded: Array) -> tuple[Sample, Clustered, Array]:
        """The clusters as the method sees them, and which of the user's had no respondent."""
        clusters, weights = sample.groups(self.cluster), jnp.asarray(sample.weights)
        sample = _warn_of_reused_labels(sample.require_complete(self.cluster, STEP), clusters)
        sample = sample.fail_if(
            weights * sample.multiplicity < 0,  # a replicate's own factors may be negative
            f"{STEP}: the weights are negative in {{rows}}. Put this step first, or calibrate "
            'with distance="raking".',
        )
        amount = sample.response_amount(self.responded, responded)

        def arranged(clusters: Factor) -> tuple[Clustered, Array, Array]:
            grid = Grid.of(clusters)
            w, r = grid.arrange(weights), grid.arrange(responded.astype(sample.dtype))
            answered, refused = grid.sum(r) > 0, grid.sum(jnp.abs(w) * (1 - r)) > 0
            if self.empty_clusters == "drop":
                w, complete = jnp.where(grid.expand(answered), w, 0), ~jnp.any(answered & refused)
            else:
                complete = ~jnp.any(refused)
            data = Clustered(grid, w, r > 0, grid.arrange(amount), answered & refused, complete)
            return data, grid.restore_clusters(answered), grid.restore_clusters(refused)

        data, answered, refused = arranged(clusters)
        empty = refused & ~answered
        sample = sample.fail_if(
            ~jnp.any(answered),
            f"{STEP}: there are no respondents: {self.responded!r} is false in every row that has "
            "weight. Check the column.",
        )
        if self.empty_clusters == "raise":
            sample = sample.fail_if(
                empty,
                f'{STEP}: cluster {{levels}} has no respondent. Set empty_clusters="merge" to join '
                'such a cluster to its neighbour, or "drop" to leave it out.',
                clusters.levels,
            )
        elif self.empty_clusters == "merge":
            data = arranged(_merged(clusters, answered))[0]
        return sample, data, empty

    def _fit(self, sample: Sample, data: Clustered, x: Covariates, slopes: int) -> Adjustment:
        """The response model has the first `slopes` columns of `x`."""
        if self.method == "conditional":
            return conditional(sample, data, x, self.solver)
        if self.method == "random_intercept":
            return random_intercept(sample, data, x, self.solver)
        if self.method == "simple" or not slopes:
            return simple(sample, data)
        if slopes < x.width:
            return over_identified(sample, data, x, slopes, self.weighting, self.solver)
        return calibrated(sample, data, x, self.solver)


def _merged(clusters: Factor, answered: Array) -> Factor:
    """Join each cluster without a respondent to the next that has one, or else to the last."""
    own = jnp.arange(clusters.size, dtype=jnp.int32)
    last = jnp.max(jnp.where(answered, own, 0))
    host = lax.cummin(jnp.where(answered, own, last), reverse=True)
    return Factor(clusters.expand(host), clusters.levels).only(~clusters.missing)


def _warn_of_reused_labels(sample: Sample, clusters: Factor) -> Sample:
    """A design nests PSU labels in strata. This step does not: clusters may cross strata."""
    strata, psus = sample.layout.strata, sample.layout.stages[0].units
    if psus is None or strata.size == 1:
        return sample

    def varies(values: Array, groups: Factor) -> Array:
        return groups.max(values) > -groups.max(-values)

    return sample.warn_if(
        varies(strata.codes, clusters) & ~jnp.any(varies(clusters.codes, psus)),
        f"{STEP}: cluster {{levels}} joins PSUs of several strata. If its labels start again in "
        "each stratum, give both columns, as in cluster=['stratum', 'psu'].",
        clusters.levels,
    )


def cluster_propensity(
    responded: Indicator,
    x: Names,
    cluster: Names,
    method: str = "calibrated",
    *,
    sample_totals: Names = (),
    weighting: str = "two_step",
    empty_clusters: str = "raise",
    solver: Solver | None = None,
) -> Step:
    """Weight for nonresponse that depends on x and on an unobserved effect of each cluster.

    Row j of cluster i responds with probability p = expit(alpha_i + x gamma), and a respondent's
    weight becomes w / p. The effect alpha_i may be related to the outcome.

    Under "calibrated", Newton's method minimises a convex function, a linear programme confirms
    that a failed fit has no root, and a cluster that responds in full keeps its weights. The
    derivative in a cluster's weight is the paper's equation 17. With `sample_totals`, "two_step"
    and "iterated" start from a diagonal matrix, so that units do not matter, and `j_test` applies.

    The "conditional" probabilities count rows, so a row of weight 2 is not two rows, and final
    weights need not sum to the cluster's. They come from a Fourier sum of at most 24 terms, which
    agrees with the exact recursion to 1e-8 on clusters of up to 2,346 rows.

    "random_intercept" maximises Laplace's approximation, in which a cluster counts with its mean
    weight and a row with its weight relative to that. Its parameters are `intercept`, `gamma` and
    `sigma`.

    Merging pays no heed to strata or likeness: to choose the partner, recode the column. A dropped
    cluster is left out of totals. Neither changes the design's PSUs. The same rule applies in each
    replicate, which can delete a cluster's only respondent unless the clusters are the PSUs: then
    use "merge", or `half_samples`.

    Args:
        responded: A true/false column, or `nr.observed(...)`.
        x: Columns or formulas, known for every row. It may be empty.
        cluster: The column that labels the clusters, or columns whose combinations do. They need
            not be the design's PSUs, and labels are not nested in its strata.
        method: "calibrated" chooses alpha and gamma so that the respondents reproduce each
            cluster's weight and the sample's total of x. "conditional" uses the probability of
            response given the number of respondents in the cluster. "simple" uses the cluster's
            response rate, and ignores x. "random_intercept" takes alpha_i as normal, and plugs in
            its posterior mode. The last two are biased in general, and serve for comparison.
        sample_totals: Under "calibrated", further columns or formulas to balance, which are not
            in the response model. The balance is then as near as `gmm` can make it.
        weighting: With `sample_totals`, "identity", "two_step" or "iterated", as in `gmm`.
        empty_clusters: What to do with a cluster that has no respondent: "raise" an error, "drop"
            it, or "merge" it with the next in the order of the labels. Only "random_intercept" can
            "keep" it. The step's details count the `dropped_clusters` and `merged_clusters`.
        solver: Newton's method by default.

    References:
        Kim, Kwon and Paik, "Calibrated propensity score method for survey nonresponse in cluster
        sampling". Skinner and D'Arrigo, "Inverse probability weighting for clustered nonresponse".
    """
    require_choice("method", method, ("calibrated", "simple", "conditional", "random_intercept"))
    require_choice("weighting", weighting, WEIGHTINGS)
    keep = ("keep",) if method == "random_intercept" else ()
    require_choice("empty_clusters", empty_clusters, ("raise", "drop", "merge", *keep))
    terms, extra = as_names(x, "x"), as_names(sample_totals, "sample_totals")
    labels = as_names(cluster, "cluster")
    if not labels:
        raise InputError("cluster takes the column that labels the clusters.")
    if extra and (method != "calibrated" or not terms):
        raise InputError(
            'sample_totals needs method="calibrated" and a covariate in x. Otherwise follow this '
            "step with nr.calibrate."
        )
    indicator = as_indicator(responded, "responded")
    return ClusterPropensity(
        indicator, terms, labels, method, extra, weighting, empty_clusters, solver
    )
