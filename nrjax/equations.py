"""The papers' equations, as pure functions of parameters and arrays.

They are the code that the steps run, without the steps' scaling, starting values and checks of the
data. Each method has its own `equations.py` under `nrjax/_steps/`. Here they are given plain
arrays, whose shapes are checked.

In Beaumont's equations `r` is one for a respondent, `beta_x` is any prediction of y, and the
error's variance is sigma^2 x. The log odds of response are alpha0 + alpha1 y, where `alpha0` may
vary by unit. `inverse_p` and `logit` are taken at y for a respondent and at `beta_x` otherwise.

`poststratified_ml` never evaluates its likelihood. It solves the conditions, in closed form if
there is one post-stratifier, and then rakes.
"""

import functools
import inspect
from collections.abc import Callable, Sequence
from typing import ParamSpec, TypeAlias, TypeVar

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from nrjax._data.arrays import as_labels, as_matrix, as_number, as_numbers, as_shaped
from nrjax._data.factor import Factor
from nrjax._data.shapes import require_filled, require_one_or_each
from nrjax._errors import InputError
from nrjax._models.blocks import Block
from nrjax._models.covariates import Covariates
from nrjax._steps.calibration import equations as _calibration
from nrjax._steps.calibration.distances import Distance, DistanceName
from nrjax._steps.cluster import equations as _cluster
from nrjax._steps.cluster.profile import Profile
from nrjax._steps.doubly_robust import equations as _doubly_robust
from nrjax._steps.empirical_likelihood import equations as _empirical
from nrjax._steps.heckman import equations as _heckman
from nrjax._steps.nonignorable import equations as _beaumont
from nrjax._steps.poststratified import equations as _poststratified

__all__ = [
    # Beaumont
    "selection_weight",
    "selection_log_likelihood",
    "selection_expected_logit",
    "robust_outcome",
    "robust_response",
    "robust_equations",
    # Kim, Kwon and Paik
    "cluster_odds",
    "cluster_u",
    "cluster_objective",
    # Fattorini, Franceschi and Maffei
    "calibration_ratio",
    "calibration_equation",
    "calibration_dual",
    # Zangeneh and Little
    "poststratified_log_likelihood",
    "poststratified_division",
    "poststratified_conditions",
    # Doubly robust estimation, and volunteers
    "weighted_residual",
    "propensity_likelihood_term",
    "propensity_calibrated_term",
    "kim_haziza_terms",
    # Heckman
    "mills_ratios",
    "heckman_log_likelihood",
    "heckman_moments",
    # Qin, Leung and Shao
    "empirical_likelihood_terms",
]

Bounds: TypeAlias = tuple[float, float] | None
Labels: TypeAlias = Factor | ArrayLike
P = ParamSpec("P")
T = TypeVar("T")


def _by_unit(function: Callable[P, T]) -> Callable[P, T]:
    """Refuse arrays of unlike shapes, which would broadcast to a term for each pair of units."""
    signature = inspect.signature(function)
    names = [p.name for p in signature.parameters.values() if p.kind is not p.KEYWORD_ONLY]

    @functools.wraps(function)
    def checked(*args: P.args, **kwargs: P.kwargs) -> T:
        bound = signature.bind(*args, **kwargs)
        arrays = {name: as_numbers(name, bound.arguments[name]) for name in names}
        first = next((name for name in names if arrays[name].ndim), names[0])
        shape = arrays[first].shape
        for name, array in arrays.items():
            message = f"{name} has shape {{shape}}, but {first} has {shape}. Give one number, or "
            require_one_or_each(array, shape, message + "one for each unit.")
        bound.arguments.update(arrays)
        return function(*bound.args, **bound.kwargs)

    return checked


selection_weight = _by_unit(_beaumont.selection_weight)
selection_log_likelihood = _by_unit(_beaumont.selection_log_likelihood)
selection_expected_logit = _by_unit(_beaumont.selection_expected_logit)
robust_outcome = _by_unit(_beaumont.robust_outcome)
robust_response = _by_unit(_beaumont.robust_response)
robust_equations = _by_unit(_beaumont.robust_equations)
weighted_residual = _by_unit(_doubly_robust.weighted_residual)
propensity_likelihood_term = _by_unit(_doubly_robust.propensity_likelihood_term)
propensity_calibrated_term = _by_unit(_doubly_robust.propensity_calibrated_term)
kim_haziza_terms = _by_unit(_doubly_robust.kim_haziza_terms)
heckman_log_likelihood = _by_unit(_heckman.heckman_log_likelihood)
heckman_moments = _by_unit(_heckman.heckman_moments)
empirical_likelihood_terms = _by_unit(_empirical.empirical_likelihood_terms)


