"""The user's own estimating equations and likelihoods."""

from collections.abc import Callable
from dataclasses import replace
from typing import Literal, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from nrjax import solvers
from nrjax._chain.fit import Estimator, Fit, Labels
from nrjax._chain.links import Estimand
from nrjax._chain.user import UserFunction
from nrjax._data.design import Names
from nrjax._data.sample import Sample
from nrjax._errors import InputError
from nrjax._estimands import restrictions
from nrjax._estimands.domains import Scope, Where
from nrjax._estimands.unit import Unit
from nrjax._estimands.units import UnitTerms, as_parameters
from nrjax._models.tracking import iterating_on
from nrjax._pytree import PyTree, pytree, static
from nrjax.solvers import Problem, Solution, Solver
from nrjax.solvers._restrictions import Restrictions

UnitFunction: TypeAlias = Callable[[PyTree, Unit], PyTree]

_ADVICE = (
    "Check that a solution exists and that every parameter is identified, or try another init "
    "or solver."
)
_ORIENTATION = (
    "Under bounds or a penalty, each term of psi must fall as the parameter in the same place "
    "rises, as a score does: negate any that rises. "
)


@pytree
class Equations(Estimand):
    """The root of a weighted sum of terms ("solve"), or its maximum ("maximize")."""

    kind: Literal["solve", "maximize"] = static()
    function: UserFunction
    init: PyTree
    scope: Scope = static()
    solver: Solver | None = static()
    given: Restrictions | None

    def __call__(self, sample: Sample) -> Fit:
        init, given = as_parameters(self.init, sample.dtype), self.given
        labels, advice = Labels.of_tree("term", init, "params"), _ADVICE
        if given is not None:
            sample, given = restrictions.checked(sample, given, self.kind, labels.strings)
            start, unravel = ravel_pytree(init)
            init = unravel(given.clip(start))
            advice = _ORIENTATION * (self.kind == "solve") + advice
        sample, domains = self.scope.open(sample, self.kind)
        sample, units = UnitTerms.read(self.function, sample, domains, init)
        weights = sample.weights

        def solve_within(rows: Array, start: PyTree) -> Solution:
            inside = jnp.where(rows, weights, 0)
            problem = self._problem(units.parts(rows), inside, start)
            if units.nonrespondents and not (self.solver and self.solver.unroll):
                plain = replace(units, nonrespondents=()).parts(rows)
                problem = iterating_on(self._problem(plain, inside, start), problem)
            if given is not None:
                problem = restrictions.imposed(problem, given, jnp.abs(jnp.sum(inside)))
            return solvers.solve(problem, self.solver, skip=~jnp.any(rows))

        starts = jax.tree.map(lambda leaf: jnp.repeat(leaf[None], domains.groups.size, 0), init)
        solution = domains.each(solve_within, sample.starting_value(starts))
        domains = domains.require_solved(solution, advice)
        if given is not None:
            sample = restrictions.warn_of_kinks(sample, domains, given, solution, labels.strings)
        score = self.kind == "maximize"
        sample = units.checked_for_curvature(sample, domains, solution.value, score=score)
        sample = sample.record(self.kind, solution=solution)
        return domains.fit(sample, solution.value, labels)

    def _problem(
        self, terms: Callable[[PyTree], list[Array]], weights: Array, start: PyTree
    ) -> Problem:
        def sums(parts: list[Array], of: Callable[[Array], Array] = lambda terms: terms) -> Array:
            weighted = (part * jnp.broadcast_to(weights, part.shape) for part in parts)
            return jnp.hstack([jnp.sum(of(part), axis=-1) for part in weighted])

        def total(params: PyTree) -> Array:
            return sums(terms(params))

        if self.kind == "solve":
            # A solver's penalties and bounds act on a gradient, which is minus a score.
            equations = total if self.given is None else lambda params: -total(params)
            return Problem(equations, start, magnitude=lambda params: sums(terms(params), jnp.abs))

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
    bounds: tuple[PyTree, PyTree] | None = None,
    ridge: PyTree = None,
    lasso: PyTree = None,
) -> Estimator:
    """The parameters at which sum(w psi(params, unit)) is zero.

    Args:
        psi: One unit's terms, as many as there are parameters. `unit` maps a column's name to a
            scalar; a categorical column gives the index of its level. Write it with `jax.numpy`.
        init: Starting values, as any pytree. The value has the same structure.
        by, where: As in `mean`.
        solver: Newton's method by default.
        bounds: (lower, upper). Each is None, one number, or shaped like `init`, as is a penalty.
            A dict may leave parameters out.
        ridge: Takes ridge * params from each unit's terms.
        lasso: Takes lasso * sign(params) likewise. With any of these three, each term must fall as
            the parameter in the same place rises, as a score does. An estimate at a bound or at
            zero comes with a warning.

    Example:
        >>> geometric_mean = nr.solve(lambda mu, unit: jnp.log(unit["y"] / mu), init=1.0)
    """
    function, given = UserFunction.of(psi, "psi"), Restrictions.of(init, bounds, ridge, lasso)
    return Equations("solve", function, init, Scope.of(by, where), solver, given)


def maximize(
    loglik: UnitFunction,
    init: PyTree,
    *,
    by: Names = None,
    where: Where = None,
    solver: Solver | None = None,
    bounds: tuple[PyTree, PyTree] | None = None,
    ridge: PyTree = None,
    lasso: PyTree = None,
) -> Estimator:
    """The parameters at a local maximum of sum(w loglik(params, unit)). See `solve`.

    The penalty ridge * params**2 / 2 + lasso * |params| is taken from each unit's `loglik`.
    """
    function, given = UserFunction.of(loglik, "loglik"), Restrictions.of(init, bounds, ridge, lasso)
    return Equations("maximize", function, init, Scope.of(by, where), solver, given)
