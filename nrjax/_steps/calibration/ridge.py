"""The penalty that lets a calibration miss its totals."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from nrjax._data.containers import Keyed
from nrjax._data.sample import Sample
from nrjax._errors import InputError, listing
from nrjax._pytree import AnyArray, pytree, static
from nrjax._steps.controls import read_control


@pytree
class Ridge:
    """The penalties of some margins. All others are exact.

    Attributes:
        margins: Their names, or None for one penalty that every margin has.
        values: One for each, or that one.
        exact: The margins that were named with a plain zero.
    """

    margins: tuple[str, ...] | None = static()
    values: tuple[AnyArray, ...]
    exact: tuple[str, ...] = static()

    @classmethod
    def of(cls, ridge: Any) -> "Ridge | None":
        """The `ridge=` argument."""
        if ridge is None:
            return None
        if not isinstance(ridge, Keyed):
            value = _penalty("ridge", ridge)[1]
            return None if _is_zero(value) else cls(None, (value,), ())
        given = dict(_penalty(key, value) for key, value in ridge.items())
        margins = tuple(name for name, value in given.items() if not _is_zero(value))
        exact = tuple(name for name in given if name not in margins)
        return cls(margins, tuple(given[name] for name in margins), exact)

    def relaxes(self, margin: str) -> bool:
        return self.margins is None or margin in self.margins

    def by_column(self, sample: Sample, owners: Sequence[str]) -> tuple[Sample, Array]:
        """The sample with the penalties checked, and that of each column of these margins."""
        named = (*(self.margins or ()), *self.exact)
        if stray := [name for name in named if name not in owners]:
            raise InputError(
                f"calibrate: ridge names {listing(stray)}, which is not a margin. Choose from "
                f"{listing(dict.fromkeys(owners))}. The population size takes no penalty."
            )
        values = jnp.asarray(jnp.hstack([*self.values, 0]), sample.dtype)
        usable = jnp.isfinite(values) & (values >= 0)
        sample = sample.fail_if(~usable, "calibrate: ridge must be finite, and zero or more.")
        places = dict(zip(self.margins or (), range(len(values)), strict=False))
        default = 0 if self.margins is None else len(values) - 1
        columns = np.array([places.get(owner, default) for owner in owners], int)
        return sample, jnp.where(usable, values, 1)[columns]


def _penalty(key: Any, value: Any) -> tuple[str, AnyArray]:
    """A margin's name, and its penalty as a vector of one."""
    if isinstance(value, str | Keyed | Sequence) or np.ndim(value) > 0:
        raise InputError(
            'ridge must be one number, or a dict with one for each margin, such as {"region": '
            f'0.01, "sex": 0}}, but it holds {value!r}.'
        )
    control = read_control(key, value, "ridge")
    if isinstance(control.values, np.ndarray) and control.values[0] < 0:
        raise InputError(f"ridge must be zero or more, but it holds {value!r}.")
    return control.name, control.values


def _is_zero(value: AnyArray) -> bool:
    return isinstance(value, np.ndarray) and value[0] == 0


def without_slope_at_kink(ridge: Array, redundant: Array) -> Array:
    """`ridge`, with no finite derivative at zero if a total that is then exact is `redundant`.

    That total has left the equations, so they would give the slope of another problem.
    """
    kink = (ridge == 0) & jnp.any(redundant)
    return jnp.where(kink, jnp.sqrt(jnp.where(kink, ridge, 1)), ridge)
