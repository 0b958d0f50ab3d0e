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


class Export:
    """It stands for what `jax.jit(function).lower` gives."""

    def __init__(self, exported: Any, spread: Spread | None) -> None:
        self.exported, self.spread = exported, spread
        shapes = list(map(shape_of, exported.in_avals))
        self.lowered = lower(exported.call, shapes, spread, exported.fun_name)

    @classmethod
    def of(
        cls, function: Callable[..., Any], shapes: Sequence[Any], spread: Spread | None, name: str
    ) -> "Export":
        """`name` should be the function's own, since it tells which machine code to check."""
        from jax import export

        exported = export.export(jax.jit(collectable(function, name)))(*shapes)
        # Its own `serialize` needs another package. The rule for its derivative is a closure.
        return cls(replace(exported, _get_vjp=None), spread)

    def as_text(self) -> str:
        return self.lowered.as_text()

    def compile(self, options: dict[str, Any]) -> "StorableExecutable":
        with machine_code.guarded(self.exported.fun_name):
            executable = self.lowered.compile(options)
        return StorableExecutable(self.exported, self.spread, options, executable)


@dataclass(frozen=True)
class StorableExecutable:
    """It stands for a compiled function."""

    exported: Any
    spread: Spread | None
    options: dict[str, Any]
    executable: Any

    def __call__(self, *leaves: Any) -> Any:
        return self.executable(*leaves)

    def memory_analysis(self) -> Any:
        return self.executable.memory_analysis()

    def __reduce__(self) -> tuple[Any, ...]:
        return _compiled_again, (self.exported, self.spread, self.options)


def _compiled_again(
    exported: Any, spread: Spread | None, options: dict[str, Any]
) -> StorableExecutable:
    return Export(exported, spread).compile(options)
