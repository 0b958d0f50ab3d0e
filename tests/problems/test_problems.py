"""The public problems are the steps' own, and solvers agree on them with SciPy and optimistix."""

import dataclasses
import itertools

import catalogue
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from checks import assert_close, assert_same_result
from jax.flatten_util import ravel_pytree
from reference import golden
from scipy import optimize
from solver_cases import SOLVERS, cases, docs_block, run

import nrjax as nr
from nrjax import problems, solvers

ROWS = 400
FRAME = catalogue.survey(ROWS)
TOTALS = {"x": 29.0 * ROWS, "u": 0.0}


def calibration(**options):
    return lambda s: nr.calibrate(TOTALS, 10.0 * ROWS, "responded", solver=s, **options)


STEPS = {
    "likelihood": lambda s: nr.impute_ml("y", "x", starts=[0.0], solver=s),
    "robust": lambda s: nr.impute_robust("y", "x", solver=s),
    "robust_modified": lambda s: nr.impute_robust("y", "x", True, solver=s),
    "cluster": lambda s: nr.cluster_propensity("responded", ["x", "u"], "cluster", solver=s),
    "linear": calibration(),
    "raking": calibration(distance="raking"),
    "logit": calibration(distance="logit", bounds=(0.5, 3)),
    "truncated": calibration(distance="truncated", bounds=(0.8, 1.8)),
}


def estimate(name, solver):
    return nr.estimate(nr.chain(STEPS[name](solver), nr.mean("y")), FRAME, catalogue.DESIGN)


@pytest.mark.thorough
@pytest.mark.parametrize("name", cases(STEPS, ["robust"]))
def test_solvers_reach_the_same_estimate_and_standard_error(name):
    expected = estimate(name, SOLVERS["newton"])
    for other in ("levenberg_marquardt", "lbfgs", "fixed_point"):
        assert_same_result(estimate(name, SOLVERS[other]), expected, 1e-6)


@pytest.mark.thorough
def test_the_solver_in_the_docs_runs_r_t1_and_raking():
    source, names = docs_block("solvers.md", "class Broyden"), {"nr": nr, "jnp": jnp}
    assert len(source.splitlines()) < 30
    exec(source, names)
    solver = names["Broyden"]()

    frame, answers = golden("nonignorable")
    robust = nr.estimate(nr.chain(STEPS["robust"](solver), nr.mean("y")), frame, catalogue.DESIGN)
    assert_close([robust.value, robust.se], [answers["r_t1"][k] for k in ("mean", "se")], 1e-6)

    raked, seen = estimate("raking", solver), FRAME[FRAME.responded]
    x = np.column_stack([np.ones(len(seen)), seen.x, seen.u])
    weights = raked.weights[FRAME.responded]
    assert_close(weights @ x, [10.0 * ROWS, *TOTALS.values()], atol=1e-8)
    logs = np.log(weights / seen.w)
    assert_close(x @ np.linalg.lstsq(x, logs)[0], logs)


@pytest.mark.thorough
@pytest.mark.parametrize("name", cases([*STEPS, "propensity", "kim_haziza", "tilting"], ["robust"]))
def test_roots_agree_with_scipy_and_optimistix(name):
    import optimistix

    problem = problems.random(name, jax.random.key(0), rows=1000)  # small ones may have no root
    start, unravel = ravel_pytree(problem.init)
    equations = jax.jit(lambda x: ravel_pytree(problem.equations(unravel(x)))[0])

    def solve_both():
        method = optimistix.Newton(rtol=1e-12, atol=1e-12)
        theirs = optimistix.root_find(lambda x, _: equations(x), method, start, throw=False).value
        return ravel_pytree(solvers.solve(problem).value)[0], theirs

    ours, theirs = run(solve_both)
    assert_close(ours, theirs, 1e-6, atol=1e-9)
    assert_close(ours, optimize.root(equations, start, tol=1e-12).x, 1e-6, atol=1e-9)
    if problem.loss is not None:
        loss = jax.jit(jax.value_and_grad(lambda x: problem.loss(unravel(x))))
        least = optimize.minimize(loss, start, jac=True, options={"gtol": 1e-10})
        assert_close(ours, least.x, 1e-5, atol=1e-6)


@pytest.mark.thorough
@pytest.mark.parametrize("name", cases(["likelihood", "robust", "cluster"], ["cluster"]))
def test_the_documented_parameters_are_the_steps(name):
    y, x, w = (FRAME[column].to_numpy() for column in ("y", "x", "w"))
    (params,) = estimate(name, None).params.values()
    if name == "cluster":
        arrays = (FRAME.responded, FRAME[["x", "u"]].to_numpy(), FRAME.cluster)
        gamma = run(lambda w: solvers.solve(problems.cluster(*arrays, w)).value, w)
        assert_close(gamma, params["gamma"])
        return
    found = run(lambda *a: solvers.solve(getattr(problems, name)(*a)).value, y, x, w)
    if name == "robust":
        (beta,), (alpha, slope) = found["outcome"], found["response"]
    else:
        (beta,), (alpha,), slope = found["beta"], found["alpha"], found["slope"]
    m, s = np.nanmean(y), np.nanstd(y)
    expected = [params[key] for key in ("beta", "alpha0", "alpha1")]
    assert_close([s * beta / x.mean(), alpha - slope * m / s, slope / s], expected)


