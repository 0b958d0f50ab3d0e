"""The jackknife, the bootstrap, supplied weights, and what all schemes share."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from checks import assert_close, assert_same_result

import nrjax as nr

DESIGN = nr.Design("w", "h", "psu", fpc="N")
IMPUTED = nr.chain(nr.impute_ratio("y", "x", by="kind"), nr.total("y"))


@pytest.fixture
def frame():
    """Four strata of 2, 3, 4 and 3 PSUs, each of four rows. The last is a certainty stratum."""
    rng = np.random.default_rng(1)
    h = np.repeat([0, 1, 2, 3], [8, 12, 16, 12])
    x, rows = rng.gamma(5, 1, 48), np.arange(48)
    y = np.where(rows % 3 == 0, np.nan, x * rng.uniform(1, 3, 48))
    design = {"h": h, "psu": rows // 4, "N": np.array([9, 5, 30, 3])[h], "w": rng.uniform(2, 6, 48)}
    return pd.DataFrame(design | {"x": x, "y": y, "kind": np.array(["a", "b"])[rows % 2]})


def total_variance(table, y):
    return table.scale @ (y @ table.replicates - y @ table.weights) ** 2


def imputed_values(frame, w):
    seen = frame.y.notna()
    ratios = (w * frame.y).groupby(frame.kind).sum() / (w * frame.x * seen).groupby(
        frame.kind
    ).sum()
    return frame.y.fillna(frame.kind.map(ratios) * frame.x)


@pytest.mark.thorough
@pytest.mark.parametrize("lonely_psu", ["certainty", "adjust", "average"])
def test_every_scheme_treats_a_lonely_psu_as_taylor_does(frame, lonely_psu):
    frame = frame.assign(h=np.where(frame.psu == 4, 4, frame.h), x=frame.x - 4)
    frame = frame[~frame.psu.isin([7, 8])]  # which leaves two PSUs in each sampled stratum
    design = replace(DESIGN, lonely_psu=lonely_psu)
    taylor = nr.estimate(nr.total("x"), frame, design).se ** 2
    # Four standard errors, since a squared deviation has a relative variance of at most 2.
    schemes = [(nr.jackknife(), 1e-10), (nr.half_samples(), 1e-10), (nr.bootstrap(20_000), 0.04)]
    for variance, rtol in schemes:
        table = nr.weight_table(None, frame, design, variance)
        assert_close(total_variance(table, frame.x), taylor, rtol)


@pytest.mark.thorough
def test_bootstrap_draws_n_minus_one_psus_and_rescales(frame):
    table = nr.weight_table(None, frame, DESIGN, nr.bootstrap(20_000, seed=5))
    factors = (table.replicates / table.weights[:, None]).reshape(12, 4, -1)
    assert_close(factors, factors[:, :1].repeat(4, axis=1), 1e-12)
    assert (factors[9:] == 1).all()
    for psus, n, population in [(slice(0, 2), 2, 9), (slice(2, 5), 3, 5), (slice(5, 9), 4, 30)]:
        times = ((factors[psus, 0] - 1) / np.sqrt(1 - n / population) + 1) * (n - 1) / n
        assert_close(times, times.round(), atol=1e-12)
        assert_close(times.sum(axis=0), n - 1)
        assert_close(times.mean(axis=1), (n - 1) / n, atol=0.025)
    taylor = nr.estimate(nr.total("x"), frame, DESIGN).se ** 2
    assert_close(total_variance(table, frame.x), taylor, 0.04)


@pytest.mark.thorough
def test_bootstrap_depends_on_its_seed_alone(frame):
    def run(replicates, seed, **options):
        return nr.estimate(nr.total("x"), frame, DESIGN, nr.bootstrap(replicates, seed, **options))

    few, more = run(5, 1), run(50, 1, center="replicate_mean")
    assert_close(few.replicates, more.replicates[:5], 1e-13)
    assert not np.allclose(few.replicates, run(5, 2).replicates)
    assert_close(more.se, more.replicates.std(ddof=1))
    assert (few.df, more.df) == (4, 8)


@pytest.mark.thorough
@pytest.mark.parametrize("reimpute", [True, False])
def test_imputation_is_redone_or_held(frame, reimpute):
    weights = nr.weight_table(None, frame, DESIGN, nr.jackknife()).replicates.T
    assert len(weights) == 9
    expected = [w @ imputed_values(frame, w if reimpute else frame.w) for w in weights]
    result = nr.estimate(IMPUTED, frame, DESIGN, nr.jackknife(reimpute=reimpute))
    assert_close(result.replicates, expected, 1e-12)


@pytest.mark.thorough
def test_holding_imputation_still_redoes_the_other_steps(frame):
    classes = nr.weighting_classes("r", "kind")
    frame = frame.assign(r=np.arange(48) % 5 > 0)
    estimator = nr.chain(nr.impute_ratio("y", "x", by="kind"), classes, nr.quantile("y", 0.5))
    with pytest.warns(nr.NrjaxWarning, match="not linear in the imputed"):
        held = nr.estimate(estimator, frame, DESIGN, nr.jackknife(reimpute=False))
    completed = frame.assign(y=imputed_values(frame, frame.w))
    estimator = nr.chain(classes, nr.quantile("y", 0.5))
    plain = nr.estimate(estimator, completed, DESIGN, nr.jackknife(response="fixed"))
    assert_close(held.replicates, plain.replicates, 1e-12)


def test_imputation_hidden_in_a_function_cannot_be_held(frame):
    with pytest.raises(nr.InputError, match="cannot hold 'y' fixed"):
        nr.estimate(lambda sample: IMPUTED(sample), frame, DESIGN, nr.jackknife(reimpute=False))


def test_jackknife_ignores_row_order_labels_and_units(frame):
    result = nr.estimate(IMPUTED, frame, DESIGN, nr.jackknife())
    changed = frame.sample(frac=1, random_state=0).assign(
        psu=lambda f: -f.psu, y=lambda f: 1e6 * f.y
    )
    assert_same_result(nr.estimate(IMPUTED, changed, DESIGN, nr.jackknife()), result, scale=1e6)


def test_a_replicate_that_empties_a_class_is_named(frame):
    frame.loc[(frame.kind == "b") & (frame.psu != 1), "y"] = np.nan
    words = "1 of 9 replicates.*replicate 1, .* rows 4, 5, 6, 7: .*class 'b' has no respondent.*Fay"
    with pytest.raises(nr.InputError, match=words):
        nr.estimate(IMPUTED, frame, DESIGN, nr.jackknife())


@pytest.mark.thorough
def test_a_replicate_that_empties_a_domain_is_named_and_fay_avoids_it(frame):
    frame["kind"], mean = np.where(frame.psu == 3, "rare", "usual"), nr.mean("x", by="kind")
    with pytest.raises(nr.InputError, match=r"replicate 3, .*'rare' is empty.*Fay"):
        nr.estimate(
            nr.mean("x", where="rare"), frame.assign(rare=frame.psu == 3), DESIGN, nr.jackknife()
        )
    with pytest.warns(nr.NrjaxWarning, match="no estimate of 'rare, x'.*Fay"):
        assert np.isnan(nr.estimate(mean, frame, DESIGN, nr.jackknife()).se).tolist() == [
            True,
            False,
        ]
    with pytest.warns(nr.NrjaxWarning, match="no degrees of freedom"):
        assert np.isfinite(nr.estimate(mean, frame, DESIGN, nr.half_samples()).se).all()


@pytest.mark.thorough
def test_a_replicate_without_a_solution_is_named():
    root = nr.solve(lambda b, unit: jnp.exp(b) - unit["y"], init=0.0)
    with pytest.raises(nr.SolveError, match=r"In replicate 2, .* row 2: solve: .*Fay"):
        nr.estimate(root, {"y": [-1.0, -2.0, 9.0, 1.0]}, variance=nr.jackknife())


@pytest.mark.thorough
def test_the_pure_level_works_under_jit_vmap_and_grad(frame):
    sample = nr.prepare(IMPUTED, frame, DESIGN)

    def se(y, sample):
        inference = nr.replicate(IMPUTED, sample.with_column("y", y), nr.jackknife())
        return inference.se, (inference.value, inference.status, inference.replicates)

    broken = frame.y.mask((frame.kind == "b") & (frame.psu != 1))
    direction = np.random.default_rng(0).normal(size=48)
    batch = np.stack([frame.y, frame.y + 1e-5 * direction, frame.y - 1e-5 * direction, broken])
    run = jax.jit(jax.vmap(jax.value_and_grad(se, has_aux=True), (0, None)))
    (errors, (values, status, replicates)), gradients = jax.device_get(run(batch, sample))
    assert_close(errors[0], nr.estimate(IMPUTED, frame, DESIGN, nr.jackknife()).se)
    assert_close(gradients[0] @ direction, (errors[1] - errors[2]) / 2e-5, 1e-6)
    assert status.tolist() == [0, 0, 0, nr.Status.INVALID_INPUT]
    assert np.isnan(errors[3]) and np.isfinite(values[3])
    assert np.flatnonzero(np.isnan(replicates[3])).tolist() == [1]


@pytest.mark.thorough
def test_schemes_work_in_a_simulation_with_random_strata():
    def draw(key):
        order, noise = jax.random.split(key)
        h = nr.Factor(jax.random.permutation(order, np.arange(14) // 2), 7)
        return {"y": jax.random.normal(noise, (14,)), "h": h}, 0.0

    methods = {"taylor": nr.taylor(), "jackknife": nr.jackknife(), "halves": nr.half_samples()}
    methods["bootstrap"] = nr.bootstrap(2000)
    means = dict.fromkeys(methods, nr.mean("y"))
    study = nr.simulate(draw, means, nr.Design(strata="h"), replicates=5, variance=methods)
    se = study.to_frame().pivot(index="replicate", columns="estimator", values="se")
    for name, rtol in [("jackknife", 1e-10), ("halves", 1e-10), ("bootstrap", 0.07)]:
        assert_close(se[name], se["taylor"], rtol)


def test_a_census_has_no_variance(frame):
    census = frame[frame.h == 3]
    for variance in (nr.jackknife(), nr.half_samples()):
        assert nr.estimate(nr.total("x"), census, DESIGN, variance).se < 1e-12


def test_a_second_stage_that_replicates_leave_out_is_reported(frame):
    design = replace(DESIGN, fpc=["N", "M"])
    with pytest.warns(nr.NrjaxWarning, match="first stage only"):
        nr.weight_table(None, frame.assign(M=10), design, nr.jackknife())


@pytest.mark.thorough
def test_exported_weights_give_the_same_variance_when_read_back(frame, tmp_path):
    frame["r"], step = frame.y.notna(), nr.weighting_classes("r", "kind")
    expected = nr.estimate(
        nr.chain(step, nr.mean("y")), frame, DESIGN, nr.jackknife(response="fixed")
    )
    table = nr.weight_table(step, frame, DESIGN, nr.jackknife())
    assert_close(table.weights, expected.weights)
    assert (table.replicates[~frame.r] == 0).all() and table.df == expected.df

    table.to_frame().assign(y=frame.y).to_csv(tmp_path / "public.csv", index=False)
    public = pd.read_csv(tmp_path / "public.csv")
    names = [f"replicate_{index}" for index in range(9)]
    for weights in (names, public[names]):
        variance = nr.replicate_weights(weights, table.scale, table.center, combined=True, df=6)
        result = nr.estimate(nr.mean("y"), public, nr.Design("weight"), variance)
        assert_same_result(result, expected)
        assert result.df == 6


def test_export_says_what_weights_cannot_carry(frame):
    with pytest.warns(nr.NrjaxWarning, match="variance of imputation"):
        nr.weight_table(IMPUTED, frame, DESIGN, nr.jackknife())
    with pytest.raises(nr.InputError, match="average"):
        nr.weight_table(None, frame, DESIGN, nr.half_samples(complements="difference"))
    with pytest.raises(nr.InputError, match=r"must be nr\.jackknife"):
        nr.weight_table(None, frame, DESIGN, nr.taylor())


def test_supplied_weights_are_checked_against_the_data(frame):
    def run(factors, **options):
        variance = nr.replicate_weights(factors, 0.25, **options)
        return nr.estimate(nr.total("x"), frame, nr.Design("w"), variance)

    factors = np.random.default_rng(0).uniform(0.5, 1.5, (48, 4))
    assert run(factors).df == 3 and run(factors[:, [0, 1, 2, 0]]).df == 2
    with pytest.raises(nr.InputError, match="for 47 rows, but the data have 48"):
        run(factors[1:])
    with pytest.raises(nr.InputError, match="set combined=True"):
        run(factors * frame[["w"]].to_numpy())
    with pytest.raises(nr.InputError, match="set combined=False"):
        run(factors, combined=True)
    factors[7, 2] = np.nan
    with pytest.raises(nr.InputError, match="missing or infinite in row 7"):
        run(factors)


@pytest.mark.thorough
def test_every_scheme_works_in_float32(frame):
    factors = np.random.default_rng(0).uniform(0.5, 1.5, (48, 4))
    supplied = nr.replicate_weights(factors, 0.25)
    schemes = nr.jackknife(response="random"), nr.half_samples(response="fixed")
    for variance in (*schemes, nr.bootstrap(20, response="fixed"), supplied):
        single = nr.estimate(IMPUTED, frame, DESIGN, variance, dtype="float32")
        assert single.se.dtype == np.float32
        assert_same_result(single, nr.estimate(IMPUTED, frame, DESIGN, variance), rtol=1e-4)


@pytest.mark.thorough
def test_supplied_columns_can_come_from_a_draw():
    def draw(key):
        y, spread = jax.random.normal(key, (2, 30))
        return {"y": y, "up": 1 + spread / 10, "down": 1 - spread / 10, "z": y * spread / 10}, 0.0

    variance = nr.replicate_weights(["up", "down"], 0.5)
    totals = {"y": nr.total("y"), "z": nr.total("z")}
    fits = nr.simulate(draw, totals, replicates=3, variance=variance).to_frame()
    y, z = (fits[fits.estimator == name] for name in totals)
    assert_close(y.se, z.value.abs())
    assert (y.df == 1).all()


def test_a_replicate_with_no_scale_is_no_part_of_the_replicates_mean():
    y, factors = (
        np.array([1.0, 4, 9]),
        np.array([[0, 1.5, 1.5, 3], [1.5, 0, 1.5, 0], [1.5, 1.5, 0, 0]]),
    )
    variance = nr.replicate_weights(factors, [1, 1, 1, 0], "replicate_mean")
    result = nr.estimate(nr.total("y"), {"y": y}, variance=variance)
    assert_close(result.se**2, 3 * np.var((y @ factors)[:3]))


def test_the_rank_of_many_rows_counts_a_replicate_that_differs_in_one():
    factors = np.ones((500, 3))
    factors[:, 1] = np.resize([0.5, 1.5, 1], 500)
    factors[1, 2] = 0
    assert (
        nr.weight_table(None, {"y": np.ones(500)}, None, nr.replicate_weights(factors, 1)).df == 2
    )


def test_export_names_a_replicate_that_fails(frame):
    frame["r"] = (frame.kind == "a") | (frame.psu == 1)
    with pytest.raises(nr.InputError, match=r"replicate 1, .*class 'b' has no respondent.*Fay"):
        nr.weight_table(nr.weighting_classes("r", "kind"), frame, DESIGN, nr.jackknife())


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: nr.jackknife("mean"), "'replicate_mean'"),
        (lambda: nr.bootstrap(1), "at least 2"),
        (lambda: nr.bootstrap(100, seed=0.5), "seed must be a whole number"),
        (lambda: nr.replicate_weights(np.ones(5), 1), "matrix"),
        (lambda: nr.replicate_weights("repwt", 1), "list of column names"),
        (lambda: nr.replicate_weights([[1, 2], [3]], 1), "matrix"),
        (lambda: nr.replicate_weights(["a"], 1), "two replicates"),
        (lambda: nr.replicate_weights(np.ones((5, 3)), [1, 2]), "3 replicates"),
        (lambda: nr.replicate_weights(np.ones((5, 3)), -1), "positive"),
    ],
)
def test_bad_arguments_are_refused(make, words):
    with pytest.raises(nr.InputError, match=words):
        make()


def test_a_bootstrap_seed_means_the_same_under_any_random_setting(frame):
    sample = nr.prepare(nr.mean("x"), frame, DESIGN)
    rule, factors = nr.bootstrap(5, seed=2).bind(sample).rule, []
    for partitionable in (True, False):
        with jax.threefry_partitionable(partitionable):
            factors.append(jax.jit(lambda index: rule(sample.layout, index))(3))
    assert_close(*factors)