def mills_ratios(u: ArrayLike) -> tuple[Array, Array]:
    """M(u) and M(-u), where M is the normal density over its distribution function."""
    return _heckman.mills_ratios(as_numbers("u", u))


def cluster_odds(
    gamma: ArrayLike, x: ArrayLike, delta: ArrayLike, clusters: Labels, w: ArrayLike = 1.0
) -> Array:
    """Kim, Kwon and Paik's 11: each row's odds against responding, given gamma.

    A respondent's weight becomes w (1 + odds). The arguments are those of `cluster_u`, and the
    odds are zero in a cluster that is left out.
    """
    gamma, data = _profile(gamma, x, delta, clusters, w)
    return data.grid.restore(_cluster.odds(gamma, data))


def cluster_u(
    gamma: ArrayLike, x: ArrayLike, delta: ArrayLike, clusters: Labels, w: ArrayLike = 1.0
) -> Array:
    """Kim, Kwon and Paik's U(gamma) = sum(w (delta / pi - 1) x), with pi from their equation 11.

    Args:
        gamma: The slopes of the response model.
        x: Rows by covariates, without an intercept.
        delta: One, or true, for a respondent. Clusters without one are left out.
        clusters: Labels, or an `nr.Factor` if they are traced.
        w: The design weights.

    Example:
        >>> x, delta, clusters = [[0.0], [1.0], [4.0]], [1, 0, 1], ["a", "a", "a"]
        >>> nr.equations.cluster_u([0.0], x, delta, clusters).tolist()
        [1.0]
    """
    return _cluster.u(*_profile(gamma, x, delta, clusters, w))


def cluster_objective(
    gamma: ArrayLike, x: ArrayLike, delta: ArrayLike, clusters: Labels, w: ArrayLike = 1.0
) -> Array:
    """The convex function that `cluster_propensity` minimises. Its gradient is -`cluster_u`."""
    return _cluster.objective(*_profile(gamma, x, delta, clusters, w))


def calibration_ratio(
    u: ArrayLike, *, distance: DistanceName = "linear", bounds: Bounds = None
) -> Array:
    """g(u), the ratio of new weight to old. `distance` and `bounds` are as in `nr.calibrate`."""
    return _calibration.g(as_numbers("u", u), Distance.of(distance, bounds))


def calibration_equation(
    c: ArrayLike,
    x: ArrayLike,
    w: ArrayLike,
    totals: ArrayLike,
    *,
    distance: DistanceName = "linear",
    bounds: Bounds = None,
    z: ArrayLike | None = None,
) -> Array:
    """The calibration equation, sum(w g(z'c) x) - totals.

    Args:
        c: The multipliers.
        x: Rows by covariates. For the population size, include a column of ones.
        w: The weights before calibration, and zero for nonrespondents.
        totals: One for each covariate.
        distance, bounds: As in `nr.calibrate`.
        z: Rows by instruments, by default x.

    Example:
        >>> nr.equations.calibration_equation([0.5], [[1.0], [1.0]], [2.0, 4.0], [9.0]).tolist()
        [0.0]
    """
    return _calibration.equation(*_calibrated(c, x, z, w, totals), Distance.of(distance, bounds))


def calibration_dual(
    c: ArrayLike,
    x: ArrayLike,
    w: ArrayLike,
    totals: ArrayLike,
    *,
    distance: DistanceName = "linear",
    bounds: Bounds = None,
) -> Array:
    """The convex function that `calibrate` minimises. Its gradient is `calibration_equation`."""
    c, matrix, _, w, totals = _calibrated(c, x, None, w, totals)
    return _calibration.dual(c, matrix, w, totals, Distance.of(distance, bounds))


