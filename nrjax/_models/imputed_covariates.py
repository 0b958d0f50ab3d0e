"""The warning for a model whose covariates hold imputed values that cannot serve it."""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array, lax

from nrjax._data.factor import Factor
from nrjax._data.imputed_values import imputations_behind, imputed_rows, warn_if_curved
from nrjax._data.sample import Sample
from nrjax._models import formula


def warn_of_imputed(
    sample: Sample,
    products: Sequence[tuple[str, ...]],
    sources: Sequence[str],
    step: str,
    rows: Array,
    imputes: bool,
) -> Sample:
    """Doubly robust values suit no model. Conditional means suit a linear one that `imputes`.

    `products` are its terms, and `sources` the columns that they read.
    """
    for name in sources:
        if (imputed := imputed_rows(sample.log, [name], by_means=True)) is None:
            continue
        if any(response.augmented for response in imputations_behind(sample.log, [name])):
            sample = warn_if_curved(sample, [name], step, rows, about_result=False)
        elif imputes and not isinstance(sample[name], Factor):
            curved = sample.log.curved.get(name, False)
            for expression in dict.fromkeys(e for product in products for e in product):
                if not formula.is_column(sample, expression):
                    curved |= _is_curved(sample, expression, name, imputed & rows)
            sample = warn_if_curved(sample, [name], step, rows, curved)
    return sample


def _is_curved(sample: Sample, expression: str, name: str, rows: Array) -> Array | bool:
    """Whether the expression leaves its chord, over a standard deviation of the column."""
    middle, read = formula.evaluate(sample, expression)
    if name not in read or isinstance(middle, Factor):
        return False
    values = lax.stop_gradient(sample.numbers(name))
    low, high = (
        jnp.asarray(formula.evaluate(sample.with_column(name, values + move), expression)[0])
        for move in (-jnp.nanstd(values), jnp.nanstd(values))
    )
    rounding = jnp.finfo(sample.dtype).eps ** 0.5 * (jnp.abs(low) + jnp.abs(high))
    return jnp.any(rows & ~(jnp.abs(low + high - 2 * middle) <= rounding))
