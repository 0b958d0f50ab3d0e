"""Fit the distribution of an outcome, given covariates, to its respondents.

A covariate that was itself imputed has several values in a row. That row's likelihood is then their
mixture, sum(fraction * density). Fitting to the copies as if each were seen would shrink the slope.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from nrjax import solvers
from nrjax._data.copies import row_totals
from nrjax._data.record import Coefficients
from nrjax._data.sample import Sample
from nrjax._data.splitting import copies_of
from nrjax._models.basis import Basis
from nrjax._models.covariates import Covariates
from nrjax._models.regression import regress
from nrjax._models.scaling import standardize
from nrjax._numerics import divide
from nrjax._steps.fractional.distributions import Categorical, Conditional, Normal, Poisson
from nrjax.solvers import Problem, Solution, Solver

# A logit whose probability is exactly zero, and which keeps every derivative finite.
_IMPOSSIBLE = -1e4


@dataclass(frozen=True)
class Fitted:
    """A fitted distribution, its parameters in the data's units, and the columns left out."""

    distribution: Conditional
    params: Any
    solution: Solution
    aliased: Array


@dataclass(frozen=True)
class Respondents:
    """The data of a fit. `y` is on the model's scale and finite, and only they have `weights`."""

    sample: Sample
    x: Covariates
    y: Array
    weights: Array
    solver: Solver | None

    def normal(self) -> Fitted:
        if self.sample.copies is None:
            mean, beta, solution, aliased = self._regress("gaussian")
            squares = divide(jnp.sum(self.weights * (self.y - mean) ** 2), jnp.sum(self.weights))
            sd = jnp.sqrt(jnp.where(squares > 0, squares, jnp.finfo(squares.dtype).tiny))
        else:
            basis, unit = self._basis(), standardize(self.y, jnp.abs(self.weights))[1]

            # In terms of beta / sd and 1 / sd, one copy's log-likelihood is concave.
            def normal(b: Array) -> Normal:
                sd = unit.scale / b[0]
                return Normal(unit.center + sd * basis.index(b[1:]), sd)

            free = jnp.append(True, basis.free)
            solution, b = self._maximize(
                normal, jnp.zeros(len(free), self.y.dtype).at[0].set(1), free
            )
            mean, sd, aliased = normal(b).mean, normal(b).sd, ~basis.free
            beta = (sd * basis.original(b[1:])).at[0].add(unit.center)
        params = {"coefficients": Coefficients(beta, self.x.names), "sd": sd}
        return Fitted(Normal(mean, sd), params, solution, aliased)

    def poisson(self) -> Fitted:
        mean = lax.stop_gradient(divide(jnp.sum(self.weights * self.y), jnp.sum(self.weights)))
        return self._linear("poisson", Poisson, jnp.log(jnp.where(mean > 0, mean, 1)))

    def binomial(self) -> Fitted:
        def binary(index: Array) -> Categorical:
            return Categorical(jnp.stack([jnp.zeros_like(index), index], axis=1))

        return self._linear("binomial", binary, jnp.zeros((), self.y.dtype))

    def multinomial(self, levels: tuple[Any, ...]) -> Fitted:
        """The first level that a respondent holds is the baseline. One that none holds is out."""
        basis, places = self._basis(), jnp.arange(len(levels))
        held = jnp.any((self.y[:, None] == places[None]) & (self.weights != 0)[:, None], axis=0)
        free = jnp.outer(held & (places != jnp.argmax(held)), basis.free)

        def categorical(b: Array) -> Categorical:
            logits = jax.vmap(basis.index, out_axes=1)(jnp.where(free, b, 0))
            return Categorical(jnp.where(held[None], logits, _IMPOSSIBLE))

        solution, b = self._maximize(categorical, jnp.zeros(free.shape, self.y.dtype), free)
        beta = jnp.where(held[:, None], jax.vmap(basis.original)(b), jnp.nan)[1:]
        names = tuple(f"{level}: {name}" for level in levels[1:] for name in self.x.names)
        params = {"coefficients": Coefficients(beta.ravel(), names)}
        return Fitted(categorical(b), params, solution, ~basis.free)

    def _linear(self, family: str, of_index: Callable[[Array], Conditional], at: Array) -> Fitted:
        """A family with one linear predictor, which starts `at` a constant."""
        if self.sample.copies is None:
            _, beta, solution, aliased = self._regress(family)
            index = self.x.dot(beta)
        else:
            basis, start = self._basis(), jnp.zeros(self.x.width, self.y.dtype).at[0].set(at)
            solution, b = self._maximize(lambda b: of_index(basis.index(b)), start, basis.free)
            index, beta, aliased = basis.index(b), basis.original(b), ~basis.free
        params = {"coefficients": Coefficients(beta, self.x.names)}
        return Fitted(of_index(index), params, solution, aliased)

    def _regress(self, family: str) -> tuple[Array, Array, Solution, Array]:
        start, rows = self.sample.starting_value, self.sample.active
        fit = regress(
            family, self.x, self.y, self.weights, start=start, rows=rows, solver=self.solver
        )
        beta = fit.solution.value_or(jnp.zeros_like(fit.solution.value))
        return fit.fitted, beta, fit.solution, fit.aliased

    def _basis(self) -> Basis:
        return Basis.of(self.x, self.weights, self.sample.active)

    def _maximize(
        self, distribution: Callable[[Array], Conditional], start: Array, free: Array
    ) -> tuple[Solution, Array]:
        """The maximum likelihood, with the parameters that are not `free` held at zero."""
        fractions = copies_of(self.sample).fractions
        weights = row_totals(self.weights, len(fractions))
        weights = divide(weights, lax.stop_gradient(jnp.sum(jnp.abs(weights))))

        def loss(b: Array) -> Array:
            logs = distribution(b).log_density(self.y[:, None]).reshape(fractions.shape)
            if self.sample.copies is not None:
                odds, largest = relative_odds(logs, fractions)
                mixture = jnp.sum(fractions * odds, axis=1, keepdims=True)
                logs = largest + jnp.log(jnp.where(weights[:, None] == 0, 1, mixture))
            return jnp.sum(jnp.where(free, 0, b) ** 2) / 2 - jnp.sum(weights * logs[:, 0])

        init = self.sample.starting_value(start)
        convex = self.sample.copies is None
        problem = Problem.minimum(loss, init, convex=convex, standardized=True)
        solution = solvers.solve(problem, self.solver)
        return solution, solution.value_or(start)


def relative_odds(logs: Array, fractions: Array) -> tuple[Array, Array]:
    """exp(logs) over its largest value among each row's copies that count, and that one's log."""
    counted = fractions != 0
    largest = jnp.max(jnp.where(counted, lax.stop_gradient(logs), -jnp.inf), axis=1, keepdims=True)
    largest = jnp.where(jnp.isfinite(largest), largest, 0)
    return jnp.exp(jnp.where(counted, logs - largest, 0)), largest
