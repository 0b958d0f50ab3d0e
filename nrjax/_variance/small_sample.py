"""The leverage correction of a Taylor variance, and Satterthwaite's degrees of freedom.

A PSU with leverage L pulls the estimate towards itself, so its influence z is too small. With its
weight cut by the share t, the derivative in that weight is (1 - t L)^-2 z. The mean of that over
t ~ Beta(1/2, 3/2) is (1 - L)^(-1/2) z, which is Bell and McCaffrey's correction. So derivatives
of the chain give it, and L is never formed.
"""

from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from nrjax._chain.fit import Fit
from nrjax._data.check import Check
from nrjax._data.columns import indicator_name
from nrjax._data.design_variance import degrees_of_freedom, design_covariance, weighted_squares
from nrjax._data.factor import Factor
from nrjax._data.layout import Layout
from nrjax._data.probe import KINDS_OF_SHIFT, OWN_VALUE, RESPONSE, branch_shift, own_value, shift_of
from nrjax._numerics import divide
from nrjax._variance.clustering import clustering
from nrjax._variance.derivative import Derivative
from nrjax.solvers import Status

# More PSUs than this are cut in groups, so that the number of refits does not grow with them.
_MOST_GROUPS = 64
REFITS, _MOST_NODES = 192, 12
# Of a branch's `shift_names`: the one that is cut, and those whose derivatives are corrected.
_CUT, _GAINS = np.isin(KINDS_OF_SHIFT, RESPONSE), np.isin(KINDS_OF_SHIFT, [RESPONSE, OWN_VALUE])


@dataclass(frozen=True)
class Corrected:
    """The sampling part of the covariance, the derivatives for its response term, and their df.

    `influence` is as it was.
    """

    influence: Array
    covariance: Array
    by_response: dict[str, Array] | None
    df: Array
    failure: Check


def corrected(derivative: Derivative) -> Corrected:
    gradients = derivative.gradients()
    fit, (influence, by_response) = derivative.fit, gradients
    psus = _Psus.of(fit.sample.layout)
    sampling = _Cuts.of(psus.present)
    responses = _response_cuts(fit, psus) if by_response is not None else {}
    branches = {
        branch_shift(response.indicator, branch): shift_of(response.indicator)
        for response in fit.sample.log.responses
        for branch in response.branches
        if branch is not None
    }
    stages = np.cumsum([0, sampling.count, _Cuts.counted(responses), influence.shape[1]])
    step = jnp.finfo(influence.dtype).eps ** (1 / 3)
    nudges = step * divide(influence, jnp.max(jnp.abs(influence), axis=0, keepdims=True))
    nudges = jnp.nan_to_num(nudges)

    def refit(sums: tuple, index: Array) -> tuple[tuple, Array]:
        """One loop serves all three purposes, so that the chain is compiled once for them."""
        inflated, by_response, shares = sums
        own = [index - start for start in stages[:-1]]
        cut, weight = sampling.at(own[0])
        nudged = jnp.arange(influence.shape[1]) == own[2]
        factors = 1 + psus.shifting(cut) + nudges @ nudged.astype(nudges.dtype)
        cuts = {key: cuts.at(own[1]) for key, (cuts, _) in responses.items()}
        shifts = {key: -cut for key, (cut, _) in cuts.items()}
        shifts |= {name: shifts[key][:, None] * _CUT[None] for name, key in branches.items()}
        again = derivative.at(factors, shifts)
        moved, responses_moved = again.gradients()
        change = jnp.nan_to_num(moved - influence)
        inflated += psus.centred(change) * psus.units.expand(weight * psus.varies)[:, None]
        weights = {n: w[:, None] for key, (_, w) in cuts.items() for n in (key, responses[key][1])}
        weights |= {
            n: cuts[key][1][:, None, None] * _GAINS[None, None] for n, key in branches.items()
        }
        for name, weight in weights.items():
            assert responses_moved is not None and gradients[1] is not None
            gain = jnp.nan_to_num(responses_moved[name] - gradients[1][name])
            by_response = by_response | {name: by_response[name] + weight * gain}
        shares = jnp.where(nudged[None], -psus.units.sum(change), shares)
        lost = jnp.any(jnp.isnan(again.fit.statistic) & ~jnp.isnan(fit.statistic))
        status = jnp.where(again.fit.status == 0, int(Status.NON_FINITE), again.fit.status)
        return (inflated, by_response, shares), jnp.where(lost, status, 0)

    start = jnp.zeros_like(influence), by_response, psus.units.sum(jnp.zeros_like(influence))
    (gain, by_response, shares), statuses = lax.scan(refit, start, jnp.arange(stages[-1]))
    shares = divide(shares, jnp.sum(nudges * influence, axis=0, keepdims=True))
    failure = Check(jnp.any(statuses != 0), _FAILED, None, statuses[jnp.argmax(statuses != 0)])
    covariance = _covariance(fit, psus, influence, gain)
    df = _satterthwaite(fit, psus, shares, influence)
    return Corrected(influence, covariance, by_response, df, failure)


