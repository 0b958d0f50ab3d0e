"""A call that XLA does not inline."""

from collections.abc import Callable
from typing import Any

import jax


def kept_whole(function: Callable[..., Any], *args: Any, **attributes: str) -> Any:
    """`function(*args)`, across whose edges XLA fuses nothing."""
    from jax.experimental.xla_metadata import set_xla_metadata  # other releases may lack it

    return set_xla_metadata(jax.jit(function)(*args), inlineable="false", **attributes)
