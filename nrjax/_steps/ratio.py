"""Ratio and mean imputation."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from nrjax._chain.fit import Step
from nrjax._chain.links import WeightedRows
from nrjax._data.design import Names, as_name, as_names
from nrjax._data.factor import Factor
from nrjax._data.sample import Sample
from nrjax._data.splitting import copies_of
from nrjax._numerics import divide
from nrjax._pytree import naming, pytree, static
from nrjax._steps.imputation import OutcomeModel, by_class, complete, item_response, positive_column
from nrjax._steps.response import class_rates, response_rate


@pytree
class RatioImputation(WeightedRows):
    """Ratio imputation within classes. Without `x` it is mean imputation."""

    name: str = static()
    y: str = naming()
    x: str | None = naming()
    by: tuple[str, ...] = static()
    corrected: bool = static()

    def __call__(self, sample: Sample) -> Sample:
        x = jnp.ones(sample.rows, sample.dtype)
        if self.x is not None:
            reason = "the ratio model needs it positive. Use nr.impute_regression instead"
            sample, x = positive_column(sample, self.x, self.name, reason)
            sample = replace(sample, log=sample.log.relying_on([self.x], "imputations"))
        sample, answers = item_response(sample, self.y, self.name)
        responded, r = answers.responded, answers.amount
        classes, w, y = sample.groups(self.by), sample.weights, sample.numbers(self.y, fill=0)
        denominator = classes.sum(w * r * x)
        needed = classes.count(sample.active & ~responded) > 0
        sample = sample.require_complete(self.by, self.name).fail_if(
            needed & (denominator == 0),
            f"{self.name}: class {{levels}} has no respondent to {self.y!r}. Merge it with "
            "another.",
            classes.levels,
        )
        beta = divide(classes.sum(w * r * y), denominator)
        params, slope = {"mean" if self.x is None else "beta": beta}, beta
        if self.corrected:
            correction, defined = _correction(sample, classes, x, y, r)
            sample = sample.fail_if(
                needed & ~defined,
                f"{self.name}: the correction needs the respondents' correlation, but {self.x!r} "
                f"or {self.y!r} is constant in class {{levels}}. Use corrected=False.",
                classes.levels,
            )
            params["c"] = jnp.where(needed, correction, 1)
            slope = beta * params["c"]

        rates = class_rates(sample, r, classes)
        # The correction is for response that depends on y, so its residuals do not stand for all.
        model = None if self.corrected else OutcomeModel(as_names(self.x, "x"), classes)
        sample = complete(sample, self.y, r, classes.expand(slope) * x, rates, model)
        return sample.record(
            self.name,
            {key: by_class(value, classes, bool(self.by)) for key, value in params.items()},
            response_rate=response_rate(sample, r),
        )


def _correction(
    sample: Sample, classes: Factor, x: Array, y: Array, r: Array
) -> tuple[Array, Array]:
    """The factor C of each class, and whether it is defined."""
    w = jnp.asarray(sample.weights)

    def average(values: Array, weights: Array) -> Array:
        return divide(classes.sum(weights * values), classes.sum(weights))

    sizes = classes.sum(
        jnp.where(sample.layout.weights != 0, copies_of(sample).fractions.ravel(), 0)
    )
    ranks = classes.expand(sizes) * _mid_distribution(x, w, classes) + 0.5
    rank_ratio = divide(average(ranks, w * (1 - r)), average(ranks, w))
    mean_x, mean_y = average(x, w * r), average(y, w * r)
    dx, dy = x - classes.expand(mean_x), y - classes.expand(mean_y)
    var_x, var_y, covariance = (average(v, w * r) for v in (dx * dx, dy * dy, dx * dy))
    r_squared = divide(covariance, var_x) * divide(covariance, var_y)
    rounding = (100 * jnp.finfo(sample.dtype).eps) ** 2
    defined = (var_x > rounding * mean_x**2) & (var_y > rounding * mean_y**2)
    return 1 - (rank_ratio**2 - 1) * (r_squared - 1), defined


def _mid_distribution(x: Array, weights: Array, classes: Factor) -> Array:
    """The share of its class's weight below each row, counting half of any that is tied."""
    codes = jnp.where(classes.missing, classes.size, classes.codes)
    order = jnp.argsort(x) if classes.size == 1 else jnp.lexsort((x, codes))
    changes = (jnp.diff(x[order]) != 0) | (jnp.diff(codes[order]) != 0)
    runs = jnp.concatenate([jnp.zeros(1, jnp.int32), jnp.cumsum(changes, dtype=jnp.int32)])
    ties = Factor(jnp.zeros_like(runs).at[order].set(runs), len(x))
    # Shares within classes keep the running sum's rounding error independent of the weights.
    totals = classes.sum(weights)
    tied = ties.sum(divide(weights, classes.expand(totals)))
    occupied = (totals != 0).astype(x.dtype)
    return ties.expand(jnp.cumsum(tied) - tied / 2) - classes.expand(
        jnp.cumsum(occupied) - occupied
    )


def impute_ratio(y: str, x: str, by: Names = None, corrected: bool = False) -> Step:
    """Ratio imputation: a missing y becomes beta x, with beta = sum_R(w y) / sum_R(w x).

    Under an fpc, the response term rests on the respondents' residuals, or with `corrected` on the
    class's response rate.

    Args:
        y: The column to complete.
        x: A positive column, known for every row.
        by: Imputation classes, each with its own ratio.
        corrected: Multiply imputed values by C = 1 - ((mean rank of x among nonrespondents / mean
            rank of x)^2 - 1)(R^2 - 1), which offsets some nonignorable response. This is RAT-C.

    References:
        Rancourt, Lee and Sarndal, "Bias corrections for survey estimates from data with ratio
        imputed values for confounded nonresponse".
    """
    names = as_name(y, "y"), as_name(x, "x"), as_names(by, "by")
    return RatioImputation("impute_ratio", *names, bool(corrected))


def impute_mean(y: str, by: Names = None) -> Step:
    """Mean imputation: a missing y becomes the respondents' weighted mean in its class."""
    return RatioImputation("impute_mean", as_name(y, "y"), None, as_names(by, "by"), False)
