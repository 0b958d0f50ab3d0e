"""The step: divide the population, rake the respondents into its empty part, and reweight."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
from jax import Array

from nrjax._chain.fit import Step
from nrjax._chain.links import Link
from nrjax._data.check import Check
from nrjax._data.design import Indicator, Names, as_indicator, as_name, as_names
from nrjax._data.record import Balance, Coefficients
from nrjax._data.reuse import once
from nrjax._data.sample import Sample
from nrjax._errors import InputError, require_choice
from nrjax._models.basis import Basis
from nrjax._models.index_equations import IndexEquations
from nrjax._numerics import divide
from nrjax._pytree import pytree, static
from nrjax._steps.controls import Control
from nrjax._steps.poststratified import existence
from nrjax._steps.poststratified.boundary import Division, divide_population
from nrjax._steps.poststratified.margins import STEP, read_margins
from nrjax._steps.poststratified.outcome import model_outcome
from nrjax._steps.poststratified.table import CellTable, tabulate
from nrjax._steps.response import unit_response
from nrjax.solvers import Solution, Solver, Status

_UNREACHABLE = (
    "No respondents can stand for the nonrespondents so as to meet both their covariates and the "
    "margins. Look for empty cells, a column that nearly repeats another, or an extreme known "
    "mean, and merge levels or drop a column."
)


@pytree
class PoststratifiedML(Link):
    """The margins are leaves, so that other margins reuse a compilation and have gradients."""

    y: str = static()
    responded: Indicator = static()
    x: tuple[str, ...] = static()
    margins: tuple[Control, ...]
    outcome: str = static()
    family: str | None = static()
    solver: Solver | None = static()

    def __call__(self, sample: Sample) -> Sample:
        sample[self.y]  # the saturated model does not read it, but a misspelling is still an error
        sample, answered, r = unit_response(sample, self.responded, STEP)
        responded = answered & sample.active
        sample = self._require_usable(sample, responded)
        sample, table = tabulate(sample, self.x, self.margins, responded, r)
        sample = existence.require_respondents(sample, table)
        if self.outcome == "saturated":
            # A replicate that empties a cell still has weights, and the variance needs them.
            sample = once(sample, lambda: existence.require_full_cells(sample, table), sample)
        sample, division = self._divide(sample, table)
        sample, odds, solution, free = self._rake(sample, table, division)

        adjustment = division.respondents * (1 + odds)
        log_odds = jnp.where(free, -solution.value, jnp.nan)
        params = {"response": Coefficients(log_odds, table.model.names)}
        if self.outcome == "additive":
            sample, params["outcome"] = model_outcome(
                sample, table, self.y, self.family, answered, r, adjustment, self.solver
            )
        probability = jnp.where(responded, table.cells.expand(1 / (1 + odds)), 0)
        sample = sample.with_response(self.responded, responded, probability, weighting=True)
        full = {
            z.name: Coefficients(levels, tuple(map(str, z.factor.levels)))
            for z, levels in zip(table.stratifiers, division.full, strict=True)
        }
        return sample.with_weights(sample.weights * r * table.cells.expand(adjustment)).record(
            STEP,
            params,
            solution=solution,
            response_rate=jnp.sum(table.seen),
            balance=_balance(table, adjustment),
            probability=probability,
            on_boundary=jnp.any(jnp.concatenate([jnp.zeros(0, bool), *division.full])),
            boundary_levels=full,
        )

    def _require_usable(self, sample: Sample, responded: Array) -> Sample:
        negative = f"{STEP}: the weights are negative in {{rows}}. Put this step first."
        sample = once(sample, lambda: sample.fail_if(sample.weights < 0, negative), sample)
        if len(self.margins) == 1 and self.margins[0].levels is not None:
            return sample
        return sample.fail_if(
            jnp.all(responded == sample.active),
            f"{STEP}: there are no nonrespondents: {self.responded!r} is true in every row that "
            "has weight. Keep them in the data, or use nr.calibrate.",
        )

    def _divide(self, sample: Sample, table: CellTable) -> tuple[Sample, Division]:
        strata, shares = (
            [z.factor for z in table.stratifiers],
            [z.shares for z in table.stratifiers],
        )
        division = divide_population(table.seen, jnp.sum(table.unseen), strata, shares, self.solver)
        if division.solution is not None:
            sample = sample.require_solved(division.solution, STEP, _UNREACHABLE)
        for z, full in zip(table.stratifiers, division.full, strict=True):
            sample = sample.warn_if(
                full & jnp.any(table.unseen != 0),
                f"{STEP}: the estimate is on the boundary. Respondents alone fill the share of "
                f"level {{levels}} of {z.name!r}, so no nonrespondent is placed there. That "
                "happens by chance in a small sample; in a large one, check the margins.",
                z.factor.levels,
            )
        return sample, division

    def _rake(
        self, sample: Sample, table: CellTable, division: Division
    ) -> tuple[Sample, Array, Solution, Array]:
        """How many nonrespondents each respondent stands for, the solve, and its free columns."""
        seen, unseen = table.seen * division.respondents, table.unseen * division.nonrespondents
        donors = table.seen != 0
        for x in table.classes.values():
            donors &= ~x.expand(x.count(table.unseen != 0) == 0)
        for z, full in zip(table.stratifiers, division.full, strict=True):
            donors &= ~z.factor.expand(full)
        for mean in table.known_means:
            sample = existence.require_reachable(sample, table, mean, seen, unseen, donors)

        model, weights, known = table.model, jnp.where(donors, seen, 0), table.x_width
        room = table.z_means - model.total(seen)[known:]
        target = jnp.concatenate([model.total(unseen)[:known], room])

        def raked(index: Array) -> Array:
            return weights * jnp.exp(jnp.where(donors, index, 0))

        basis, average = Basis.of(model, weights), divide(target[0], jnp.sum(weights))
        start = jnp.zeros_like(target).at[0].set(jnp.log(jnp.where(average > 0, average, 1)))
        size = jnp.where(average > 0, target[0], 1)
        equations = IndexEquations(basis, raked, size, raked, target=target)
        solution, index = equations.solve(sample.starting_value(start), self.solver)
        odds = jnp.where(donors, jnp.exp(jnp.where(donors, index, 0)), 0)

        # The solve leaves out the equations of redundant columns, which must hold all the same.
        gap = jnp.abs(model.total(seen * odds) - target)
        allowance = 2 * jnp.sqrt(jnp.finfo(sample.dtype).eps * model.squares(seen + unseen))
        message = f"{STEP}: the total of {{levels}} cannot be met. {_UNREACHABLE}"
        unmet = Check(~basis.free & (gap > allowance), message, model.names, int(Status.SINGULAR))
        sample = sample.require_solved(solution, STEP, _UNREACHABLE).with_checks(unmet)
        return sample, odds, solution, basis.free


def _balance(table: CellTable, adjustment: Array) -> Balance:
    """The means of the model's columns: as wanted, and among respondents before and after."""
    model = table.model
    x_means = model.total(table.seen + table.unseen)[: table.x_width]
    wanted = jnp.concatenate([x_means, table.z_means])
    before = divide(model.total(table.seen), jnp.sum(table.seen))
    after = model.total(table.seen * adjustment)
    return Balance(model.names[1:], wanted[1:], before[1:], after[1:])


