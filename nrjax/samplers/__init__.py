"""Draw probability samples on the device, for the `draw` of `nr.simulate`.

Each sampler is a pure function of a random key that returns a `Selection`. Sample sizes set
shapes, so they are Python integers. All work under `jit` and `vmap`, in either precision.

A faulty constant raises `InputError`. A faulty traced value gives NaN weights, so that its
replicate fails and is counted.

Simple random, stratified and two-stage samples run the first steps of a Fisher-Yates shuffle
without holding the array, so their cost depends on the sample and not on the population. Up to 512
rows nothing is sorted, and beyond that only the sample is. The other samplers make a pass over the
population, and "random_systematic" sorts it if it has more than 512 rows.

Equal probabilities are right to one part in a million, in populations of up to 2^31 - 1 rows.
Unequal ones are rounded to multiples of 2^-32, or 2^-31 with replacement.
"""

from nrjax.samplers._equal import simple_random, stratified
from nrjax.samplers._selection import Selection
from nrjax.samplers._two_stage import two_stage
from nrjax.samplers._unequal import inclusion_probabilities, poisson, proportional_to_size

__all__ = [
    "simple_random",
    "stratified",
    "poisson",
    "proportional_to_size",
    "two_stage",
    "inclusion_probabilities",
    "Selection",
]
