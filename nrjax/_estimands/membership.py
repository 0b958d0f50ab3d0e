"""The level that each row has of a categorical outcome, which a step may have imputed."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from nrjax._data.factor import Factor
from nrjax._data.sample import Sample
from nrjax._errors import InputError, listing
from nrjax._models.covariates import looks_like_identifier


@dataclass(frozen=True)
class Membership:
    """A column's levels in each row.

    Attributes:
        factor: Each row's level, or the nearer of its two.
        second: How far each row is in the second of two levels, where a step gave it a number.
            An imputed probability thus counts partly in each, and carries its derivative.
    """

    factor: Factor
    second: Array | None = None

    @classmethod
    def of(cls, sample: Sample, name: str, step: str, rows: Array) -> tuple[Sample, "Membership"]:
        """The sample with the column checked in `rows`, and its levels."""
        column = sample.stored(name)
        if name not in sample.filled or isinstance(column, Factor):
            factor = sample.factor(name)
        else:
            given = name in sample.columns.data
            factor = sample.columns.factor(name) if given else _flags(column, sample.rows)
        _require_levels(factor, name, step, sample.rows)
        if name not in sample.filled or not all(isinstance(x, int | float) for x in factor.levels):
            return sample, cls(factor)

        values, levels = sample.numbers(name, fill=0), np.array(factor.levels, sample.dtype)
        if factor.size == 2:
            second = (values - levels[0]) / (levels[1] - levels[0])
            # A linear model may impute a little beyond 0 or 1, and the share is still its mean.
            stray = (name not in sample.columns.data) & ((second < 0) | (second > 1))
            codes = (second > 0.5).astype(jnp.int32)
        else:
            matches = values[:, None] == levels[None]
            second, stray, codes = None, ~matches.any(axis=1), matches.argmax(axis=1)
        sample = sample.fail_if(
            rows & stray,
            f"{step}: a step has given {name!r} a value that is not one of the levels "
            f"{listing(factor.levels)} in {{rows}}. Impute whole levels, with impute_hot_deck "
            'or impute_fractional(family="multinomial"), or weight for nonresponse.',
        )
        return sample, cls(Factor(codes, factor.levels), second)

    @property
    def parts(self) -> list[tuple[Factor, Array | float]]:
        """Levels, and how far each row is in them. The amounts add up to one."""
        if self.second is None:
            return [(self.factor, 1.0)]
        first = np.zeros(len(self.second), np.int32)
        return [(Factor(first, 2), 1 - self.second), (Factor(first + 1, 2), self.second)]

    def matrix(self, dtype: np.dtype) -> Array:
        """Levels by rows: how far each row is in each level."""
        if self.second is not None:
            return jnp.stack([1 - self.second, self.second])
        return jnp.asarray(self.factor.codes[None] == np.c_[: self.factor.size], dtype)


def _flags(column: Any, rows: int) -> Factor:
    """The levels of a column that a step made."""
    return Factor(np.zeros(rows, np.int32), (False, True) if column.dtype == bool else (0, 1))


def _require_levels(factor: Factor, name: str, step: str, rows: int) -> None:
    if factor.size == 0:
        raise InputError(f"{step}: column {name!r} is missing in every row. Check how it was read.")
    if looks_like_identifier(factor, rows):
        raise InputError(
            f"{step}: column {name!r} has {factor.size:,} levels in {rows:,} rows, such as "
            f"{listing(factor.levels[:3])}. Group its values first, as pandas.cut does."
        )
