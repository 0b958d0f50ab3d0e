"""The kind of device that a function is being traced for, which need not be JAX's default."""

import contextlib
from collections.abc import Iterator
from contextvars import ContextVar

import jax

_platform: ContextVar[str | None] = ContextVar("platform", default=None)


@contextlib.contextmanager
def targeting(platform: str) -> Iterator[None]:
    """Trace for this kind of device, in this thread."""
    token = _platform.set(platform)
    try:
        yield
    finally:
        _platform.reset(token)


def target_platform() -> str:
    """That of `targeting`, or else of the device on which JAX would run a program."""
    device = jax.config.values["jax_default_device"]
    return _platform.get() or getattr(device, "platform", device) or jax.default_backend()
