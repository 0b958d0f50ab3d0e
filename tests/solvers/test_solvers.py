"""Every solver finds the solution if there is one, and never reports one that is not."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from checks import assert_close
from scipy import optimize, special
from solver_cases import SOLVERS, cases, logistic, logistic_data, run

import nrjax as nr
from nrjax import solvers
from nrjax.solvers import Status

EACH_FORM = list(itertools.product(SOLVERS, ("loss", "equations")))
QUICK = [
    ("newton", "loss"),
    ("levenberg_marquardt", "equations"),
    ("fixed_point", "equations"),
    ("lbfgs", "loss"),
    ("adam", "equations"),
]


def logistic_answer(x, y):
    def score(beta):
        return x.T @ (special.expit(x @ beta) - y)

    return optimize.root(score, np.zeros(x.shape[1]), tol=1e-13).x


def logistic_batch():
    """One data set, the same in other units, and five that have no estimate."""
    x, y = logistic_data()
    units, collinear, missing = np.array([1e3, 1e6, 1e-6]), x.copy(), x.copy()
    collinear[:, 2], missing[0, 1] = 2 * x[:, 1] + 1, np.nan
    separated = [x[:, 1] > 0, np.where(x[:, 2], 1, y), np.where(x[:, 2], y, 0)]
    xs = np.stack([x, x * units[None], x, x, x, collinear, missing])
    return xs, np.stack([y, y, *separated, y, y]), units


@pytest.mark.thorough
@pytest.mark.parametrize(("name", "form"), cases(EACH_FORM, QUICK))
def test_a_batch_with_separated_singular_and_missing_data(name, form):
    xs, ys, units = logistic_batch()

    def solve_all(ys):
        solution = jax.vmap(lambda x, y: solvers.solve(logistic(x, y, form), SOLVERS[name]))(xs, ys)
        return jnp.nansum(solution.value[:, 1]), solution

    gradient, solution = run(jax.grad(solve_all, has_aux=True), ys)
    x, beta = xs[0], logistic_answer(xs[0], ys[0])
    assert solution.converged.tolist() == [True] * 2 + [False] * 5
    assert solution.status[-2:].tolist() == [Status.SINGULAR, Status.NON_FINITE]
    assert np.isnan(solution.value[2:]).all()
    assert_close(solution.value[0], beta, 1e-10)
    assert_close(solution.value[1] * units, beta, 1e-10)
    assert abs(solution.steps[0] - solution.steps[1]) <= 0.05 * solution.steps[0]

    p = special.expit(x @ beta)
    assert_close(gradient[0], np.linalg.solve((x.T * (p * (1 - p))[None]) @ x, x.T)[1], 1e-7)
    assert np.all(gradient[2:-1] == 0)


@pytest.mark.parametrize(("name", "form"), cases(EACH_FORM, [("newton", "equations")]))
def test_float32(name, form):
    xs, ys, units = logistic_batch()
    solve_all = jax.vmap(lambda x, y: solvers.solve(logistic(x, y, form), SOLVERS[name]))
    solution = run(solve_all, xs.astype(np.float32), ys.astype(np.float32))
    assert solution.value.dtype == np.float32
    assert solution.converged.tolist() == [True] * 2 + [False] * 5
    beta = logistic_answer(xs[0], ys[0])
    assert_close([solution.value[0], solution.value[1] * units], [beta, beta], 1e-4)


CENTERED = np.array([0.1, 0.2, 0.7, -0.3, -0.7])
# An equation, its start and, if it has one, its simple root.
WITH_ROOT = {
    "full steps diverge": (lambda x: jnp.arctan(x - 1), 30.0, 1.0),
    "full steps leave the domain": (lambda x: jnp.log(x / 1e-6), 1.0, 1e-6),
    "steep start": (lambda x: jnp.exp(x) - 2, 30.0, np.log(2)),
    "flat start": (lambda x: jnp.exp(x) - 2, -30.0, np.log(2)),
    "far root": (lambda x: jnp.exp(x) - 1e12, 0.0, np.log(1e12)),
    "root at zero": (lambda x: jnp.sum(CENTERED - x), 1.0, 0.0),
}
WITHOUT = {
    "double root": (lambda x: (x - 1) ** 2, 3.0),
    "double root at zero": (lambda x: x**2, 1.0),
    "triple root": (lambda x: (x - 1) ** 3, 3.0),
    "root at infinity": (lambda x: jnp.exp(-x), 0.0),
    "no root": (lambda x: x**2 + 1, 0.7),
    "infinite slope": (lambda x: jnp.sqrt(x - 1) + 1, 3.0),
    "plateau": (lambda x: jnp.tanh(x) + 1.001, 0.0),
    "constant": (lambda x: 0 * x, 1.0),
}
SCALINGS = {"inferred": {}, "standardized": {"standardized": True}}
SCALINGS["magnitude"] = {"magnitude": lambda x: jnp.ones(())}


def solve_each(table, solver, **options):
    functions, starts = zip(*(row[:2] for row in table.values()), strict=True)

    def one(case):
        index, start = case
        return solvers.find_root(
            lambda x: jax.lax.switch(index, functions, x), start, solver, **options
        )

    return run(lambda c: jax.lax.map(one, c), (np.arange(len(starts)), np.array(starts)))


@pytest.mark.parametrize("scaling", cases(SCALINGS, ["inferred", "magnitude"]))
def test_newton_on_awkward_equations(scaling):
    solution = solve_each(WITH_ROOT | WITHOUT, None, **SCALINGS[scaling])
    roots = [root for *_, root in WITH_ROOT.values()]
    assert_close(solution.value[: len(roots)], roots, 1e-9, atol=1e-15)
    status = dict(zip(WITHOUT, solution.status[len(roots) :], strict=True))
    assert Status.CONVERGED not in status.values()
    assert status["double root"] == status["constant"] == Status.SINGULAR
    assert status["no root"] == Status.NO_CONVERGENCE


@pytest.mark.slow
@pytest.mark.parametrize("name", SOLVERS)
@pytest.mark.parametrize(
    ("scaling", "tolerance"), [("standardized", None), ("magnitude", None), ("inferred", 1e-4)]
)
def test_no_solver_accepts_an_equation_without_a_simple_root(name, scaling, tolerance):
    solver = SOLVERS[name].with_options(tolerance=tolerance)
    solution = solve_each(WITHOUT, solver, **SCALINGS[scaling])
    assert [case for case, ok in zip(WITHOUT, solution.converged, strict=True) if ok] == []


def test_a_point_far_down_an_unbounded_loss_is_not_a_solution():
    def loss(x):  # far out it is a line, with a curvature that could be rounding error
        return jnp.sum(jax.nn.softplus(x) - 1.2 * x + 1e-17 * jnp.sin(x))

    class Leap(solvers.Solver):
        def step(self, problem, point, state):
            return jnp.full_like(point.x, 1e30), state

    solver = Leap(max_steps=2)
    solution = run(lambda x: solvers.find_maximum(lambda x: -loss(x), x, solver), np.zeros(1))
    assert solution.status == Status.SINGULAR


@pytest.mark.thorough
@pytest.mark.parametrize("name", cases(SOLVERS, ["newton", "levenberg_marquardt"]))
def test_only_a_maximum_counts(name):
    def objective(p):
        return -((p[0] ** 2 - 1) ** 2) - (p[1] - 2) ** 2

    starts = np.array([[0.1, 0.0], [-0.1, 5.0], [0.0, 2.0]])  # curving upwards, and a saddle
    solution = run(jax.vmap(lambda p: solvers.find_maximum(objective, p, SOLVERS[name])), starts)
    assert_close(np.abs(solution.value[:2]), [[1, 2], [1, 2]])
    leaves = SOLVERS[name].leaves_saddles
    assert solution.status[2] == (Status.CONVERGED if leaves else Status.NO_CONVERGENCE)


@pytest.mark.thorough
def test_levenberg_marquardt_leaves_a_singular_start_and_serves_as_a_fallback():
    def equations(p):
        return jnp.stack([p[0] * p[1] - 2, p[0] + p[1] * p[0] - 3])

    rescued = solvers.newton(fallback=solvers.levenberg_marquardt())

    def both(start):
        return [solvers.find_root(equations, start, s, standardized=True) for s in (None, rescued)]

    alone, helped = run(jax.vmap(both), np.array([[0.0, 1.0], [1.5, 1.5]]))
    assert alone.status.tolist() == [Status.SINGULAR, Status.CONVERGED]
    assert_close(helped.value, [[1, 2], [1, 2]])
    assert helped.steps[0] > alone.steps[0]
    assert helped.steps[1] == alone.steps[1]


def test_the_plain_iteration_is_the_users_map_and_anderson_shortens_it():
    def solve(memory):
        solver = solvers.fixed_point(memory=memory, precondition=False, trace=True)
        return solvers.find_root(lambda x: x - 1000 * jnp.cos(x / 1000), 1000.0, solver)

    plain, accelerated = run(lambda: (solve(0), solve(5)))
    iterates = list(itertools.accumulate(range(9), lambda x, _: np.cos(x), initial=1.0))
    assert_close(plain.trace.params[:10, 0], 1000 * np.array(iterates))
    assert_close([plain.value, accelerated.value], [1000 * optimize.fixed_point(np.cos, 1.0)] * 2)
    assert accelerated.steps < plain.steps / 5
    assert np.isfinite(plain.trace.residual).sum() == plain.steps
    assert plain.trace.residual[plain.steps - 1] < 1e-9 < plain.trace.residual[0]


def test_loops_are_capped_and_a_skipped_solve_returns_its_start():
    problem = solvers.Problem(lambda x: jnp.exp(x) - 2, 30.0, standardized=True)
    solve = jax.vmap(lambda skip: solvers.solve(problem, solvers.newton(4), skip=skip))
    solution = run(solve, np.array([False, True]))
    assert solution.status.tolist() == [Status.NO_CONVERGENCE, Status.CONVERGED]
    assert solution.steps.tolist() == [4, 0]
    np.testing.assert_array_equal(solution.value, [np.nan, 30.0])


def test_an_optimiser_that_stops_moving_is_stopped_but_a_warm_up_is_not():
    def solve(rate):
        solver = solvers.from_optax(optax.sgd(rate))
        return solvers.find_maximum(lambda x: -((x - 2) ** 2) / 2, 0.0, solver, standardized=True)

    stuck, warmed = run(lambda: (solve(0.0), solve(optax.linear_schedule(0.0, 0.5, 10))))
    assert (stuck.status, stuck.steps) == (Status.NO_CONVERGENCE, 4)
    assert_close(warmed.value, 2)
    assert warmed.steps < 100


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: solvers.newton(0), "max_steps"),
        (lambda: solvers.newton(2.5), "max_steps"),
        (lambda: solvers.newton(tolerance=0.1), "tolerance"),
        (lambda: solvers.newton(fallback=solvers.newton), "fallback must be a Solver"),
        (lambda: solvers.fixed_point(memory=-1), "memory"),
        (lambda: solvers.fixed_point(damping=0), "damping"),
        (lambda: solvers.from_optax(optax.lbfgs), r"optax.lbfgs\(\)"),
        (lambda: solvers.find_root(jnp.sin, 1.0, optax.adam(0.1)), "from_optax"),
        (lambda: solvers.find_root(jnp.sin, {}), "no parameters"),
        (lambda: solvers.find_root(jnp.sum, np.ones(2)), "1 equations for 2 parameters"),
    ],
)
def test_mistakes_are_named(mistake, message):
    with pytest.raises(nr.InputError, match=message):
        mistake()


def test_many_slight_changes_in_the_jacobian_are_not_a_multiple_root():
    start = np.full(400, np.log(1.5) + 1e-3, np.float32)
    solution = run(
        lambda x: solvers.find_root(lambda x: jnp.exp(x) - 1.5, x, standardized=True), start
    )
    assert_close(solution.value, np.log(1.5), 1e-6)


@pytest.mark.thorough
@pytest.mark.parametrize("order", [3, 8, 40])  # each has its own method of inversion
def test_linear_systems_that_need_pivoting_or_are_singular(order):
    rng = np.random.default_rng(0)
    regular, right = rng.normal(size=(order, order)) * (1 - np.eye(order)), rng.normal(size=order)
    singular = np.vstack([regular[:-1], regular[0] + regular[1]])
    right[-1] = right[0] + right[1]

    def solve(matrix):
        return solvers.find_root(lambda x: matrix @ x - right, np.zeros(order), standardized=True)

    solution = run(jax.vmap(solve), np.stack([regular, singular]))
    assert solution.status.tolist() == [Status.CONVERGED, Status.SINGULAR]
    assert_close(solution.value[0], np.linalg.solve(regular, right))


def test_the_inverse_pivots_whatever_the_units():
    from nrjax.solvers._linalg import invert

    rng = np.random.default_rng(0)
    matrix = rng.normal(size=(51, 51)) * (1 - np.eye(51))
    units = 10 ** rng.uniform(-8, 8, (1, 51))
    found = invert(matrix * units) * units.T
    np.testing.assert_allclose(found, np.linalg.inv(matrix), rtol=0, atol=1e-11)


@pytest.mark.thorough
@pytest.mark.parametrize("order", [1, 4, 8, 9])
def test_small_eigenproblems_match_numpy(order):
    from nrjax.solvers._linalg import invert, is_positive, positive_inverse

    halves = np.random.default_rng(order).normal(size=(40, order, order))
    matrices = halves + halves.transpose(0, 2, 1) + np.arange(40)[:, None, None] / 4 * np.eye(order)
    scale = np.abs(np.diagonal(matrices, axis1=1, axis2=2)) ** -0.5
    rescaling = scale[:, :, None] * scale[:, None, :]
    values, vectors = np.linalg.eigh(matrices * rescaling)
    expected = vectors / np.abs(values)[:, None] @ vectors.transpose(0, 2, 1) * rescaling
    found = jax.jit(jax.vmap(lambda m: (is_positive(m), positive_inverse(m), invert(m))))(matrices)
    assert found[0].tolist() == (values[:, 0] > 0).tolist()
    np.testing.assert_allclose(found[1:], [expected, np.linalg.inv(matrices)], 1e-9, 1e-12)


@pytest.mark.parametrize("slopes", [0, 1, 5, 6])
def test_the_jacobian_is_right_whether_or_not_its_columns_are_written_out(slopes):
    from nrjax.solvers._jacobian import value_and_jacobian

    x = np.random.default_rng(slopes).normal(size=(9, slopes))
    params = {"level": jnp.array(0.7), "slopes": jnp.full((1, slopes), 0.2)}

    def function(params):
        return params["level"] ** 2 * jnp.exp(x @ params["slopes"][0])

    value, jacobian = jax.jit(lambda params: value_and_jacobian(function, params))(params)
    expected = 0.49 * np.exp(0.2 * x.sum(axis=1))
    assert_close(value, expected)
    assert_close(jacobian, expected[:, None] * np.column_stack([np.full(9, 2 / 0.7), x]))