def in_standard_units():
    """The survey, with x and u standardized over everyone and y over respondents."""

    def standardized(column):
        w = FRAME.w * column.notna()
        deviations = column - (w * column).sum() / w.sum()
        return deviations / np.sqrt((w * deviations**2).sum() / w.sum())

    return FRAME.assign(**{name: standardized(FRAME[name]) for name in "xuy"})


# A problem of y, (x, u) and the weights, its step, and that step's parameters in the same order.
MODELS = {
    "propensity": (
        lambda y, x, w: problems.propensity(~jnp.isnan(y), x, w, method="calibrated"),
        lambda: nr.doubly_robust("y", "x + u", method="calibrated"),
        lambda p: [p["response"]],
    ),
    "kim_haziza": (
        lambda y, x, w: problems.kim_haziza(y, x, x, w),
        lambda: nr.doubly_robust("y", "x + u", method="kim_haziza"),
        lambda p: [p["outcome"], p["response"]],
    ),
    "heckman": (
        lambda y, x, w: problems.heckman(y, x[:, 0], x, w),
        lambda: nr.impute_heckman("y", "x", "x + u"),
        lambda p: [np.arctanh(p["rho"]), np.log(p["sigma"]), p["outcome"], p["response"]],
    ),
    "empirical_likelihood": (
        lambda y, x, w: problems.empirical_likelihood(~jnp.isnan(y), y, x, w),
        lambda: nr.empirical_likelihood("responded", "y", "x + u"),
        lambda p: [p["response"]],
    ),
    "tilting": (
        lambda y, x, w: problems.tilting(y, x, w),
        lambda: nr.exponential_tilting("y", "x + u"),
        lambda p: [p["response"]],
    ),
}


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore:impute_heckman. the likelihood has a higher maximum")
@pytest.mark.parametrize("name", cases(MODELS, ["kim_haziza"]))
def test_the_response_models_have_their_steps_roots(name):
    (build, step, ordered), frame = MODELS[name], in_standard_units()
    arrays = [frame[columns].to_numpy() for columns in ("y", ["x", "u"], "w")]
    found = run(lambda *a: ravel_pytree(solvers.solve(build(*a)).value)[0], *arrays)
    (params,) = nr.estimate(nr.chain(step(), nr.mean("y")), frame, catalogue.DESIGN).params.values()
    expected = np.hstack([np.asarray(part) for part in ordered(params)])
    assert_close(found[-len(expected) :], expected, 1e-7)


@pytest.mark.slow
def test_the_hard_instances_are_what_they_are_called():
    def solved(name):
        return problems.compare(name, {"Newton": solvers.newton()}, instances=100)

    assert 0.5 < solved("near_separation").converged.mean() < 1
    good, poor = solved("heckman"), solved("poor_start")
    assert np.median(poor.steps) > 2 * np.median(good.steps)
    plain, wild = solved("kim_haziza"), solved("bad_scaling")
    assert wild.converged.mean() > 0.95 * plain.converged.mean()
    assert np.nanmax(np.abs(wild.roots / plain.roots)) > 1e5
    entrants = {"Newton": solvers.newton(), "trust region": solvers.trust_region()}
    assert problems.compare("several_roots", entrants, instances=100).summary().other_root[1] > 0


BOUNDS = {"raking": None, "logit": (0.5, 2.0), "truncated": (0.5, 2.0)}


@pytest.mark.parametrize(
    ("name", "distance"),
    cases(list(itertools.product(SOLVERS, BOUNDS)), [("levenberg_marquardt", "raking")]),
)
def test_no_solver_meets_infeasible_totals(name, distance):
    x = np.linspace(1, 2, 40)
    # `edge` is the greatest total that weights within the bounds can reach.
    limits = BOUNDS[distance] or (0, None)
    edge = -optimize.linprog(-x, A_eq=np.ones((1, 40)), b_eq=[40], bounds=limits).fun
    totals = np.array([62, edge * (1 + 1e-4), edge * 1.1, 1e6, -5])

    def solve(total):
        options = {"size": 40, "distance": distance, "bounds": BOUNDS[distance]}
        return solvers.solve(problems.calibration(x, total, **options), SOLVERS[name]).converged

    assert run(jax.vmap(solve), totals).tolist() == [True] + [False] * 4


