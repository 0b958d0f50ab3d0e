"""The auxiliary columns of empirical likelihood, with their known or estimated totals."""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array

from nrjax._data.sample import Sample
from nrjax._errors import InputError, listing
from nrjax._models.blocks import Block
from nrjax._models.covariates import Covariates, margins_of, terms_of
from nrjax._models.formula import is_column
from nrjax._steps.controls import Control, Margin, match

NAME = "empirical_likelihood"


def auxiliaries(
    sample: Sample, terms: Sequence[str], means: Sequence[Control], respondents: Array
) -> tuple[Sample, Covariates, Array]:
    """An intercept and `terms`, and their totals. A term without `means` takes the sample's."""
    w = jnp.asarray(sample.weights)
    size, known = jnp.sum(w), {control.name: control for control in means}
    names = {":".join(product): product for term in terms for product in terms_of(sample, term)}
    if stray := [name for name in known if name not in names]:
        raise InputError(
            f"{NAME}: means has {listing(stray)}, but the terms of x are {listing(names)}. Add it "
            "to x, or take it out."
        )
    margins = [Margin("intercept", Block(), ("intercept",), size[None])]
    for control in means:
        sample, margin = match(sample, control, respondents, NAME, "share")
        if margin.counts_everyone:
            sample = sample.fail_if(
                (jnp.abs(jnp.sum(margin.totals) - 1) > 1e-6) | jnp.any(margin.totals < 0),
                f"{NAME}: the shares of {margin.name!r} must be positive and sum to one. Divide "
                "counts by their sum.",
            )
        margins.append(Margin(margin.name, margin.block, margin.labels, margin.totals * size))
    others = [_spelt(sample, product) for name, product in names.items() if name not in known]
    sample, blocks, _ = margins_of(sample, others, NAME, sample.active)
    margins += [Margin(name, block, labels, block.total(w)) for name, block, labels in blocks]
    labels = tuple(label for margin in margins for label in margin.labels)
    x = Covariates(tuple(margin.block for margin in margins), labels, sample.rows)
    totals = jnp.concatenate([margin.totals for margin in margins])
    return (
        sample.fail_if(
            (x.squares(respondents.astype(sample.dtype)) == 0) & (totals != 0),
            f"{NAME}: {{levels}} has no respondent. Merge it with another level.",
            labels,
        ),
        x,
        totals,
    )


def _spelt(sample: Sample, product: tuple[str, ...]) -> str:
    """One product of a formula, as a formula."""
    if len(product) == 1:
        return product[0]
    return ":".join(f"`{part}`" if is_column(sample, part) else part for part in product)
