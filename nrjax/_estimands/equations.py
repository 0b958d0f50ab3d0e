"""The user's own estimating equations and likelihoods."""

from collections.abc import Callable
from dataclasses import replace
from typing import Literal, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array

from nrjax import solvers
from nrjax._chain.fit import Estimator, Fit, Labels
from nrjax._chain.links import Estimand
from nrjax._chain.user import UserFunction
from nrjax._data.design import Names
from nrjax._data.sample import Sample
from nrjax._errors import InputError
from nrjax._estimands.domains import Scope, Where
from nrjax._estimands.unit import Unit
from nrjax._estimands.units import UnitTerms, as_parameters
from nrjax._models.tracking import iterating_on
from nrjax._pytree import PyTree, pytree, static
from nrjax.solvers import Problem, Solution, Solver

UnitFunction: TypeAlias = Callable[[PyTree, Unit], PyTree]

_ADVICE = (
    "Check that a solution exists and that every parameter is identified, or try another init "
    "or solver."
)


@pytree
class Equations(Estimand):
    """The root of a weighted sum of terms ("solve"), or its maximum ("maximize")."""

    kind: Literal["solve", "maximize"] = static()
    function: UserFunction
    init: PyTree
    scope: Scope = static()
    solver: Solver | None = static()

    def __call__(self, sample: Sample) -> Fit:
        init = as_parameters(self.init, sample.dtype)
        sample, domains = self.scope.open(sample, self.kind)
        sample, units = UnitTerms.read(self.function, sample, domains, init)
        weights = sample.weights

        def solve_within(rows: Array, start: PyTree) -> Solution:
            inside = jnp.where(rows, weights, 0)
            problem = self._problem(units.parts(rows), inside, start)
            if units.nonrespondents and not (self.solver and self.solver.unroll):
                plain = replace(units, nonrespondents=()).parts(rows)
                problem = iterating_on(self._problem(plain, inside, start), problem)
            return solvers.solve(problem, self.solver, skip=~jnp.any(rows))

        starts = jax.tree.map(lambda leaf: jnp.repeat(leaf[None], domains.groups.size, 0), init)
        solution = domains.each(solve_within, sample.starting_value(starts))
        domains = domains.require_solved(solution, _ADVICE)
        score = self.kind == "maximize"
        sample = units.checked_for_curvature(sample, domains, solution.value, score=score)
        sample = sample.record(self.kind, solution=solution)
        return domains.fit(sample, solution.value, Labels.of_tree("term", init, "params"))

    def _problem(
        self, terms: Callable[[PyTree], list[Array]], weights: Array, start: PyTree
    ) -> Problem:
        def sums(parts: list[Array], of: Callable[[Array], Array] = lambda terms: terms) -> Array:
            weighted = (part * jnp.broadcast_to(weights, part.shape) for part in parts)
            return jnp.hstack([jnp.sum(of(part), axis=-1) for part in weighted])

        def total(params: PyTree) -> Array:
            return sums(terms(params))

        if self.kind == "solve":
            return Problem(total, start, magnitude=lambda params: sums(terms(params), jnp.abs))

        def loss(params: PyTree) -> Array:
            value = total(params)
            if value.size != 1:
                raise InputError(f"loglik must return one number for a unit, not {value.size}.")
            return -value[0]

        def score_size(params: PyTree) -> Array:
            scores = jax.tree.leaves(jax.jacfwd(lambda params: terms(params)[0].ravel())(params))
            return sums([s.reshape(len(weights), -1).T for s in scores], jnp.abs)

        return Problem.minimum(loss, start, magnitude=score_size)


def solve(
    psi: UnitFunction,
    init: PyTree,
    *,
    by: Names = None,
    where: Where = None,
    solver: Solver | None = None,
) -> Estimator:
    """The parameters at which sum(w psi(params, unit)) is zero.

    Args:
        psi: One unit's terms, as many as there are parameters. `unit` maps a column's name to a
            scalar; a categorical column gives the index of its level. Write it with `jax.numpy`.
        init: Starting values, as any pytree. The value has the same structure.
        by, where: As in `mean`.
        solver: Newton's method by default.

    Example:
        >>> geometric_mean = nr.solve(lambda mu, unit: jnp.log(unit["y"] / mu), init=1.0)
    """
    return Equations("solve", UserFunction.of(psi, "psi"), init, Scope.of(by, where), solver)


def maximize(
    loglik: UnitFunction,
    init: PyTree,
    *,
    by: Names = None,
    where: Where = None,
    solver: Solver | None = None,
) -> Estimator:
    """The parameters at a local maximum of sum(w loglik(params, unit)). See `solve`."""
    function = UserFunction.of(loglik, "loglik")
    return Equations("maximize", function, init, Scope.of(by, where), solver)
