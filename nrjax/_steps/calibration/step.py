"""The calibration step."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from nrjax._chain.fit import Step
from nrjax._chain.links import LinearWeighting
from nrjax._data.check import Check
from nrjax._data.containers import Keyed
from nrjax._data.design import Indicator, Names, as_indicator, as_names
from nrjax._data.record import Balance, Coefficients
from nrjax._data.sample import Sample
from nrjax._data.volunteers import of_population
from nrjax._errors import InputError
from nrjax._models.basis import Basis
from nrjax._models.cells import Cells, collapse
from nrjax._models.covariates import Covariates, covariates
from nrjax._models.index_equations import IndexEquations
from nrjax._numerics import divide
from nrjax._pytree import pytree, static
from nrjax._steps.calibration.distances import Distance
from nrjax._steps.calibration.equations import g, g_integral
from nrjax._steps.calibration.failures import OR_RIDGE, Disagreement, Infeasibility
from nrjax._steps.calibration.ridge import Ridge, without_slope_at_kink
from nrjax._steps.calibration.targets import Targets, gather_targets
from nrjax._steps.controls import Control, read_control, read_controls
from nrjax._steps.response import response_rate, unit_response
from nrjax.solvers import Problem, Solver


@dataclass(frozen=True)
class _Setup:
    """A calibration laid out by cells.

    Attributes:
        r: Each row's response, or one.
        weights: The respondents' weights in each cell.
        kept: False for the cells that a total of zero leaves without weight.
        exact: The totals that must be met. None without a ridge, when all must.
    """

    sample: Sample
    responded: Array
    r: Array
    targets: Targets
    cells: Cells
    x: Covariates
    weights: Array
    kept: Array
    equations: IndexEquations
    start: Array
    exact: Array | None


@pytree
class Calibration(LinearWeighting):
    controls: tuple[Control, ...]
    size: Control | None
    responded: Indicator | None = static()
    sample_totals: tuple[str, ...] = static()
    distance: Distance = static()
    instruments: tuple[str, ...] | None = static()
    solver: Solver | None = static()
    ridge: Ridge | None = None

    def problem(self, sample: Sample) -> Problem:
        """The dual problem, in standardized multipliers."""
        setup = self._set_up(sample)
        return setup.equations.problem(setup.start)

    def leverages(self, sample: Sample) -> Array | None:
        """Each row's leverage, if deleting it is a rank-one change to a linear system."""
        if self.distance.name != "linear" or self.instruments is not None or self.sample_totals:
            return None
        if self.ridge is not None:  # the penalty changes too, with the sum of the weights
            return None
        setup = self._set_up(sample)
        per_weight = setup.equations.x.distances(setup.weights)
        return sample.weights * setup.r * setup.cells.expand(per_weight)

    def __call__(self, sample: Sample) -> Sample:
        setup = self._set_up(sample)
        sample, x, totals = setup.sample, setup.x, setup.targets.totals
        solution, index = setup.equations.solve(sample.starting_value(setup.start), self.solver)
        ratio = jnp.where(setup.kept, g(jnp.where(setup.kept, index, 0), self.distance), 0)
        calibrated, free = setup.weights * ratio, setup.equations.x.free
        weights = jnp.where(setup.kept, setup.weights, 0)
        advice = "Check the totals and their units, or merge small levels."
        if self.instruments is not None:
            advice = "Each instrument must be related to the calibrated variables."
        if self.ridge is not None:
            advice += " A ridge may be too small to tell from zero: make it larger, or zero."
        sample = sample.require_solved(
            solution,
            "calibrate",
            advice,
            (x, weights, totals, free, setup.exact),
            Infeasibility(self.distance),
        )
        # The totals that others determine were left out of the equations, and must hold anyway.
        reached = x.total(calibrated)
        magnitude = jnp.abs(totals) + jnp.abs(setup.equations.x.center * totals[0])
        magnitude += _largest(x, calibrated.dtype) * jnp.sum(jnp.abs(calibrated))
        missed = ~free & (jnp.abs(reached - totals) > setup.targets.tolerance * magnitude)
        details = {}
        if setup.exact is not None:
            missed, free = missed & setup.exact, free & setup.exact
            details["effective_totals"] = setup.equations.effective_parameters(index)
        evidence, explain = (x, weights, totals, free, missed), Disagreement(setup.targets.owners)
        message = "calibrate: the totals disagree at {levels}."
        sample = sample.with_checks(
            Check(missed, message, x.names, evidence=evidence, explain=explain)
        )

        sample = _warn_of_units(sample, x, setup.weights, totals)
        before, factor = jnp.asarray(sample.weights), setup.cells.expand(ratio)
        after = before * setup.r * factor
        if self.distance.lower < 0:
            sample = sample.warn_if(
                after < -(jnp.finfo(factor.dtype).eps ** 0.5) * jnp.abs(before),
                "calibrate: the weights are negative in {rows}. To avoid that, use "
                'distance="raking", or "logit" with bounds.',
            )
        # The weights correct predictions that they are calibrated to, but not for nonresponse.
        exposed = self.responded is not None
        log = sample.log.relying_on(setup.targets.sources, "terms", exposed=exposed)
        sample, rate = replace(sample, log=log), None
        if self.responded is not None:
            everyone = ~jnp.any(sample.active & ~setup.responded)
            unit: Array | int = 1
            if x.has_intercept and not self.distance.bounded:
                unit = _unit_of_totals(jnp.sum(before), totals[0])
            probability = jnp.where(everyone, 1, 1 / jnp.maximum(factor * unit, 1))
            rate = response_rate(sample, setup.r)
            sample = sample.with_response(
                self.responded, setup.responded, probability, weighting=True
            )
        return sample.with_weights(after).record(
            "calibrate",
            Coefficients(solution.value, setup.equations.predictors.matrix.names),
            solution=solution,
            response_rate=rate,
            balance=Balance(x.names, totals, x.total(setup.weights), reached, "total"),
            **details,
        )

    def _set_up(self, sample: Sample) -> _Setup:
        responded, r = jnp.ones((), bool), jnp.ones((), sample.dtype)
        if self.responded is not None:
            sample, responded, r = unit_response(
                sample, self.responded, "calibrate", needs_nonrespondents=False
            )
        rows = sample.active & responded
        full_weights = self._full_weights(sample)
        sample, targets = gather_targets(
            sample, self.controls, self.size, self.sample_totals, rows, full_weights, self._relaxes
        )
        matrices, totals = [targets.matrix], targets.totals
        sample, ridge, exact = self._penalties(sample, targets)

        def if_exact(columns: Array) -> Array:
            return columns if exact is None else columns & exact

        if self.instruments is not None:
            intercept = targets.matrix.has_intercept
            sample, z = covariates(sample, self.instruments, "calibrate", rows, intercept)
            matrices.append(z)
        cells, (x, *others) = collapse(matrices, two_way=sample.dtype, first_complete=True)
        all_weights = cells.sum(sample.weights * r)
        kept = all_weights != 0
        sample = sample.fail_if(
            if_exact((x.squares(kept.astype(totals.dtype)) == 0) & (totals != 0)),
            "calibrate: {levels} has a total but no respondent. Merge it with another level, or "
            "leave the variable out." + OR_RIDGE,
            x.names,
        )
        if self.distance.lower == 0:
            # Here g reaches zero only in the limit, so these rows go before the solve.
            kept &= x.dot(if_exact((totals == 0) & _never_negative(x)).astype(totals.dtype)) == 0
        weights = jnp.where(kept, all_weights, 0)

        if ridge is None:
            basis, penalty = Basis.of(x, weights), None
        else:
            basis = Basis.penalised(x, weights, ridge, intercept=targets.fixes_size)
            relaxed = np.array([self._relaxes(owner) for owner in targets.owners])
            redundant = if_exact(relaxed & ~basis.free)
            penalty = jnp.sum(all_weights) * without_slope_at_kink(ridge, redundant)
        instruments = Basis.of(others[0], weights) if others else None
        if instruments is not None:
            counts = jnp.stack([jnp.sum(basis.free), jnp.sum(instruments.free)])
            message = "calibrate: the instruments do not match the totals in number."
            sample = sample.with_checks(
                Check(counts[0] != counts[1], message, evidence=counts, explain=_count_message)
            )
        size = jnp.sum(jnp.abs(weights))
        start = jnp.zeros((instruments or basis).matrix.width, totals.dtype)
        if x.has_intercept:
            if targets.fixes_size:
                start = start.at[0].set(self.distance.start(lax.stop_gradient(totals[0] / size)))
            size = size if self.distance.name in ("linear", "truncated") else totals[0]
        equations = IndexEquations(
            basis,
            lambda index: weights * g(jnp.where(kept, index, 0), self.distance),
            size,
            lambda index: weights * g_integral(jnp.where(kept, index, 0), self.distance),
            convex=self.distance.name != "truncated",
            target=totals,
            z=instruments,
            penalty=penalty,
        )
        return _Setup(
            sample, responded, r, targets, cells, x, all_weights, kept, equations, start, exact
        )

    def _relaxes(self, margin: str) -> bool:
        return self.ridge is not None and self.ridge.relaxes(margin)

    def _penalties(
        self, sample: Sample, targets: Targets
    ) -> tuple[Sample, Array | None, Array | None]:
        """With a ridge: each column's, and which totals must be met."""
        if self.ridge is None:
            return sample, None, None
        first = int(targets.matrix.has_intercept)
        sample, ridge = self.ridge.by_column(sample, targets.owners[first:])
        exact = jnp.concatenate([jnp.full(first, targets.fixes_size), ridge == 0])
        return sample, jnp.pad(ridge, (first, 0)), exact

    def _full_weights(self, sample: Sample) -> Array:
        """The weights of respondents and nonrespondents, from before any step removed those."""
        earlier = sample.log.weighted_for(self.responded)
        weights = sample.weights if earlier is None else earlier.weights_before
        return of_population(sample, jnp.asarray(weights))