_FAILED = (
    "taylor(small_sample=True) refits the chain with less weight on each PSU, and some of those "
    "fits failed. Relax any bounds, simplify the model, or use nr.taylor()."
)


@dataclass(frozen=True)
class _Psus:
    """The first stage.

    Attributes:
        units: The PSU of each row.
        strata: The stratum of each PSU.
        present, varies: The PSUs that were drawn, and those that can be set against others.
        others: For each stratum, one over the number of PSUs beside any one. It is zero if the
            design's formula does not centre within strata.
    """

    units: Factor
    strata: Factor
    present: Array
    varies: Array
    others: Array

    @classmethod
    def of(cls, layout: Layout) -> "_Psus":
        stage, rows = layout.stages[0], len(layout.weights)
        units = stage.units or Factor(np.arange(rows, dtype=np.int32), rows)
        present = jnp.asarray(~stage.parents.missing)
        counts = jnp.asarray(stage.counts, layout.weights.dtype)
        if layout.formula != "stages":
            return cls(units, stage.parents, present, present, 0 * counts)
        varies = stage.parents.expand((counts > 1) & (stage.fraction < 1))
        others = divide(1.0, jnp.maximum(counts - 1, 0))  # a stratum may be empty
        return cls(units, stage.parents, present, varies, others)

    def shifting(self, cut: Array) -> Array:
        """The change in each row's factor when PSUs give the share `cut` to their stratum."""
        cut = cut * self.varies
        given = self.strata.expand(self.strata.sum(cut)) - cut
        return self.units.expand(self.strata.expand(self.others) * given - cut)

    def stratum_means(self, values: Array) -> Array:
        """Of the PSUs' totals. They are zero where the design does not centre."""
        return self.strata.sum(self.units.sum(values)) * (self.others / (1 + self.others))[:, None]

    def centred(self, values: Array) -> Array:
        """`values`, such that each PSU's total is measured from its stratum's mean."""
        rows = self.units.count(~self.units.missing).astype(values.dtype)[:, None]
        return values - self.units.expand(
            divide(self.strata.expand(self.stratum_means(values)), rows)
        )


