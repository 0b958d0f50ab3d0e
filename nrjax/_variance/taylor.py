"""Taylor linearisation: the gradient of the whole chain, put into the design's formula."""

from dataclasses import replace
from typing import Literal, TypeAlias, get_args

import jax.numpy as jnp
from jax import Array

from nrjax._chain.fit import Estimator, Step
from nrjax._chain.user import holds_user_code
from nrjax._data.check import WARNING, Check
from nrjax._data.sample import Sample
from nrjax._errors import require_choice
from nrjax._pytree import pytree, static
from nrjax._variance.derivative import Derivative, keep_derivative
from nrjax._variance.inference import Inference, Needs, Variance, conclude
from nrjax._variance.kept import Kept
from nrjax._variance.leverage import leverage_warnings
from nrjax._variance.response import response_covariance, unmatched_chains
from nrjax._variance.small_sample import REFITS, corrected
from nrjax._variance.sparing import dispersion_of

ResponseKind: TypeAlias = Literal["random", "fixed"]


def linearize(
    estimator: Estimator,
    sample: Sample,
    response: ResponseKind = "random",
    *,
    small_sample: bool = False,
) -> Inference:
    """The estimate and its Taylor variance, as a pure function. See `taylor` for the options."""
    return taylor(response, small_sample=small_sample)(estimator, sample)


_JUMPS = (
    "its values jump when an estimate moves, as when a function compares or rounds one. The Taylor "
    "variance sees no derivative, and treats that estimate as known. Use nr.bootstrap, or a smooth "
    "function."
)
_NO_DERIVATIVE = (
    "A quantile has no derivative with respect to predicted values, so its Taylor variance treats "
    "them as observed and is too small. Use nr.bootstrap."
)


@pytree
class Taylor(Variance):
    """The options of `taylor`, and the method itself."""

    response: ResponseKind = static()
    small_sample: bool = static()
    needs: Needs = static(default="influence")

    @property
    def ignores_padding(self) -> bool:
        return not self.small_sample

    def passes(self, rows: int) -> int:
        return REFITS if self.small_sample else 1

    def needing(self, needs: Needs) -> "Taylor":
        return replace(self, needs=needs)

    def __call__(self, estimator: Estimator, sample: Sample) -> Inference:
        random = self._is_random(estimator, sample)
        derivative = Derivative.of(estimator, sample, random)
        fit, most_df = derivative.fit, None

        def response_term(gradients: dict[str, Array] | None) -> Array | float:
            return 0.0 if gradients is None else response_covariance(fit.sample, gradients)

        influence: Array | None
        if self.small_sample:
            found = corrected(derivative)
            covariance = found.covariance + response_term(found.by_response)
            influence, most_df, checks = found.influence, found.df, [found.failure]
        else:
            covariance, influence, refusals = dispersion_of(derivative, response_term, self.needs)
            checks = [*refusals, *leverage_warnings(fit, influence)]
        checks += unmatched_chains(fit.sample) if random else []
        faults = [_NO_DERIVATIVE] * fit.through_imputed
        faults += [f"{step}: {_JUMPS}" for step in fit.sample.log.jumps]
        checks += [Check(jnp.array(True), fault, status=WARNING) for fault in faults]
        return conclude(fit, covariance, most_df=most_df, checks=checks, influence=influence)

    def keep(self, steps: Step, sample: Sample) -> tuple[Sample, Kept]:
        return keep_derivative(steps, sample, self._is_random(steps, sample))

    def _is_random(self, chain: Estimator | Step, sample: Sample) -> bool:
        if self.response == "fixed" or not sample.layout.corrected:
            return False
        # Where a later stage has no fpc, the term is zero unless whole units refuse. That is not
        # worth refusing a function of the user's whose response cannot be differentiated.
        return sample.layout.inclusion is not None or not holds_user_code(chain)


def taylor(response: ResponseKind = "random", *, small_sample: bool = False) -> Variance:
    """The Taylor-linearised variance, which is the default.

    With z = w d(estimate)/dw, the sampling part is the design's variance of the total of z.

    In the response term, an imputed value's residual variance follows a power of the fitted mean
    (an exponential, if some are not positive), or p (1 - p) for a 0/1 column, or `error_variance`.
    It is rescaled in each class and each stratum that has three respondents. Control totals whose
    population size is under half or over twice the weights' sum are taken to be in other units, and
    a g without bounds is then first rescaled to keep that sum.

    `small_sample` corrects the response term too, but not `result.influence`. Its degrees of
    freedom are near Bell and McCaffrey's, and not equal. Beyond 64 PSUs they are cut in scattered
    groups, which adds a little noise that depends on the order of the rows.

    Args:
        response: "random" adds back the response variance that a finite population correction
            removes. "fixed" treats response as a fixed trait of each unit. They agree for a design
            with replacement.
        small_sample: Correct for leverage, and use Satterthwaite's degrees of freedom. It suits
            few PSUs, many totals or many small classes, and refits the chain a few hundred times.

    References:
        Kim and Rao, "A unified approach to linearization variance estimation from survey data after
        imputation for item nonresponse". Bell and McCaffrey, "Bias reduction in standard errors for
        linear regression with multi-stage samples".
    """
    require_choice("response", response, get_args(ResponseKind))
    require_choice("small_sample", small_sample, (True, False))
    return Taylor(response, bool(small_sample))
