"""The README's chain, beside the same estimates with their weights and imputations taken as fixed.

Samples are drawn from the population of `nr.example_data`, as its survey was.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import nrjax as nr
from bench.report import Options, table

REPLICATES = 4000
SHARES_IMPUTED = 0.1, 0.4
TITLES = {"mean": "Mean income", "growth": "Growth since last year"}
ESTIMAND = nr.derive(
    lambda mean, growth: {"mean": mean, "growth": growth},
    nr.mean("income"),
    nr.ratio("income", "last_income"),
)


def steps_for(population: Any) -> Callable[[nr.Sample], nr.Sample]:
    return nr.chain(
        nr.propensity("responded", "age + tenure"),
        nr.calibrate(nr.totals_from_population(population, ["sex", "region"]), distance="raking"),
        nr.impute_ratio("income", "last_income"),
    )


def as_fixed(steps: Callable[[nr.Sample], nr.Sample]) -> Callable[[nr.Sample], nr.Sample]:
    """What an analyst of the finished file has: its weights and values, but not their origin."""

    def finished_file(sample: nr.Sample) -> nr.Sample:
        adjusted = steps(sample)
        factors = adjusted.weights / sample.weights
        factors, income = jax.lax.stop_gradient((factors, adjusted.numbers("income")))
        return sample.with_weights(sample.weights * factors).with_column("income", income)

    return finished_file


def simulation(replicates: int) -> nr.Study:
    _, population = nr.example_data()
    town, region = population["town"].to_numpy(), population["region"].to_numpy()
    log_odds = -1.2 + 0.035 * population["age"] + 0.8 * (population["tenure"] == "owner")
    people = population.assign(chance=1 / (1 + np.exp(-log_odds)))
    income, last_income = population["income"].mean(), population["last_income"].mean()

    def select(key: Array) -> nr.samplers.Selection:
        return nr.samplers.two_stage(key, town, 10, 25, strata=region)

    def draw(key: Array, imputed: Array) -> tuple[dict[str, Any], dict[str, float]]:
        for_sample, for_response = jax.random.split(key)
        columns = select(for_sample).take(people)
        unit, item = jax.random.uniform(for_response, (2, len(columns["chance"])))
        columns["responded"] = unit < columns["chance"]
        answered = columns["responded"] & (item > imputed)
        columns["income"] = jnp.where(answered, columns["income"], jnp.nan)
        return columns, {"mean": income, "growth": income / last_income}

    steps = steps_for(population)
    return nr.simulate(
        draw,
        {"fixed": nr.chain(as_fixed(steps), ESTIMAND), "nrjax": nr.chain(steps, ESTIMAND)},
        jax.eval_shape(select, jax.random.key(0)).design,
        scenarios=[{"imputed": share} for share in SHARES_IMPUTED],
        replicates=replicates,
    )


def coverage(options: Options) -> str:
    """Coverage of the README's chain, with and without allowing for its steps."""
    replicates = options.shrink(REPLICATES)
    summary = simulation(replicates).summary()
    covered = summary.set_index(["term", "imputed", "estimator"])["coverage"]
    rows = [
        [title, f"{share:.0%}", *(f"{covered[term, share, it]:.1%}" for it in ("fixed", "nrjax"))]
        for term, title in TITLES.items()
        for share in SHARES_IMPUTED
    ]
    header = ["Estimate", "Imputed", "Taken as fixed", "nrjax"]
    return (
        f"{table('Coverage of 95% intervals', header, rows)}\n\n"
        f"Of {replicates:,} samples, at least {summary['standard_errors'].min():,} gave an "
        f"interval. The largest Monte Carlo error is {summary['coverage_mcse'].max():.1%}."
    )
