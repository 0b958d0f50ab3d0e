"""Differentiable functions of other estimates."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.typing import DTypeLike

from nrjax._chain.chain import apply
from nrjax._chain.fit import Estimator, Fit, Labels, labelled_fit
from nrjax._chain.links import Composite
from nrjax._chain.user import UserFunction, adopt
from nrjax._data import volunteers
from nrjax._data.check import Check
from nrjax._data.design import Indicator
from nrjax._data.factor import Factor
from nrjax._data.record import Response
from nrjax._data.sample import Sample
from nrjax._errors import InputError
from nrjax._pytree import PyTree, pytree
from nrjax.solvers import Status


@pytree
class Derived(Composite):
    function: UserFunction
    estimators: tuple[Estimator, ...]

    def of(self, estimators: tuple[Estimator, ...]) -> "Derived":
        return replace(self, estimators=estimators)

    def __call__(self, sample: Sample) -> Fit:
        fits = []
        for estimator in self.estimators:
            fits.append(apply(estimator, sample))
            # Each starts from the same weights and columns, but all share one account.
            sample = replace(sample, log=sample.log.after_branch(fits[-1].sample.log))
        value, undefined = self._value([*map(_differentiable_value, fits)], fits, sample.dtype)
        count = undefined.size
        if count == 0:
            raise InputError("derive's function returned nothing. Return a number or an array.")
        log = replace(sample.log, responses=_all_responses(fits))
        sample = fits[0].sample if len(fits) == 1 else replace(sample, log=log)
        sample = volunteers.after_branches(sample, (part.sample for part in fits))
        labels, flat = Labels.of_tree("term", value, "value"), ravel_pytree(value)[0]
        fault = Check(
            undefined | ~jnp.isfinite(flat), _NOT_FINITE, labels.strings, int(Status.NON_FINITE)
        )
        # What rests on a cell that is NaN has been reported with that cell.
        fault = replace(fault, failed=fault.failed & (~undefined | jnp.all(undefined)))
        fit = labelled_fit(sample.with_checks(fault), value, labels, undefined=undefined)
        fit = replace(fit, through_imputed=any(part.through_imputed for part in fits))
        domains = [part.domains for part in fits if part.domains is not None]
        if len(domains) < len(fits):
            return fit
        inside = jnp.any(jnp.stack([part.counted for part in fits]), axis=0)
        return replace(fit, domains=Factor.single(len(inside)).only(inside), domain_of=(0,) * count)

    def _value(
        self, parts: list[PyTree], fits: list[Fit], dtype: DTypeLike
    ) -> tuple[PyTree, Array]:
        """The function's value, and which of its numbers rest on a cell that is NaN."""

        def evaluate(parts: list[PyTree]) -> PyTree:
            return jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), self.function(*parts))

        value = evaluate(parts)
        flat = ravel_pytree(value)[0]
        if flat.size < 2 or all(fit.domains is None for fit in fits):
            return value, jnp.zeros(flat.size, bool)
        # A NaN would spread through the derivatives of the other numbers, so one stands in for it.
        spoilt = jnp.any(jnp.isnan(flat)) & jnp.any(jnp.isnan(ravel_pytree(parts)[0]))
        value = evaluate(jax.tree.map(lambda p: jnp.where(spoilt & jnp.isnan(p), 1, p), parts))
        return value, spoilt & ~jnp.isclose(ravel_pytree(value)[0], flat, rtol=1e-6, atol=0)


_NOT_FINITE = (
    "derive's function is not finite at {levels}. Look for an estimate that is NaN, a division by "
    "zero or the log of a negative number."
)


def _differentiable_value(fit: Fit) -> PyTree:
    if fit.distribution is None:
        return fit.value
    return jnp.where(
        jnp.isnan(fit.value), jnp.nan, fit.distribution.tangent.reshape(fit.value.shape)
    )


def _all_responses(fits: Sequence[Fit]) -> tuple[Response, ...]:
    """Each response mechanism once. Those of different branches are not phases of one another."""
    logs = [fit.sample.log for fit in fits]
    shared = set.intersection(
        *({r.indicator for r in log.responses if not r.provisional} for log in logs)
    )

    def rank(response: Response) -> tuple[bool, bool]:
        # Only a response probability can serve a branch that weights.
        return response.by_outcome_model, response.provisional

    found: dict[Indicator, Response] = {}
    for log in logs:
        kept = None
        for response in log.responses:
            if response.weights_before is None:
                response = response if kept is None else replace(response, kept=kept)
            elif response.indicator not in shared:
                chance = jnp.where(response.responded, jnp.clip(response.probability, 0, 1), 1)
                kept = chance if kept is None else kept * chance
                response = replace(response, weights_before=None, provisional=True)
            if rank(response) < rank(found.setdefault(response.indicator, response)):
                found[response.indicator] = response
    return tuple(found.values())


def derive(function: Callable[..., PyTree], *estimators: Estimator) -> Estimator:
    """`function` of the values of some estimators, with a variance that counts their covariance.

    Args:
        function: Takes one value for each estimator, and returns a number, an array or a dict of
            them. Write it with `jax.numpy`.
        estimators: Estimands, or whole chains.

    Example:
        >>> gap = nr.derive(lambda means: means[1] - means[0], nr.mean("income", by="sex"))
    """
    if not estimators:
        raise InputError("derive needs at least one estimator after the function.")
    parts = tuple(adopt(estimator, "An estimator of derive") for estimator in estimators)
    return Derived(UserFunction.of(function, "derive's function"), parts)