@pytest.mark.slow
@pytest.mark.parametrize("name", SOLVERS)
def test_success_on_small_clusters_means_that_a_root_exists(name):
    """With one covariate, a root exists if reweighting can pass the missing total on each side."""
    rng, clusters = np.random.default_rng(0), np.arange(40) // 4
    x = rng.normal(size=(200, 40))
    responded = rng.random(x.shape) < 1 / (1 + np.exp(-1 - x))
    responded[:, ::4] = True

    def solve(responded, x):
        return solvers.solve(problems.cluster(responded, x, clusters), SOLVERS[name]).converged

    converged = run(jax.vmap(solve), responded, x)
    seen = np.where(responded, x, np.nan).reshape(200, 10, 4)
    missing, total = np.isnan(seen).sum(axis=2), np.where(responded, 0, x).sum(axis=1)
    low, high = ((missing * extreme(seen, axis=2)).sum(1) for extreme in (np.nanmin, np.nanmax))
    exists = (low < total) & (total < high)
    assert 0.2 < exists.mean() < 0.8
    assert not np.any(converged & ~exists)
    assert converged[exists].mean() >= (1 if name == "newton" else 0.8)


def test_data_that_a_step_refuses_cannot_be_solved():
    def residual(x):
        problem = problems.robust(jnp.array([1.0, 2, 4, jnp.nan]), x)
        return jnp.isfinite(ravel_pytree(problem.equations(problem.init))[0]).all()

    assert run(jax.vmap(residual), np.array([[1.0, 2, 3, 4], [1, -2, 3, 4]])).tolist() == [1, 0]


def square_root(key):
    """Two roots if the draw is positive, and none otherwise."""
    u = jax.random.uniform(key, minval=-1, maxval=3)
    return solvers.Problem(lambda x: x**2 - u, 1.0, standardized=True)


@pytest.mark.thorough
def test_a_comparison_counts_what_happened():
    @dataclasses.dataclass(frozen=True, kw_only=True)
    class Mirrored(solvers.Solver):
        needs_jacobian = True

        def step(self, problem, point, state):
            return -jnp.abs(point.x + point.newton_step), state

    entrants = {"Newton": solvers.newton(trace=True), "mirrored": Mirrored()}
    comparison = problems.compare(square_root, entrants, instances=130, seed=3)
    keys = jax.vmap(lambda i: jax.random.fold_in(jax.random.key(3), i))(np.arange(130))
    u = np.asarray(jax.vmap(lambda k: jax.random.uniform(k, minval=-1, maxval=3))(keys))
    assert_close(comparison.roots[0, u > 0, 0], np.sqrt(u[u > 0]))

    summary = comparison.summary().set_index("solver")
    assert_close(summary.success, [np.mean(u > 0)] * 2)
    assert summary.other_root.tolist() == [0, np.sum(u > 0)]
    failures = summary[["no_convergence", "singular", "non_finite"]].sum(axis=1)
    assert failures.tolist() == [np.sum(u < 0)] * 2
    assert (comparison.seconds > 0).all()
    assert list(comparison.traces) == ["Newton"]
    assert comparison.traces["Newton"].params.shape == (130, 100, 1)
    assert len(comparison.to_frame()) == 260
    assert "130 instances" in repr(comparison)

    batched = problems.compare(
        square_root, {"Newton": solvers.newton()}, instances=9, seed=3, batch_size=4
    )
    np.testing.assert_allclose(batched.roots[0], comparison.roots[0, :9])


def test_the_performance_profile_of_known_costs():
    costs, status = np.array([[1, 4, 9, 9], [2, 2, 5, 9]]), np.array([[0, 0, 1, 1], [0, 0, 0, 2]])
    roots = np.where(status == 0, 1.0, np.nan)[..., None]
    comparison = problems.Comparison(("a", "b"), status, costs, costs, costs, roots, np.ones(2), {})
    assert comparison.profile("steps").to_numpy().tolist() == [
        ["a", 1, 0.25],
        ["a", 2, 0.5],
        ["b", 1, 0.5],
        ["b", 2, 0.75],
    ]


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: problems.compare("rake", SOLVERS), "'raking'"),
        (lambda: problems.compare("raking", [solvers.newton()]), "must be a dict"),
        (lambda: problems.compare("raking", {"a": solvers.newton}), "'a' must be a Solver"),
        (lambda: problems.compare("raking", SOLVERS, instances=0), "instances"),
        (lambda: problems.compare(lambda key: 1.0, SOLVERS), "must return a Problem"),
        (lambda: problems.heckman(np.ones(5), np.ones(5), np.ones(4)), "response_x has 4 rows"),
        (lambda: problems.kim_haziza(np.ones(5), np.ones(5), np.ones((5, 2))), "as many in each"),
        (lambda: problems.propensity(np.ones(5), np.ones(5), method="ml"), "'likelihood'"),
        (lambda: problems.calibration(np.ones((5, 2)), np.ones(3)), "one total for each"),
    ],
)
def test_mistakes_are_named(mistake, message):
    with pytest.raises(nr.InputError, match=message):
        mistake()
