"""Replace the logarithms and exponentials of a traced function by faster ones."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from jax.extend.core import ClosedJaxpr

from nrjax._tuning import fast_math
from nrjax._tuning.editing import FEWEST_ELEMENTS, call, edited, with_equations


def with_fast_logarithms(closed: ClosedJaxpr) -> ClosedJaxpr:
    """The same function to rounding, without the C library's logarithms in long arrays."""
    return _replaced(closed, {"log": fast_math.log, "log1p": fast_math.log1p})


def with_fast_exponentials(closed: ClosedJaxpr) -> ClosedJaxpr:
    """The same for exponentials. XLA takes these for cheap and repeats them, so plan its passes."""
    return _replaced(closed, {"exp": fast_math.exp, "logistic": fast_math.logistic})


def _replaced(closed: ClosedJaxpr, functions: Mapping[str, Callable[..., Any]]) -> ClosedJaxpr:
    def fast(equation: Any) -> Any:
        if equation.primitive.name not in functions:
            return equation
        like = equation.outvars[0].aval
        if like.dtype != np.float64 or like.size < FEWEST_ELEMENTS or like.weak_type:
            return equation
        return call(functions[equation.primitive.name], [equation])

    return edited(closed, lambda jaxpr, _: with_equations(jaxpr, list(map(fast, jaxpr.eqns))))