def poststratified_ml(
    y: str,
    responded: Indicator,
    x: Names,
    margins: Mapping[Any, Any],
    outcome: str = "saturated",
    *,
    family: str | None = None,
    solver: Solver | None = None,
) -> Step:
    """Weight for nonresponse that depends on columns which nonrespondents lack, given margins.

    The log odds of response are additive in the covariates x, which every row has, and in the
    post-stratifiers z. Respondents get the weights w (1 + exp(h'g)), with h = (1, x, z), that
    reproduce the sample's totals of x and the known margins of z. Where respondents alone would
    overfill a level of z, the maximum of the likelihood is on the boundary: the step finds it,
    warns, and sets `on_boundary` in its details.

    The weights sum to the design weights' sum, and without `x` are those of post-stratification.
    Shares must sum to one within 0.00001. Joint shares are written {("sex", "tenure"): {("F",
    "own"): 0.3, ...}}. The margins may be traced. Shares are divided by their sum, so the gradient
    for one is that of a change which the others make room for in proportion.

    Under "additive" each respondent keeps its own residual, so other domains keep their
    differences, and `result.imputed[y]` is the shifted column. A replicate that empties a cell is
    kept under "saturated" too.

    The parameters are `response`, in log odds of responding, and under "additive" `outcome`. A
    level on the boundary, a level of x in which everyone responded, and levels that separate the
    zeros from the ones have infinite coefficients. The model is then fitted to the other rows, and
    what those cannot determine is NaN. The details also hold `boundary_levels` and each
    respondent's `probability`.

    It is an error if a level of x or z has no respondent, a respondent's level has no share, or a
    known mean cannot be reached. So is separation by a continuous column or by three columns
    together, under "additive". With no nonrespondents use `calibrate`, unless there is one margin
    and it has shares.

    Args:
        y: The outcome.
        responded: A true/false column, or `nr.observed(y)`.
        x: Columns or formulas, or None. Write "C(name)" for categories that are coded as numbers.
        margins: For each post-stratifier, a dict from level to population share, or its mean.
        outcome: "saturated" (M1) leaves `y` as it is, so that the weights serve any column.
            "additive" (M2) also regresses `y` on h, and shifts it so that its weighted mean is the
            model's, overall and in each level of x and z.
        family: The additive model: "binomial" (logistic) or "gaussian" (linear). By default it is
            logistic if `y` holds only 0 and 1.
        solver: Newton's method by default.

    Example:
        >>> margins = {"tenure": {"own": 0.65, "rent": 0.35}}
        >>> step = nr.poststratified_ml("voted", nr.observed("voted"), "region", margins)
        >>> estimator = nr.chain(step, nr.mean("voted"))

    References:
        Zangeneh and Little, "Model-based methods for missing data in surveys with
        post-stratification information".
    """
    require_choice("outcome", outcome, ("saturated", "additive"))
    require_choice("family", family, (None, "binomial", "gaussian"))
    terms, known = as_names(x, "x"), read_margins(margins)
    for margin in known:
        if {margin.name, f"C({margin.name})"} & set(terms):
            raise InputError(
                f"{STEP}: {margin.name!r} is in both x and margins. If every row has it, keep it "
                "in x, and follow this step with nr.calibrate."
            )
    names = as_name(y, "y"), as_indicator(responded, "responded"), terms
    return PoststratifiedML(*names, known, outcome, family, solver)
