"""An estimator with its variance, traced for one replicate."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nrjax._chain.fit import Estimator
from nrjax._chain.user import holds_user_code
from nrjax._compile import Traced, fingerprint, remembered, signature
from nrjax._data.design import Design
from nrjax._data.sample import Sample
from nrjax._frontdoor.session import computing_in, warn_of
from nrjax._pytree import PyTree
from nrjax._simulation.frame import Frame, Varies
from nrjax._simulation.packing import Packing, pack
from nrjax._variance.inference import Variance


@dataclass(frozen=True, eq=False)
class Fitter:
    """One trace of an estimator. It serves every draw whose columns look alike.

    Attributes:
        program: From the estimator's own numbers, a scenario's columns and a replicate's, to one
            vector of results. Two chains that differ only in a number have equal programs.
        value: The shapes of the estimate.
        terms: What each of its numbers is.
        packing: What the vector holds.
        uses_imputed: Whether it sums an imputed column, whose respondents then limit its df.
    """

    program: Traced
    value: PyTree
    terms: tuple[str, ...]
    packing: Packing
    uses_imputed: bool

    @property
    def is_random(self) -> bool:
        """Whether it draws numbers of its own, from the frame's last leaf."""
        return self.program.reads(-1)


def trace_estimator(
    estimator: Estimator, variance: Variance, design: Design, frame: Frame, dtype: np.dtype
) -> Fitter:
    """Trace, unless that has been done. A user's own function may have changed since, unseen."""
    method = estimator, variance
    leaves, structure = jax.tree.flatten(method)
    seen: dict[str, Any] = {}

    def function(numbers: list[Any], shared: list[Any], random: list[Any]) -> Array:
        estimator, variance = jax.tree.unflatten(structure, numbers)
        sample = Sample.from_columns(frame.columns(shared, random), design, dtype=dtype)
        sample = replace(sample, _luck=random[-1])
        inference = variance.bind(sample)(estimator, sample)
        # Warnings are only counted, unless they hold whatever the data are.
        warn_of(c for c in inference.fit.sample.log.checks if c.failed is True and c.status == 0)
        seen["terms"] = inference.fit.labels.strings
        seen["uses_imputed"] = bool(inference.fit.sample.log.used)
        seen["value"] = jax.tree.map(jax.typeof, inference.value)
        seen["packing"], parts = pack(inference)
        return jnp.concatenate([jnp.ravel(part).astype(dtype) for part in parts])

    def trace() -> Fitter:
        columns = frame.those(Varies.BY_SCENARIO), frame.those(Varies.BY_REPLICATE)
        return Fitter(Traced.of(function, leaves, *columns).expanded(), **seen)

    with computing_in(dtype):
        key = fitter_key(method, design, frame)
        return remembered(key, trace, lambda fitter: fitter.program.nbytes)


def fitter_key(method: tuple[Estimator, Variance], design: Design, frame: Frame) -> Hashable | None:
    """All that a fitter depends on, or None if it holds a function of the user's."""
    data = fingerprint([frame.fingerprint, vars(design)])
    return None if holds_user_code(method) else ("fitter", signature(method), data)
