"""Imputation under Heckman's selection model."""

from dataclasses import replace
from typing import Any, Literal, TypeAlias, get_args

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtr

from nrjax._chain.fit import Step
from nrjax._chain.links import Link
from nrjax._data.design import Names, as_name, as_names
from nrjax._data.record import Coefficients
from nrjax._data.sample import Sample
from nrjax._errors import InputError, require_choice
from nrjax._models.covariates import covariates
from nrjax._pytree import pytree, static
from nrjax._steps.fitting import adds_to, warn_if_binary
from nrjax._steps.heckman import equations, fits
from nrjax._steps.heckman.fits import NAME
from nrjax._steps.imputation import OutcomeModel, complete, item_response
from nrjax._steps.nonignorable.selection_options import is_finite_number
from nrjax._steps.response import response_rate

Method: TypeAlias = Literal["ml", "two_step"]


@pytree
class HeckmanImputation(Link):
    y: str = static()
    x: tuple[str, ...] = static()
    response_x: tuple[str, ...] = static()
    method: Method = static()
    rho: Any

    def __call__(self, sample: Sample) -> Sample:
        sample, answers = item_response(sample, self.y, NAME)
        sample, x = covariates(warn_if_binary(sample, NAME, self.y), self.x, NAME)
        sample, z = covariates(sample, self.response_x, NAME)
        w, r = sample.weights, answers.responded.astype(sample.dtype)
        # Under an fpc, what a row tells the fit is random whether or not it responded.
        sample, fit = self._fit(
            sample.with_weights(w * (1 + answers.amount - r)), fits.HeckmanData(self.y, x, z, r)
        )
        sample = replace(sample, weights=w)
        expected, variance = equations.heckman_moments(fit.u, fit.mean, fit.sigma, fit.rho, r)
        variance = jnp.maximum(variance, 0.01 * fit.sigma**2)  # two steps may put rho beyond one
        model = OutcomeModel({*x.sources, *z.sources}, variance=variance, selection=True)
        params = {
            "outcome": Coefficients(fit.beta, x.names),
            "response": Coefficients(fit.gamma, z.names),
            "sigma": fit.sigma,
            "rho": fit.rho,
        }
        return complete(sample, self.y, answers.amount, expected, ndtr(fit.u), model).record(
            NAME,
            params,
            solution=fit.solution,
            response_rate=response_rate(sample, answers.amount),
            **fit.details,
        )

    def _fit(self, sample: Sample, data: fits.HeckmanData) -> tuple[Sample, fits.HeckmanFit]:
        rho = None if self.rho is None else jnp.asarray(self.rho, sample.dtype)
        if rho is None:
            sample = sample.warn_if(
                ~adds_to(data.z, data.x, sample.weights),
                f"{NAME}: response_x has nothing that x lacks, so only the assumption of normality "
                "identifies rho, and the estimate is unstable. Add an exclusion restriction, a "
                "column that affects response but not y, or vary rho= with nr.sensitivity.",
            )
        else:
            sample = sample.fail_if(~(jnp.abs(rho) < 1), f"{NAME}: rho must be inside (-1, 1).")
        sample, fit = fits.two_steps(sample, data, rho)
        if self.method == "ml":
            return fits.maximum_likelihood(sample, data, fit, held=rho is not None)
        if rho is not None:
            return fits.second_step_given_rho(sample, data, fit)
        return sample.warn_if(
            jnp.abs(fit.rho) > 1,
            f"{NAME}: the two steps put rho outside (-1, 1), so the model is wrong or weakly "
            'identified. Compare with method="ml", or vary rho= with nr.sensitivity.',
        ), fit


def impute_heckman(
    y: str, x: Names, response_x: Names, *, method: Method = "ml", rho: Any = None
) -> Step:
    """Impute under Heckman's model, in which the errors of y and of a probit response correlate.

    With y = x'beta + sigma e and response if z'gamma + v > 0, a missing y becomes its expected
    value, x'beta - rho sigma M(-z'gamma). M is the inverse Mills ratio.

    The parameters are `outcome`, `response`, `sigma` and `rho`. The likelihood starts from the two
    steps, and again from rho = -0.9 and 0.9. If it rises all the way to -1 or 1, or the probit
    separates, that is an error. The two steps warn if they put rho outside that range. Under an
    fpc, the response term counts what every row tells the fit, and the variance of each missing y.

    Args:
        y: The column to complete.
        x: The outcome model's columns or formulas, known for every row.
        response_x: The probit's. Some column should affect response but not y.
        method: "ml" is efficient if the errors are jointly normal. It warns of a higher maximum
            than the one that it returns, and its `details` hold the `loglik`, `rho` and `mean` of
            each start. "two_step" needs only that v is normal, and e linear in it.
        rho: Holds the correlation at this number, which may be traced. Zero is ignorable response.

    Example:
        >>> nr.chain(nr.impute_heckman("income", "age", "age + slope"), nr.mean("income"))

    References:
        Heckman, "Sample selection bias as a specification error".
    """
    require_choice("method", method, get_args(Method))
    if rho is not None and not (isinstance(rho, jax.core.Tracer) and rho.ndim == 0):
        if isinstance(rho, jax.core.Tracer) or not is_finite_number(rho) or abs(rho) >= 1:
            raise InputError(f"rho must be a number inside (-1, 1), or None, not {rho!r}.")
        rho = float(rho)
    terms = as_names(x, "x"), as_names(response_x, "response_x")
    return HeckmanImputation(as_name(y, "y"), *terms, method, rho)
