"""The derivative of a chain in the factors of its design weights, and in its responses."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from nrjax._chain.chain import apply
from nrjax._chain.fit import Estimator, Fit, Step
from nrjax._compile import Closure, Traced
from nrjax._data.columns import indicator_name
from nrjax._data.counterfactual import MechanismsNeeded
from nrjax._data.design import observed
from nrjax._data.limits import require_memory
from nrjax._data.probe import Mechanism, imputed_value, own_value, shift_of
from nrjax._data.reuse import anchored
from nrjax._data.sample import Sample
from nrjax._data.spread import SpreadNeeded
from nrjax._variance.kept import Changes, FirstOrder, Kept, at_rest, to_first_order

T = TypeVar("T")
# One array for the factors and, if response is random, one for each shift. Rows come first.
Probes: TypeAlias = tuple[Array, dict[str, Array] | None]


@dataclass(frozen=True)
class Derivative:
    """A fit, and the pullback from its statistic to the probes.

    `at` gives the derivative at other factors, and with some of the shifts away from zero.
    """

    fit: Fit
    pull_back: Callable[[Array], Probes]
    at: Callable[[Array, dict[str, Array]], "Derivative"]

    @classmethod
    def of(cls, estimator: Estimator, sample: Sample, random: bool) -> "Derivative":
        def differentiated(chain: Estimator, sample: Sample, origin: Probes) -> "Derivative":
            def run(*probes: Any) -> tuple[Array, Fit]:
                fit = apply(chain, _probed(sample, *probes))
                return fit.statistic, fit

            def at(factors: Array, shifts: dict[str, Array]) -> "Derivative":
                probes = factors, None if origin[1] is None else origin[1] | shifts
                return differentiated(estimator, anchored(sample, fit.sample), probes)

            _, pull_back, fit = jax.vjp(run, *origin, has_aux=True)
            return cls(fit, pull_back, at)

        return _supplying(
            lambda known: differentiated(to_first_order(estimator), known, _origin(known, random)),
            lambda: apply(at_rest(estimator), sample).sample,
            sample,
        )

    def gradients(self) -> Probes:
        """Rows by statistics."""
        statistic = self.fit.statistic
        shape = self.fit.sample.copied_rows, statistic.size
        require_memory(shape, "The influence values", "Ask for fewer domains")
        if statistic.size == 1:
            return jax.tree.map(lambda g: g[:, None], self.pull_back(jnp.ones_like(statistic)))
        return jax.vmap(self.pull_back, out_axes=1)(jnp.eye(statistic.size, dtype=statistic.dtype))


def keep_derivative(steps: Step, sample: Sample, random: bool) -> tuple[Sample, Kept]:
    """The sample after `steps`, and what `Derivative` needs in their place."""

    def linearized(sample: Sample) -> tuple[Sample, Kept]:
        def run(*probes: Any) -> tuple[dict[int, Array], tuple[Sample, Changes]]:
            before = _probed(sample, *probes)
            after = steps(before)
            changes = Changes.between(before, after)
            leaves = enumerate(jax.tree.leaves(changes))
            floats = {i: x for i, x in leaves if jnp.issubdtype(jnp.result_type(x), jnp.floating)}
            return floats, (after, changes)

        origin = _origin(sample, random)
        floats, push_forward, (after, changes) = jax.linearize(run, *origin, has_aux=True)
        linear = Traced.of(push_forward, *origin)
        # A constant must stay one: a derivative of zero would still meet its square root, say.
        moves = linear.dependence([1] * len(linear.arguments))
        moving = tuple(i for i, moved in zip(sorted(floats), moves, strict=True) if moved)
        tangents = Closure.of(lambda *probes: list(map(linear(*probes).get, moving)), *origin)
        shifts = None if origin[1] is None else tuple(origin[1])
        asked = sample.probe.mechanisms is not None, sample.probe.spreads
        known = FirstOrder(changes, moving, tangents, shifts, *asked)
        return after, Kept(changes.without_response(), after.log.records, first_order=known)

    return _supplying(linearized, lambda: steps(sample).by_row(), sample)


def _supplying(attempt: Callable[[Sample], T], finished: Callable[[], Sample], sample: Sample) -> T:
    """`attempt(sample)`, begun again whenever the chain asks for something that the probe lacks."""
    while True:
        try:
            return attempt(sample)
        except MechanismsNeeded:
            probe = replace(
                sample.probe, mechanisms=tuple(map(Mechanism.of, finished().log.responses))
            )
        except SpreadNeeded as needed:
            probe = replace(sample.probe, spreads=(*sample.probe.spreads, needed.args))
        sample = replace(sample, probe=probe)


def _origin(sample: Sample, random: bool) -> Probes:
    """The probes that leave the sample as it is."""
    shifts = None
    if random:
        # Any column may turn out to be a response. The compiler drops those that are not.
        made = [indicator_name(mechanism.indicator) for mechanism in sample.probe.mechanisms or ()]
        columns = [*sample.columns.data, *made]
        kinds = shift_of, lambda name: shift_of(observed(name)), own_value, imputed_value
        names = [kind(column) for column in columns for kind in kinds]
        shifts = dict.fromkeys(names, jnp.zeros(sample.rows, sample.dtype))
        shifts |= {
            n: jnp.zeros((sample.rows, count), sample.dtype) for n, count in sample.probe.spreads
        }
    return jnp.ones(sample.rows, sample.dtype), shifts


def _probed(sample: Sample, factors: Array, shifts: dict[str, Array] | None) -> Sample:
    return replace(sample, probe=replace(sample.probe, shifts=shifts)).reweighted(factors)
