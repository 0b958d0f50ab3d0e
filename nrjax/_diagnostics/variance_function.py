"""Generalised variance functions: relative variance as a smooth function of the estimate."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from nrjax._errors import InputError, listing, require_choice
from nrjax._frontdoor.display import Blocks, displayed


@displayed
@dataclass(frozen=True)
class VarianceFunction:
    """The relative variance of an estimate x: a + b / x ("inverse"), or a x^b ("power").

    Published coefficients can be used directly, as in `VarianceFunction(a=-1.6e-5, b=3096)`.

    Attributes:
        a, b: The coefficients.
        model: "inverse" or "power".
    """

    a: float
    b: float
    _: KW_ONLY
    model: str = "inverse"

    def __post_init__(self) -> None:
        require_choice("model", self.model, ("inverse", "power"))

    def relative_variance(self, estimates: Any) -> Any:
        """The predicted variance of each estimate, divided by its square."""
        x = _positive(estimates, "estimates")
        predicted = self.a + self.b / x if self.model == "inverse" else self.a * x**self.b
        if not np.all(predicted > 0):
            beyond = listing(x[~(predicted > 0)].tolist())
            raise InputError(
                f"The function gives no positive variance at {beyond}. Fit it to estimates of "
                'that size, or use model="power".'
            )
        return predicted

    def se(self, estimates: Any) -> Any:
        """The predicted standard error of each estimate."""
        return np.asarray(estimates, float) * np.sqrt(self.relative_variance(estimates))

    def _blocks(self) -> Blocks:
        import pandas as pd

        form = "a + b / x" if self.model == "inverse" else "a x^b"
        table = pd.DataFrame({"model": [self.model], "a": self.a, "b": self.b})
        return [table, f"The relative variance of an estimate x is {form}."]


def variance_function(
    estimates: Any, se: Any, *, model: str = "inverse", df: Any = None
) -> VarianceFunction:
    """Fit a generalised variance function, for cells too small to estimate their own variance.

    A direct relative variance v scatters in proportion to its expectation, so the fit is least
    squares with weights df / fitted^2, iterated to convergence. That is a gamma regression. Unlike
    a regression of log v, it does not understate the mean.

    A prediction that is not positive is an error. `VarianceFunction(a, b)` applies published
    coefficients.

    Args:
        estimates: Positive totals from cells with a similar design, such as `result.value`.
        se: Their direct standard errors.
        model: "inverse" for v = a + b / x, or "power" for v = a x^b.
        df: The degrees of freedom of each standard error. By default they count equally.

    Example:
        >>> function = nr.variance_function(result.value, result.se, df=result.df)
        >>> function.se([250, 1200])
    """
    require_choice("model", model, ("inverse", "power"))
    x, errors = _positive(estimates, "estimates"), _positive(se, "se")
    weights = _positive(1 if df is None else df, "df")
    if errors.shape != x.shape or weights.shape not in ((), x.shape):
        raise InputError(
            f"estimates has shape {x.shape}, se {errors.shape} and df {weights.shape}. Give one "
            "standard error, and any df, for each estimate."
        )
    if x.size < 3 or np.ptp(x) <= 1e-9 * x.max():
        raise InputError("A variance function needs three or more estimates that differ in size.")
    direct, shares = ((errors / x) ** 2).ravel(), np.broadcast_to(weights, x.shape).ravel()
    z = (1 / x if model == "inverse" else np.log(x)).ravel()
    place = (z - z.min()) / np.ptp(z)

    def shape(tilt: float) -> np.ndarray:
        """A curve that runs from 1 to exp(tilt) over the data, and so is never negative there."""
        return 1 - place + place * np.exp(tilt) if model == "inverse" else np.exp(tilt * place)

    def level(tilt: float) -> float:
        return float(np.average(direct / shape(tilt), weights=shares))

    tilt = _minimum(lambda t: np.log(level(t)) + np.average(np.log(shape(t)), weights=shares))
    if model == "inverse":
        slope = level(tilt) * np.expm1(tilt) / np.ptp(z)
        return VarianceFunction(float(level(tilt) - slope * z.min()), float(slope), model=model)
    slope = tilt / np.ptp(z)
    return VarianceFunction(
        float(level(tilt) * np.exp(-slope * z.min())), float(slope), model=model
    )


def _minimum(deviance: Callable[[float], float]) -> float:
    """The best point of a grid, refined. The deviance can have several local minima."""
    from scipy.optimize import minimize_scalar

    grid = np.linspace(-80, 80, 641)
    best = int(np.argmin([deviance(tilt) for tilt in grid]))
    if best in (0, len(grid) - 1):
        raise InputError(
            "The relative variances span too many orders of magnitude to fit. Leave out cells "
            "whose standard error is zero but for rounding, such as calibrated totals."
        )
    bounds = grid[best - 1], grid[best + 1]
    return minimize_scalar(deviance, bounds=bounds, method="bounded", options={"xatol": 1e-12}).x


def _positive(values: Any, argument: str) -> np.ndarray:
    try:
        array = np.asarray(values, float)
    except (TypeError, ValueError):
        raise InputError(f"{argument} must be numbers, not a {type(values).__name__}.") from None
    if wrong := np.flatnonzero(~(np.isfinite(array) & (array > 0))).tolist():
        raise InputError(
            f"{argument} must be positive and finite, but is not at positions {listing(wrong)}. "
            "Leave out empty cells, and those without variance."
        )
    return array
