"""Bounds, ridge and lasso against SciPy, closed forms and finite differences."""

import itertools
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from checks import assert_close
from scipy import optimize, special
from solver_cases import SOLVERS, cases, logistic, logistic_data, run

import nrjax as nr
from nrjax import solvers
from nrjax.solvers import Problem, Status

INF = np.inf


def least_squares(x, y, **options):
    return Problem.minimum(
        lambda b: jnp.sum((y - x @ b) ** 2) / 2, np.zeros(x.shape[1], x.dtype), **options
    )


def by_coordinates(x, y, lower, upper, ridge, lasso):
    """Coordinate descent on a batch of least-squares problems, until nothing moves."""
    gram, right = np.einsum("kij,kil->kjl", x, x), np.einsum("kij,ki->kj", x, y)
    b = np.clip(np.zeros_like(right), lower, upper)
    for _ in range(20_000):
        before = b.copy()
        for j in range(b.shape[1]):
            pull = right[:, j] - np.sum(gram[:, j] * b, axis=1) + gram[:, j, j] * b[:, j]
            shrunk = np.sign(pull) * np.maximum(np.abs(pull) - lasso[:, j], 0)
            b[:, j] = np.clip(shrunk / (gram[:, j, j] + ridge[:, j]), lower[:, j], upper[:, j])
        if np.max(np.abs(b - before)) < 1e-14:
            return b
    raise AssertionError("The reference did not converge.")


def test_least_squares_under_random_mixtures_of_all_three_and_in_any_units():
    rng, shape = np.random.default_rng(0), (200, 5)
    x = rng.normal(size=(200, 20, 5)) + rng.normal(size=(200, 20, 1))
    y = np.einsum("kij,kj->ki", x, rng.normal(size=shape)) + rng.normal(size=(200, 20))
    ends = np.sort(rng.choice([-1, -0.3, 0, 0.3, 1], (2, *shape)), axis=0)
    lower, upper = np.where(rng.random((2, *shape)) < 0.6, [[[-INF]], [[INF]]], ends)
    ridge, lasso = rng.exponential(8, (2, *shape)) * (rng.random((2, *shape)) < 0.6)
    lower[:20], upper[:20], lasso[:40], ridge[20:40] = -INF, INF, 0, 0
    upper[20:40] += 0.1  # SciPy takes no equal bounds

    @jax.jit
    @jax.vmap
    def solve(x, y, lower, upper, ridge, lasso):
        return solvers.solve(least_squares(x, y, bounds=(lower, upper), ridge=ridge, lasso=lasso))

    found, expected = (f(x, y, lower, upper, ridge, lasso) for f in (solve, by_coordinates))
    assert_close(found.value, expected, 1e-9, atol=1e-11)
    np.testing.assert_array_equal(found.at_bound, (expected == lower) | (expected == upper))
    np.testing.assert_array_equal(found.at_zero, (expected == 0) & (lasso > 0))
    assert 0.1 < found.at_bound.mean() < 0.9 and 0.1 < found.at_zero.mean() < 0.9
    for k in range(20):
        closed = np.linalg.solve(x[k].T @ x[k] + np.diag(ridge[k]), x[k].T @ y[k])
        assert_close(found.value[k], closed)
    for k in range(20, 40):
        bounded = optimize.lsq_linear(x[k], y[k], (lower[k], upper[k]), "bvls", tol=1e-14)
        assert_close(found.value[k], bounded.x, atol=1e-12)

    u = 10 ** rng.uniform(-5, 5, shape)
    rescaled = solve(x * u[:, None], y, lower / u, upper / u, ridge * u**2, lasso * u)
    assert_close(rescaled.value * u, expected, 1e-9, atol=1e-11)
    np.testing.assert_array_equal(rescaled.at_bound, found.at_bound)


def by_slsqp(x, y, lower, upper, ridge, lasso):
    """Penalised logistic regression, with each coefficient split into two positive parts."""

    def objective(parts):
        b = parts[:3] - parts[3:]
        loss = np.sum(np.logaddexp(0, x @ b) - y * (x @ b)) + ridge * b @ b / 2
        slope = x.T @ (special.expit(x @ b) - y) + ridge * b
        return loss + lasso * parts.sum(), np.r_[slope, -slope] + lasso

    box = optimize.Bounds(0, np.repeat([upper, -lower], 3))
    options = {"jac": True, "bounds": box, "method": "SLSQP", "options": {"ftol": 1e-30}}
    parts = optimize.minimize(objective, np.zeros(6), **options).x
    return parts[:3] - parts[3:]


# lower, upper, ridge, lasso
SETTINGS = np.array([[-0.1, 0.6, 0, 0], [-9, 9, 3, 0], [-9, 9, 0, 2], [-9, 0.2, 3, 2.0]])


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("name", "form"),
    cases(
        list(itertools.product(["newton", "trust_region"], ["loss", "equations"])),
        [("newton", "loss")],
    ),
)
def test_logistic_fits_and_their_derivatives_in_the_data_the_bounds_and_the_penalties(name, form):
    x, y = logistic_data()

    def fit(theta):
        options = {"bounds": (theta[0], theta[1]), "ridge": theta[2], "lasso": theta[3]}
        problem = replace(logistic(x, y * theta[4], form), **options)
        return (solvers.solve(problem, SOLVERS[name]).value,) * 2

    # Differences are central, so no penalty may be quite zero.
    thetas = np.column_stack([SETTINGS + np.array([[0, 0, 1e-3, 1e-3]]), np.ones(4)])
    nudges = np.vstack([np.zeros(5), 1e-5 * np.eye(5), -1e-5 * np.eye(5)])
    slopes, values = run(
        jax.vmap(jax.vmap(jax.jacrev(fit, has_aux=True))), thetas[:, None] + nudges
    )
    assert_close(values[:, 0], [by_slsqp(x, y, *theta[:4]) for theta in thetas], 0, atol=1e-7)
    differences = (values[:, 1:6] - values[:, 6:]).transpose(0, 2, 1) / 2e-5
    assert_close(slopes[:, 0], differences, 1e-6, atol=1e-9)
    assert np.abs(differences).max(axis=(0, 1)).min() > 0.01