@dataclass(frozen=True)
class _Cuts:
    """The refits that cut each group of units by each node of a Gaussian rule."""

    group: Array
    groups: int

    @classmethod
    def of(cls, present: Array, ranks: Array | None = None, turn: int = 0) -> "_Cuts":
        """`turn` gives a unit another group."""
        groups = min(len(present), _MOST_GROUPS)
        ranks = jnp.cumsum(present) - 1 if ranks is None else ranks
        # Scattered groups are unbiased whatever the file's order. Dealing in turn would not be.
        scattered = _scrambled(ranks)
        place = jnp.where(jnp.max(ranks * present) < groups, ranks, scattered)
        return cls(jnp.where(present, (place + turn) % groups, -1), groups)

    @property
    def nodes(self) -> int:
        return min(REFITS // self.groups, _MOST_NODES)

    @property
    def count(self) -> int:
        return self.groups * self.nodes

    @staticmethod
    def counted(responses: dict[str, tuple["_Cuts", str]]) -> int:
        return max((cuts.count for cuts, _ in responses.values()), default=0)

    def at(self, index: Array) -> tuple[Array, Array]:
        """Each unit's cut in this refit, and the refit's weight in the unit's mean."""
        angle = (index // self.groups + 1) * np.pi / (2 * self.nodes + 1)
        inside = (self.group == index % self.groups) & (index >= 0) & (index < self.count)
        return inside * jnp.cos(angle) ** 2, inside * 4 * jnp.sin(angle) ** 2 / (2 * self.nodes + 1)


def _scrambled(ranks: Array) -> Array:
    """A fixed hash."""
    mixed = ranks.astype(jnp.uint32)
    for _ in range(2):
        mixed = (mixed ^ (mixed >> 16)) * np.uint32(0x45D9F3B)
    return (mixed >> 16).astype(ranks.dtype)


def _response_cuts(fit: Fit, psus: _Psus) -> dict[str, tuple[_Cuts, str]]:
    """For each response's shift: its cuts, by row or by PSU as it goes, and its own value's."""
    layout, cuts = fit.sample.layout, {}
    for turn, response in enumerate(fit.sample.log.responses):
        ranks = jnp.cumsum(response.eligible) - 1
        if layout.stages[0].units is not None:
            of_psu = psus.units.expand(jnp.cumsum(psus.present) - 1)
            ranks = jnp.where(clustering(layout, response)[0] > 0.5, of_psu, ranks)
        own = own_value(indicator_name(response.indicator))
        cuts[shift_of(response.indicator)] = _Cuts.of(response.responded, ranks, turn), own
    return cuts


def _covariance(fit: Fit, psus: _Psus, influence: Array, gain: Array) -> Array:
    """The design's formula, in which only the first stage sees the `gain` in influence."""
    layout = fit.sample.layout
    first = replace(layout, stages=layout.stages[:1])
    covariance = design_covariance(first, influence + gain, fit.inside)
    if len(layout.stages) > 1:
        covariance += design_covariance(layout, influence, fit.inside)
        covariance -= design_covariance(first, influence, fit.inside)
    # The gains are measured from the stratum's mean already, and must not be centred again.
    stage = layout.stages[0]
    scale = (1 - stage.fraction) * stage.counts * (1 + psus.others)
    return covariance + weighted_squares(psus.stratum_means(gain), scale)


def _satterthwaite(fit: Fit, psus: _Psus, shares: Array, influence: Array) -> Array:
    """The degrees of freedom of each number, from each PSU's leverage on it.

    What the leverages leave of one, as all of it for a total, is spread evenly.
    """
    meets = (psus.units.sum(jnp.abs(influence)) > 0).astype(shares.dtype)
    shares = meets * jnp.maximum(shares, 0)
    total, count = (values.sum(axis=0, keepdims=True) for values in (shares, meets))
    shares = shares / jnp.maximum(total, 1) + meets * divide(jnp.maximum(1 - total, 0), count)
    squares = shares**2 / jnp.maximum(1 - shares, 1e-6)
    spread = jnp.sum(shares**2 - squares**2, axis=0) + jnp.sum(squares, axis=0) ** 2
    # Strata cost the same share of these as of the design's own.
    left = divide(
        degrees_of_freedom(fit.sample.layout), jnp.sum(psus.present, dtype=shares.dtype) - 1
    )
    return jax.lax.stop_gradient(
        jnp.maximum(jnp.where(spread > 0, divide(left, spread), jnp.inf), 1)
    )
