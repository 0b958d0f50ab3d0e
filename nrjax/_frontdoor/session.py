"""What surrounds every call from the top level: precision, clean errors, and warnings."""

import contextlib
import functools
import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np

from nrjax._data.check import Check
from nrjax._errors import InputError, NrjaxError, NrjaxWarning

P = ParamSpec("P")
T = TypeVar("T")


def without_internal_frames(function: Callable[P, T]) -> Callable[P, T]:
    """Raise the library's own errors from the call itself, with no JAX traceback in front."""

    @functools.wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> T:
        try:
            return function(*args, **kwargs)
        except NrjaxError as error:
            clean = type(error)(*error.args)
        raise clean

    return wrapper


def float_type(dtype: Any) -> np.dtype:
    """The `dtype=` argument: float64 unless float32 is asked for."""
    for choice in (np.dtype(np.float64), np.dtype(np.float32)):
        with contextlib.suppress(TypeError):
            if np.dtype(dtype) == choice:
                return choice
    raise InputError(f"dtype must be float64 or float32, not {dtype!r}.")


@contextlib.contextmanager
def computing_in(dtype: np.dtype) -> Iterator[None]:
    """Set JAX's precision for this thread alone."""
    with jax.enable_x64(dtype == np.float64), jax.default_matmul_precision("highest"):
        yield


def warn_of(checks: Iterable[Check], issued: tuple[str, ...] = ()) -> tuple[str, ...]:
    """Issue the warning of each check that failed, pointing at the user's call.

    Those that were `issued` before are only returned with the rest.
    """
    found = (check.describe() for check in checks if np.any(check.failed))
    messages = tuple(dict.fromkeys([*issued, *found]))
    for message in messages[len(issued) :]:
        warnings.warn(message, NrjaxWarning, stacklevel=4)
    return messages
