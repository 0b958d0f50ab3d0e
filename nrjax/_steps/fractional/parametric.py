"""Parametric fractional imputation."""

from typing import Any, Literal, TypeAlias, get_args

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from nrjax._chain.fit import Step
from nrjax._chain.links import Link
from nrjax._data.columns import Column, reads_as_number
from nrjax._data.design import Names, as_name, as_names
from nrjax._data.factor import Factor
from nrjax._data.imputed_values import warn_if_curved
from nrjax._data.limits import MAX_PARAMETERS
from nrjax._data.reuse import settled
from nrjax._data.sample import Sample
from nrjax._data.splitting import copies_of
from nrjax._errors import InputError, as_count, listing, require_choice
from nrjax._models.covariates import Covariates, covariates
from nrjax._models.separation import explain_separation
from nrjax._numerics import divide
from nrjax._pytree import pytree, static
from nrjax._steps.fitting import require_identified
from nrjax._steps.fractional.distributions import Conditional
from nrjax._steps.fractional.models import Fitted, Respondents, relative_odds
from nrjax._steps.fractional.slots import Slots, respondents
from nrjax._steps.response import response_rate
from nrjax.solvers import Solver

Family: TypeAlias = Literal["gaussian", "lognormal", "binomial", "poisson", "multinomial"]

_NAME = "impute_fractional"
_MOST_LEVELS = 100
_FEWEST_COPIES = 5
_FEWEST_EFFECTIVE = 4  # of 20 normal values, so many are left at a correlation of about 0.98


