"""From a derivative to a covariance, by way of the influence values unless they are too many."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from nrjax._compile import parallel_map
from nrjax._data.check import Check
from nrjax._data.design_variance import design_covariance
from nrjax._data.limits import is_large, memory_limit
from nrjax._variance.derivative import Derivative, Probes
from nrjax._variance.inference import Needs
from nrjax._variance.many_domains import ManyDomains, ResponseTerm

# Of the memory limit: the influence values that are made at once, and beyond that in each batch.
_SHARE_FOR_ONE_BATCH, _SHARE_FOR_A_BATCH = 1 / 4, 1 / 32


class Dispersion(NamedTuple):
    """The covariance or only its diagonal, the influence values if they were made, and checks."""

    covariance: Array
    influence: Array | None = None
    checks: tuple[Check, ...] = ()


def dispersion_of(derivative: Derivative, response: ResponseTerm, needs: Needs) -> Dispersion:
    """What the caller `needs`, and the rest too if that costs little."""
    fit = derivative.fit

    def formula(gradients: Probes, inside: Array | None) -> Array:
        return design_covariance(fit.sample.layout, gradients[0], inside) + response(gradients[1])

    def whole() -> Dispersion:
        gradients = derivative.gradients()
        return Dispersion(formula(gradients, fit.inside), gradients[0])

    rows, count = fit.sample.copied_rows, fit.statistic.size
    if needs == "influence" or not is_large((rows, count)):
        return whole()
    share = 8 * rows * count / memory_limit()
    parts = ManyDomains.of(derivative, response)
    if parts is None:
        if needs == "cov" or share <= _SHARE_FOR_ONE_BATCH:
            return whole()
        return Dispersion(_in_batches(derivative, formula))
    if needs == "se":
        variances, holds = parts.variances()
        return Dispersion(
            lax.cond(holds, lambda: variances, lambda: _in_batches(derivative, formula))
        )
    covariance, holds = parts.covariance()
    if share <= 1:
        return Dispersion(lax.cond(holds, lambda: covariance, lambda: whole().covariance))
    return Dispersion(covariance, checks=(Check(~holds, _NO_COVARIANCE),))


def _in_batches(derivative: Derivative, formula: Callable[[Probes, Array | None], Array]) -> Array:
    """The variances, from the influence values of a few numbers at a time."""
    fit = derivative.fit
    count, dtype = fit.statistic.size, fit.statistic.dtype
    widest = max(int(_SHARE_FOR_A_BATCH * memory_limit() / 8 / fit.sample.copied_rows), 1)
    batches = -(-count // widest)
    size = -(-count // batches)

    def variances(numbers: Array) -> Array:
        units = jax.nn.one_hot(numbers, count, dtype=dtype)
        inside = None
        if fit.domains is not None:
            own = jnp.asarray(np.array(fit.domain_of))[numbers]
            inside = jnp.asarray(fit.domains.codes)[:, None] == own[None]
        return jnp.diag(formula(jax.vmap(derivative.pull_back, out_axes=1)(units), inside))

    numbers = jnp.arange(batches * size, dtype=jnp.int32).reshape(batches, size)
    return parallel_map(variances, numbers).ravel()[:count]


_NO_COVARIANCE = (
    "With a lonely PSU, response by whole clusters, or a step that mixes the rows' weights, the "
    "covariance of so many domains needs all the influence values, which are beyond the memory "
    "limit. Ask for fewer domains, or raise the limit with NRJAX_MEMORY_GB."
)
