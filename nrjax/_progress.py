"""A progress bar that threads may share."""

import contextlib
import sys
import threading
from collections.abc import Callable, Iterator
from typing import Any


@contextlib.contextmanager
def progress_bar(
    shown: bool | None, total: int | None, **style: Any
) -> Iterator[Callable[[int], None]]:
    """What to call with each amount that is done. By default the bar is shown in a terminal."""
    if not (getattr(sys.stderr, "isatty", bool)() if shown is None else shown):
        yield lambda amount: None
        return
    from tqdm import tqdm

    lock = threading.Lock()

    def advance(amount: int) -> None:
        with lock:
            bar.update(amount)

    with tqdm(total=total, leave=False, **style) as bar:
        yield advance
