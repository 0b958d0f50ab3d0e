"""The doubly robust step."""

from typing import Literal, TypeAlias, get_args

import jax
import jax.numpy as jnp

from nrjax._chain.fit import Step
from nrjax._chain.links import Link
from nrjax._data.design import Names, as_name, as_names
from nrjax._data.reuse import start_of
from nrjax._data.sample import Sample
from nrjax._data.volunteers import correction_name, with_participation
from nrjax._errors import require_choice
from nrjax._models.covariates import Covariates, covariates
from nrjax._models.regression import FAMILIES, Family
from nrjax._numerics import divide, inverse_expit
from nrjax._pytree import pytree, static
from nrjax._steps.doubly_robust.equations import weighted_residual
from nrjax._steps.doubly_robust.models import SCORES, TwoModels, kim_haziza
from nrjax._steps.fitting import all_responded, predict_outcome, predict_response
from nrjax._steps.imputation import complete, item_response
from nrjax._steps.propensity import balance_of_means
from nrjax._steps.response import response_rate
from nrjax._steps.reweighting import warn_of_extremes
from nrjax._steps.volunteers.imputation import carried_over, predict_from_volunteers
from nrjax._steps.volunteers.propensity import predict_participation, warn_of_giants
from nrjax._steps.volunteers.samples import TwoSamples

Method: TypeAlias = Literal["aipw", "calibrated", "kim_haziza"]
_NAME = "doubly_robust"


@pytree
class DoublyRobust(Link):
    y: str = static()
    x: tuple[str, ...] = static()
    response_x: tuple[str, ...] = static()
    family: Family = static()
    method: Method = static()

    def __call__(self, sample: Sample) -> Sample:
        sample, x = covariates(sample, self.x, _NAME)
        sample, z = covariates(sample, self.response_x, _NAME)
        adjust = self._for_nonresponse if sample.layout.volunteers is None else self._for_volunteers
        return adjust(sample, x, z)

    @property
    def _score(self) -> str:
        return "calibrated" if self.method == "calibrated" else "likelihood"

    def _for_nonresponse(self, sample: Sample, x: Covariates, z: Covariates) -> Sample:
        sample, answers = item_response(sample, self.y, _NAME)
        w, y, r = jnp.asarray(sample.weights), sample.numbers(self.y, fill=0), answers.amount
        responded, nothing = answers.responded, all_responded(sample, r)
        sample, response, logit = predict_response(
            sample, _NAME, z, SCORES[self._score], r, start_of(sample, "response")
        )
        sample, outcome = predict_outcome(
            sample, _NAME, self.y, x, self.family, w * r, start_of(sample, "outcome")
        )
        models = TwoModels.of(x, outcome, z, response, logit)
        if self.method == "kim_haziza":
            sample, models = kim_haziza(sample, models, self.family, y, w * r, w, nothing)

        m, logit = models.m, jnp.where(sample.active & ~nothing, models.logit, jnp.inf)
        p = jax.nn.sigmoid(logit)
        augmented = m + weighted_residual(logit, m, y, responded.astype(sample.dtype))
        sample = warn_of_extremes(sample, _NAME, responded, p)
        sample = sample.with_column(self.y, jnp.where(responded, augmented, jnp.nan))
        return complete(sample, self.y, r, m, p, augmented=True).record(
            _NAME,
            models.params,
            solution=models.solution,
            response_rate=response_rate(sample, r),
            balance=balance_of_means(z, w, w * r, w * r / p),
            probability=jnp.where(sample.active, p, jnp.nan),
        )

    def _for_volunteers(self, sample: Sample, x: Covariates, z: Covariates) -> Sample:
        sample, two = TwoSamples.of(sample, _NAME)
        y = sample.numbers(self.y, fill=0)
        sample, response, logit = predict_participation(
            sample, two, z, self._score, start_of(sample, "response")
        )
        sample, outcome = predict_from_volunteers(
            sample, two, self.y, x, self.family, start_of(sample, "outcome")
        )
        models = TwoModels.of(x, outcome, z, response, logit)
        if self.method == "kim_haziza":
            sample, models = kim_haziza(sample, models, self.family, y, two.a, two.b)

        p, weights = jax.nn.sigmoid(models.logit), two.a * inverse_expit(models.logit)
        correction = divide(weighted_residual(models.logit, models.m, y, two.a), jnp.sum(weights))
        sample = with_participation(warn_of_giants(sample, _NAME, weights), p)
        sample = carried_over(sample, two, self.y, models.m + jnp.sum(correction))
        return sample.with_column(correction_name(self.y), correction).record(
            _NAME,
            models.params,
            solution=models.solution,
            balance=balance_of_means(z, two.b, two.a, weights),
            probability=jnp.where(two.a != 0, p, jnp.nan),
        )


def doubly_robust(
    y: str,
    x: Names,
    response_x: Names = None,
    *,
    family: Family = "gaussian",
    method: Method = "aipw",
) -> Step:
    """Replace y by m + r (y - m) / p, whose mean is consistent if either m or p is right.

    m is a regression's prediction, and p a logistic probability of response. The new values suit
    means, totals and ratios, in any domain. They do not have the distribution of y.

    Under `Design(volunteers=)`, p is the probability of taking part. The reference survey gets the
    values m, and the volunteers' residuals correct its sums, so that `mean` is Chen, Li and Wu's
    DR2. The residuals are in the column "y correction".

    With a Gaussian y and one list of covariates, "calibrated" and "kim_haziza" both equal
    `calibrate(responded=, sample_totals=, distance="logit", bounds=(1, inf))`. Separation in either
    model is an error. `result.balance()` shows what the weights 1 / p do to `response_x`.

    Args:
        y: The column with gaps.
        x: The outcome model's columns or formulas, known for every row.
        response_x: The response model's, by default `x`.
        family: The outcome model: "gaussian", "binomial" or "poisson".
        method: "aipw" fits each model by maximum likelihood. "calibrated" chooses p so that the
            weights 1 / p meet the population's estimated totals of `response_x`. "kim_haziza" fits
            both so that their errors do not affect the mean to first order. Give it one list.

    Example:
        >>> nr.chain(nr.doubly_robust("income", "age + sex"), nr.mean("income", by="region"))

    References:
        Robins, Rotnitzky and Zhao, "Estimation of regression coefficients when some regressors
        are not always observed". Kim and Haziza, "Doubly robust inference with missing data in
        survey sampling".
    """
    require_choice("family", family, FAMILIES)
    require_choice("method", method, get_args(Method))
    terms = as_names(x, "x")
    response_terms = terms if response_x is None else as_names(response_x, "response_x")
    return DoublyRobust(as_name(y, "y"), terms, response_terms, family, method)
