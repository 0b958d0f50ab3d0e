"""Skinner and D'Arrigo's probabilities, conditional on the number of respondents in a cluster."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from nrjax._data.factor import on_host
from nrjax._data.sample import Sample
from nrjax._errors import InputError
from nrjax._models.covariates import Covariates
from nrjax._numerics import divide
from nrjax._steps.cluster.data import STEP, Adjustment, Clustered, within_clusters
from nrjax._steps.cluster.existence import explain_collinearity
from nrjax._steps.cluster.grid import Complex, Grid, times
from nrjax._steps.cluster.intercepts import solve_each
from nrjax.solvers import Problem, Solver
from nrjax.solvers._jacobian import batched_jacobian
from nrjax.solvers._solve import solve_or_start

# With these, Bennett's inequality and the decay of the characteristic function put both errors of
# the transform (aliasing and truncation) below 1e-15, whatever the size of the cluster.
_FREQUENCIES = 24
_PERIOD_IN_SDS, _PERIOD_MARGIN = 8.5, 11.0

_ADVICE = (
    "The covariates may separate respondents from nonrespondents within every cluster, so that "
    "the conditional likelihood has no maximum. Use fewer covariates."
)


def conditional_probability(grid: Grid, rows: Array, responded: Array, logit: Array) -> Array:
    """P(a row responds | the number that do in its cluster), for the `rows` of mixed clusters.

    A count's probability is a Fourier sum over its characteristic function. The answer does not
    depend on the cluster's intercept, so that is chosen to make the count a likely one. Then
    nothing underflows, and a fixed number of frequencies is exact to rounding.
    """
    ones = rows.astype(logit.dtype)
    sizes, count = grid.sum(ones), grid.sum(jnp.where(responded, ones, 0))

    def chances(intercept: Array, logit: Array) -> Array:
        return ones * jax.nn.sigmoid(logit + grid.expand(intercept))

    intercept = solve_each(
        lambda a: count - grid.sum(chances(a, lax.stop_gradient(logit))),
        jnp.log((count + 0.5) / (sizes - count + 0.5)),
        close_enough=0.5,
    )
    p = chances(lax.stop_gradient(intercept), logit)
    frequencies, period = _frequencies(grid, lax.stop_gradient(grid.sum(p * (1 - p))))

    def factors(turn: Complex) -> Complex:
        return 1 - p + p * grid.expand(turn[0]), p * grid.expand(turn[1])

    def add_own(total: Array, given: tuple[Complex, Complex]) -> tuple[Array, None]:
        """The real part of a cluster's term, once the row's factor is that of a respondent."""
        (cos, sin), (along, across) = jax.tree.map(grid.expand, given)
        real, imaginary = factors(given[0])
        own = along * (p + (1 - p) * cos) - across * (1 - p) * sin
        return total + own / (real**2 + imaginary**2), None

    angle = jnp.outer(jnp.arange(1, frequencies + 1, dtype=p.dtype), 2 * np.pi / period)
    turns, back = ((jnp.cos(a), jnp.sin(a)) for a in (angle, -count[None] * angle))
    # Checkpoints keep a derivative from storing rows by frequencies. In one loop, XLA would repeat
    # a cluster's product for each of its rows.
    terms = times(lax.map(jax.checkpoint(lambda turn: grid.product(factors(turn))), turns), back)
    # Frequency zero counts half, since each of the others stands for its negative too.
    joint, _ = lax.scan(jax.checkpoint(add_own), jnp.full_like(p, 0.5), (turns, terms))
    return p * joint * grid.expand(1 / (0.5 + jnp.sum(terms[0], axis=0)))


def _frequencies(grid: Grid, variance: Array) -> tuple[int, Array]:
    """How many frequencies to sum, and each cluster's period: counts that far apart are aliased."""
    clusters = grid.clusters
    if on_host(clusters.codes):
        largest = int(np.max(clusters.count(~clusters.missing), initial=1))
        if largest // 2 <= _FREQUENCIES:
            return largest // 2, jnp.full_like(variance, 2 * (largest // 2) + 1)
    period = _PERIOD_IN_SDS * jnp.sqrt(variance) + _PERIOD_MARGIN
    return _FREQUENCIES, jnp.maximum(period, 2 * _FREQUENCIES + 1)


def conditional(
    sample: Sample, data: Clustered, x: Covariates, solver: Solver | None
) -> Adjustment:
    """Maximise the conditional likelihood, and weight by the conditional probabilities."""
    if sample.copies is not None:
        raise InputError(
            f'{STEP}: method="conditional" counts the respondents of each cluster, so it needs '
            "whole rows. Put it before the fractional imputation."
        )
    sample, z = within_clusters(sample, data, x)
    grid, rows = data.grid, data.in_mixed
    weights = jnp.where(rows, data.weights, 0)
    shares = divide(weights, lax.stop_gradient(jnp.sum(weights)))

    def probability(gamma: Array) -> Array:
        return conditional_probability(grid, rows, data.responded, grid.dot(z.values, gamma))

    def score(gamma: Array) -> Array:
        p = probability(gamma)
        # Where weights are equal within clusters, a cluster's residuals already sum to zero.
        residual, spread = shares * (data.amount - p), shares * p * (1 - p)
        level = grid.sum(residual) / (grid.sum(spread) + _ridge(data, shares))
        return grid.totals(z.values, residual - spread * grid.expand(level))

    def inverse(gamma: Array) -> Array:
        copies = jnp.abs(grid.arrange(sample.multiplicity))
        return _following_rows(data, jnp.where(rows, copies, 0), probability(gamma))

    if not x.width:
        return Adjustment(sample, inverse(z.scale))
    jacobian = partial(batched_jacobian, score)
    problem = Problem(score, z.start(sample), standardized=True, jacobian=jacobian)
    solution, slopes = solve_or_start(problem, solver, skip=data.complete)
    checked = sample.require_solved(solution, STEP, _ADVICE, z, explain_collinearity)
    return z.adjustment(checked, data, solution, inverse(slopes))


def _following_rows(data: Clustered, copies: Array, probability: Array) -> Array:
    """One over `probability`, when a variance method takes `copies` of each row.

    Unequal copies change a cluster's count of respondents, and a shift of its intercept follows
    that. The shift is zero in the full sample, and wherever whole clusters are reweighted.
    """
    grid, least = data.grid, jnp.finfo(probability.dtype).tiny ** 0.25
    odds = jnp.where(data.in_mixed, 1 / jnp.clip(probability, least, 1) - 1, 0)
    ridge = _ridge(data, copies)

    def inverse(shift: Array) -> Array:
        return 1 + odds * grid.expand(jnp.exp(-shift))

    def surplus(shift: Array) -> Array:
        return grid.sum(copies * (data.amount - 1 / inverse(shift))) - ridge * shift

    return inverse(solve_each(surplus, jnp.zeros_like(ridge)))


def _ridge(data: Clustered, weights: Array) -> Array:
    """Keeps a cluster whose outcome is certain from dividing one rounding error by another."""
    totals = lax.stop_gradient(data.grid.sum(weights))
    return jnp.where(data.mixed, jnp.finfo(weights.dtype).eps ** 0.7 * totals, 1)
