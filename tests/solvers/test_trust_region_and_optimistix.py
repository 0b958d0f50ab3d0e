"""What these two do beyond the tests that every solver takes."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
import pytest
from checks import assert_close
from scipy import optimize
from solver_cases import cases, logistic, logistic_data, run

import nrjax as nr
from nrjax import solvers

TIGHT = {"rtol": 1e-12, "atol": 1e-12}


@pytest.mark.parametrize("cap", cases([0.5, 0.0], [0.0]))
def test_the_trust_region_leaves_a_saddle_and_a_line_of_symmetry(cap):
    def solve(start):
        return solvers.find_maximum(
            lambda p: -((p[0] ** 2 - 1) ** 2) - (p[1] - 2) ** 2,
            start,
            solvers.trust_region(),
            bounds=([-cap, None], [cap, None]) if cap else None,
        )

    solution = run(jax.vmap(solve), np.array([[0.0, 2.0], [0.0, -7.0], [30.0, 50.0]]))
    assert_close(np.abs(solution.value), [[cap or 1, 2]] * 3)


@pytest.mark.slow
def test_the_trust_region_reaches_scipys_minima_of_rosenbrocks_function():
    def loss(x):
        return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)

    def solve(start):
        return solvers.solve(solvers.Problem.minimum(loss, start), solvers.trust_region()).value

    # In five dimensions it has two.
    options = {"method": "trust-exact", "jac": optimize.rosen_der, "hess": optimize.rosen_hess}
    starts = np.array([[2.0, 2, 2, 2, 2], [-1, 1, 1, 1, 1]])
    minima = np.array(
        [optimize.minimize(optimize.rosen, s, tol=1e-12, **options).x for s in starts]
    )
    found = run(jax.vmap(solve), np.random.default_rng(0).uniform(-3, 3, (50, 5)))
    assert np.abs(found[:, None] - minima[None]).max(axis=2).min(axis=1).max() < 1e-7


KINDS = ["Newton", "Chord", "Dogleg", "LevenbergMarquardt", "GaussNewton", "BFGS", "LBFGS"]


@pytest.mark.thorough
@pytest.mark.parametrize("kind", cases([*KINDS, "NonlinearCG"], ["Newton"]))
def test_a_failure_of_optimistix_stays_in_its_replicate(kind):
    x, y = logistic_data()
    collinear, missing = x.copy(), x.copy()
    collinear[:, 2], missing[0, 1] = 0, np.nan

    def slopes(solver):
        def total(y):
            def solve(x):
                return solvers.solve(logistic(x, y, "loss"), solver)

            solution = jax.vmap(solve)(np.stack([x, collinear]))
            return jnp.nansum(solution.value), (solution.value, solve(missing).status)

        return run(jax.grad(total, has_aux=True), y)

    gradient, (value, status) = slopes(solvers.from_optimistix(getattr(optx, kind)(**TIGHT)))
    p = 1 / (1 + np.exp(-x @ value[0]))
    assert_close(x.T @ (y - p), 0, atol=1e-10)
    assert_close(gradient, np.linalg.solve((x.T * (p * (1 - p))[None]) @ x, x.T).sum(axis=0), 1e-7)
    assert np.isnan(value[1]).all() and status == solvers.Status.NON_FINITE


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: solvers.trust_region(radius=0), "radius must be a positive number"),
        (lambda: solvers.from_optimistix(optx.BFGS), "such as optimistix.Dogleg"),
        (lambda: solvers.from_optimistix(optx.Bisection(**TIGHT)), "needs no bracket"),
        (lambda: solvers.from_optimistix(optx.BFGS(**TIGHT), patience=0), "patience"),
        (lambda: solvers.find_root(jnp.sin, 1.0, optx.Newton(**TIGHT)), "from_optimistix"),
    ],
)
def test_mistakes_are_named(mistake, message):
    with pytest.raises(nr.InputError, match=message):
        mistake()


def test_the_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "optimistix", None)
    with pytest.raises(ImportError, match=r"nrjax\[optimistix\]"):
        solvers.from_optimistix(None)
