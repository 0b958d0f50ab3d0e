"""The leverage correction against Bell and McCaffrey's matrices, and the default's warning."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import nrjax as nr

SMALL = nr.taylor(small_sample=True)
CLUSTERED = nr.Design(clusters="psu")
MODEL = nr.glm("y", "x + u")


def clustered(psus=8, each=12, seed=0, shared=1.0):
    """x varies mostly between PSUs, as far as it is `shared`, and u within them."""
    rng, psu = np.random.default_rng(seed), np.arange(psus * each) // each
    x = shared * rng.normal(size=psus)[psu] + 0.4 * rng.normal(size=len(psu))
    u = rng.normal(size=len(psu))
    y = x + u + 0.3 * rng.normal(size=psus)[psu] + rng.normal(size=len(psu))
    return pd.DataFrame({"psu": psu, "x": x, "u": u, "y": y})


def cr2(frame):
    """The covariance and each coefficient's degrees of freedom."""
    x = np.column_stack([np.ones(len(frame)), frame["x"], frame["u"]])
    bread = np.linalg.inv(x.T @ x)
    residual_maker = np.eye(len(x)) - x @ bread @ x.T
    maps = []  # from y to each PSU's corrected influence
    for rows in frame.groupby("psu").indices.values():
        values, vectors = np.linalg.eigh(residual_maker[np.ix_(rows, rows)])
        maps.append(
            bread @ x[rows].T @ vectors / np.sqrt(values) @ vectors.T @ residual_maker[rows]
        )
    influence = np.array(maps) @ frame["y"].to_numpy()
    products = np.einsum("cki,dki->kcd", maps, maps)
    df = np.einsum("kcc->k", products) ** 2 / np.sum(products**2, axis=(1, 2))
    return influence.T @ influence, df


def test_a_linear_regression_gets_cr2():
    frame = clustered()
    result = nr.estimate(MODEL, frame, CLUSTERED, SMALL)
    covariance, df = cr2(frame)
    np.testing.assert_allclose(result.cov, covariance, rtol=1e-6)
    np.testing.assert_allclose(result.df, df, rtol=0.2)

    changed = frame.sample(frac=1, random_state=0).assign(
        y=lambda f: 1e5 * f["y"], psu=lambda f: 7 - f["psu"]
    )
    again = nr.estimate(MODEL, changed, CLUSTERED, SMALL)
    np.testing.assert_allclose([again.se / 1e5, again.df], [result.se, result.df], rtol=1e-5)


@pytest.mark.thorough
def test_more_psus_than_groups_come_near_cr2():
    frame = clustered(150, 1).assign(x=lambda frame: np.exp(frame["x"]))
    found = nr.estimate(MODEL, frame, nr.Design(), SMALL).se
    np.testing.assert_allclose(found, np.sqrt(np.diag(cr2(frame)[0])), rtol=0.02)


@pytest.mark.thorough
@pytest.mark.parametrize(
    "design",
    [nr.Design("w", "h", "psu", fpc=["N", "M"]), nr.Design("w", poisson=True)],
    ids=["stages", "poisson"],
)
def test_a_total_has_no_leverage(design):
    frame = clustered().assign(h=lambda f: f["psu"] // 3, w=lambda f: 2 + f["u"] ** 2, N=5, M=20)
    plain, small = (nr.estimate(nr.total("y"), frame, design, v) for v in (nr.taylor(), SMALL))
    np.testing.assert_allclose([small.se, small.df], [plain.se, plain.df], rtol=1e-8)


@pytest.mark.slow
def test_a_refit_without_a_solution_is_an_error():
    """The bounds can be met only while every row keeps nearly all of its weight."""
    frame = clustered(4, 6).assign(rare=lambda frame: 1.0 * (frame["psu"] == 0))
    step = nr.calibrate({"rare": 6.5}, size=24, distance="logit", bounds=(0.8, 1.2))
    with pytest.raises(nr.NrjaxError, match="less weight on each PSU"):
        nr.estimate(nr.chain(step, nr.mean("y")), frame, CLUSTERED, SMALL)


@pytest.mark.slow
def test_it_runs_under_vmap_and_grad():
    frame = clustered()

    def se(power):
        columns = {name: column.to_numpy() for name, column in frame.items()}
        columns["y"] = jnp.exp(power * columns["y"])
        sample = nr.Sample.from_columns(columns, CLUSTERED)
        return nr.linearize(MODEL, sample, small_sample=True).se[1]

    low, high = jax.jit(jax.vmap(se))(jnp.array([0.2 - 1e-6, 0.2 + 1e-6]))
    assert jax.jit(jax.grad(se))(0.2) == pytest.approx((high - low) / 2e-6, rel=1e-5)


def test_the_default_warns_of_a_few_psus_with_leverage():
    frame = clustered(shared=0.0)
    nr.estimate(MODEL, frame, CLUSTERED)
    with pytest.warns(nr.NrjaxWarning, match="leverage.* of 'x' .*small_sample=True"):
        nr.estimate(MODEL, frame.assign(x=frame["x"] + 3 * (frame["psu"] < 2)), CLUSTERED)


@pytest.mark.thorough
def test_the_default_warns_of_many_totals():
    def calibrated(count):
        frame = clustered(8, 12).assign(cell=np.arange(96) % count)
        step = nr.calibrate({"cell": dict.fromkeys(range(count), 100.0)})
        return nr.estimate(nr.chain(step, nr.mean("y")), frame)

    calibrated(6)
    with pytest.warns(nr.NrjaxWarning, match="many parameters"):
        calibrated(24)


@pytest.mark.slow
def test_many_totals_against_monte_carlo():
    def draw(key):
        x = jax.random.normal(key, (16, 100))
        return {f"x{k}": x[k] for k in range(15)} | {"y": x.sum(axis=0), "w": 10.0}, 0.0

    step = nr.calibrate({f"x{k}": 0.0 for k in range(15)}, size=1000)
    estimators = dict.fromkeys(["plain", "small"], nr.chain(step, nr.mean("y")))
    variance = {"plain": nr.taylor(), "small": SMALL}
    summary = nr.simulate(
        draw, estimators, nr.Design("w"), replicates=1500, variance=variance
    ).summary()
    print(summary[["variance_relative_bias", "variance_relative_bias_mcse", "coverage"]])
    plain, small = 1 + summary["variance_relative_bias"]
    assert plain < 0.88
    assert small == pytest.approx(1, abs=0.1)


@pytest.mark.thorough
def test_an_empty_stratum_changes_nothing():
    frame = clustered(9, 4).assign(h=lambda f: f["psu"] // 3)
    frame = frame.assign(a=frame["h"] // 2, b=frame["h"] % 2)  # a = b = 1 is absent
    crossed, plain = (
        nr.estimate(nr.mean("y"), frame, nr.Design(strata=strata, clusters="psu"), SMALL)
        for strata in (["a", "b"], "h")
    )
    np.testing.assert_allclose([crossed.se, crossed.df], [plain.se, plain.df], rtol=1e-8)
