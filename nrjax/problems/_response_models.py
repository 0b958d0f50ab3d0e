"""The equations of the response and selection models, on dense, standardized columns.

Each has a mean over the weights, so that its parameters and equations are of order one.
"""

from dataclasses import dataclass
from typing import Literal, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import logit
from jax.typing import ArrayLike

from nrjax._data.sample import Sample
from nrjax._errors import InputError, require_choice
from nrjax._models.scaling import standardize
from nrjax._steps.doubly_robust.equations import kim_haziza_terms
from nrjax._steps.doubly_robust.models import SCORES
from nrjax._steps.empirical_likelihood.equations import empirical_likelihood_terms
from nrjax._steps.heckman import equations as selection
from nrjax._steps.tilting import equations as tilted
from nrjax.problems._arrays import columns_of, sample_of, unless_invalid
from nrjax.solvers import Problem, find_root, solve
from nrjax.solvers._linalg import invert, times

Parts: TypeAlias = dict[str, Array]


@dataclass(frozen=True)
class _Rows:
    """Weights `w` that sum to one, the response `r`, and the outcome, zero where it is missing."""

    w: Array
    r: Array
    y: Array

    @classmethod
    def of_outcome(cls, y: ArrayLike, weights: ArrayLike) -> "_Rows":
        sample = sample_of({"y": y}, weights)
        values, w = sample.numbers("y"), _shares(sample)
        r = (~jnp.isnan(values)).astype(w.dtype)
        return cls(w, r, standardize(values, w * r)[0])

    @classmethod
    def of_response(cls, responded: ArrayLike, weights: ArrayLike) -> "_Rows":
        sample, indicator = sample_of({"responded": responded}, weights).indicator("responded")
        w = _shares(sample)
        return cls(w, indicator.astype(w.dtype), jnp.zeros_like(w))

    def matrix(self, x: ArrayLike, name: str, among: Array | float = 1.0) -> Array:
        """An intercept and the standardized columns, by rows."""
        columns = [column.astype(self.w.dtype) for column in columns_of(x, name).values()]
        if len(columns[0]) != len(self.w):
            raise InputError(
                f"{name} has {len(columns[0])} rows, but there are {len(self.w)} units. Give rows "
                "by covariates."
            )
        standardized = (standardize(column, self.w * among)[0] for column in columns)
        return jnp.stack([jnp.ones_like(self.w), *standardized])

    def flat(self, width: int) -> Array:
        """The coefficients of a logit that gives everyone the response rate."""
        return jnp.zeros(width, self.w.dtype).at[0].set(logit(self.w @ self.r))

    def regression(self, x: Array) -> Array:
        """The respondents' least squares."""
        weighted = x * (self.w * self.r)[None]
        return times(invert(weighted @ x.T), weighted @ self.y)

    def response_model(self, z: Array, method: str) -> Problem:
        loss = SCORES[method].loss
        assert loss is not None
        return Problem.minimum(
            lambda a: jnp.sum(loss(a @ z, self.w, self.w * self.r)),
            self.flat(len(z)),
            convex=True,
            standardized=True,
        )


def _shares(sample: Sample) -> Array:
    return unless_invalid(sample, sample.weights / jnp.sum(sample.weights))


def propensity(
    responded: ArrayLike,
    x: ArrayLike,
    weights: ArrayLike = 1.0,
    *,
    method: Literal["likelihood", "calibrated"] = "likelihood",
) -> Problem:
    """A logistic response model, as a convex loss. Separated data give it no minimum.

    The parameters are the coefficients of an intercept and of the columns, each less its weighted
    mean and over its weighted standard deviation. They start from equal probabilities.

    Args:
        responded: True for respondents.
        x: Rows by covariates, without an intercept.
        weights: The design weights.
        method: "calibrated" makes the weights 1 / p meet the whole sample's totals of x.
    """
    require_choice("method", method, tuple(SCORES))
    rows = _Rows.of_response(responded, weights)
    return rows.response_model(rows.matrix(x, "x"), method)


def kim_haziza(
    y: ArrayLike, x: ArrayLike, response_x: ArrayLike, weights: ArrayLike = 1.0
) -> Problem:
    """Kim and Haziza's equations for a linear outcome and a logistic response. They have no loss.

    The parameters "outcome" and "response" start from separate fits. The columns are standardized
    as in `propensity`, and y likewise among respondents.

    Args:
        y: The outcome, NaN for nonrespondents.
        x, response_x: Rows by covariates, as many in each, without an intercept.
        weights: The design weights.
    """
    rows = _Rows.of_outcome(y, weights)
    xs, zs, w = rows.matrix(x, "x"), rows.matrix(response_x, "response_x"), rows.w
    if len(xs) != len(zs):
        raise InputError(
            f"x has {len(xs) - 1} columns and response_x {len(zs) - 1}. Give as many in each."
        )

    def equations(b: Parts) -> Parts:
        index, m = b["response"] @ zs, b["outcome"] @ xs
        of_x, of_z = kim_haziza_terms(index, m, jnp.ones_like(m), rows.y, w * rows.r, w)
        return {"outcome": xs @ of_x, "response": zs @ of_z}

    response = solve(rows.response_model(zs, "likelihood")).value
    init = {"outcome": rows.regression(xs), "response": response}
    return Problem(equations, init, standardized=True)


