"""Keep on disk what is known of a trace, so that a later process plans its work without tracing."""

import contextlib
import functools
import warnings
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax

from nrjax._compile import cache, disk
from nrjax._compile.target import target_platform, targeting
from nrjax._compile.traced import Traced
from nrjax._errors import NrjaxWarning

T = TypeVar("T")

_FACTS = (
    "arguments",
    "results",
    "fingerprint",
    "widest",
    "footprint",
    "_portable",
    "_is_read",
)


def recalled(key: Hashable | None, trace: Callable[[], tuple[Traced, T]]) -> tuple[Traced, T]:
    """What `trace` gives, with its warnings. If it is on disk, only its equations need a trace."""
    if key is None or not disk.takes(name := cache.in_full(key)):
        return trace()
    if (stored := disk.read(name)) is not None:
        facts, notes, issued = stored
        traced: Traced = _Recalled(facts, _with_present_settings(trace))
    else:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            traced, notes = trace()
        issued = [(str(w.message), w.category, w.filename, w.lineno) for w in caught]
        ours = [warning for warning in issued if warning[1] is NrjaxWarning]
        disk.write(name, ({fact: getattr(traced, fact) for fact in _FACTS}, notes, ours))
    for warning in issued:
        warnings.warn_explicit(*warning)
    return traced, notes


class _Recalled(Traced):
    """It traces when it is asked for more than its facts."""

    def __init__(self, facts: dict[str, Any], trace: Callable[[], tuple[Traced, Any]]) -> None:
        vars(self).update(facts, _trace=functools.cache(trace))

    def __getattr__(self, name: str) -> Any:
        if name not in ("closed", "output"):
            raise AttributeError(name)
        return getattr(self._trace()[0], name)


def _with_present_settings(function: Callable[[], T]) -> Callable[[], T]:
    """JAX's settings belong to a thread, and another may make the call."""
    settings, platform = jax.config.values, target_platform()

    def later() -> T:
        with contextlib.ExitStack() as stack:
            for name, value in jax.config.values.items():
                if value != settings.get(name, value):
                    setting: Any = jax.config._value_holders[name]
                    stack.enter_context(setting(settings[name]))
            stack.enter_context(targeting(platform))
            return function()

    return later
