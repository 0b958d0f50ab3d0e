"""The rewrites for a CPU keep a function's values."""

from functools import partial

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from checks import assert_close
from scipy import special

from nrjax._compile import Traced, Tuning, one_kernel
from nrjax._compile.jaxprs import evaluate
from nrjax._compile.rewrites.draws import with_fast_draws
from nrjax._compile.rewrites.erf_inv import erf_inv
from nrjax._compile.rewrites.flattening import flattened
from nrjax._compile.rewrites.passes import with_planned_passes
from nrjax._compile.tuning import TECHNIQUES, in_force
from nrjax._models.regression import MODELS
from nrjax.solvers import find_root

pytestmark = pytest.mark.skipif(not in_force("cpu"), reason="this JAX gets no rewrites")

X = np.random.default_rng(0).normal(size=100)


def jaxpr_as_fun(closed):
    return lambda *inputs: evaluate(closed, *inputs)


def test_the_inverse_error_function_is_accurate_into_the_tails():
    tails = np.logspace(-16, 0, 2000)
    x = np.concatenate([np.linspace(-1, 1, 20001), 1 - tails, tails, [1e-300, 2, np.nan]])
    np.testing.assert_allclose(erf_inv(x), special.erfinv(x), rtol=2e-14)


@pytest.mark.thorough
def test_the_logit_has_exact_derivatives_at_zero_and_in_the_tails():
    index, model = np.array([-800, -40, -1, -0.0, 0, 1, 40, 800]), MODELS["logit"]
    p, q = special.expit(index), special.expit(-index)
    derivatives = [2 * np.logaddexp(0, index), 2 * p, 2 * p * q, 2 * p * q * (q - p)]
    for order, function in enumerate([model.loss, model.gradient]):
        for expected in derivatives[order:]:
            assert_close(jax.vmap(function, (0, None, None))(index, 2, 0), expected, 1e-14)
            function = jax.grad(function)


def iterate(scale):
    def improve(state):
        count, scale = state
        mean, _unused = jnp.sum(X * scale) / 100, jnp.sum(X**4 * scale)
        spread = jnp.sum((X - mean) ** 2) + jnp.sum(jnp.abs(X - mean)) + jnp.sum(X**3 * scale)
        return count + 1, spread / 100

    return jax.lax.while_loop(lambda state: state[0] < 3, improve, (0, scale))[1]


def test_flattening_computes_equal_things_once_and_unequal_things_twice():
    def function(x):
        return (
            jax.jit(jnp.sin)(x) + jnp.sin(jax.lax.stop_gradient(x)),
            1 / (x * 0.0),
            1 / (x * -0.0),
        )

    flat = flattened(jax.make_jaxpr(function)(X))
    assert str(flat).count(" sin ") == 1
    np.testing.assert_array_equal(jaxpr_as_fun(flat)(X), function(jnp.asarray(X)))


def test_flattening_opens_the_calls_of_an_implicit_derivative():
    def total(x):
        root = find_root(lambda slope: jnp.sum(jnp.exp(slope * x)) - 200, 1.0).value
        return root, jnp.sum(x * jnp.exp(root * x))

    flat = flattened(jax.make_jaxpr(jax.jacrev(total))(X))
    calls = {"jit", "closed_call", "eval_jaxpr"}
    assert not calls & {equation.primitive.name for equation in flat.eqns}
    assert_close(jaxpr_as_fun(flat)(X), jax.jacrev(total)(X), 1e-10)


def test_flattening_keeps_random_schemes_and_effects_apart():
    calls = []

    def function(key):
        for _ in range(2):
            jax.debug.callback(lambda: calls.append(1))
        with jax.threefry_partitionable(False):
            earlier = jax.random.bits(key, (3,))
        return earlier, jax.random.bits(key, (3,))

    key = jax.random.key(0)
    found = jax.jit(jaxpr_as_fun(flattened(jax.make_jaxpr(function)(key))))(key)
    jax.effects_barrier()
    assert len(calls) == 2
    np.testing.assert_array_equal(found, function(key))


@pytest.mark.parametrize("costly, fences", [(jnp.sqrt, 1), (jnp.negative, 0)])
def test_an_array_that_two_passes_need_is_stored_if_it_is_costly(costly, fences):
    def function(x):
        shared = costly(x)
        return shared + 1, shared * 2

    planned = with_planned_passes(jax.make_jaxpr(function)(X**2))
    assert str(planned).count("inlineable") == fences
    assert_close(jaxpr_as_fun(planned)(X**2), function(X**2), rtol=1e-15)


@pytest.mark.thorough
@pytest.mark.optimized
def test_all_the_rewrites_together_keep_values_and_derivatives():
    def loss(slope, x):
        table = jnp.concatenate([x, jnp.log1p(x**2)]).reshape(20, 10).T
        shares = jax.nn.softmax(slope * table, axis=0)
        return jax.lax.cond(slope > 0, jnp.sum, jnp.max, shares * jax.nn.sigmoid(table))

    def function(slope, x):
        return *jax.value_and_grad(loss, (0, 1))(slope, x), iterate(slope)

    tuning = Tuning(frozenset(TECHNIQUES))
    tuned = tuning.rewritten(jax.make_jaxpr(function)(0.5, X))
    for slope in (0.5, -0.5):
        expected = jax.tree.leaves(function(slope, X))
        assert_close(np.hstack(jax.jit(jaxpr_as_fun(tuned))(slope, X)), np.hstack(expected), 1e-12)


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
        jax.lax.map(jax.random.bits, grid[0]),
        earlier_scheme,
    ]


def test_the_stand_ins_give_jaxs_own_bits():
    fast = with_fast_draws(jax.make_jaxpr(every_use_of_a_key)(3))
    # What is left is the other generator, and the earlier scheme.
    assert str(fast).count("random_bits") == 2
    fast = jaxpr_as_fun(fast)
    chex.assert_trees_all_equal(jax.jit(fast)(3), list(jax.jit(every_use_of_a_key)(3)), strict=True)


@pytest.mark.parametrize("rule", ["ji,kj->ki", "bij,kbj->bik", "ijl,ljk->ik", "i,j->ij"])
def test_a_product_of_matrices_is_its_sums(rule):
    sizes, rng = dict(zip("bijkl", range(2, 7), strict=True)), np.random.default_rng(0)
    a, b = (rng.normal(size=[sizes[i] for i in side]) for side in rule.split("->")[0].split(","))
    sums = one_kernel.with_products_as_sums(Traced.of(partial(jnp.einsum, rule), a, b).closed)
    assert "dot_general" not in str(sums)
    assert_close(jax.jit(jaxpr_as_fun(sums))(a, b)[0], np.einsum(rule, a, b), 1e-13)


def test_only_a_sort_that_is_needed_rules_out_one_kernel():
    def looped(y, result):
        both = jax.lax.fori_loop(0, 2, lambda _, c: (jnp.sort(-c[0]), 2 * c[1]), (y, y))
        return both[result] + np.arange(3.0)

    traces = [Traced.of(partial(looped, result=result), np.ones(3)) for result in (0, 1)]
    assert list(map(one_kernel.suits, traces)) == [False, True]
