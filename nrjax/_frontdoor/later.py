"""The parts of a result that are too large to compute unless they are asked for."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from nrjax._frontdoor.session import computing_in, without_internal_frames
from nrjax._variance.inference import Needs


@dataclass(eq=False)
class Later:
    """`compute` gives the result again, with the part that it is told is needed."""

    compute: Callable[[Needs], Any]
    dtype: np.dtype

    @functools.cached_property
    def cov(self) -> np.ndarray:
        return self._result("cov").cov

    @functools.cached_property
    def influence(self) -> np.ndarray:
        return self._result("influence").influence

    @without_internal_frames
    def _result(self, needs: Needs) -> Any:
        with computing_in(self.dtype):
            return self.compute(needs)
