import jax
import jax.numpy as jnp
import numpy as np
import pytest

import nrjax as nr
from nrjax._simulation import fast_random
from nrjax._simulation.keys import replicate_key, scenario_words


def every_use_of_a_key(seed):
    key = jax.random.key(seed)
    grid = jax.random.split(jax.random.fold_in(key, 2**32 - 1), (2, 3))
    with jax.threefry_partitionable(False):
        earlier_scheme = jax.random.bits(key, (3,))
    return [
        jax.random.key_data(grid),
        jax.random.key_data(jax.vmap(jax.random.fold_in, (0, None))(grid[0], 7)),
        jax.random.key_data(jax.vmap(jax.random.fold_in, (None, 0))(key, jnp.arange(2))),
        jax.vmap(lambda key: jax.random.bits(key, (2, 5), "uint64"))(grid[1]),
        jax.random.bits(key, (), "uint32"),
        jax.random.bits(key, (3,), "uint8"),
        jax.random.bits(jax.random.key(seed, impl="rbg"), (3,)),
        jax.lax.cond(seed > 5, jax.random.bits, lambda key: ~jax.random.bits(key), key),
        earlier_scheme,
    ]


def test_the_stand_ins_give_jaxs_own_bits():
    fast = fast_random.with_fast_draws(jax.make_jaxpr(every_use_of_a_key)(3))
    # What is left is the other generator, and the earlier scheme.
    assert str(fast).count("random_bits") == 2
    fast = jax.extend.core.jaxpr_as_fun(fast)
    for found, expected in zip(jax.jit(fast)(3), jax.jit(every_use_of_a_key)(3), strict=True):
        np.testing.assert_array_equal(found, expected, strict=True)


def test_samplers_that_loop_work_in_a_draw():
    def draw(key):
        first, second = jax.random.split(key)
        return {"y": jax.random.poisson(first, 3.0, (4,)) + jax.random.gamma(second, 2.0, (4,))}, 5

    study = nr.simulate(draw, {"mean": nr.mean("y")}, replicates=2000)
    row = study.summary().iloc[0]
    assert abs(row["bias"]) < 4 * row["bias_mcse"]
    assert abs(row["empirical_se"] - np.sqrt(5 / 4)) < 4 * row["empirical_se_mcse"]


def test_keys_never_change():
    entries = {"rate": 0.7, "n": 50, "x": np.arange(3) / 7, "link": jnp.tanh, "on": True}
    words = scenario_words(11, entries)
    assert words.tolist() == [2056776627, 3730992873]
    assert jax.random.key_data(replicate_key(words, 5)).tolist() == [36317156, 1137857108]


@pytest.mark.parametrize(
    "first, second, same",
    [
        (1, 1.0, True),
        (0.1 + 0.2, 0.3, True),
        (np.float32(0.3), 0.3, True),
        (np.arange(3), jnp.arange(3.0), True),
        (np.array([1 / 3, -0.0]), np.array([np.nextafter(1 / 3, 1), 0.0]), True),
        ({"a": 1, "b": 2}, {"b": 2, "a": 1}, True),
        (0.3, 0.300001, False),
        (2**60, 2**60 + 1, False),
        (1e-200, 2e-200, False),
        (np.zeros((2, 3)), np.zeros((3, 2)), False),
        (np.zeros(5000), np.eye(1, 5000, 2500)[0], False),
        ("1", 1, False),
    ],
)
def test_a_key_follows_the_meaning_of_an_entry(first, second, same):
    keys = [scenario_words(0, {"entry": entry}) for entry in (first, second)]
    assert np.array_equal(*keys) == same
