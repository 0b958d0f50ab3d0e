"""Compile a function once for all calls that would give the same program."""

import hashlib
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax
import numpy as np
from jax.extend.core import jaxpr_as_fun

from nrjax._chain.user import holds_user_code
from nrjax._pytree import PyTree
from nrjax._tuning.cpu import Tuning, options_for

T = TypeVar("T")

# Machine code that is not optimised compiles three times as fast, and runs about half as fast.
_QUICK_CPU_OPTIONS: dict[str, Any] = {"xla_backend_optimization_level": 0}


class RecentValues:
    """A bounded cache that threads can share."""

    def __init__(self, capacity: int) -> None:
        self._values: OrderedDict[Hashable, Any] = OrderedDict()
        self._capacity, self._lock = capacity, threading.Lock()

    def get(self, key: Hashable | None, make: Callable[[], T]) -> T:
        """The value for `key`, made if need be. The key None is never kept."""
        if key is None:
            return make()
        with self._lock:
            if key in self._values:
                self._values.move_to_end(key)
                return self._values[key]
        value = make()
        with self._lock:
            self._values[key] = value
            if len(self._values) > self._capacity:
                self._values.popitem(last=False)
        return value


_BY_ARGUMENTS = RecentValues(128)
_BY_PROGRAM = RecentValues(128)


def compiled(function: Callable[..., T], *args: PyTree, quick: bool = False) -> Callable[..., T]:
    """`function` compiled for arguments like `args`. `quick` suits a program with little to do.

    Calls of one function share a program if their arguments' structure and shapes agree. A user's
    own function may read variables that have since changed, so with one among the arguments the
    program is traced again and compared.
    """
    leaves, structure = jax.tree.flatten(args)

    def build() -> tuple[Any, Any]:
        outputs = []

        def flat(*leaves: Any) -> list[Any]:
            results, output = jax.tree.flatten(function(*jax.tree.unflatten(structure, leaves)))
            outputs.append(output)
            return results

        longest = max((extent for leaf in leaves for extent in np.shape(leaf)), default=0)
        tuning, tuned = Tuning.of(longest, precision(), repeated=False), flat
        if not quick and jax.default_backend() == "cpu":
            tuned = jaxpr_as_fun(tuning.rewritten(jax.make_jaxpr(flat)(*leaves)))
        lowered = jax.jit(tuned, keep_unused=True).lower(*leaves)
        changes = {"xla_disable_hlo_passes": ",".join(tuning.unwanted_passes)}
        options = options_for(
            jax.default_backend(), changes | (_QUICK_CPU_OPTIONS if quick else {})
        )
        text = digest(lowered.as_text())
        program = _BY_PROGRAM.get((text, quick), lambda: lowered.compile(options))
        return program, outputs[0]

    signature = (function, structure, tuple(map(jax.typeof, leaves)), precision(), quick)
    program, output = _BY_ARGUMENTS.get(None if holds_user_code(args) else signature, build)
    return lambda *args: jax.tree.unflatten(output, program(*jax.tree.leaves(args)))


def run(function: Callable[..., T], *args: PyTree, quick: bool = False) -> T:
    """`function(*args)`, compiled, with NumPy results."""
    return jax.tree.map(np.asarray, compiled(function, *args, quick=quick)(*args))


def digest(text: str) -> str:
    """A short, stable name for a long text."""
    return hashlib.sha256(text.encode()).hexdigest()


def precision() -> Any:
    """JAX's default floating-point type, as things stand."""
    return jax.dtypes.canonicalize_dtype(float)