def _unit_of_totals(estimated_size: Array, size: Array) -> Array:
    """One, unless the sizes are too far apart for chance. That says nothing of response."""
    ratio = lax.stop_gradient(divide(estimated_size, size))
    return jnp.where((ratio > 0.5) & (ratio < 2), 1, ratio)


def _warn_of_units(sample: Sample, x: Covariates, weights: Array, totals: Array) -> Sample:
    """Warn of shares or means that were given in place of totals."""
    size = jnp.sum(weights)
    if x.has_intercept:
        sample = sample.warn_if(
            (jnp.abs(totals[0] - 1) < 0.02) & (size > 2),
            "calibrate: the totals make the population size 1, so they look like shares. Means "
            "are unaffected, but estimated totals are per head. Multiply them by the size.",
        )
    numeric = np.concatenate([np.full(b.width, b.factor is None) for b in x.blocks])
    means = divide(x.total(weights), size)
    large = jnp.minimum(size, totals[0] if x.has_intercept else size) > 100
    return sample.warn_if(
        large & numeric & _never_negative(x) & (totals > means / 2) & (totals < 2 * means),
        "calibrate: the total of {levels} is near the sample's mean, and far from its total. If "
        "it is a mean, multiply it by the population size.",
        x.names,
    )


def _never_negative(x: Covariates) -> Array:
    return jnp.concatenate(
        [jnp.full(b.width, b.values is None or jnp.all(b.values >= 0)) for b in x.blocks]
    )


