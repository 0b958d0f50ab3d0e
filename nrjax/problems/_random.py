"""Random instances of the library's problems, from easy to hard."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nrjax._data.factor import Factor
from nrjax._errors import as_count, require_choice
from nrjax._steps.calibration.distances import Distance
from nrjax._steps.calibration.equations import g
from nrjax.problems._library import calibration, cluster, likelihood, robust
from nrjax.solvers import Problem

_CLUSTER_SIZE = 10
_CALIBRATED_COLUMNS = 5


def _weights(key: Array, rows: int) -> Array:
    return jax.random.uniform(key, (rows,), minval=5, maxval=15)


def _selection(build: Callable[..., Problem], key: Array, rows: int) -> Problem:
    """A ratio model with normal errors. The noise, response rate and response slope vary."""
    keys = jax.random.split(key, 5)
    noise, intercept, slope = jax.random.uniform(keys[0], (3,))
    x = jnp.exp(1 + 0.5 * jax.random.normal(keys[1], (rows,)))
    y = 1.5 * x + (0.5 + noise) * jnp.sqrt(x) * jax.random.normal(keys[2], (rows,))
    logit = 1.5 * intercept + (3 * slope - 1.5) * (y - y.mean()) / y.std()
    responded = jax.random.bernoulli(keys[3], jax.nn.sigmoid(logit))
    return build(jnp.where(responded, y, jnp.nan), x, _weights(keys[4], rows))


def _cluster(key: Array, rows: int) -> Problem:
    """Small clusters with normal effects on response, and two covariates with random slopes."""
    keys = jax.random.split(key, 5)
    codes = np.arange(rows, dtype=np.int32) // _CLUSTER_SIZE
    clusters = Factor(codes, int(codes[-1]) + 1)
    x = jax.random.normal(keys[0], (rows, 2))
    gamma = jax.random.uniform(keys[1], (2,), minval=-1, maxval=1)
    effects = clusters.expand(1 + jax.random.normal(keys[2], (clusters.size,)))
    responded = jax.random.bernoulli(keys[3], jax.nn.sigmoid(effects + x @ gamma))
    return cluster(responded, x, clusters, _weights(keys[4], rows))


def _calibration(name: str, bounds: tuple[float, float] | None, key: Array, rows: int) -> Problem:
    """Skewed, correlated columns, and the totals that a random tilt of the weights reaches."""
    keys = jax.random.split(key, 3)
    normal = jax.random.normal(keys[0], (rows, 1 + _CALIBRATED_COLUMNS))
    x = jnp.exp(0.5 * normal[:, :1] + 0.3 * normal[:, 1:])
    tilt = 0.25 * jax.random.normal(keys[1], (_CALIBRATED_COLUMNS,)) / x.std(axis=0)
    before = _weights(keys[2], rows)
    after = before * g(x @ tilt - x.mean(axis=0) @ tilt, Distance.of(name, bounds))
    return calibration(x, after @ x, before, size=after.sum(), distance=name, bounds=bounds)


_DRAWS: dict[str, Callable[[Array, int], Problem]] = {
    "likelihood": functools.partial(_selection, likelihood),
    "robust": functools.partial(_selection, robust),
    "robust_modified": functools.partial(_selection, functools.partial(robust, modified=True)),
    "cluster": _cluster,
    "linear": functools.partial(_calibration, "linear", None),
    "raking": functools.partial(_calibration, "raking", None),
    "logit": functools.partial(_calibration, "logit", (0.5, 2.0)),
    "truncated": functools.partial(_calibration, "truncated", (0.5, 2.0)),
}
NAMES = tuple(_DRAWS)
"""The names that `random` and `compare` take."""


def random(name: str, key: Array, *, rows: int = 200) -> Problem:
    """A random instance of the problem `name`, which is one of `NAMES`. `key` may be traced.

    The four calibrations always have a solution. A small sample of the others may have none.
    """
    require_choice("name", name, NAMES)
    as_count(rows, "rows", least=10)
    return _DRAWS[name](key, rows)
