"""The one cache of programs, traces and what was learned from them.

It is bounded by what they hold: bytes, and the memory maps of their machine code. Linux allows a
process about 65,000 maps, an estimate takes up to a thousand, and the compiler aborts without one.
"""

import contextlib
import os
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Any, TypeVar

import jax

from nrjax._compile import disk
from nrjax._compile.target import target_platform

T = TypeVar("T")

_MOST_BYTES = 2**29
_LEAST_BYTES = 2**18  # what any entry counts as, which bounds their number
_SHARE_OF_MAPS = 3 / 8
_FEWEST_PROGRAMS = 4  # these stay, even if the user's own programs hold all of that share

_entries: OrderedDict[Hashable, tuple[Any, int]] = OrderedDict()
_lock = threading.RLock()


def remembered(
    key: Hashable | None, make: Callable[[], T], nbytes: Callable[[T], int] = lambda _: 0
) -> T:
    """What `make` gave for this key under the present settings, made if need be.

    The key None is never kept. `nbytes` says how much memory a value holds.
    """
    if key is None:
        return make()
    value = recall(key)
    if value is None:
        value = make()
        keep(key, value, nbytes(value))
    return value


def lasting(key: Hashable | None, make: Callable[[], T]) -> T:
    """`remembered`, for a small value that a later process may read from the disk."""

    def read_or_make() -> T:
        if (value := disk.read(in_full(key))) is None:
            disk.write(in_full(key), value := make())
        return value

    return make() if key is None else remembered(key, read_or_make)


def in_full(key: Hashable) -> Hashable:
    """The key with all else that may change how a function is traced or compiled."""
    ours = [(name, os.environ[name]) for name in sorted(os.environ) if name.startswith("NRJAX_")]
    return key, repr((ours, target_platform(), list(jax.config.values.values())))


def recall(key: Hashable) -> Any:
    """The value, or None."""
    key = in_full(key)
    with _lock:
        if key not in _entries:
            return None
        _entries.move_to_end(key)
        return _entries[key][0]


def keep(key: Hashable, value: Any, nbytes: int = 0) -> None:
    """Store a value, and drop those least recently used until the rest fit."""
    key = in_full(key)
    with _lock:
        _entries[key] = value, max(nbytes, _LEAST_BYTES)
        total = sum(nbytes for _, nbytes in _entries.values())
        # The last two are a program and the way to find it, which stay however large.
        while total > _MOST_BYTES and len(_entries) > 2:
            total -= _entries.popitem(last=False)[1][1]


def make_room(holds_code: Callable[[Any], bool]) -> None:
    """Before compiling, drop the oldest machine code while the process has too many maps."""
    with _lock:
        programs = [key for key, (value, _) in _entries.items() if holds_code(value)]
        for key in programs[:-_FEWEST_PROGRAMS]:
            if not _is_short_of_maps():
                return
            del _entries[key]


def _is_short_of_maps() -> bool:
    with contextlib.suppress(OSError):  # only Linux has the limit
        limit = int(Path("/proc/sys/vm/max_map_count").read_text())
        return Path("/proc/self/maps").read_bytes().count(b"\n") > _SHARE_OF_MAPS * limit
    return False
