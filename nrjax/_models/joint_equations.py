"""Equations in which each row enters through several linear predictors, and some shared numbers.

Autodiff gives each row's slopes in those few, so the Jacobian costs one weighted cross product for
each of them, however many coefficients there are.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from nrjax._models.basis import Basis
from nrjax._models.scaling import Scaling
from nrjax.solvers import Problem, Solution
from nrjax.solvers._solve import solve_or_start

# By the name of a parameter: coefficients, each row's linear predictor or term, or one number.
Parts: TypeAlias = dict[str, Array]


@dataclass(frozen=True)
class JointEquations:
    """For each parameter, sum(its columns * its terms) = its target. Give `terms` or `loss`.

    Attributes:
        bases: The columns of each linear predictor. Any other parameter is a number of order one.
        size: The order of magnitude of the terms' sums.
        terms: Each row's weighted terms, from its own predictors and the numbers.
        loss: Each row's weighted loss, whose sum is to be least.
        units: The centre and scale of a predictor that is not of order one, such as that of y.
        targets: Totals of the columns as they were given. By default they are zero.
    """

    bases: Mapping[str, Basis]
    size: Array
    terms: Callable[[Parts], Parts] | None = None
    loss: Callable[[Parts], Array] | None = None
    units: Mapping[str, Scaling] = field(default_factory=dict)
    targets: Mapping[str, Array] = field(default_factory=dict)

    def solve(self, start: Parts, skip: Array | bool = False) -> tuple[Solution, Parts]:
        """The solution in the original coefficients, and the predictors, which stay finite."""
        start = {name: self._standardized(name, lax.stop_gradient(b)) for name, b in start.items()}
        columns = {name: basis.columns() for name, basis in self.bases.items()}
        solution, root = solve_or_start(self._problem(start, columns), skip=skip)
        value = {name: self._original(name, b) for name, b in root.items()}
        value = jax.tree.map(lambda b: jnp.where(solution.converged, b, jnp.nan), value)
        return replace(solution, value=value), self._in_units(_indices(root, columns))

    def _problem(self, start: Parts, columns: Parts) -> Problem:
        names, size = sorted(start), lax.stop_gradient(self.size)
        ones = jnp.ones_like(next(iter(columns.values()))[:1])
        matrices = [columns.get(name, ones) for name in names]
        owner = np.repeat(np.arange(len(names)), [len(matrix) for matrix in matrices])
        held, targets = (jnp.hstack(parts) for parts in zip(*map(self._ends, names), strict=True))
        still = jnp.zeros(len(names), size.dtype)

        def row_terms(index: Parts, nudge: Array) -> Array:
            def predictors(nudge: Array) -> Parts:
                return self._in_units({n: index[n] + d for n, d in zip(names, nudge, strict=True)})

            if (loss := self.loss) is not None:
                return _slopes(lambda nudge: loss(predictors(nudge)), nudge)[1]
            assert self.terms is not None
            terms = self.terms(predictors(nudge))
            return jnp.stack([terms[name] for name in names])

        def unused(b: Parts) -> Array:
            return jnp.where(held, jnp.hstack([b[name] for name in names]), 0)

        def residual(terms: Array, b: Parts) -> Array:
            totals = [matrix @ term for matrix, term in zip(matrices, terms, strict=True)]
            return (jnp.concatenate(totals) - targets) / size + unused(b)

        def jacobian(b: Parts) -> tuple[Array, Array]:
            index, every = _indices(b, columns), jnp.concatenate(matrices)
            terms, slopes = _slopes(lambda nudge: row_terms(index, nudge), still)
            rows = [matrix @ (slopes[owner, j] * every).T for j, matrix in enumerate(matrices)]
            return residual(terms, b), jnp.concatenate(rows) / size + jnp.diag(held)

        def total_loss(b: Parts) -> Array:
            assert self.loss is not None
            losses = self.loss(self._in_units(_indices(b, columns)))
            return jnp.sum(losses) / size + jnp.sum(unused(b) ** 2) / 2

        return Problem(
            lambda b: residual(row_terms(_indices(b, columns), still), b),
            start,
            None if self.loss is None else total_loss,
            standardized=True,
            jacobian=jacobian,
        )

    def _ends(self, name: str) -> tuple[Array, Array]:
        """Which of a parameter's coefficients are held at zero, and its standardized target."""
        if name not in self.bases:
            return jnp.zeros(1, bool), jnp.zeros(1, self.size.dtype)
        basis = self.bases[name]
        target = self.targets.get(name, jnp.zeros_like(basis.center))
        return ~basis.free, (target - basis.center * target[0]) * basis.multiplier

    def _in_units(self, index: Parts) -> Parts:
        return index | {name: u.center + u.scale * index[name] for name, u in self.units.items()}

    def _standardized(self, name: str, b: Array) -> Array:
        if (unit := self.units.get(name)) is not None:
            b = b.at[0].add(-unit.center) / unit.scale
        return self.bases[name].standardized(b) if name in self.bases else b

    def _original(self, name: str, b: Array) -> Array:
        b = self.bases[name].original(b) if name in self.bases else b
        unit = self.units.get(name)
        return b if unit is None else (b * unit.scale).at[0].add(unit.center)


def _indices(b: Parts, columns: Parts) -> Parts:
    return b | {name: b[name] @ matrix for name, matrix in columns.items()}


def _slopes(function: Callable[[Array], Array], at: Array) -> tuple[Array, Array]:
    """The value, and on a first axis its derivative in each entry of `at`."""
    directions = jnp.eye(len(at), dtype=at.dtype)
    return jax.vmap(lambda d: jax.jvp(function, (at,), (d,)), out_axes=(None, 0))(directions)
