"""Compile what a call from the top level needs."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from nrjax import _compile
from nrjax._chain.user import holds_user_code
from nrjax._data.limits import available_cores, memory_limit
from nrjax._errors import InputError
from nrjax._pytree import PyTree
from nrjax._variance.kept import Resumed

T = TypeVar("T")


def compiled(function: Callable[..., T], *args: PyTree, quick: bool = False) -> Callable[..., T]:
    """`function` compiled for arguments like `args`.

    `quick` suits a program with little to do.

    Calls of one function share a program if their arguments' structure and shapes agree. A user's
    own function may read variables that have since changed, so with one among the arguments the
    program is traced again and compared.
    """
    rows = max((extent for leaf in jax.tree.leaves(args) for extent in np.shape(leaf)), default=0)
    tuning = _compile.Tuning.for_one_call(rows, precision(), quick=quick, workers=_workers)
    key = None if may_change(args) else (function, _compile.signature(args))
    return _compile.compiled(function, args, tuning, key=key)


def run(function: Callable[..., T], *args: PyTree, quick: bool = False) -> T:
    """`function(*args)`, compiled, with NumPy results."""
    try:
        return jax.tree.map(np.asarray, compiled(function, *args, quick=quick)(*args))
    except jax.errors.JaxRuntimeError as error:
        if "out of memory" not in str(error).lower():
            raise
        raise InputError(
            f"The machine has too little memory for this ({error}). Ask for fewer domains or "
            "replicates at a time, or lower NRJAX_MEMORY_GB, so that the work is done in smaller "
            "parts."
        ) from None


def may_change(tree: PyTree) -> bool:
    """Whether `tree` holds a user's function, other than in steps that are solved already."""

    def unsolved(node: Any) -> Any:
        return node.links[node.solved :] if isinstance(node, Resumed) else node

    return holds_user_code(jax.tree.map(unsolved, tree, is_leaf=lambda n: isinstance(n, Resumed)))


def precision() -> Any:
    """JAX's default floating-point type, as things stand."""
    return jax.dtypes.canonicalize_dtype(float)


def _workers(nbytes: int) -> int:
    """One for each core, while their working arrays together stay within the memory limit."""
    return max(min(available_cores(), int(memory_limit() // nbytes)), 1)