def heckman(y: ArrayLike, x: ArrayLike, response_x: ArrayLike, weights: ArrayLike = 1.0) -> Problem:
    """Minus the log-likelihood of `impute_heckman`. It is not convex, and may have several minima.

    The parameters "outcome", "response", "log_sigma" and "a", which is atanh(rho), start from the
    two steps. Their units and the arguments are those of `kim_haziza`, with any number of columns.
    """
    rows = _Rows.of_outcome(y, weights)
    xs, zs = rows.matrix(x, "x"), rows.matrix(response_x, "response_x")

    def loss(b: Parts) -> Array:
        u, mean = b["response"] @ zs, b["outcome"] @ xs
        terms = selection.heckman_log_likelihood(u, mean, b["log_sigma"], b["a"], rows.y, rows.r)
        return -rows.w @ terms

    return Problem.minimum(loss, _two_steps(rows, xs, zs), standardized=True)


def _two_steps(rows: _Rows, xs: Array, zs: Array) -> Parts:
    seen = rows.w * rows.r

    def score(gamma: Array) -> Array:
        return zs @ selection.probit_term(gamma @ zs, rows.w, seen)

    gamma = find_root(score, jnp.zeros(len(zs), zs.dtype), standardized=True).value
    u = gamma @ zs
    b = rows.regression(jnp.vstack([xs, selection.mills_ratios(u)[0]]))
    beta, c = b[:-1], b[-1]
    sigma = jnp.sqrt(seen @ selection.second_step_terms(u, beta @ xs, c, rows.y)[1] / seen.sum())
    a = jnp.arctanh(jnp.clip(c / sigma, -0.9, 0.9))
    return {"outcome": beta, "response": gamma, "log_sigma": jnp.log(sigma), "a": a}


def empirical_likelihood(
    responded: ArrayLike, response_x: ArrayLike, x: ArrayLike, weights: ArrayLike = 1.0
) -> Problem:
    """Qin, Leung and Shao's conditions. They have no loss, and are NaN where a mass is negative.

    The parameters "response", "eta" and "k" are those of `nr.equations`, for columns standardized
    as in `propensity`. They start from equal probabilities, which is the step's second start.

    Args:
        responded: True for respondents.
        response_x: Rows by covariates, read and standardized among respondents alone.
        x: The auxiliaries, at least as many. The weights meet their means in the whole sample.
        weights: The design weights.
    """
    rows = _Rows.of_response(responded, weights)
    xs, zs, w = rows.matrix(x, "x"), rows.matrix(response_x, "response_x", rows.r), rows.w

    def equations(b: Parts) -> Parts:
        of_z, of_x, of_k = empirical_likelihood_terms(
            b["response"] @ zs, b["eta"] @ xs, b["k"], rows.r
        )
        return {"response": zs @ (w * of_z), "eta": xs @ (w * (of_x - 1)), "k": w @ of_k}

    init = {
        "response": rows.flat(len(zs)),
        "eta": jnp.zeros_like(xs[:, 0]),
        "k": jnp.ones_like(w[0]),
    }
    return Problem(equations, init, standardized=True)


def tilting(y: ArrayLike, x: ArrayLike, weights: ArrayLike = 1.0) -> Problem:
    """The score of `exponential_tilting`, for a response that depends on y alone. It has no loss.

    The two parameters are the logit's intercept and its slope. Their units and the arguments are
    those of `kim_haziza`. Time and memory grow with the square of the rows.
    """
    rows = _Rows.of_outcome(y, weights)
    xs, values, seen = rows.matrix(x, "x"), rows.y, rows.w * rows.r
    mean = rows.regression(xs) @ xs
    sigma = jnp.sqrt(seen @ (values - mean) ** 2 / seen.sum())
    mixture = jax.vmap(lambda y_j: tilted.log_mixture(y_j, mean, sigma, seen))(values)

    def equations(b: Array) -> Array:
        def unseen(mean_i: Array) -> tuple[Array, Array]:
            return tilted.nonrespondent_score(b[0], mean_i, b[1], sigma, values, mixture, seen)

        own, others = tilted.respondent_score(b[0], b[1], values), jax.vmap(unseen)(mean)
        return jnp.stack(own) @ seen + jnp.stack(others) @ (rows.w - seen)

    return Problem(equations, rows.flat(2), standardized=True)
