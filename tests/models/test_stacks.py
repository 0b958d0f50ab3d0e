"""A model with many terms holds them in stacks, and gives what the dense matrix gives."""

import catalogue
import jax
import numpy as np
import pandas as pd
import pytest
from checks import assert_close

import nrjax as nr
from nrjax._compile import Traced
from nrjax._models import blocks
from nrjax._models.covariates import covariates

ROWS = 601
NUMBERS = [f"x{i}" for i in range(12)]


def table(numbers=NUMBERS):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(3, 1, (ROWS, len(numbers))), columns=numbers)
    frame["few"], frame["many"] = (rng.integers(0, n, ROWS).astype(str) for n in (3, 10))
    frame["y"] = rng.logistic(size=ROWS) < frame["x0"] - frame["x1"]
    return frame.assign(w=rng.uniform(1, 3, ROWS), z=rng.normal(size=ROWS))


def dense(frame, *parts):
    indicators = (pd.get_dummies(frame[part], drop_first=True, dtype=float) for part in parts)
    return np.column_stack([np.ones(len(frame)), *indicators])


def test_every_product_is_that_of_the_dense_matrix(monkeypatch):
    monkeypatch.setattr(blocks, "_NUMBERS_AT_A_TIME", 1)  # three parts, of which two overlap
    monkeypatch.setattr(blocks, "_NARROWEST_BAND", 3)
    frame = table()
    terms = [*NUMBERS[:9], "few", "many", *NUMBERS[9:], "z", "z:few"]
    slopes = frame[["z"]].to_numpy() * dense(frame, "few")[:, 1:]
    matrix = np.c_[dense(frame, NUMBERS[:9], "few", "many", [*NUMBERS[9:], "z"]), slopes]
    rng, w = np.random.default_rng(1), frame["z"].to_numpy()
    square = rng.normal(size=2 * matrix.shape[1:])

    @jax.jit
    def products(sample):
        x = covariates(sample, terms, "test")[1]
        centered, center = x.centered(sample.active, sample.dtype)
        found = x.gram(w), x.total(w), x.squares(w), x.dot(square[0]), x.quadratic(square)
        slope = jax.grad(lambda w: (x.gram(w) * square).sum())(w)
        return x, (*found, slope, centered.dot(square[0]), x.less(center).dot(square[0]))

    x, found = products(nr.prepare(lambda s: s, frame, keep=list(frame)))
    assert [block.is_stack for block in x.blocks] == [False, True, False, True, False]
    centered = matrix - matrix.mean(axis=0) * np.repeat([0, 1, 0, 1, 0], [1, 11, 9, 4, 2])
    forms = np.sum(matrix @ square * matrix, axis=1)
    expected = matrix.T * w @ matrix, w @ matrix, w @ matrix**2, matrix @ square[0], forms, forms
    for one, other in zip(found, [*expected, *[centered @ square[0]] * 2], strict=True):
        assert_close(one, other, atol=1e-10)
    assert_close(jax.tree.map(np.asarray, x).sparse().toarray(), matrix)


def test_a_program_has_no_more_work_for_more_columns():
    def kinds_of_work(count):
        numbers = [f"x{i}" for i in range(count)]
        sample = nr.prepare(lambda s: s, table(numbers), keep=numbers)

        def gram(sample):
            sample, x = covariates(sample, numbers, "test")
            return x.gram(sample.weights), sample.status

        text = str(Traced.of(gram, sample).closed)
        return text.count("reduce_"), text.count("dot_general")

    assert kinds_of_work(12) == kinds_of_work(40)


@pytest.mark.thorough
def test_a_logistic_regression_is_that_of_irls_and_names_its_faults():
    frame, terms = table(), [*NUMBERS, "few", "many"]
    frame.loc[5, ["w", "x3"]] = 0, np.nan
    estimator, design = nr.glm("y", terms, "binomial"), nr.Design("w")
    result = nr.estimate(estimator, frame, design)
    x, y, w = (
        np.nan_to_num(dense(frame, NUMBERS, "few", "many")),
        *frame[["y", "w"]].T.to_numpy(float),
    )
    beta = np.zeros(x.shape[1])
    for _ in range(12):
        p = 1 / (1 + np.exp(-x @ beta))
        bread = np.linalg.inv(x.T * (w * p * (1 - p)) @ x)
        beta += bread @ (w * (y - p) @ x)
    assert_close(result.value, beta, 1e-8)
    assert_close(result.cov, ROWS * np.cov(bread @ x.T * (w * (y - p))), 1e-7, 1e-12)

    with pytest.raises(nr.InputError, match="glm: column 'x7' is missing or infinite in rows 2, 9"):
        nr.estimate(estimator, frame.assign(x7=frame["x7"].drop([2, 9])), design)
    with pytest.raises(nr.InputError, match="coefficient of 'x7' is not identified"):
        nr.estimate(estimator, frame.assign(x7=frame["x0"] - frame["x1"]), design)
    with pytest.raises(nr.SolveError, match=r"separation.*'x7'"):
        nr.estimate(estimator, frame.assign(x7=frame["y"] * 1.0), design)


OTHERS = {
    "an absent level": nr.glm("x", "u + group", by="group"),
    "multinomial": nr.glm("group", "x + u", "multinomial"),
    "predict": nr.chain(nr.predict("m", nr.glm("x", "u + group")), nr.mean("m")),
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::nrjax.NrjaxWarning")
@pytest.mark.parametrize("name", [*OTHERS, "propensity", "calibrate-instruments"])
def test_stacks_change_no_answer(name, monkeypatch):
    estimator = OTHERS[name] if name in OTHERS else catalogue.chain(name, 400)
    arguments = estimator, catalogue.survey(400), catalogue.DESIGN
    apart = nr.estimate(*arguments)
    monkeypatch.setenv("NRJAX_TEST", "a setting of its own, so that nothing is in the cache")
    for limit in ("_MOST_APART", "_MOST_FACTORS_APART"):
        monkeypatch.setattr(f"nrjax._models.covariates.{limit}", 0)
    found = nr.estimate(*arguments)
    np.testing.assert_allclose([found.value, found.se], [apart.value, apart.se], 1e-7, 1e-12)
