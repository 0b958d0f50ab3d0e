"""A lowered function that can be pickled. JAX's own cache holds the machine code.

To store the executable instead would be quicker, but one that came from that cache loses its
machine code when it is stored again.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax

from nrjax._compile import machine_code
from nrjax._compile.jaxprs import shape_of
from nrjax._compile.lowering import Spread, collectable, lower
from nrjax._compile.one_kernel import marked


class Export:
    """It stands for what `jax.jit(function).lower` gives."""

    def __init__(self, exported: Any, spread: Spread | None, as_kernel: bool) -> None:
        self.exported, self.spread, self.as_kernel = exported, spread, as_kernel
        shapes = list(map(shape_of, exported.in_avals))
        # Marked inside the export, the kernel would have its constants as arguments, which bars it.
        call = marked(exported.call) if as_kernel else exported.call
        self.lowered = lower(call, shapes, spread, exported.fun_name)

    @staticmethod
    def portable(function: Callable[..., Any], shapes: Sequence[Any], name: str) -> Any:
        """`name` should be the function's own, since it tells which machine code to check."""
        from jax import export

        exported = export.export(jax.jit(collectable(function, name)))(*shapes)
        # Its own `serialize` needs another package. The rule for its derivative is a closure.
        return replace(exported, _get_vjp=None)

    def as_text(self) -> str:
        return self.lowered.as_text()

    def compile(self, options: dict[str, Any]) -> "StorableExecutable":
        with machine_code.guarded(self.exported.fun_name):
            executable = self.lowered.compile(options)
        return StorableExecutable((self.exported, self.spread, self.as_kernel), options, executable)


@dataclass(frozen=True)
class StorableExecutable:
    """It stands for a compiled function. `source` is the arguments of its `Export`."""

    source: tuple[Any, ...]
    options: dict[str, Any]
    executable: Any

    def __call__(self, *leaves: Any) -> Any:
        return self.executable(*leaves)

    def memory_analysis(self) -> Any:
        return self.executable.memory_analysis()

    def __reduce__(self) -> tuple[Any, ...]:
        return _compiled_again, (self.source, self.options)


def _compiled_again(source: tuple[Any, ...], options: dict[str, Any]) -> StorableExecutable:
    return Export(*source).compile(options)
