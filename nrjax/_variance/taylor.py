"""Taylor linearisation: the gradient of the whole chain, put into the design's formula."""

from dataclasses import replace
from typing import Literal, TypeAlias, get_args

import jax.numpy as jnp
from jax import Array

from nrjax._chain.fit import Estimator, Step
from nrjax._data.check import WARNING, Check
from nrjax._data.sample import Sample
from nrjax._errors import require_choice
from nrjax._pytree import pytree, static
from nrjax._variance.derivative import Derivative, keep_derivative
from nrjax._variance.inference import Inference, Needs, Variance, conclude
from nrjax._variance.kept import Kept
from nrjax._variance.response import response_covariance
from nrjax._variance.sparing import dispersion_of

ResponseKind: TypeAlias = Literal["random", "fixed"]


def linearize(estimator: Estimator, sample: Sample, response: ResponseKind = "random") -> Inference:
    """The estimate and its Taylor variance, as a pure function. See `taylor` for `response`."""
    require_choice("response", response, get_args(ResponseKind))
    return _linearize(estimator, sample, response, "influence")


def _linearize(
    estimator: Estimator, sample: Sample, response: ResponseKind, needs: Needs
) -> Inference:
    derivative = Derivative.of(estimator, sample, _is_random(response, sample))
    fit = derivative.fit

    def response_term(gradients: dict[str, Array] | None) -> Array | float:
        return 0.0 if gradients is None else response_covariance(fit.sample, gradients)

    covariance, influence, refusals = dispersion_of(derivative, response_term, needs)
    faults = [_NO_DERIVATIVE] * fit.through_imputed
    faults += [f"{step}: {_JUMPS}" for step in fit.sample.log.jumps]
    checks = [Check(jnp.array(True), fault, status=WARNING) for fault in faults]
    return conclude(fit, covariance, checks=[*refusals, *checks], influence=influence)


def _is_random(response: ResponseKind, sample: Sample) -> bool:
    return response == "random" and sample.layout.inclusion is not None


_JUMPS = (
    "its values jump when an estimate moves, as when a function compares or rounds one. The Taylor "
    "variance sees no derivative, and treats that estimate as known. Use nr.bootstrap, or a smooth "
    "function."
)
_NO_DERIVATIVE = (
    "A quantile has no derivative with respect to imputed values, so its Taylor variance treats "
    "them as observed and is too small. Use nr.bootstrap, or weight in place of imputing."
)


@pytree
class Taylor(Variance):
    """`linearize`, as an argument of `estimate` and `simulate`."""

    response: ResponseKind = static()
    needs: Needs = static(default="influence")

    def passes(self, rows: int) -> int:
        return 1

    def needing(self, needs: Needs) -> "Taylor":
        return replace(self, needs=needs)

    def __call__(self, estimator: Estimator, sample: Sample) -> Inference:
        return _linearize(estimator, sample, self.response, self.needs)

    def keep(self, steps: Step, sample: Sample) -> tuple[Sample, Kept]:
        return keep_derivative(steps, sample, _is_random(self.response, sample))


def taylor(response: ResponseKind = "random") -> Variance:
    """The Taylor-linearised variance, which is the default.

    With z = w d(estimate)/dw, the sampling part is the design's variance of the total of z.

    Args:
        response: "random" adds back the response variance that a finite population correction
            removes, sum(f r (1 - p) (d(estimate)/dr)^2). "fixed" treats response as a fixed trait
            of each unit. They agree for a design with replacement.
    """
    require_choice("response", response, get_args(ResponseKind))
    return Taylor(response)
