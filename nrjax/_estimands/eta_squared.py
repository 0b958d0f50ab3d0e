"""The share of an outcome's variance that a linear regression explains."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from nrjax._chain.fit import Estimator, Fit, Labels
from nrjax._chain.links import Estimand
from nrjax._chain.reading import Reading
from nrjax._data.design import Names, as_name, as_names
from nrjax._data.sample import Sample
from nrjax._errors import InputError
from nrjax._estimands.domains import Scope, Where
from nrjax._models.basis import Basis
from nrjax._models.covariates import covariates
from nrjax._models.index_equations import IndexEquations
from nrjax._pytree import naming, pytree, static
from nrjax.solvers import Solution


@pytree
class EtaSquared(Estimand):
    y: str = naming()
    x: tuple[str, ...] = static()
    scope: Scope = naming()

    def __call__(self, sample: Sample) -> Fit:
        sample, domains = self.scope.open(sample, "eta_squared")
        sample = domains.require_observed(sample, [self.y])
        sample, matrix = covariates(sample, self.x, "eta_squared", domains.rows)
        sample = domains.not_linear_in(sample, [self.y, *matrix.sources])
        y = sample.numbers(self.y, fill=0)

        def within(rows: Array, _: None) -> tuple[Array, Array, Solution]:
            weights = jnp.where(rows, sample.weights, 0)
            shares = weights / jnp.where(rows.any(), weights.sum(), 1)
            varies = jnp.any(rows & (y != y[jnp.argmax(rows)]))
            # In standard units the share left unexplained is the residuals' mean square.
            deviation = jnp.where(rows, y - jnp.sum(shares * y), 0)
            outcome = deviation / jnp.sqrt(jnp.where(varies, jnp.sum(shares * deviation**2), 1))
            equations = IndexEquations(
                Basis.of(matrix, shares),
                lambda fitted: shares * (fitted - outcome),
                jnp.ones((), sample.dtype),
            )
            start = jnp.zeros(matrix.width, sample.dtype)
            solution, fitted = equations.solve(start, None, skip=~varies)
            value = 1 - jnp.sum(shares * (outcome - fitted) ** 2)
            return value, varies, replace(solution, value=None)

        value, varies, solution = domains.each(within)
        domains = domains.fail_if(
            ~varies,
            f"eta_squared: {self.y!r} is constant{domains.place}, so there is no variance to "
            "explain.",
        ).require_solved(solution, "Drop a covariate that the others nearly determine.")
        fit = domains.fit(sample, value, Labels.of("term", [self.y]))
        return replace(fit, reading=Reading("summary"))


def eta_squared(y: str, x: Names, *, by: Names = None, where: Where = None) -> Estimator:
    """The share of the variance of `y` that a linear regression on `x` explains.

    It is 1 - sum(w e^2) / sum(w (y - mean)^2), where e is the weighted least-squares residual.
    Among respondents it estimates the share in the responding part of the population, and says
    nothing of the rest: a high value does not rule out nonresponse bias.

    Args:
        y: The outcome.
        x: Columns or formulas. An intercept is included, and redundant columns add nothing.
        by: Columns whose combinations are domains.
        where: A true/false column, or `nr.observed(...)`, such as the respondents.

    Example:
        >>> fit = nr.eta_squared("volume", ["height", "slope"], where=nr.observed("volume"))

    References:
        Fattorini, Franceschi and Maffei, "Design-based treatment of unit nonresponse by the
        calibration approach", equations 11 and 12.
    """
    terms = as_names(x, "x")
    if not terms:
        raise InputError("eta_squared needs at least one column in x.")
    return EtaSquared(as_name(y, "y"), terms, Scope.of(by, where))
