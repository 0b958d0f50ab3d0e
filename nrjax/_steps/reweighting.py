"""Divide the respondents' weights by their probability of responding."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from nrjax._chain.fit import Step
from nrjax._chain.links import WeightedRows
from nrjax._data.counterfactual import given_response
from nrjax._data.design import Indicator, as_indicator, as_name
from nrjax._data.sample import Sample
from nrjax._data.volunteers import with_participation
from nrjax._errors import InputError
from nrjax._pytree import pytree, static
from nrjax._steps.response import probability_column, response_rate, unit_response

EXTREME_PROBABILITY = 0.01
_NOTABLE_SHARE = 0.01


def divide_weights(
    sample: Sample, indicator: Indicator, responded: Array, r: Array, probability: Array
) -> Sample:
    """Give nonrespondents zero weight and respondents w / p, and declare the response model."""
    adjusted = sample.weights * r / jnp.where(responded, probability, 1)
    sample = sample.with_response(indicator, responded, probability, weighting=True)
    if (volunteers := sample.layout.volunteers) is not None and volunteers.indicator == indicator:
        sample = with_participation(sample, probability)
    return sample.with_weights(adjusted)


def warn_of_extremes(sample: Sample, step: str, responded: Array, probability: Array) -> Sample:
    """Warn of respondents who stand for very many, and of nonrespondents whom few stand for."""
    w, extreme = sample.weights, sample.active & (probability < EXTREME_PROBABILITY)
    unreached = extreme & ~responded
    return sample.warn_if(
        extreme & responded,
        f"{step}: the fitted response probability is below {EXTREME_PROBABILITY} in "
        "{rows}, so their weights are extreme. Simplify the model, or add nr.trim.",
    ).warn_if(
        unreached & (jnp.sum(w * unreached) > _NOTABLE_SHARE * jnp.sum(w)),
        f"{step}: nonrespondents with over {_NOTABLE_SHARE:.0%} of the weight have a "
        f"response probability below {EXTREME_PROBABILITY} ({{rows}}), so hardly any "
        "respondent stands for them. Narrow the population, or impute.",
    )


@pytree
class Reweighting(WeightedRows):
    responded: Indicator = static()
    probability: str = static()

    def __call__(self, sample: Sample) -> Sample:
        step, indicator, name = f"reweight({self.responded!r})", self.responded, self.probability
        if sample.log.models(indicator):
            raise InputError(
                f"{step}: an earlier step has dealt with these nonrespondents, so this one would "
                "adjust for them twice. Keep one. A second stage of response needs its own column."
            )
        sample, responded, r = unit_response(sample, indicator, step)
        sample = given_response(sample, indicator)
        sample, probability = probability_column(sample, name, responded, step)
        sample = self._refuse_opposite(sample, responded, step)
        sample = sample.fail_if(
            sample.active & ~responded & (sample.numbers(name) <= 0),
            f"{step}: the probability {name!r} is zero or negative for the nonrespondents in "
            "{rows}, so no respondent stands for them. Merge their class with another. If it is "
            "only unknown for them, make it missing.",
        )
        if (volunteers := sample.layout.volunteers) is None or volunteers.indicator != indicator:
            sample = warn_of_extremes(sample, step, responded, probability)
        sample = replace(sample, log=sample.log.relying_on([name], "weights"))
        return divide_weights(sample, indicator, responded, r, probability).record(
            "reweight",
            response_rate=response_rate(sample, r),
            probability=jnp.where(sample.active, sample.numbers(name), jnp.nan),
        )

    def _refuse_opposite(self, sample: Sample, responded: Array, step: str) -> Sample:
        origin = sample.log.origin(self.probability)
        for flag, column in sorted(origin.probabilities if origin else ()):
            if column == self.probability and flag != self.responded:
                sample = sample.fail_if(
                    jnp.all(~sample.active | (sample.numbers(flag) == ~responded)),
                    f"{step}: {column!r} is the probability of {flag!r}, which marks the "
                    "nonrespondents. Fit the probability of responding.",
                )
        return sample


def reweight(responded: Indicator, probability: str) -> Step:
    """Divide the respondents' weights by a column, and give the others zero weight.

    Args:
        responded: A true/false column, or `nr.observed(...)`.
        probability: Each respondent's probability of responding, above 0 and at most 1. If
            `predict` or `compute` made it, the variance accounts for its estimation.

    Example:
        >>> p = nr.predict("p", nr.glm("responded", "age + sex", "binomial"))
        >>> estimator = nr.chain(p, nr.reweight("responded", "p"), nr.mean("income"))
    """
    return Reweighting(as_indicator(responded, "responded"), as_name(probability, "probability"))
