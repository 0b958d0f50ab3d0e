"""The parts of a result that are too large to compute unless they are asked for."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from nrjax._errors import InputError
from nrjax._frontdoor.session import computing_in, without_internal_frames
from nrjax._variance.inference import Needs


@dataclass(eq=False)
class Later:
    """`compute` gives the result again, with the part that it is told is needed.

    Its `numbers` must then be as they were.
    """

    compute: Callable[[Needs], Any]
    dtype: np.dtype
    numbers: np.ndarray

    @staticmethod
    def numbers_of(result: Any) -> np.ndarray:
        return np.hstack([np.ravel(leaf) for leaf in jax.tree.leaves((result.value, result.se))])

    @functools.cached_property
    def cov(self) -> np.ndarray:
        return self._result("cov").cov

    @functools.cached_property
    def influence(self) -> np.ndarray:
        return self._result("influence").influence

    @without_internal_frames
    def _result(self, needs: Needs) -> Any:
        with computing_in(self.dtype):
            result = self.compute(needs)
        tolerance = np.finfo(self.dtype).eps ** (1 / 3)
        allowed = tolerance**2 * np.nanmax(np.abs(self.numbers))
        if not np.allclose(self.numbers_of(result), self.numbers, tolerance, allowed, True):
            raise InputError(
                f"result.{needs} is computed when it is first read, but a function or an array in "
                "the estimator has changed since the estimate. Estimate again."
            )
        return result
