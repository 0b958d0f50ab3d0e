"""The data as the likelihood sees them: as cells if all is categorical, and as rows otherwise."""

from collections.abc import Sequence
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array

from nrjax._data.factor import Factor
from nrjax._data.limits import MAX_PARAMETERS
from nrjax._data.sample import Sample
from nrjax._errors import InputError
from nrjax._models.blocks import Block
from nrjax._models.cells import Cells, collapse
from nrjax._models.covariates import Covariates, covariates
from nrjax._numerics import divide
from nrjax._steps.controls import Control, Margin
from nrjax._steps.poststratified.margins import STEP, match_margin


@dataclass(frozen=True)
class Stratifier:
    """A categorical post-stratifier: the level of each unit, and the levels' known shares."""

    name: str
    factor: Factor
    shares: Array


@dataclass(frozen=True)
class KnownMean:
    """A continuous post-stratifier: the value of each unit, and the known mean."""

    name: str
    values: Array
    mean: Array


@dataclass(frozen=True)
class CellTable:
    """Units, which are cells or rows.

    Attributes:
        cells: The unit of each row.
        seen: The respondents' weight in each unit, as a share of the sample's.
        unseen: The nonrespondents'. The post-stratifiers of their units mean nothing.
        model: The intercept, the covariates, and then the post-stratifiers less their first levels.
        z_means: The known means of the post-stratifiers' columns.
        classes: The categorical covariates, by name.
        stratifiers: The post-stratifiers with known shares.
        known_means: The others.
    """

    cells: Cells
    seen: Array
    unseen: Array
    model: Covariates
    z_means: Array
    classes: dict[str, Factor]
    stratifiers: list[Stratifier]
    known_means: list[KnownMean]

    @property
    def x_width(self) -> int:
        """How many of the model's columns are known for nonrespondents."""
        return self.model.width - len(self.z_means)


def tabulate(
    sample: Sample, terms: Sequence[str], controls: Sequence[Control], responded: Array, r: Array
) -> tuple[Sample, CellTable]:
    """The checked sample and its table. `r` is `responded` as numbers."""
    sample, x = covariates(sample, terms, STEP, apart=True)
    margins = []
    for control in controls:
        sample, margin = match_margin(sample, control, responded)
        margins.append(margin)
    kept = [_without_first_level(margin, responded) for margin in margins]
    names = x.names + tuple(label for margin in kept for label in margin.labels)
    if len(names) > MAX_PARAMETERS:
        raise InputError(
            f"{STEP}: the model has {len(names):,} parameters, and the limit is "
            f"{MAX_PARAMETERS:,}. Merge levels."
        )
    blocks = x.blocks + tuple(margin.block for margin in kept if margin.labels)
    cells, (model,) = collapse([Covariates(blocks, names, sample.rows)])

    stratifiers, known_means = [], []
    z_blocks = iter(model.blocks[len(x.blocks) :])
    for margin, columns in zip(margins, kept, strict=True):
        block = next(z_blocks) if columns.labels else Block()
        if margin.block.factor is None:
            assert block.values is not None
            known_means.append(KnownMean(margin.name, block.values, margin.totals[0]))
        else:
            codes = block.factor.codes + 1 if block.factor else np.zeros(model.rows, np.int32)
            factor = Factor(codes, margin.block.factor.levels)
            stratifiers.append(Stratifier(margin.name, factor, margin.totals))

    share = divide(jnp.asarray(sample.weights), jnp.sum(sample.weights))
    seen, unseen = cells.sum(share * r), cells.sum(share * (1 - r))
    z_means = jnp.concatenate([margin.totals for margin in kept])
    classes = _classes(x, cells, sample.active)
    return sample, CellTable(cells, seen, unseen, model, z_means, classes, stratifiers, known_means)


def _without_first_level(margin: Margin, responded: Array) -> Margin:
    factor = margin.block.factor
    if factor is None:
        return margin
    others = Factor(factor.codes - 1, factor.size - 1).only(responded & ~factor.missing)
    return Margin(margin.name, Block(others), margin.labels[1:], margin.totals[1:])


def _classes(x: Covariates, cells: Cells, active: Array) -> dict[str, Factor]:
    """The categorical terms, by unit. A numeric column has levels if it holds only 0 and 1."""
    classes = dict(x.categories)
    if cells.factor is not None:
        # The rows of a cell agree, except that one without weight may have no level.
        return {
            name: Factor(_largest_code(cells.factor, factor), factor.levels)
            for name, factor in classes.items()
        }
    starts = np.cumsum([0] + [block.width for block in x.blocks])
    for block, start in zip(x.blocks, starts, strict=False):
        if block.factor is None and block.values is not None:
            binary = jnp.all((block.values == 0) | (block.values == 1) | ~active)
            codes = (block.values == 1).astype(jnp.int32)
            classes[x.names[start]] = Factor(codes, (0, 1)).only(binary)
    return classes


def _largest_code(cells: Factor, factor: Factor) -> Array:
    return jnp.full(cells.size, -1, jnp.int32).at[cells.codes].max(factor.codes)
