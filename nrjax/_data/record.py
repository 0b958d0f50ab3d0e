"""What the steps of a chain leave behind in a sample."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from nrjax._data.design import Indicator, Observed
from nrjax._data.factor import Factor
from nrjax._pytree import AnyArray, PyTree, pytree, static
from nrjax.solvers import Solution


@pytree
class Coefficients(Mapping[str, Any]):
    """A vector that can be indexed by name or by position, or converted with `numpy.asarray`."""

    array: AnyArray
    names: tuple[str, ...] = static()

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, str) and key not in self.names:
            raise KeyError(key)
        return self.array[..., self.names.index(key) if isinstance(key, str) else key]

    def __iter__(self) -> Iterator[str]:
        return iter(self.names)

    def __len__(self) -> int:
        return len(self.names)

    def __repr__(self) -> str:
        if not isinstance(self.array, np.ndarray) or self.array.ndim != 1:
            return f"Coefficients({self.array!r}, names={self.names!r})"
        pairs = (f"{name!r}: {value:.6g}" for name, value in self.items())
        return "{" + ", ".join(pairs) + "}"

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.array, dtype=dtype, copy=copy)


@pytree
class Predictions:
    """What an imputation model expects of each row.

    Attributes:
        values: The answers, in the rows that have one.
        fitted: The predictions, for respondents too.
        classes: The rows that share a fit.
        variance: What the model takes the error variance to be proportional to, if it says.
        borrowed: The rows whose prediction rests on an earlier imputation, if any can.
    """

    values: AnyArray
    fitted: AnyArray
    classes: Factor
    variance: AnyArray | None = None
    borrowed: AnyArray | None = None


@pytree
class Response:
    """A random response mechanism that a step has modelled.

    Attributes:
        indicator: Its name.
        eligible: The rows that might have responded.
        responded: True for respondents.
        probability: Each row's fitted probability of responding.
        weights_before: For a step that gave nonrespondents zero weight, the weights before it did.
            None for imputation.
        provisional: Whether no step has yet reweighted or imputed for it.
        column: The column that was completed, if the indicator does not name it.
        by_means: Whether the imputed values are conditional means.
        by_outcome_model: Whether its variance rests on the imputation model, not on `probability`.
        predictions: That model's, if the variance asks for them.
        kept: Each row's chance in the phases of weighting that only its own branch has.
        all_donate: Whether nonrespondents move the imputation model too, as in a selection model.
        augmented: Whether the respondents' values were replaced too, by a doubly robust step.
        branches: The branches of a `derive` whose shifts are its own. None is the main line.
    """

    indicator: Indicator = static()
    eligible: AnyArray
    responded: AnyArray
    probability: AnyArray
    weights_before: AnyArray | None
    provisional: bool = static(default=False)
    column: str | None = static(default=None)
    by_means: bool = static(default=False)
    by_outcome_model: bool = static(default=False)
    predictions: Predictions | None = None
    kept: AnyArray | None = None
    all_donate: bool = static(default=False)
    augmented: bool = static(default=False)
    branches: tuple[int | None, ...] = static(default=(None,))

    @property
    def absent(self) -> AnyArray:
        return self.eligible & ~self.responded

    @property
    def completed(self) -> str | None:
        """The column whose gaps were filled for this response."""
        named = self.indicator.column if isinstance(self.indicator, Observed) else None
        return (self.column or named) if self.imputed else None

    @property
    def imputed(self) -> bool:
        return self.weights_before is None and not self.provisional


@pytree
class Balance:
    """Totals or means of some covariates: their targets, and their values around a step."""

    names: tuple[str, ...] = static()
    target: AnyArray
    before: AnyArray
    after: AnyArray
    statistic: str = static(default="mean")


@pytree
class Record:
    """One step's account of itself.

    Attributes:
        name: The step, numbered from the second time that it occurs.
        params: Its fitted parameters, in the units of the data.
        weights: The weights after it.
        solution: Its solve, if it had one. Replicates start from here.
        response_rate: The weighted share that responded, if it models response.
        balance: Covariates before and after, if it reweights.
        details: Other arrays, by name.
    """

    name: str = static()
    params: PyTree
    weights: AnyArray
    solution: Solution | None
    response_rate: AnyArray | None
    balance: Balance | None
    details: dict[str, Any]
