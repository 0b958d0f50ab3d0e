"""The largest requests that nrjax accepts. Beyond them it refuses before doing the work."""

import math
import os

from nrjax._errors import InputError

MAX_PARAMETERS = 2_000
MAX_GROUPS = 1_000_000


def memory_limit() -> float:
    """The bytes that one array may take: NRJAX_MEMORY_GB gigabytes, by default 4."""
    return float(os.environ.get("NRJAX_MEMORY_GB", "4")) * 1e9


def available_cores() -> int:
    """The cores that this process may run on."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def is_large(shape: tuple[int, ...]) -> bool:
    """Whether an array of doubles is worth doing without: work on it makes several of its size."""
    return 8 * math.prod(shape) > memory_limit() / 16


def require_memory(shape: tuple[int, ...], what: str, remedy: str) -> None:
    """Refuse an array of doubles that is larger than the limit."""
    needed = 8 * math.prod(shape)
    if needed > memory_limit():
        dimensions = " by ".join(f"{size:,}" for size in shape)
        raise InputError(
            f"{what} would take {needed / 1e9:,.1f} GB ({dimensions}), and the limit is "
            f"{memory_limit() / 1e9:g} GB. {remedy}, or raise the limit with NRJAX_MEMORY_GB."
        )