@pytest.mark.slow
@pytest.mark.parametrize("name", SOLVERS)
def test_every_solver_takes_all_three(name):
    x, y = logistic_data()

    def fit(lower, upper, ridge, lasso):
        options = {"bounds": (lower, upper), "ridge": ridge, "lasso": lasso}
        return solvers.solve(replace(logistic(x, y, "loss"), **options), SOLVERS[name]).value

    expected = [by_slsqp(x, y, *setting) for setting in SETTINGS]
    assert_close(run(jax.vmap(fit), *SETTINGS.T), expected, 0, atol=1e-7)


@pytest.mark.slow
def test_second_derivatives_of_a_pytree():
    def fit(t):
        def loss(p):
            return (jnp.exp(p["free"]) - p["free"] * t[0] * p["held"]) + (p["held"] - 9) ** 2

        options = {"bounds": (None, {"held": t[1]}), "lasso": {"free": t[2]}}
        problem = Problem.minimum(loss, {"free": 0.0, "held": 1.0}, **options)
        return solvers.solve(problem).value["free"]

    t = np.array([2.0, 3.0, 0.5])
    expected = jax.hessian(lambda t: jnp.log(t[0] * t[1] - t[2]))(t)
    assert_close(run(jax.hessian(fit), t), expected, 1e-9, atol=1e-12)


@pytest.mark.slow
def test_a_lasso_with_more_parameters_than_rows():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(40, 8, 12))
    y, lasso = x[..., 0] - 2 * x[..., 1] + rng.normal(size=(40, 8)), np.full((40, 12), 1.5)
    found = run(jax.vmap(lambda x, y: solvers.solve(least_squares(x, y, lasso=1.5)).value), x, y)
    assert_close(found, by_coordinates(x, y, -INF * lasso, INF * lasso, 0 * lasso, lasso), 0, 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_a_penalty_or_a_bound_gives_separated_data_a_solution_and_faults_stay_apart(dtype):
    x = logistic_data()[0]
    y = (x[:, 1] > 0).astype(float)
    good = [[-INF, INF, 0.5, 0], [-INF, INF, 0, 0.5], [-3, 3, 0, 0]]
    bad = [[-INF, INF, 0, 0], [1, -1, 0, 0], [-3, 3, -1, 0], [-3, 3, 0, np.nan]]

    def total(settings):
        def fit(s):
            problem = logistic(x.astype(dtype), y.astype(dtype), "loss")
            return solvers.solve(replace(problem, bounds=(s[0], s[1]), ridge=s[2], lasso=s[3]))

        solution = jax.vmap(fit)(settings)
        return jnp.nansum(solution.value), solution

    gradient, solution = run(jax.grad(total, has_aux=True), np.array(good + bad, dtype))
    assert solution.value.dtype == dtype
    assert_close(solution.value[:3], [by_slsqp(x, y, *s) for s in good], 1e-4, atol=1e-6)
    assert not solution.converged[3]
    assert solution.status[4:].tolist() == [Status.INVALID_INPUT] * 3
    assert np.isnan(solution.value[3:]).all() and not solution.at_bound[3:].any()
    assert np.isfinite(gradient).all() and np.all(gradient[3:] == 0)


@pytest.mark.slow
def test_the_equations_are_never_evaluated_beyond_a_bound_and_must_rise():
    def solve(sign, root):
        def equation(x):
            return jnp.where(x < 0.1, jnp.nan, sign * (x - root))

        return solvers.find_root(equation, -5.0, bounds=(0.1, 3)).value

    found = run(jax.vmap(solve), np.array([1, 1, 1, -1, -1.0]), np.array([-1, 2, 7, -1, 7.0]))
    np.testing.assert_allclose(found, [0.1, 2, 3, np.nan, np.nan])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bounds": (1, 0)}, r"The bounds of 'a', 'b\[0\]'.* leave no value"),
        ({"bounds": ({"b": [0, 2]}, 1)}, r"bounds of 'b\[1\]' leave"),
        ({"bounds": (np.nan, 1)}, "leave no value"),
        ({"bounds": [(0, 1), (0, 1)]}, "not a pair for each parameter"),
        ({"bounds": ((0, None), (0, None))}, "not a pair for each parameter"),
        ({"bounds": ([0, 10], [0, 10])}, "use arrays or dicts"),
        ({"bounds": 1}, r"one tuple \(lower, upper\)"),
        ({"ridge": {"a": -1}}, "ridge is negative or not finite for 'a'"),
        ({"lasso": INF}, "lasso is negative or not finite"),
        ({"lasso": {"c": 1}}, "lasso has 'c', but init has"),
        ({"ridge": {"b": np.ones(3)}}, r"ridge\['b'\] has shape \(3,\), but init has \(2,\)"),
        ({"ridge": [1, 1, 1]}, "shaped like init"),
        ({"ridge": "cv"}, "must be one number"),
    ],
)
def test_mistakes_are_named(options, message):
    for build in (Problem, nr.solve, nr.maximize):
        with pytest.raises(nr.InputError, match=message):
            build(lambda *_: 0, {"a": 0.0, "b": np.zeros(2)}, **options)
