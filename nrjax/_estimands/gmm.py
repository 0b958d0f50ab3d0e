"""The user's own moment conditions, more of them than parameters."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from nrjax._chain.fit import Estimator, Fit, Labels
from nrjax._chain.links import Estimand
from nrjax._chain.user import UserFunction
from nrjax._data.copies import row_totals
from nrjax._data.design import Names
from nrjax._data.design_variance import design_covariance
from nrjax._data.record import Coefficients
from nrjax._data.reuse import recorded
from nrjax._data.sample import Sample
from nrjax._data.shapes import require_shape
from nrjax._errors import InputError, require_choice
from nrjax._estimands.domains import Scope, Where
from nrjax._estimands.equations import UnitFunction
from nrjax._estimands.moments import WEIGHTINGS, MomentConditions, MomentFit, squaring_factors
from nrjax._estimands.units import UnitTerms, as_parameters
from nrjax._pytree import AnyArray, PyTree, pytree, static
from nrjax.solvers import Solver, Status

_ADVICE = (
    "Check that the moments identify every parameter. If their sizes differ greatly, rescale them "
    "or give a weight_matrix. Otherwise try another init or solver."
)
_SINGULAR = (
    "the moments' covariance is singular, so it gives no weight matrix. Drop any moment that is "
    "constant or a combination of others. If the design has fewer degrees of freedom than there "
    'are moments, use covariance="independent" or weighting="identity".'
)


@pytree
class GeneralizedMoments(Estimand):
    function: UserFunction
    init: PyTree
    weighting: str = static()
    covariance: str = static()
    weight_matrix: AnyArray | None
    scope: Scope = static()
    solver: Solver | None = static()

    def __call__(self, sample: Sample) -> Fit:
        init = as_parameters(self.init, sample.dtype)
        flat, unravel = ravel_pytree(init)
        sample, domains = self.scope.open(sample, "gmm")
        sample, units = UnitTerms.read(self.function, sample, domains, init)
        count = jax.eval_shape(units.within(domains.rows), init).shape[0]
        first = self._first_matrix(count, flat)
        # A replicate keeps the full sample's matrix: its weights would distort a covariance.
        known = recorded(sample, "weight_matrix")
        weighting = self.weighting if known is None else "identity"

        def fit_within(rows: Array, given: tuple[Array, Array]) -> MomentFit:
            terms, weights = units.within(rows), jnp.where(rows, sample.weights, 0)
            moments = self._moments(sample, rows, lambda p: terms(unravel(p)) * weights[None])
            return moments.fit(*given, weighting)

        starts, matrices = (jnp.repeat(a[None], domains.groups.size, 0) for a in (flat, first))
        matrices = matrices if known is None else known.reshape(matrices.shape)
        fit = domains.each(fit_within, (sample.starting_value(starts), matrices))
        levels = domains.groups.levels
        domains = domains.fail_if(
            fit.singular, f"gmm{domains.place}: {_SINGULAR}", int(Status.SINGULAR)
        )
        domains = domains.require_solved(fit.solution, _ADVICE)
        j = jnp.where(domains.empty | domains.failed, jnp.nan, fit.j_statistic)
        sample = sample.record(
            "gmm",
            solution=fit.solution,
            weight_matrix=fit.weight_matrix if self.scope.by else fit.weight_matrix[0],
            j_statistic=Coefficients(j, tuple(map(str, levels))) if self.scope.by else j[0],
            j_df=jnp.asarray(count - flat.size),
        )
        value = jax.vmap(unravel)(fit.solution.value)
        sample = units.checked_for_curvature(sample, domains, value)
        return domains.fit(sample, value, Labels.of_tree("term", init, "params"))

    def _moments(
        self, sample: Sample, rows: Array, terms: Callable[[Array], Array]
    ) -> MomentConditions:
        """The totals of weighted `terms`, which are moments by rows."""
        whole = sample.by_row()

        def covariance(params: Array) -> Array:
            values = row_totals(terms(params), whole.rows) * squaring_factors(whole)[None]
            if self.covariance == "design":
                return design_covariance(whole.layout, values.T)
            return values @ values.T

        return MomentConditions(
            lambda params: jnp.sum(terms(params), axis=1),
            covariance,
            lambda params: jnp.sum(jnp.abs(terms(params)), axis=1),
            self.solver,
            skip=~jnp.any(rows),
        )

    def _first_matrix(self, count: int, params: Array) -> Array:
        if count < params.size:
            raise InputError(
                f"gmm: there are {count} moments for {params.size} parameters. Give at least one "
                "for each parameter."
            )
        if self.weight_matrix is None:
            return jnp.eye(count, dtype=params.dtype)
        require_shape(
            self.weight_matrix,
            (count, count),
            f"gmm: weight_matrix has shape {{shape}}, but there are {count} moments. Give a square "
            "matrix with a row for each.",
        )
        return jnp.asarray(self.weight_matrix, params.dtype)


def _as_weight_matrix(matrix: Any) -> AnyArray | None:
    if matrix is None or isinstance(matrix, jax.core.Tracer):
        return matrix
    try:
        matrix = np.asarray(matrix, float)
        factor = np.linalg.cholesky(matrix)
        scale = np.sqrt(np.diag(matrix))
        if np.all(np.abs(factor @ factor.T - matrix) <= 1e-6 * np.outer(scale, scale)):
            return matrix
    except (TypeError, ValueError):
        pass
    raise InputError("gmm: weight_matrix must be a symmetric, positive definite matrix of numbers.")


def gmm(
    moments: UnitFunction,
    init: PyTree,
    *,
    weighting: str = "two_step",
    covariance: str = "design",
    weight_matrix: Any = None,
    by: Names = None,
    where: Where = None,
    solver: Solver | None = None,
) -> Estimator:
    """The generalized method of moments: the parameters that bring some totals nearest to zero.

    With g = sum(w moments(params, unit)), it minimises g' W g. The best W is the inverse of S, the
    covariance of g. `nr.j_test(result)` tests whether all the moments can be zero at once.

    The design's S needs at least as many degrees of freedom as moments. A singular S is a
    `SolveError`, since a pseudo-inverse would hide a redundant moment. The "independent" S is not
    centred. For linear instruments Z, the inverse of Z'Z as `weight_matrix` makes the first step
    two-stage least squares. `result.steps["gmm"].details["weight_matrix"]` is the W that was used.

    Args:
        moments: One unit's terms, at least as many as there are parameters. See `solve`.
        init: Starting values, as any pytree. The value has the same structure.
        weighting: "identity" minimises once. "two_step" estimates S there and minimises again.
            "iterated" finds the parameters that a further such step would leave unchanged.
        covariance: How S is estimated. "design" uses the design's strata, clusters and fpc.
            "independent" sums the squares and products of the rows' weighted terms, which is
            steadier when there are few PSUs. The standard errors follow the design either way.
        weight_matrix: W for the first minimisation, in place of the identity.
        by, where: As in `mean`. Each domain has its own W.
        solver: Newton's method by default.

    Example:
        >>> def poisson(rate, unit):
        ...     return unit["y"] - rate, (unit["y"] - rate) ** 2 - rate
        >>> estimator = nr.gmm(poisson, init=1.0)

    References:
        Hansen, "Large sample properties of generalized method of moments estimators".
    """
    require_choice("weighting", weighting, WEIGHTINGS)
    require_choice("covariance", covariance, ("design", "independent"))
    function, matrix = UserFunction.of(moments, "moments"), _as_weight_matrix(weight_matrix)
    return GeneralizedMoments(
        function, init, weighting, covariance, matrix, Scope.of(by, where), solver
    )
