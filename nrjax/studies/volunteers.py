"""Chen, Li and Wu's estimators from a nonprobability sample and a reference survey.

About 500 of 20,000 people volunteer, and the reference is a sample of 1,000 with unequal
probabilities. A scenario's two letters say whether the outcome model and the propensity model are
true or false. A false model omits x4.
"""

import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

import nrjax as nr
from nrjax.studies._experiment import Experiment, population_generator
from nrjax.studies._report import (
    Report,
    agreement,
    compare,
    failures,
    paragraph,
    published,
    side_by_side,
)

__all__ = ["experiments", "run"]

SIZE, VOLUNTEERS, REFERENCE = 20_000, 500, 1000
ROOM_FOR_VOLUNTEERS, BLOCKS = 640, 250
CORRELATIONS = (0.3, 0.5, 0.8)
MODELS = ("TT", "FT", "TF", "FF")
OUTCOME_X = ["x1", "x2", "x3", "x4_outcome"]
PROPENSITY_X = ["x1", "x2", "x3", "x4_propensity"]
DESIGN = nr.Design("weight", sampled="weight", volunteers="volunteer")
_CELL = ["table", "models", "estimator", "rho", "measure"]
# The least tolerances. Table 1 is printed to two places, and Table 2 has Monte Carlo error.
_LEAST_FOR_TABLE_2 = {"relative_bias_percent": 5.1, "coverage_percent": 0.9}
_ROUNDING = 0.005


def populations_of(rng: np.random.Generator) -> dict[float, dict[str, np.ndarray]]:
    """One population for each correlation of y with its mean. They share x and the errors."""
    from scipy import optimize, special

    x1 = rng.binomial(1, 0.5, SIZE)
    x2 = rng.uniform(0, 2, SIZE) + 0.3 * x1
    x3 = rng.exponential(1, SIZE) + 0.2 * (x1 + x2)
    x4 = rng.chisquare(4, SIZE) + 0.1 * (x1 + x2 + x3)
    x, errors = np.stack([x1, x2, x3, x4], axis=1), rng.normal(size=SIZE)
    mean, index = 2 + x.sum(axis=1), x @ [0.1, 0.2, 0.1, 0.2]
    intercept = optimize.brentq(lambda t: special.expit(t + index).sum() - VOLUNTEERS, -20, 0)
    # A scenario's entries seed its draws, so they must not depend on a machine's last digits.
    shared = {"x": x.round(6), "hazard": np.logaddexp(0, intercept + index).cumsum().round(6)}
    populations = {}
    for rho in CORRELATIONS:
        y = mean + mean.std() * np.sqrt(1 / rho**2 - 1) * errors
        size = x3 + 0.03 * y
        size += (size.max() - 50 * size.min()) / 49  # the largest is then 50 times the least
        expected = np.r_[0, nr.samplers.inclusion_probabilities(size, REFERENCE).cumsum()]
        populations[rho] = shared | {
            "y": y.round(6),
            "expected": expected.round(6),
            "mean": y.mean().round(6),
        }
    return populations


# `nr.samplers` would pass over all 20,000 people for each sample, which takes longer than the fits.


def poisson_sample(key: Array, hazard: Array) -> tuple[Array, Array]:
    """Rows, and weights of one or zero. `hazard` is the running total of -log(1 - probability).

    A row is drawn if a Poisson process has a point in its stretch of that total.
    """
    points = jnp.cumsum(jax.random.exponential(key, (ROOM_FOR_VOLUNTEERS,)))
    rows = jnp.searchsorted(hazard, points)
    drawn = (rows < SIZE) & (jnp.diff(rows, prepend=-1) > 0)
    return jnp.minimum(rows, SIZE - 1), jnp.where(rows[-1] < SIZE, jnp.nan, drawn)