def _largest(x: Covariates, dtype: Any) -> Array:
    """For each column, its size as far as rounding error is concerned."""
    sizes = [1 if b.values is None else jnp.mean(jnp.abs(b.values)) for b in x.blocks]
    return jnp.concatenate(
        [jnp.full(b.width, size, dtype) for b, size in zip(x.blocks, sizes, strict=True)]
    )


def _count_message(counts: Any) -> str:
    return (
        f"calibrate: there are {counts[0]} independent totals but {counts[1]} independent "
        "instruments, counting the intercept where the totals fix the population size. List one "
        "instrument for each total; a calibrated variable may be its own."
    )


def calibrate(
    totals: Mapping[Any, Any] | None = None,
    size: Any = None,
    responded: Indicator | None = None,
    sample_totals: Names = (),
    distance: str = "linear",
    bounds: tuple[float, float] | None = None,
    instruments: Names = None,
    *,
    solver: Solver | None = None,
    ridge: Any = None,
) -> Step:
    """Multiply each weight by g(z'b), with b such that sum(w g x) meets known totals.

    One categorical margin is post-stratification under any distance. Margins may overlap, if they
    agree to about eight digits, or six if they came as float32. A Series, a cross table or a table
    of cells is matched by the names of its index and columns, and "3" matches 3 unless there is a
    choice. Under a distance whose lower bound is zero, a level whose total is zero gets zero
    weight.

    After earlier response steps, `sample_totals` come from the weights before the last, or before
    the one that `responded` names. In a two-phase design they come from the second phase, and after
    `volunteer_propensity` from the reference survey. If the size is known, the sample's counts are
    scaled to it, and its numeric totals are not.

    Args:
        totals: Maps a numeric column or expression to its total, and a categorical column to a
            dict of counts by level. A tuple of columns takes tuples of levels; with one column more
            than that, the first is totalled within the levels. A number may be traced, and a
            numeric total may be the name of a constant column.
        size: The population size, as one more total.
        responded: Calibrate these rows alone, and give the others zero weight.
        sample_totals: Columns or formulas whose totals are estimated from the full sample,
            nonrespondents included. "1" is the population size.
        distance: "linear" (g = 1 + u), "raking" (exp u), "logit" (smooth, within `bounds`) or
            "truncated" (linear, cut at `bounds`).
        bounds: The least and greatest g.
        instruments: The z, if not the x: the variables on which response depends. They need be
            known for respondents only, so y may be one. There must be one for each independent
            total, counting an intercept that is added if the totals fix the population size.
        solver: Newton's method by default.
        ridge: Lets totals be missed, each by -ridge b sum(w), which `balance()` shows. It is one
            number for every margin, or a dict by margin, and may be traced. A margin with zero,
            or with no entry, is met exactly, and so is `size`.

    Example:
        >>> nr.calibrate({"sex": {"F": 5100, "M": 4900}, "age": 412_000}, distance="raking")

    References:
        Fattorini, Franceschi and Maffei, "Design-based treatment of unit nonresponse by the
        calibration approach".
    """
    controls = () if totals is None else read_controls(totals, "totals")
    terms = as_names(sample_totals, "sample_totals")
    if not controls and size is None and not terms:
        raise InputError("calibrate has nothing to meet. Give totals, size or sample_totals.")
    if isinstance(size, Keyed):
        raise InputError("size must be one number. Give counts by level in totals.")
    if (penalties := Ridge.of(ridge)) is not None and instruments is not None:
        raise InputError(
            "calibrate takes ridge or instruments, but not both: a total's penalty acts on its own "
            "coefficient, and with instruments it has none."
        )
    return Calibration(
        controls,
        None if size is None else read_control("size", size, "size"),
        None if responded is None else as_indicator(responded, "responded"),
        terms,
        Distance.of(distance, bounds),
        None if instruments is None else as_names(instruments, "instruments"),
        solver,
        penalties,
    )
