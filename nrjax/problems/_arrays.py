"""Arrays as the samples that the steps read."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from nrjax._data.design import Design
from nrjax._data.sample import Sample
from nrjax._data.shapes import require_filled


def sample_of(columns: Mapping[str, Any], weights: ArrayLike) -> Sample:
    return Sample.from_columns({**columns, "weights": weights}, Design(weights="weights"))


def columns_of(x: Any, name: str = "x") -> dict[str, Array]:
    x = jnp.asarray(x)
    require_filled(x, {1, 2}, f"{name} must be rows by covariates, but has shape {{shape}}.")
    return {f"{name}{j}": column for j, column in enumerate(x.reshape(len(x), -1).T)}


def unless_invalid(sample: Sample, values: Array) -> Array:
    """Data that the step would refuse give NaN, so that no solver succeeds on them."""
    return jnp.where(sample.status == 0, values, jnp.nan)