def poststratified_log_likelihood(
    p: ArrayLike, odds: ArrayLike, t: ArrayLike, m: ArrayLike
) -> Array:
    """Zangeneh and Little's 5: sum(t log P(x, z, R = 1)) + sum(m log P(x, R = 0)).

    `poststratified_ml` maximises it over `p` with the known margins of z, and over `odds` whose
    logarithm is additive in x and z.

    Args:
        p: The table of P(x, z), with x in its first axis and each post-stratifier in another.
        odds: Each cell's odds against responding.
        t: The respondents' weight in each cell.
        m: The nonrespondents' weight in each level of x.
    """
    p = as_numbers("p", p)
    require_filled(p, set(range(2, 33)), "p has shape {shape}. Give a table, with x as its rows.")
    return _poststratified.log_likelihood(
        p,
        as_shaped("odds", odds, p.shape, "cell of p"),
        as_shaped("t", t, p.shape, "cell of p"),
        as_shaped("m", m, p.shape[:1], "row of p"),
    )


def poststratified_division(
    log_scale: ArrayLike, slack: Sequence[ArrayLike], strata: Sequence[Labels]
) -> tuple[Array, Array]:
    """Each cell's P(x, z, R = 1) / t, and P(R = 0) / m, given `poststratified_conditions`."""
    factors = _strata(strata, None)
    return _poststratified.division(
        as_number("log_scale", log_scale), _by_level("slack", slack, factors), factors
    )


def poststratified_conditions(
    log_scale: ArrayLike,
    slack: Sequence[ArrayLike],
    t: ArrayLike,
    m: ArrayLike,
    strata: Sequence[Labels],
    shares: Sequence[ArrayLike],
) -> tuple[Array, list[Array]]:
    """The conditions, one for each parameter, under which the respondents' part of 5 is greatest.

    Args:
        log_scale: The logarithm of the multiplier that makes the probabilities sum to one.
        slack: For each post-stratifier, a number for each level: its multiplier where respondents
            fill the level, and otherwise minus the part of it that they leave.
        t: The respondents' share of the sample in each cell, as a vector.
        m: The nonrespondents' share, in all.
        strata: For each post-stratifier, each cell's label, or an `nr.Factor`.
        shares: For each post-stratifier, its levels' known shares, in the order of the labels.
    """
    t = as_shaped("t", t, (None,), "cell, as a vector")
    factors = _strata(strata, len(t))
    return _poststratified.conditions(
        as_number("log_scale", log_scale),
        _by_level("slack", slack, factors),
        t,
        as_number("m", m),
        factors,
        _by_level("shares", shares, factors),
    )


def _profile(
    gamma: ArrayLike, x: ArrayLike, delta: ArrayLike, clusters: Labels, w: ArrayLike
) -> tuple[Array, Profile]:
    x, w = as_matrix("x", x), as_numbers("w", w)
    require_one_or_each(w, x.shape[:1], "w has shape {shape}. Give one for each row of x.")
    delta = as_shaped("delta", delta, x.shape[:1], "row of x")
    factor = as_labels("clusters", clusters, len(x), "row of x")
    gamma = as_shaped("gamma", gamma, x.shape[1:], "column of x")
    return gamma, Profile.of_rows(factor, x, jnp.broadcast_to(w, delta.shape), delta)


def _calibrated(
    c: ArrayLike, x: ArrayLike, z: ArrayLike | None, w: ArrayLike, totals: ArrayLike
) -> tuple[Array, Covariates, Covariates, Array, Array]:
    def matrix(array: Array) -> Covariates:
        names = tuple(f"x{j}" for j in range(array.shape[1]))
        return Covariates(tuple(Block(values=column) for column in array.T), names, len(array))

    x = as_matrix("x", x)
    instruments = x if z is None else as_shaped("z", z, (len(x), None), "row of x and instrument")
    return (
        as_shaped("c", c, instruments.shape[1:], f"column of {'x' if z is None else 'z'}"),
        matrix(x),
        matrix(instruments),
        as_shaped("w", w, x.shape[:1], "row of x"),
        as_shaped("totals", totals, x.shape[1:], "column of x"),
    )


def _strata(strata: Sequence[Labels], cells: int | None) -> list[Factor]:
    factors = []
    for labels in strata:
        factors.append(as_labels("An entry of strata", labels, cells, "cell"))
        cells = len(factors[-1].codes)
    return factors


def _by_level(name: str, values: Sequence[ArrayLike], strata: Sequence[Factor]) -> list[Array]:
    if len(values) != len(strata):
        raise InputError(f"{name} must list one array for each of the {len(strata)} strata.")
    pairs = enumerate(zip(values, strata, strict=True))
    return [as_shaped(f"{name}[{k}]", v, (z.size,), f"level of strata[{k}]") for k, (v, z) in pairs]
