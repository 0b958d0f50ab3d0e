"""Folds of whole PSUs."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from nrjax._data.copies import repeated
from nrjax._data.factor import Factor
from nrjax._data.layout import Stage
from nrjax._data.luck import own_key
from nrjax._data.reuse import settled
from nrjax._data.sample import Sample
from nrjax._data.splitting import copies_of
from nrjax._errors import InputError, as_count


@dataclass(frozen=True)
class Folds:
    """`source` is a number of folds to deal at random, or the column that labels them."""

    source: int | str
    seed: int

    @classmethod
    def of(cls, folds: Any, seed: Any) -> "Folds":
        source = folds if isinstance(folds, str) else as_count(folds, "folds", least=2)
        return cls(source, as_count(seed, "seed", least=0))

    def assign(self, sample: Sample, step: str) -> tuple[Sample, Factor]:
        """The checked sample, and the fold of each of the data's rows. No weight affects it."""
        stage = copies_of(sample).layout.stages[0]
        if isinstance(self.source, str):
            return _from_column(sample, stage, self.source, step)
        count = self.source
        sample = sample.fail_if(
            jnp.sum(stage.counts) < count,
            f"{step}: there are fewer PSUs than the {count:,} folds. Use fewer folds.",
        )
        key = own_key(sample, jax.random.key(self.seed, impl="threefry2x32"))
        codes = settled(sample, "fold", lambda: _dealt(stage, count, key))
        return sample, Factor(codes, count)


def _dealt(stage: Stage, count: int, key: Array) -> Array:
    """Shuffle each stratum's PSUs and deal them in turn, so that every fold is like the sample."""
    strata = stage.parents
    real = ~jnp.asarray(strata.missing)
    # A draw for each PSU's own number, so that padding changes none.
    draws = jax.vmap(lambda i: jax.random.bits(jax.random.fold_in(key, i), dtype=jnp.uint32))
    order = jnp.lexsort((draws(jnp.cumsum(real)), jnp.where(real, strata.codes, strata.size)))
    turns = jnp.arange(len(order), dtype=jnp.int32)
    from_one = jnp.where(real, jnp.zeros_like(turns).at[order].set(turns % count + 1), 0)
    return stage.to_rows(from_one) - 1


def _from_column(sample: Sample, stage: Stage, name: str, step: str) -> tuple[Sample, Factor]:
    folds = sample.columns.factor(name)
    if folds.size < 2:
        raise InputError(f"{step}: the column {name!r} must label at least two folds.")
    unlabelled = repeated(folds.missing, sample.rows // sample.data_rows)
    sample = sample.fail_if(
        (sample.layout.weights != 0) & unlabelled,
        f"{step}: the fold {name!r} is missing in {{rows}}. Give every row one.",
    )
    if (units := stage.units) is not None:
        units = units.only(~folds.missing)
        split = units.max(folds.codes) > -units.max(-folds.codes)
        sample = sample.fail_if(
            units.expand(split),
            f"{step}: the fold {name!r} varies within the PSUs of {{rows}}. Keep each PSU in one "
            "fold, or give folds= a number.",
        )
    return sample, folds
