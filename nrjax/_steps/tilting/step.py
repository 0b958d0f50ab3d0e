"""Weights by exponential tilting."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import logit

from nrjax._chain.fit import Step
from nrjax._chain.links import Link
from nrjax._data.design import Names, as_name, as_names, observed
from nrjax._data.record import Coefficients
from nrjax._data.sample import Sample
from nrjax._models.basis import Basis
from nrjax._models.covariates import covariates
from nrjax._models.joint_equations import JointEquations, Parts
from nrjax._models.scaling import standardize
from nrjax._numerics import divide
from nrjax._pytree import PyTree, pytree, static
from nrjax._steps.fitting import adds_to, all_responded, predict_outcome, warn_if_binary
from nrjax._steps.imputation import item_response
from nrjax._steps.response import response_rate
from nrjax._steps.reweighting import divide_weights, warn_of_extremes
from nrjax._steps.tilting import equations

_NAME = "exponential_tilting"
PAIRS_IN_A_BLOCK = 2**18
_NOTABLE_FRACTION = 0.2


@pytree
class Tilting(Link):
    y: str = static()
    x: tuple[str, ...] = static()
    response_x: tuple[str, ...] = static()

    def __call__(self, sample: Sample) -> Sample:
        sample, answers = item_response(sample, self.y, _NAME)
        sample, x = covariates(warn_if_binary(sample, _NAME, self.y), self.x, _NAME)
        sample, z = covariates(sample, self.response_x, _NAME)
        w, r, active = jnp.asarray(sample.weights), answers.amount, sample.active
        sample = sample.fail_if(
            ~adds_to(x, z, w),
            f"{_NAME}: x has nothing that response_x lacks, so the slope on {self.y!r} is not "
            "identified. Add to x a column that predicts it and does not affect response.",
        )
        sample, fit = predict_outcome(sample, _NAME, self.y, x, "gaussian", w * r, lambda b: b)
        y, units = standardize(sample.numbers(self.y, fill=0), jnp.abs(w * r))
        mean = jnp.where(active, (fit.fitted - units.center) / units.scale, 0)
        sigma = jnp.sqrt(divide(jnp.sum(w * r * (y - mean) ** 2), jnp.sum(w * r)))
        seen = active & answers.responded
        mixture = _in_blocks(lambda y_j: equations.log_mixture(y_j, mean, sigma, w * r), seen, y)
        # The variance of random response asks what a respondent's term would otherwise have been.
        wanted = active if answers.random else active & ~seen

        def terms(index: Parts) -> Parts:
            def unseen(a_i: Array, mean_i: Array) -> tuple[Array, Array]:
                return equations.nonrespondent_score(a_i, mean_i, g, sigma, y, mixture, w * r)

            a, g = index["a"], index["g"]
            both = equations.respondent_score(a, g, y), _in_blocks(unseen, wanted, a, mean)
            of_z, of_y = (w * (r * own + (1 - r) * other) for own, other in zip(*both, strict=True))
            return {"a": of_z, "g": of_y}

        rate, nothing = response_rate(sample, r), all_responded(sample, r)
        flat = jnp.zeros(z.width, r.dtype).at[0].set(logit(jnp.clip(rate, 1e-6, 1 - 1e-6)))
        start = sample.starting_value({"a": flat, "g": jnp.zeros((), r.dtype)})
        solution, index = JointEquations({"a": Basis.of(z, w)}, jnp.sum(w), terms).solve(
            start, nothing
        )
        sample = sample.require_solved(
            solution,
            _NAME,
            f"The columns of x outside response_x may say too little of {self.y!r}, or some level "
            "of response_x may have only respondents or none. Strengthen x, or merge levels.",
        )
        p = jnp.where(seen & ~nothing, jax.nn.sigmoid(index["a"] + index["g"] * y), 1)
        slope = solution.value["g"] / units.scale
        alpha = jnp.append(solution.value["a"].at[0].add(-slope * units.center), slope)
        params = {
            "response": Coefficients(alpha, (*z.names, self.y)),
            "outcome": Coefficients(fit.solution.value, x.names),
            "sigma": sigma * units.scale,
        }
        sample = _warn_of_fpc(sample) if answers.random else sample
        sample = warn_of_extremes(sample, _NAME, answers.responded, p)
        return divide_weights(sample, observed(self.y), answers.responded, r, p).record(
            _NAME,
            params,
            solution=solution,
            response_rate=rate,
            probability=jnp.where(seen, p, jnp.nan),
        )


def _warn_of_fpc(sample: Sample) -> Sample:
    """The response term holds y fixed, but the fit varies with the population's own residuals."""
    layout = sample.layout
    if layout.inclusion is None:
        return sample
    return sample.warn_if(
        jnp.sum(layout.inclusion) > _NOTABLE_FRACTION * jnp.sum(~layout.strata.missing),
        f"{_NAME}: the rows' sampling fractions average over {_NOTABLE_FRACTION:.0%}. The fpc then "
        "takes away variance of the outcome model that the response term does not restore, so the "
        "standard error may be too small. Leave the fpc out to err on the safe side.",
    )


def _in_blocks(function: Callable[..., PyTree], wanted: Array, *columns: Array) -> PyTree:
    """`function` of each `wanted` row's entries, with a few rows in memory at a time.

    Blocks of other rows are passed over, and are zero. A gradient computes each block again.
    """
    rows = len(wanted)
    size = max(PAIRS_IN_A_BLOCK // rows, 1)
    if size >= rows:
        return jax.vmap(function)(*columns)

    @jax.checkpoint
    def block(needed: Array, *entries: Array) -> PyTree:
        def nothing(*entries: Array) -> PyTree:
            return jax.tree.map(jnp.zeros_like, jax.eval_shape(jax.vmap(function), *entries))

        return lax.cond(needed.any(), jax.vmap(function), nothing, *entries)

    order = jnp.argsort(~wanted)
    blocks = jnp.pad(order, (0, -rows % size), mode="edge").reshape(-1, size)
    values = lax.map(lambda parts: block(*parts), [c[blocks] for c in (wanted, *columns)])
    return jax.tree.map(lambda v: v.ravel()[jnp.argsort(order)], values)


def exponential_tilting(y: str, x: Names, *, response_x: Names = None) -> Step:
    """Weight for a logistic response that depends on y, from a model of the respondents alone.

    Among respondents y is normal given x, which the data can check. The nonrespondents' density is
    that one tilted by the odds against responding. Time grows with the square of the rows, and
    memory with the rows.

    The parameters are `response`, whose last entry is the slope on y, `outcome` and `sigma`. Unlike
    in R's NMAR, the fractions carry the survey weights, and the variance divides by their sum.

    Args:
        y: The outcome, missing for nonrespondents. They get zero weight.
        x: The outcome model's columns or formulas, known for every row. At least one must predict
            y without being in `response_x`.
        response_x: What response depends on besides y, known for every row.

    Example:
        >>> nr.chain(nr.exponential_tilting("income", "last_year + sex"), nr.mean("income"))

    References:
        Riddles, Kim and Im, "A propensity-score-adjustment method for nonignorable nonresponse".
    """
    return Tilting(as_name(y, "y"), as_names(x, "x"), as_names(response_x, "response_x"))