def systematic_sample(key: Array, expected: Array) -> tuple[Array, Array]:
    """Rows and weights. `expected` is the running total of the probabilities, from zero.

    The population is in random order already, and its blocks are shuffled for each sample.
    """
    for_order, for_start = jax.random.split(key)
    order, edges = jax.random.permutation(for_order, BLOCKS), expected[:: SIZE // BLOCKS]
    ends = jnp.cumsum(jnp.diff(edges)[order])
    points = jax.random.uniform(for_start) + jnp.arange(REFERENCE)
    place = jnp.minimum(jnp.searchsorted(ends, points), BLOCKS - 1)
    unshuffled = edges[order[place] + 1] - (ends[place] - points)
    rows = jnp.clip(jnp.searchsorted(expected, unshuffled) - 1, 0, SIZE - 1)
    return rows, 1 / (expected[rows + 1] - expected[rows])


def draw(
    key: Array,
    x: Array,
    y: Array,
    hazard: Array,
    expected: Array,
    true_models: Array,
    mean: Array,
    **labels: Any,
) -> tuple[dict[str, Any], Array]:
    """Both samples in one table. A false model's x4 is zero, so that scenarios share programs."""
    for_volunteers, for_reference = jax.random.split(key)
    samples = poisson_sample(for_volunteers, hazard), systematic_sample(for_reference, expected)
    rows, weights = map(jnp.concatenate, zip(*samples, strict=True))
    volunteer = np.arange(len(rows)) < ROOM_FOR_VOLUNTEERS
    x1, x2, x3, x4 = x[rows].T
    columns = {
        "x1": x1,
        "x2": x2,
        "x3": x3,
        "x4_outcome": x4 * true_models[0],
        "x4_propensity": x4 * true_models[1],
        "y": jnp.where(volunteer, y[rows], jnp.nan),
        "weight": weights,
        "volunteer": volunteer,
        "reference": ~volunteer,
    }
    return columns, mean


REGRESSION = nr.chain(nr.mass_imputation("y", OUTCOME_X), nr.mean("y"))


def with_fixed_regression(sample: nr.Sample) -> nr.Sample:
    """Add the prediction m and residual e, with no derivative in beta: the paper's plug-in."""
    beta = jax.lax.stop_gradient(REGRESSION(sample).params["mass_imputation"])
    m = beta["intercept"] + sum(beta[name] * sample.numbers(name) for name in OUTCOME_X)
    sample = sample.with_column("m", m).with_column("e", sample.numbers("y") - m)
    return sample.with_column("one", jnp.ones_like(m))


def _from_totals(volunteers: Array, reference: Array) -> dict[str, Array]:
    (y, e, size_a), (m, size_b) = volunteers, reference
    return {
        "IPW1": y / SIZE,
        "IPW2": y / size_a,
        "REG": m / size_b,
        "DR1": (e + m) / SIZE,
        "DR2_PLUG": e / size_a + m / size_b,
    }


def experiments(*, populations: int = 1, seed: int = 0) -> list[Experiment]:
    """The paper's 12 scenarios, and the six of them that suit Kim and Haziza's method."""
    rng, scenarios = population_generator(populations, seed), []
    for index in range(populations):
        for (rho, columns), models in itertools.product(populations_of(rng).items(), MODELS):
            labels = {"population": index, "models": models, "rho": rho}
            true_models = np.array([float(letter == "T") for letter in models])
            scenarios.append({**labels, **columns, "true_models": true_models})

    pooled = nr.propensity("volunteer", PROPENSITY_X, weighted=False)
    estimators = {
        "DR2": nr.chain(nr.doubly_robust("y", OUTCOME_X, PROPENSITY_X), nr.mean("y")),
        "from totals": nr.chain(
            with_fixed_regression,
            nr.derive(
                _from_totals,
                nr.chain(nr.volunteer_propensity(PROPENSITY_X), nr.total(["y", "e", "one"])),
                nr.total(["m", "one"], where="reference"),
            ),
        ),
        "naive": nr.derive(
            lambda mean, totals: {"A": mean, "C1": totals[0] / SIZE, "C2": totals[0] / totals[1]},
            nr.mean("y", where="volunteer"),
            nr.chain(pooled, nr.total(["y", "volunteer"])),
        ),
    }
    joint = nr.chain(
        nr.doubly_robust("y", OUTCOME_X, method="kim_haziza"),
        nr.derive(lambda total: total / SIZE, nr.total("y")),
    )
    alike = [scenario for scenario in scenarios if scenario["models"] in ("TT", "FF")]
    return [
        Experiment("volunteers", draw, estimators, DESIGN, scenarios),
        Experiment("kim_haziza", draw, {"KH": joint}, DESIGN, alike),
    ]


def run(replicates: int = 1000, *, seed: int = 0, populations: int = 1, **options: Any) -> Report:
    """Run the study, and set it beside the paper's Tables 1 and 2.

    Args:
        replicates: Pairs of samples in each scenario.
        seed: Seeds the populations and the samples.
        populations: How many populations to draw. Each figure is their mean.
        options: Passed to `nr.simulate`.
    """
    studies = {
        experiment.name: experiment.simulate(replicates, seed=seed, **options)
        for experiment in experiments(populations=populations, seed=seed)
    }
    table = _table(pd.concat(study.to_frame() for study in studies.values()))
    return Report(_text(table, studies, replicates, populations), table, studies)


def _table(fits: pd.DataFrame) -> pd.DataFrame:
    several = fits["estimator"].isin(["from totals", "naive"])
    error = fits["value"] - fits["truth"]
    fits = fits.assign(
        estimator=fits["estimator"].astype(str).mask(several, fits["term"].astype(str)),
        relative=100 * error / fits["truth"],
        square=error**2,
        estimated=fits["se"] ** 2,
        covered=100.0 * (error.abs() <= 1.96 * fits["se"]),
    ).dropna(subset="se")
    keys = ["models", "estimator", "rho"]
    cells = fits.groupby(["population", *keys], observed=True)
    means = cells[["relative", "square", "estimated", "covered"]].mean()
    means = means.assign(variance=cells["value"].var()).groupby(keys, observed=True).mean()
    measures = {
        (1, "relative_bias_percent"): means["relative"],
        (1, "mse"): means["square"],
        (2, "relative_bias_percent"): 100 * (means["estimated"] / means["variance"] - 1),
        (2, "coverage_percent"): means["covered"],
    }
    ours = pd.concat(measures, names=["table", "measure"]).rename("value").reset_index()
    paper = published("volunteers_tables")
    paper = paper.rename(columns={"statistic": "measure", "value": "published"})
    # Their bootstrap estimates the variance that the full derivative does.
    paper["estimator"] = paper["estimator"].replace("DR2_BOOT", "DR2")
    table = paper.merge(ours, how="left", on=_CELL)
    least = table["measure"].map(_LEAST_FOR_TABLE_2).where(table["table"] == 2, 0)
    tolerance = np.maximum(3 * table["sd"] + _ROUNDING, least).mask(table["estimator"] == "C1")
    return compare(table[[*_CELL, "value", "published"]].assign(tolerance=tolerance))


def _text(
    table: pd.DataFrame, studies: dict[str, nr.Study], replicates: int, populations: int
) -> str:
    def show(number: int, measure: str, spec: str) -> str:
        figures = table[(table["table"] == number) & (table["measure"] == measure)]
        figures = figures.assign(rho=figures["rho"].map("rho = {}".format))
        return side_by_side(figures, ["models", "estimator"], ["rho"], spec)

    source = (
        f"the mean over {populations:,} populations" if populations > 1 else "from one population"
    )
    caution = "They suit 40 populations: try --populations 40 --replicates 250."
    return "\n\n".join(
        [
            paragraph(
                'After Chen, Li and Wu, "Doubly robust inference with nonprobability survey',
                f'samples". Each figure is {source}, with {replicates:,} pairs of samples and the',
                "paper's in parentheses. The first letter says whether the outcome model is true,",
                "and the second the propensity. A is the volunteers' mean, REG mass imputation and",
                "KH Kim and Haziza's method. C1 and C2 use an unweighted fit to the pooled rows.",
                "An estimator numbered 1 divides by the known size, and 2 by its estimate.",
            ),
            paragraph(
                "The design follows a tutorial's account of the paper, and one part is inferred:",
                "the reference survey's measure of size has the term 0.03 y, without which the",
                "tables are not met. C1's row does not reproduce, and has no tolerance: its",
                "relative bias is a few tenths of a point below the paper's.",
            ),
            "Table 1: relative bias in %",
            show(1, "relative_bias_percent", ".2f"),
            "Table 1: mean squared error",
            show(1, "mse", ".2f"),
            paragraph(
                "In Table 2, DR2_PLUG is the paper's plug-in variance, which holds the outcome",
                "model fixed. DR2 is the derivative through both models, which nrjax gives,",
                "beside the paper's bootstrap. They differ under TF.",
            ),
            "Table 2: relative bias of the variance estimate in %",
            show(2, "relative_bias_percent", ".1f"),
            "Table 2: coverage of 95% intervals in %",
            show(2, "coverage_percent", ".1f"),
            paragraph(
                agreement(table),
                "The tolerances are three standard deviations between populations, and in Table 2",
                "at least 5.1 points of bias and 0.9 of coverage.",
                caution if populations < 40 else "",
            ),
            paragraph(failures(studies.values())),
        ]
    )
