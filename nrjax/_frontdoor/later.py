"""The parts of a result that are too large to compute unless they are asked for."""

import contextlib
import copy
import functools
import pickle
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from nrjax._chain.chain import Chain
from nrjax._chain.fit import Estimator
from nrjax._errors import InputError
from nrjax._frontdoor.session import computing_in, without_internal_frames
from nrjax._variance.inference import Needs
from nrjax._variance.kept import Resumed


@dataclass(eq=False)
class Later:
    """`compute` gives `estimator`'s result again, with one of the `parts` that it lacks.

    Its `numbers` must then be as they were. A pickle that could not hold the estimator has None.
    """

    compute: Callable[[Estimator, Needs], Any]
    estimator: Estimator | None
    parts: tuple[Needs, ...]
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

    def __getstate__(self) -> dict[str, Any]:
        estimator = _for_pickle(self.estimator)
        if estimator is None:  # the last chance to compute them
            for part in self.parts:
                with contextlib.suppress(InputError):
                    getattr(self, part)
        return vars(self) | {"estimator": estimator}

    def __deepcopy__(self, memo: dict[int, Any]) -> "Later":
        """Unlike a pickle, a copy can share the estimator."""
        twin = Later(self.compute, self.estimator, self.parts, self.dtype, self.numbers)
        read: dict[str, Any] = {part: vars(self)[part] for part in self.parts if part in vars(self)}
        vars(twin).update(copy.deepcopy(read, memo))
        return twin

    @without_internal_frames
    def _result(self, needs: Needs) -> Any:
        if self.estimator is None:
            raise InputError(
                f"result.{needs} could not be computed when this result was pickled, and the "
                "pickle does not hold the function of your own that it needs. Estimate again."
            )
        with computing_in(self.dtype):
            result = self.compute(self.estimator, needs)
        tolerance = np.finfo(self.dtype).eps ** (1 / 3)
        allowed = tolerance**2 * np.nanmax(np.abs(self.numbers))
        if not np.allclose(self.numbers_of(result), self.numbers, tolerance, allowed, True):
            raise InputError(
                f"result.{needs} is computed when it is first read, but a function or an array in "
                "the estimator has changed since the estimate. Estimate again."
            )
        return result


def _for_pickle(estimator: Estimator | None) -> Estimator | None:
    """One with the same results that can be pickled, if there is any."""
    if isinstance(estimator, Resumed):
        # What was kept of the steps is a trace, so they are solved again, unless they are sealed.
        estimator = Chain(estimator.links) if estimator.occasion is None else None
    try:
        pickle.dumps(estimator)
    except (pickle.PicklingError, AttributeError, TypeError):
        return None
    return estimator
