"""The delete-one-PSU jackknife."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from nrjax._data.factor import namespace, on_host
from nrjax._data.layout import Layout
from nrjax._data.sample import Sample
from nrjax._pytree import AnyArray, pytree, static
from nrjax._replication.first_stage import FirstStage, quotient
from nrjax._replication.replicates import BoundScheme, Scheme, as_center
from nrjax._replication.response import as_response
from nrjax._variance.inference import Variance


@pytree
class Deletions:
    """For each replicate: the PSU that it deletes, or -1, and the factor of that PSU's stratum."""

    psu: AnyArray
    boost: AnyArray

    def __call__(self, layout: Layout, index: Array) -> Array:
        stage, psu = layout.stages[0], jnp.asarray(self.psu)[index]
        units = jnp.arange(len(layout.weights)) if stage.units is None else stage.units.codes
        beside = layout.strata.codes == jnp.asarray(stage.parents.codes)[psu]
        return jnp.where(units == psu, 0, jnp.where(beside, jnp.asarray(self.boost)[index], 1))


@pytree
class Jackknife(Scheme):
    center: str = static()
    reimpute: bool = static()
    response: str | None = static()

    def bind(self, sample: Sample) -> BoundScheme:
        first = FirstStage.of(sample.layout, "The jackknife")
        xp = namespace(first.counts, first.fraction, first.strata.codes)
        boost = quotient(xp.maximum(first.counts, 1), first.counts - 1)
        scales = first.strata.expand(first.varies * (1 - first.fraction) / boost)
        used = scales > 0
        psu = xp.where(used, np.arange(len(used), dtype=np.int32), -1)
        boost = xp.where(used, first.strata.expand(boost), 1)
        if on_host(used):
            kept = np.flatnonzero(used) if used.any() else [0]
            psu, boost, scales = psu[kept], boost[kept], scales[kept]
        return BoundScheme(
            first.centred(Deletions(psu, boost), sample.layout, additive=True),
            scales * first.inflation,
            self.center,
            self.reimpute,
            sample.rows,
            checks=first.checks,
            deletes_one=True,
            response=self.response,
            fraction=first.fraction if sample.layout.corrected else None,
        )


def jackknife(
    center: str = "full_sample", *, reimpute: bool = True, response: str | None = None
) -> Variance:
    """The jackknife: JKn in a stratified design, and JK1 without strata.

    Each replicate deletes one PSU and multiplies the weights in the rest of its stratum by
    n / (n - 1). Its squared deviation is multiplied by (1 - f)(n - 1) / n. A certainty stratum
    has no replicates.

    Args:
        center: Take deviations from the "full_sample" estimate or from the "replicate_mean".
        reimpute: False holds imputed values fixed, which understates the variance.
        response: An fpc takes the variance of random response out of the replicates too. "random"
            adds it back, as `taylor` does. "fixed" does not. The default is as "fixed", but warns
            if that leaves out over a tenth of the variance.
    """
    return Jackknife(as_center(center), bool(reimpute), as_response(response, reimpute))
