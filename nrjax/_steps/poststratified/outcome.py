"""The additive model for the outcome."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from nrjax._data.factor import Factor, cross
from nrjax._data.record import Coefficients
from nrjax._data.sample import Sample
from nrjax._models.basis import Basis
from nrjax._models.index_equations import IndexEquations
from nrjax._models.scaling import standardize
from nrjax._numerics import divide
from nrjax._steps.poststratified.margins import STEP
from nrjax._steps.poststratified.table import CellTable
from nrjax.solvers import Solver
from nrjax.solvers._linalg import invert


def model_outcome(
    sample: Sample,
    table: CellTable,
    name: str,
    family: str | None,
    answered: Array,
    r: Array,
    adjustment: Array,
    solver: Solver | None,
) -> tuple[Sample, Coefficients]:
    """The sample with the outcome made to agree with the model, and the model's coefficients.

    `answered` includes respondents without weight. `adjustment` is what the weights of each unit's
    respondents will be multiplied by.
    """
    responded = answered & sample.active
    sample = sample.require_complete([name], STEP, responded)
    values = sample.numbers(name)
    y = jnp.where(responded, sample.numbers(name, fill=0), 0)
    logistic = jnp.asarray(family == "binomial")
    if family is None:
        # Rows that a replicate leaves out count too, so that every replicate fits one model.
        unusual = answered & (values != 0) & (values != 1) & ~jnp.isnan(values)
        logistic = ~jnp.any(unusual & (sample.layout.weights != 0))
    sample = sample.fail_if(
        logistic & ((y < 0) | (y > 1)),
        f'{STEP}: {name!r} is outside [0, 1] in {{rows}}. Recode it, or use family="gaussian".',
    )

    share = divide(sample.weights * r, jnp.sum(sample.weights))
    scaling = standardize(y, jnp.abs(share))[1]
    origin, unit = jnp.where(logistic, 0, scaling.center), jnp.where(logistic, 1, scaling.scale)
    totals = table.cells.sum(share * (y - origin) / unit)

    mixed = _unseparated(table, logistic, responded & (y > 0), responded & (y < 1))
    weights, totals = jnp.where(mixed, table.seen, 0), jnp.where(mixed, totals, 0)

    def excess(index: Array) -> Array:
        return weights * jnp.where(logistic, jax.nn.sigmoid(index), index) - totals

    def loss(index: Array) -> Array:
        return weights * jnp.where(logistic, jax.nn.softplus(index), index**2 / 2) - totals * index

    basis = Basis.of(table.model, weights)
    equations = IndexEquations(basis, excess, jnp.sum(table.seen), loss)
    solution, index = equations.solve(jnp.zeros_like(basis.scale), solver)
    sample = sample.require_solved(
        solution,
        f"{STEP}, fitting {name!r}",
        "The covariates and post-stratifiers may separate its zeros from its ones. Merge levels, "
        'or use family="gaussian" or outcome="saturated".',
    )
    shift = table.cells.expand(unit * _projection(table, adjustment, excess(index)))
    sample = sample.with_column(name, values + jnp.where(responded, shift, 0))
    coefficients = (unit * solution.value).at[0].add(origin)
    return sample, Coefficients(jnp.where(basis.free, coefficients, jnp.nan), table.model.names)


def _unseparated(table: CellTable, logistic: Array, above_zero: Array, below_one: Array) -> Array:
    """The units that a logistic fit needs. Infinite coefficients fit the others exactly.

    This finds every such unit in a two-way table. With more columns it tries them in pairs.
    """
    everyone = [Factor.single(table.model.rows)]
    strata = [z.factor for z in table.stratifiers] or everyone
    pairs = list(itertools.product([*everyone, *table.classes.values()], strata))
    ones, zeros = (table.cells.sum(rows.astype(jnp.int32)) > 0 for rows in (above_zero, below_one))

    def narrow(state: tuple[Array, Array]) -> tuple[Array, Array]:
        units = state[0]
        for x, z in pairs:
            units &= ~_separated(x, z, units & ones, units & zeros)
        return units, jnp.any(units != state[0])

    return lax.while_loop(lambda state: state[1], narrow, (table.seen != 0, logistic))[0]


def _separated(x: Factor, z: Factor, ones: Array, zeros: Array) -> Array:
    """The units whose log odds are infinite under an additive model in x and z.

    Let a 1 lead from its level of x to its level of z, and a 0 lead back. A cell's log odds are
    finite only if each of its two levels can be reached from the other.
    """
    cells = cross([x, z], labelled=False)
    out, back = (cells.count(units).reshape(x.size, z.size) > 0 for units in (ones, zeros))
    reach = jnp.block([[np.eye(x.size, dtype=bool), out], [back.T, np.eye(z.size, dtype=bool)]])
    # The paths alternate between x and z, and each squaring doubles their length.
    for _ in range((2 * min(x.size, z.size) - 1).bit_length()):
        reach = jnp.matmul(*[reach.astype(jnp.float32)] * 2) > 0
    return cells.expand(~(reach & reach.T)[: x.size, x.size :].ravel())


def _projection(table: CellTable, adjustment: Array, residuals: Array) -> Array:
    """The additive part, under the final weights, of the units' totals of `residuals`."""
    weights = table.seen * adjustment
    basis = Basis.of(table.model, weights)
    gram = basis.matrix.gram(weights) * jnp.outer(basis.multiplier, basis.multiplier)
    totals = basis.matrix.total(adjustment * residuals) * basis.multiplier
    return basis.index(invert(gram + jnp.diag(~basis.free).astype(gram.dtype)) @ totals)
