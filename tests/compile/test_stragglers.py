"""Gathering the members of a batch that are still running changes nothing but the work."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from nrjax._compile import Traced, Tuning
from nrjax._compile.tuning import in_force

pytestmark = pytest.mark.skipif(not in_force("gpu"), reason="this JAX gets no rewrites")

WIDTH = 200  # which no small batch divides
TRIPS = {
    "none": np.zeros(WIDTH, int),
    "all alike": np.full(WIDTH, 4),
    "the first lags": np.r_[30, np.full(WIDTH - 1, 2)],
    "the last alone": np.r_[np.zeros(WIDTH - 1, int), 9],
    "a long tail": np.random.default_rng(0).geometric(0.3, WIDTH),
}


def gathered(function, *args):
    one = Tuning(frozenset(["stragglers"])).before_vmap(Traced.of(function, *args))
    return lambda *args: one(*args)


def walk(trips, own, shared):
    def step(state):
        count, key, rows = state
        key, used = jax.random.split(key)
        return count + 1, key, (rows * own + shared + jax.random.randint(used, (), 0, 9)) % 1009

    start = 0, jax.random.key(0), jnp.ones(40, int)
    count, _, rows = lax.while_loop(lambda state: state[0] < trips, step, start)
    return count, rows


def test_each_member_takes_its_own_steps():
    own, shared = np.random.default_rng(1).integers(2, 99, (WIDTH, 40)), np.arange(40)
    plain, found = (
        jax.jit(jax.vmap(function, (0, 0, None)))
        for function in (walk, gathered(walk, 0, own[0], shared))
    )
    for trips in TRIPS.values():
        count, rows = found(trips, own, shared)
        np.testing.assert_array_equal(count, trips)
        np.testing.assert_array_equal(rows, plain(trips, own, shared)[1])


def test_one_slow_member_does_not_keep_the_rest_working():
    worked = []

    def counted(rows):
        worked.append(rows.size // 40)
        return rows

    def loop(trips, rows):
        def step(state):
            return state[0] + 1, jax.pure_callback(
                counted, rows, state[1], vmap_method="expand_dims"
            )

        return lax.while_loop(lambda state: state[0] < trips, step, (0, rows))

    trips, rows = TRIPS["the first lags"], np.ones((WIDTH, 40))
    jax.block_until_ready(jax.jit(jax.vmap(gathered(loop, 0, rows[0])))(trips, rows))
    assert trips.sum() <= sum(worked) < 1.2 * trips.sum() < WIDTH * trips.max() / 10
