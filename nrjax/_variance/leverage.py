"""The warning that leverage makes a first-order variance too small.

The variance falls short by about the mean leverage. This estimates that without a refit, and so
sees only its two usual causes.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from nrjax._chain.fit import Fit
from nrjax._data.check import WARNING, Check
from nrjax._data.record import Record
from nrjax._numerics import divide

# At these, simulated standard errors are about 10% low.
_MOST_PER_ROW, _MOST_CONCENTRATION = 0.16, 0.19
_FEWEST_ROWS = 20  # with fewer, the degrees of freedom speak for themselves
_MOST_ROWS_PER_PARAMETER = 100  # beyond which nothing need be computed

_ADVICE = (
    "so the Taylor standard error of {levels} is likely to be 10% or more too small. Use "
    "nr.taylor(small_sample=True)"
)
_MANY = (
    f"The chain fits many parameters for its respondents, {_ADVICE}, or fewer totals or classes."
)
_FEW = f"A few PSUs have high leverage in the fit, {_ADVICE}."


def leverage_warnings(fit: Fit, influence: Array | None) -> list[Check]:
    """`influence` is rows by numbers, or None if that is too large."""
    sample, labels, checks = fit.sample, fit.labels.strings, []
    records = sample.log.records
    solved = bool(records) and records[-1].params is None and records[-1].solution is not None
    terms = _regression_terms(fit) if solved else 0
    parameters = terms + sum(leaf.size for r in records for leaf in jax.tree.leaves(r.params))
    if parameters > 2 and _FEWEST_ROWS <= sample.rows < _MOST_ROWS_PER_PARAMETER * parameters:
        leverage = _of_steps(fit)
        if terms > 1:
            rows = jnp.sum(sample.active, dtype=sample.dtype)
            if fit.domains is not None:
                rows = fit.domains.count(sample.active)[np.array(fit.domain_of)].astype(rows.dtype)
            leverage += jnp.where(rows >= _FEWEST_ROWS, divide(terms - 1, rows - 1), 0)
        high = (leverage > _MOST_PER_ROW) & ~jnp.isnan(fit.statistic)
        checks.append(Check(high, _MANY, labels, WARNING))
    several = solved and len(labels) > len(set(fit.domain_of or (0,)))
    if several and influence is not None and sample.layout.stages[0].units is not None:
        checks.append(
            Check(_is_concentrated(fit, lax.stop_gradient(influence)), _FEW, labels, WARNING)
        )
    return checks


def _regression_terms(fit: Fit) -> int:
    """A user's equations may be of separate means, which have no leverage, and so count none."""
    record = fit.sample.log.records[-1]
    if not record.name.startswith("glm") or "term" not in fit.labels.names:
        return 0
    assert record.solution is not None
    place = fit.labels.names.index("term")
    fitted = sum(leaf.size for leaf in jax.tree.leaves(record.solution.value))
    return min(len({row[place] for row in fit.labels.rows}), fitted)


def _of_steps(fit: Fit) -> Array:
    """Parameters per respondent, less what a fit to the whole sample's own totals gives back."""
    layout, dtype = fit.sample.layout, fit.sample.dtype
    rows = jnp.sum(layout.weights != 0, dtype=dtype)
    unsampled = 1 if layout.inclusion is None else 1 - jnp.sum(layout.inclusion) / rows
    leverage, enough = jnp.zeros((), dtype), rows >= _FEWEST_ROWS
    for record in fit.sample.log.records:
        if record.response_rate is None and not _meets_totals(record):
            continue
        # An empty class has the parameter zero. So may a total that is met already.
        fitted = sum(
            jnp.sum(jnp.isfinite(leaf) & ((leaf != 0) | _meets_totals(record)))
            for leaf in jax.tree.leaves(record.params)
        )
        fitted = record.details.get("effective_totals", fitted)
        left = jnp.sum(record.weights != 0, dtype=dtype)
        rate = 1 if record.response_rate is None else record.response_rate
        returned = 0 if _meets_totals(record) else divide(unsampled, rows)
        each = divide(1, jnp.where(left < rows, left, rows * rate)) - returned
        leverage, rows = leverage + jnp.maximum(fitted - 1, 0) * each, left
    return leverage * enough


def _meets_totals(record: Record) -> bool:
    return record.balance is not None and record.balance.statistic == "total"


def _is_concentrated(fit: Fit, influence: Array) -> Array:
    """Whether the rows' squared influence gathers in a few PSUs, as a PSU's own covariate makes it.

    Only pairs of different rows count, so that one outlying residual does not look like leverage.
    """
    stage = fit.sample.layout.stages[0]
    squares = divide(influence, jnp.max(jnp.abs(influence), axis=0, keepdims=True)) ** 2
    if fit.inside is not None:
        squares *= fit.inside
    totals, own = stage.unit_totals(squares), jnp.sum(squares**2, axis=0)
    concentration = divide(jnp.sum(totals**2, axis=0) - own, jnp.sum(totals, axis=0) ** 2 - own)
    drawn = jnp.sum(stage.counts)
    varies = jnp.any((stage.fraction < 1) & (stage.counts > 1))
    enough = jnp.sum(squares > 0, axis=0) >= _FEWEST_ROWS
    return varies & enough & (concentration > jnp.maximum(_MOST_CONCENTRATION, 1.4 / drawn))
