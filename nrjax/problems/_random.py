"""Random instances of the library's problems, from easy to hard."""

import functools
from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from nrjax._data.factor import Factor
from nrjax._errors import as_count, require_choice
from nrjax._steps.calibration.distances import Distance
from nrjax._steps.calibration.equations import g
from nrjax.problems._library import calibration, cluster, likelihood, robust
from nrjax.problems._response_models import (
    empirical_likelihood,
    heckman,
    kim_haziza,
    propensity,
    tilting,
)
from nrjax.solvers import Problem

Draw: TypeAlias = Callable[[Array, int], Problem]

# Folded into a key, this gives none of the few keys that a draw splits from it.
_APART = 1000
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


def _propensity(steepness: float, key: Array, rows: int) -> Problem:
    """Three normal covariates, and a logit whose standard deviation is `steepness`."""
    keys = jax.random.split(key, 4)
    x, direction = jax.random.normal(keys[0], (rows, 3)), jax.random.normal(keys[1], (3,))
    logit = 0.5 + steepness * x @ direction / jnp.linalg.norm(direction)
    responded = jax.random.bernoulli(keys[2], jax.nn.sigmoid(logit))
    return propensity(responded, x, _weights(keys[3], rows))


def _kim_haziza(key: Array, rows: int) -> Problem:
    """Two models that share one covariate. Their other two have a correlation of 0.8."""
    keys = jax.random.split(key, 3)
    shared, own, other, error = jax.random.normal(keys[0], (4, rows))
    x, z = jnp.column_stack([shared, own]), jnp.column_stack([shared, 0.8 * own + 0.6 * other])
    responded = jax.random.bernoulli(keys[1], jax.nn.sigmoid(0.5 + 0.5 * z.sum(axis=1)))
    y = jnp.where(responded, x.sum(axis=1) + error, jnp.nan)
    return kim_haziza(y, x, z, _weights(keys[2], rows))


def _heckman(key: Array, rows: int, excluded: float = 1.0) -> Problem:
    """Normal errors with a random correlation. `excluded` is the slope that identifies it."""
    keys = jax.random.split(key, 3)
    x, z, v, other = jax.random.normal(keys[0], (4, rows))
    rho = jax.random.uniform(keys[1], minval=-0.8, maxval=0.8)
    y = x + rho * v + jnp.sqrt(1 - rho**2) * other
    y = jnp.where(0.3 + 0.5 * x + excluded * z + v > 0, y, jnp.nan)
    return heckman(y, x, jnp.column_stack([x, z]), _weights(keys[2], rows))


def _nonignorable(key: Array, rows: int) -> tuple[Array, Array, Array]:
    """y with gaps that depend on itself, two columns that predict it, and weights."""
    keys = jax.random.split(key, 4)
    normal = jax.random.normal(keys[0], (rows, 3))
    y, slope = normal.sum(axis=1) / 3**0.5, jax.random.uniform(keys[1], minval=-1.5, maxval=1.5)
    responded = jax.random.bernoulli(keys[2], jax.nn.sigmoid(0.7 + slope * y))
    return jnp.where(responded, y, jnp.nan), normal[:, :2], _weights(keys[3], rows)


def _empirical_likelihood(key: Array, rows: int) -> Problem:
    y, x, weights = _nonignorable(key, rows)
    return empirical_likelihood(~jnp.isnan(y), y, x, weights)


def _displaced(draw: Draw, spread: float, key: Array, rows: int) -> Problem:
    """The same instance, with normal errors of this `spread` in its start."""
    problem = draw(key, rows)
    start, unravel = ravel_pytree(problem.init)
    errors = jax.random.normal(jax.random.fold_in(key, _APART), start.shape)
    return problem.starting_from(unravel(start + spread * errors))


def _in_wild_units(draw: Draw, key: Array, rows: int) -> Problem:
    """The same instance, with each parameter and each equation multiplied by 1e-6 to 1e6."""
    problem = draw(key, rows)
    start, unravel = ravel_pytree(problem.init)
    powers = jax.random.uniform(
        jax.random.fold_in(key, _APART), (2, start.size), minval=-6, maxval=6
    )
    of_x, of_f = 10**powers

    def equations(x: Array) -> Array:
        return of_f * ravel_pytree(problem.equations(unravel(x / of_x)))[0]

    return Problem(equations, start * of_x)


_DRAWS: dict[str, Draw] = {
    "likelihood": functools.partial(_selection, likelihood),
    "robust": functools.partial(_selection, robust),
    "robust_modified": functools.partial(_selection, functools.partial(robust, modified=True)),
    "cluster": _cluster,
    "linear": functools.partial(_calibration, "linear", None),
    "raking": functools.partial(_calibration, "raking", None),
    "logit": functools.partial(_calibration, "logit", (0.5, 2.0)),
    "truncated": functools.partial(_calibration, "truncated", (0.5, 2.0)),
    "propensity": functools.partial(_propensity, 1.0),
    "kim_haziza": _kim_haziza,
    "heckman": _heckman,
    "empirical_likelihood": _empirical_likelihood,
    "tilting": lambda key, rows: tilting(*_nonignorable(key, rows)),
    "near_separation": functools.partial(_propensity, 25.0),
    "poor_start": functools.partial(_displaced, _heckman, 2.0),
    "bad_scaling": functools.partial(_in_wild_units, _kim_haziza),
    "several_roots": functools.partial(_displaced, functools.partial(_heckman, excluded=0.0), 0.5),
}
NAMES = tuple(_DRAWS)
"""The names that `random` and `compare` take."""


def random(name: str, key: Array, *, rows: int = 200) -> Problem:
    """A random instance of the problem `name`, which is one of `NAMES`. `key` may be traced.

    The four calibrations always have a solution. A small sample of the others may have none.

    Four are hard on purpose. "near_separation" is `propensity` with a very steep logit.
    "poor_start" is `heckman` from far away. "bad_scaling" is `kim_haziza` in units from 1e-6 to
    1e6. "several_roots" is `heckman` with no exclusion restriction, from a displaced start.
    """
    require_choice("name", name, NAMES)
    as_count(rows, "rows", least=10)
    return _DRAWS[name](key, rows)