@pytree
class FractionalImputation(Link):
    y: str = static()
    x: tuple[str, ...] = static()
    family: Family = static()
    copies: int = static()
    seed: int = static()
    solver: Solver | None = static()

    def __call__(self, sample: Sample) -> Sample:
        sample, responded, r = respondents(sample, [self.y], _NAME)
        sample, x = covariates(sample, self.x, _NAME, serving="imputations")
        sample = warn_if_curved(sample, x.sources, _NAME, sample.active)
        levels = self._levels(sample, x)
        count = copies_of(sample).count
        listed = bool(levels) and (count == 1 or count * len(levels) <= self.copies)
        parts = len(levels) if listed else max(self.copies // count, 1)
        slots = Slots.of(sample, [self.y], parts, _NAME, "copies")
        sample, y = self._outcome(sample, responded & sample.active, levels)
        fit = self._fit(Respondents(sample, x, y, sample.weights * r, self.solver), levels)
        sample = self._checked(sample, fit, x, y, responded)

        frozen: dict[str, Any] = {}
        if listed:
            values = jnp.tile(jnp.arange(parts, dtype=sample.dtype)[None], (sample.rows, 1))
            logs = fit.distribution.log_density(values)
        else:
            values, logs, frozen = self._draw(sample, slots, fit.distribution)
        # An answer shows which of the row's earlier values are likely.
        own = jnp.zeros((), sample.dtype)
        if sample.copies is not None:
            own = fit.distribution.log_density(y[:, None])
            sample = self._warn_if_coarse(sample, slots, own, responded)
        fractions = jnp.repeat(copies_of(sample).fractions, parts, axis=1)
        odds, odds_if_missing = (
            relative_odds(slots.by_row(each), fractions)[0]
            for each in (jnp.where(responded[:, None], own, logs), logs)
        )

        rate, column = response_rate(sample, r), self._column(sample, values, levels)
        sample = slots.fill(
            sample,
            responded,
            jnp.broadcast_to(rate, r.shape),
            {self.y: column},
            odds,
            odds_if_missing,
            {self.y: levels} if levels else {},
        )
        return sample.record(_NAME, fit.params, solution=fit.solution, response_rate=rate, **frozen)

    def _levels(self, sample: Sample, x: Covariates) -> tuple[Any, ...]:
        """The values that y can take, if they are few."""
        column = sample.stored(self.y)
        if self.family == "multinomial" or (
            self.family == "binomial" and isinstance(column, Factor)
        ):
            levels = tuple(sample.factor(self.y).levels)
            if len(levels) > (2 if self.family == "binomial" else _MOST_LEVELS):
                remedy = 'family="multinomial"' if self.family == "binomial" else "another family"
                raise InputError(
                    f"{_NAME}: {self.y!r} has {len(levels):,} levels, which is too many for "
                    f"family={self.family!r}. Merge them, or use {remedy} or nr.impute_hot_deck."
                )
            if len(levels) * x.width > MAX_PARAMETERS:
                raise InputError(
                    f"{_NAME}: the model of {self.y!r} has over {MAX_PARAMETERS:,} parameters, "
                    "which is the limit. Merge levels, or drop a term."
                )
            if len(levels) < 2:
                raise InputError(
                    f"{_NAME}: {self.y!r} needs two levels or more, but holds "
                    f"{listing(levels) or 'none'}. Check the column."
                )
            return levels
        if isinstance(column, Factor) and not any(map(reads_as_number, column.levels)):
            raise InputError(
                f"{_NAME}: {self.y!r} holds categories, such as {listing(column.levels[:3])}. Use "
                'family="multinomial".'
            )
        return (0, 1) if self.family == "binomial" else ()

    def _outcome(
        self, sample: Sample, rows: Array, levels: tuple[Any, ...]
    ) -> tuple[Sample, Array]:
        """The sample with y checked in `rows`, and y on the model's scale. Elsewhere it is zero."""
        if self.family == "multinomial" or (levels and isinstance(sample.stored(self.y), Factor)):
            return sample, jnp.where(rows, sample.factor(self.y).codes, 0).astype(sample.dtype)
        y = sample.numbers(self.y, fill=1)
        wrong, fault = {
            "gaussian": (jnp.zeros_like(rows), ""),
            "lognormal": (y <= 0, "is zero or negative"),
            "binomial": ((y != 0) & (y != 1), "is neither 0 nor 1"),
            "poisson": ((y < 0) | (y != jnp.round(y)), "is not a count"),
        }[self.family]
        sample = sample.fail_if(
            rows & jnp.isinf(y), f"{_NAME}: {self.y!r} is infinite in {{rows}}. Correct it."
        ).fail_if(
            rows & wrong,
            f"{_NAME}: {self.y!r} {fault} in {{rows}}, which family={self.family!r} does not "
            "allow. Choose another family, or use nr.impute_hot_deck.",
        )
        usable = rows & jnp.isfinite(y) & ~wrong
        if self.family == "lognormal":
            return sample, jnp.log(jnp.where(usable, y, 1))
        return sample, jnp.where(usable, y, 0)

    def _fit(self, data: Respondents, levels: tuple[Any, ...]) -> Fitted:
        if self.family == "multinomial":
            return data.multinomial(levels)
        if self.family == "binomial":
            return data.binomial()
        return data.poisson() if self.family == "poisson" else data.normal()

    def _checked(
        self, sample: Sample, fit: Fitted, x: Covariates, y: Array, responded: Array
    ) -> Sample:
        sample = require_identified(sample, _NAME, x, fit.aliased)
        donors, remedy = sample.active & responded, ", or use nr.impute_hot_deck"
        advice, explain = "Simplify the model.", None
        if self.family == "binomial":
            explain = explain_separation(_NAME, (f"{self.y!r} has one value",) * 2, remedy)
        elif self.family in ("multinomial", "poisson"):
            fault = "is always zero" if self.family == "poisson" else "never takes some level"
            advice = (
                f"Look for a group of respondents in which {self.y!r} {fault}. Merge levels or "
                f"drop that covariate{remedy}."
            )
        evidence = None if explain is None else (x, y, donors)
        sample = sample.require_solved(fit.solution, _NAME, advice, evidence, explain)
        if "sd" not in fit.params:
            return sample
        rounding = 1e3 * jnp.finfo(sample.dtype).eps * jnp.max(jnp.abs(y))
        return sample.fail_if(
            ~(fit.params["sd"] > rounding) | ~jnp.any(y != 0),
            f"{_NAME}: the model fits the respondents' {self.y!r} exactly, so there is no spread "
            "to draw from. Drop a covariate, or use nr.impute_regression.",
        )

    def _warn_if_coarse(
        self, sample: Sample, slots: Slots, logs: Array, responded: Array
    ) -> Sample:
        """An answer may pin an earlier item down more finely than its drawn values are spaced."""
        copies = copies_of(sample)
        listed = dict(copies.levels)
        drawn = [
            name
            for name in copies.drawn
            if name not in listed and not isinstance(sample.stored(name), Factor)
        ]
        if not drawn:
            return sample
        odds = relative_odds(slots.by_row(logs), copies.fractions)[0]
        informed = slots.by_row(responded & sample.active).any(axis=1) & (odds.min(axis=1) < 0.99)
        after = odds * copies.fractions
        effective = divide(jnp.sum(after, axis=1) ** 2, jnp.sum(after**2, axis=1))
        return sample.warn_if(
            jnp.sum(jnp.where(informed, effective - _FEWEST_EFFECTIVE, 0)) < 0,
            f"{_NAME}: {self.y!r} tells so much of {listing(drawn)} that, where it alone is known, "
            "few of the imputed values suit it. That biases their relation. Give the earlier step "
            "more copies.",
        )

    def _draw(
        self, sample: Sample, slots: Slots, distribution: Conditional
    ) -> tuple[Array, Array, dict[str, Array]]:
        """Values that stay as they are, and the log of their density over that they were drawn at.

        That is zero at the estimate, and carries all that the estimate does to them.
        """

        def draw() -> Array:
            levels = slots.uniforms(sample, self.seed)
            return slots.by_row(lax.stop_gradient(distribution).quantiles(levels))

        draws = settled(sample, "draws", draw)
        logs = slots.by_row(distribution.log_density(slots.by_copy(draws)))
        at_draw = settled(sample, "log_density", lambda: lax.stop_gradient(logs))
        frozen = {"draws": draws, "log_density": at_draw}
        return slots.by_copy(draws), slots.by_copy(logs - at_draw), frozen

    def _column(self, sample: Sample, values: Array, levels: tuple[Any, ...]) -> Column:
        """`values` as the data hold them."""
        if not levels:
            return jnp.exp(values) if self.family == "lognormal" else values
        codes = values.astype(jnp.int32)
        if isinstance(sample.stored(self.y), Factor):
            return Factor(codes, levels)
        return jnp.asarray(np.array(levels, float), sample.dtype)[codes]


def impute_fractional(
    y: str,
    x: Names,
    *,
    family: Family = "gaussian",
    copies: int = 20,
    seed: int = 0,
    solver: Solver | None = None,
) -> Step:
    """A missing y becomes several values from its fitted distribution, which share its weight.

    Quantiles, variances, tables and regressions are then right under the model, as means are. The
    values lie at the quantiles (m + U) / copies, with one uniform U for each row. They stay fixed,
    and their fractions follow the fit, which gives every estimand a derivative. A category needs no
    draw: it gets a copy for each level, whose fraction is its probability.

    Another seed or row order moves the estimate by a small part of its standard error. The step
    warns if an item all but determines an earlier one, which then needs more copies. A covariate's
    level without a respondent, and a value outside the family's range, are errors.

    Weights, influence values and the row numbers in messages refer to the rows of the data. In a
    domain that an imputed column defines, `n` is the sum of the fractions, and the degrees of
    freedom count only rows that are surely inside.

    Args:
        y: The column to complete.
        x: Columns or formulas, known for every row or imputed earlier. The model has an intercept.
        family: "gaussian", "lognormal", "binomial" (0 or 1, or two labels), "poisson" (counts) or
            "multinomial" (categories).
        copies: The values for each row, at least 5. A later step reuses the copies that it finds.
        seed: Sets each row's U, by the row's position.
        solver: Newton's method by default.

    Example:
        >>> step = nr.impute_fractional("income", "age + tenure")
        >>> estimator = nr.chain(step, nr.quantile("income", [0.1, 0.5, 0.9]))

    References:
        Kim, "Parametric fractional imputation for missing data analysis".
    """
    require_choice("family", family, get_args(Family))
    copies, seed = as_count(copies, "copies", _FEWEST_COPIES), as_count(seed, "seed", 0)
    return FractionalImputation(as_name(y, "y"), as_names(x, "x"), family, copies, seed, solver)
