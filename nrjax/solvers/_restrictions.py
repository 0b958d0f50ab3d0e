"""`bounds=`, `ridge=` and `lasso=`: checked, and spread to one number for each parameter."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nrjax._errors import InputError, listing
from nrjax._pytree import AnyArray, PyTree, pytree, static

_NEUTRAL = {"lower": -np.inf, "upper": np.inf, "ridge": 0.0, "lasso": 0.0}
FAULTS = {
    "bounds": "the bounds of {levels} leave no value. Give (lower, upper) with lower <= upper, and "
    "None or an infinity where there is no bound.",
    "ridge": "ridge is negative or not finite for {levels}. Give zero or more.",
    "lasso": "lasso is negative or not finite for {levels}. Give zero or more.",
}


@pytree
class Restrictions:
    """Vectors in the order of the flattened parameters. `given` names the options that were set."""

    lower: AnyArray
    upper: AnyArray
    ridge: AnyArray
    lasso: AnyArray
    given: tuple[str, ...] = static()

    @classmethod
    def of(cls, init: PyTree, bounds: Any, ridge: PyTree, lasso: PyTree) -> "Restrictions | None":
        """None if there are none. Faults in traced numbers are left to `faults`."""
        options = {"bounds": bounds, "ridge": ridge, "lasso": lasso}
        given = tuple(name for name, option in options.items() if option is not None)
        if not given:
            return None
        parts = zip(_NEUTRAL.items(), (*_pair(bounds), ridge, lasso), strict=True)
        lower, upper, ridge, lasso = (
            _joined(_spread(option, init, neutral, name)) for (name, neutral), option in parts
        )
        restrictions = cls(lower, upper, ridge, lasso, given)
        for name, wrong in restrictions.faults.items():
            if isinstance(wrong, np.ndarray) and wrong.any():
                names = listing(np.array(_names(init))[wrong].tolist())
                message = FAULTS[name].replace("{levels}", names)
                raise InputError(message.replace("the", "The", name == "bounds"))
        return restrictions

    @property
    def faults(self) -> dict[str, AnyArray]:
        """For each option, the parameters for which it makes no sense."""
        valid = {
            "bounds": (self.lower <= self.upper) & (self.lower < np.inf) & (self.upper > -np.inf),
            "ridge": (self.ridge >= 0) & (self.ridge < np.inf),
            "lasso": (self.lasso >= 0) & (self.lasso < np.inf),
        }
        return {name: ~valid[name] for name in self.given}

    def usable(self, dtype: Any) -> tuple["Restrictions", Array]:
        """In `dtype`, or with no effect if there is a fault; and whether there is none."""
        valid = ~jnp.any(jnp.stack(list(self.faults.values())))
        lower, upper, ridge, lasso = (
            jnp.where(valid, jnp.asarray(getattr(self, name), dtype), neutral)
            for name, neutral in _NEUTRAL.items()
        )
        return Restrictions(lower, upper, ridge, lasso, self.given), valid

    def clip(self, x: Array) -> Array:
        """The nearest point within the bounds, with the derivative of `x` itself."""
        still = jax.lax.stop_gradient(x)
        return jax.lax.stop_gradient(jnp.clip(still, self.lower, self.upper)) + (x - still)


def _pair(bounds: Any) -> tuple[PyTree, PyTree]:
    if bounds is None:
        return None, None
    if not isinstance(bounds, tuple | list) or len(bounds) != 2 or all(map(_is_pair, bounds)):
        raise InputError(
            "bounds must be one tuple (lower, upper), not a pair for each parameter. Each of the "
            "two is None, one number, or shaped like init. For two parameters use arrays or dicts, "
            f"as in (np.array([0, 0]), np.array([1, np.inf])). Got {bounds!r}."
        )
    return bounds[0], bounds[1]


def _is_pair(side: Any) -> bool:
    """For two parameters, SciPy's pairs would pass for a lower and an upper vector."""
    ends = side if isinstance(side, list | tuple) else ()
    return len(ends) == 2 and all(end is None or isinstance(end, Real) for end in ends)


def _spread(option: PyTree, init: PyTree, neutral: float, name: str) -> list[AnyArray]:
    """A vector for each leaf of `init`. A number or None may stand for any branch."""
    option = neutral if option is None else option
    branches, structure = jax.tree.flatten_with_path(init, is_leaf=lambda node: node is not init)
    if branches and not branches[0][0]:
        return [_like_leaf(option, np.shape(init), neutral, name)]
    own: Any = jax.tree.structure(option, is_leaf=lambda node: node is not option)
    is_array = jax.tree_util.treedef_is_leaf(own) and own.num_leaves == 1
    if is_array and np.ndim(option) == 0:
        parts = [option] * len(branches)
    elif isinstance(init, Mapping) and isinstance(option, Mapping):
        if stray := [key for key in option if key not in init]:
            raise InputError(f"{name} has {listing(stray)}, but init has {listing(init)}.")
        parts = [option.get(path[0].key) for path, _ in branches]
    elif own == structure:
        parts = own.flatten_up_to(option)
    elif _is_sequence(init) and _is_sequence(option) and len(option) == len(init):
        parts = list(option)
    else:
        raise InputError(f"{name} must be one number or shaped like init, not {option!r}.")
    return [
        vector
        for part, (path, branch) in zip(parts, branches, strict=True)
        for vector in _spread(part, branch, neutral, name + jax.tree_util.keystr(path))
    ]


def _is_sequence(value: Any) -> bool:
    return isinstance(value, list | tuple) or getattr(value, "ndim", 0) > 0


def _like_leaf(option: Any, shape: tuple[int, ...], neutral: float, name: str) -> AnyArray:
    option = jax.tree.map(
        lambda entry: neutral if entry is None else entry, option, is_leaf=lambda e: e is None
    )
    module = _module(jax.tree.leaves(option))
    try:
        array = module.asarray(option)
    except (TypeError, ValueError):
        array = None
    if array is None or array.dtype.kind not in "fiu":
        raise InputError(f"{name} must be one number or an array of numbers, not {option!r}.")
    if array.shape not in ((), shape):
        raise InputError(
            f"{name} has shape {array.shape}, but init has {shape}. Give one number, or one for "
            "each parameter."
        )
    return module.broadcast_to(array * 1.0, shape).ravel()


def _joined(vectors: list[AnyArray]) -> AnyArray:
    return _module(vectors).concatenate(vectors or [np.zeros(0)])


def _module(values: list[Any]) -> Any:
    """NumPy while the numbers are known, so that they can be checked even under `jit`."""
    return jnp if any(isinstance(value, jax.core.Tracer) for value in values) else np


def _names(init: PyTree) -> list[str]:
    return [
        f"{jax.tree_util.keystr(path, simple=True, separator='.') or 'params'}{list(index) or ''}"
        for path, leaf in jax.tree.leaves_with_path(init)
        for index in np.ndindex(np.shape(leaf))
    ]
