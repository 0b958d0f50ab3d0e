"""Unweighted counts."""

from jax import Array, lax

from nrjax._data.sample import Sample


def people(sample: Sample) -> Array:
    """How much of a person each row is: one, a fraction for a copy, and zero without weight."""
    return lax.stop_gradient(sample.multiplicity)
