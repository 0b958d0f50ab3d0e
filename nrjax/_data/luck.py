"""The random numbers of a method, which each sample of a study must have to itself.

If all samples shared them, their error would be a bias that no Monte Carlo error shows.
"""

import jax
import numpy as np
from jax import Array

from nrjax._data.sample import Sample
from nrjax._pytree import AnyArray


def own_key(sample: Sample, key: Array) -> Array:
    """The key of a method's seed or, in a study, one that depends on the sample too."""
    if sample._luck is None:
        return key
    return jax.random.fold_in(jax.random.fold_in(key, sample._luck[0]), sample._luck[1])


def own_words(sample: Sample, seed: int) -> AnyArray:
    """Two words of key data from a seed of any size. Outside a study they are on the host."""
    words = np.random.SeedSequence(seed).generate_state(2)
    if sample._luck is None:
        return words
    key = jax.random.wrap_key_data(jax.numpy.asarray(words), impl="threefry2x32")
    return jax.random.key_data(own_key(sample, key))


def is_one_of_many(sample: Sample) -> bool:
    """Whether `own_key` changes a key."""
    return sample._luck is not None
