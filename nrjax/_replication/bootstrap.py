"""The rescaled bootstrap."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nrjax._data.factor import namespace
from nrjax._data.layout import Layout
from nrjax._data.luck import own_words
from nrjax._data.sample import Sample
from nrjax._errors import as_count
from nrjax._pytree import AnyArray, pytree, static
from nrjax._replication.first_stage import FirstStage, quotient, rank_within, starts
from nrjax._replication.replicates import BoundScheme, Scheme, as_center
from nrjax._replication.response import as_response
from nrjax._variance.inference import Variance


@pytree
class Resampling:
    """Draws with replacement from slots, in which the PSUs lie stratum by stratum.

    Every array but the seed has one entry for each PSU, and each PSU makes at most one draw.

    Attributes:
        seed: Two words of key data.
        slot: The PSU's own slot.
        first, choices: The slots of its stratum.
        draws: 1 if its draw counts, and otherwise 0.
        base, gain: Its factor is base + gain * (times drawn).
    """

    seed: AnyArray
    slot: AnyArray
    first: AnyArray
    choices: AnyArray
    draws: AnyArray
    base: AnyArray
    gain: AnyArray

    def __call__(self, layout: Layout, index: Array) -> Array:
        key = jax.random.wrap_key_data(jnp.asarray(self.seed), impl="threefry2x32")
        shape = self.slot.shape
        with jax.threefry_partitionable(True):  # the caller's setting would change the bits
            key = jax.random.fold_in(key, index)
            drawn = jax.random.randint(key, shape, 0, self.choices, np.int32)
        times = jnp.zeros(2 * len(self.slot), np.int32).at[self.first + drawn].add(self.draws)
        return layout.stages[0].to_rows(self.base + self.gain * times[self.slot])


@pytree
class Bootstrap(Scheme):
    replicates: int = static()
    seed: int = static()
    center: str = static()
    reimpute: bool = static()
    response: str | None = static()

    def bind(self, sample: Sample) -> BoundScheme:
        stage = FirstStage.of(sample.layout, "The bootstrap")
        strata, xp = stage.strata, namespace(stage.counts, stage.fraction)
        # A lonely PSU that must add to the variance is paired with an empty slot.
        choices = stage.counts + stage.uncentered
        amplitude = stage.varies * xp.sqrt(1 - stage.fraction)
        rank, first = rank_within(strata), strata.expand(starts(choices))
        rule = Resampling(
            own_words(sample, self.seed),
            first + rank,
            first,
            strata.expand(choices),
            (rank < strata.expand(choices - 1)).astype(np.int32) * ~strata.missing,
            strata.expand(1 - amplitude),
            strata.expand(amplitude * quotient(choices, choices - 1)),
        )
        divisor = self.replicates - (self.center == "replicate_mean")
        return BoundScheme(
            stage.centred(rule, sample.layout, additive=False),
            np.full(self.replicates, 1 / divisor) * stage.inflation,
            self.center,
            self.reimpute,
            sample.rows,
            most_df=np.int32(self.replicates - 1),
            checks=stage.checks,
            response=self.response,
            fraction=stage.fraction if sample.layout.corrected else None,
        )


def bootstrap(
    replicates: int = 500,
    seed: int = 0,
    *,
    center: str = "full_sample",
    reimpute: bool = True,
    response: str | None = None,
) -> Variance:
    """The Rao-Wu rescaled bootstrap.

    Each replicate draws n - 1 of a stratum's n PSUs with replacement. A PSU drawn m times has the
    factor 1 + sqrt(1 - f) (m n / (n - 1) - 1). The variance is the mean squared deviation.

    Of B replicates, the degrees of freedom are at most B - 1. Under center="replicate_mean" the sum
    of squares is divided by B - 1.

    Args:
        replicates: How many. Memory does not grow with it.
        seed: The same seed gives the same replicates, and more replicates extend fewer. In
            `simulate`, each sample has its own.
        center, reimpute, response: As in `jackknife`.

    References:
        Rao and Wu, "Resampling inference with complex survey data".
    """
    replicates, seed = as_count(replicates, "replicates", 2), as_count(seed, "seed", 0, 2**64 - 1)
    options = as_center(center), bool(reimpute), as_response(response, reimpute)
    return Bootstrap(replicates, seed, *options)
