"""A lowered function that can be pickled. JAX's own cache holds the machine code.

To store the executable instead would be quicker, but one that came from that cache loses its
machine code when it is stored again.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax


class Export:
    """It stands for what `jax.jit(function).lower` gives."""

    def __init__(self, exported: Any) -> None:
        self.exported = exported
        self.lowered = jax.jit(exported.call).lower(*exported.in_avals)

    @classmethod
    def of(cls, function: Callable[..., Any], shapes: Sequence[Any]) -> "Export":
        from jax import export

        # Its own `serialize` needs another package. The rule for its derivative is a closure.
        return cls(replace(export.export(jax.jit(function))(*shapes), _get_vjp=None))

    def as_text(self) -> str:
        return self.lowered.as_text()

    def compile(self, options: dict[str, Any]) -> "StorableExecutable":
        return StorableExecutable(self.exported, options, self.lowered.compile(options))


@dataclass(frozen=True)
class StorableExecutable:
    """It stands for a compiled function."""

    exported: Any
    options: dict[str, Any]
    executable: Any

    def __call__(self, *leaves: Any) -> Any:
        return self.executable(*leaves)

    def memory_analysis(self) -> Any:
        return self.executable.memory_analysis()

    def __reduce__(self) -> tuple[Any, ...]:
        return _compiled_again, (self.exported, self.options)


def _compiled_again(exported: Any, options: dict[str, Any]) -> StorableExecutable:
    return Export(exported).compile(options)
