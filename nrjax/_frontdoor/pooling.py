"""Rubin's rules, for files that come multiply imputed."""

from collections.abc import Iterable
from dataclasses import fields, replace
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from nrjax._data.check import WARNING, Check
from nrjax._errors import InputError, listing
from nrjax._frontdoor.display import Blocks
from nrjax._frontdoor.intervals import Method
from nrjax._frontdoor.result import Result, flatten, require_result, shaped_like
from nrjax._frontdoor.session import warn_of, without_internal_frames
from nrjax._pytree import PyTree, pytree, static

if TYPE_CHECKING:
    import pandas as pd


@pytree
class PooledResult(Result):
    """A `Result` from several imputations. It has no steps, influence or replicates of its own.

    Attributes:
        fmi: The fraction of missing information, shaped like `value`.
        within: The mean of the imputations' variances, likewise.
        between: The variance of their estimates, likewise.
        imputations: How many there were.
    """

    fmi: PyTree = None
    within: PyTree = None
    between: PyTree = None
    imputations: int = static(default=0)

    __repr__ = Result.__repr__

    def to_frame(
        self, level: float = 0.95, *, method: Method | None = None, exponentiate: bool = False
    ) -> "pd.DataFrame":
        """As in `Result`, and then the column fmi."""
        frame = super().to_frame(level, method=method, exponentiate=exponentiate)
        return frame.assign(**{"fmi_" if "fmi" in frame else "fmi": flatten(self.fmi)})

    def _blocks(self) -> Blocks:
        kind = "Korn-Graubard " * (self._reading.kind == "share")
        return [
            self.to_frame(),
            f"95% {kind}limits; Rubin's rules over {self.imputations:,} imputations.",
            *(f"Warning: {warning}" for warning in self.warnings),
        ]


@without_internal_frames
def pool(results: Iterable[Result]) -> PooledResult:
    """Combine the estimates from each completed version of a multiply imputed file.

    The estimate is their mean. With m results, U their mean covariance and B the covariance of
    their estimates, its covariance is U + (1 + 1/m) B. The degrees of freedom are Barnard and
    Rubin's, which never exceed the design's. A quantile's interval is Wald's.

    Results whose terms differ are an error. `wald_test` uses the pooled covariance, which needs
    many more imputations than terms. `independence_test` takes no pooled table.

    Args:
        results: From `estimate`, of one estimator, and at least two.

    Example:
        >>> files = [frame.assign(income=frame["income"] + shift) for shift in (0.0, 0.1, -0.1)]
        >>> result = nr.pool(nr.estimate(nr.mean("income"), file, design) for file in files)

    References:
        Barnard and Rubin, "Small-sample degrees of freedom with multiple imputation".
    """
    every = _alike(results)
    first, m = every[0], len(every)

    def stacked(name: str) -> np.ndarray:
        return np.stack([flatten(getattr(result, name)) for result in every])

    values = stacked("value").astype(float)
    value = values.mean(axis=0)
    within = np.mean([result.cov for result in every], axis=0, dtype=float)
    between = (values - value).T @ (values - value) / (m - 1)
    cov = within + (1 + 1 / m) * between
    total = np.maximum(np.diag(cov), 0)
    df, fmi = _barnard_rubin(np.diag(within), np.diag(between), m, stacked("df").min(axis=0))

    earlier = tuple(dict.fromkeys(text for result in every for text in result.warnings))
    unbounded = (df < 1) & (stacked("df").min(axis=0) >= 1) & np.isfinite(total)
    issued = warn_of([Check(unbounded, _NO_FREEDOM, first.labels, WARNING)])
    numbers = {"value": value, "se": np.sqrt(total), "df": df, "fmi": fmi}
    numbers |= {"within": np.diag(within), "between": np.diag(between)}
    dtype = first.cov.dtype
    parts: dict[str, Any] = {field.name: getattr(first, field.name) for field in fields(Result)}
    parts |= {name: shaped_like(first.value, flat.astype(dtype)) for name, flat in numbers.items()}
    parts |= dict.fromkeys(("deff", "_influence", "_later", "replicates", "fractions", "_woodruff"))
    parts |= {name: {} for name in ("params", "imputed", "steps", "_observed")}
    readings = [replace(result._reading, table=None) for result in every]
    parts |= {
        "_cov": cov.astype(dtype),
        "empty": shaped_like(first.value, stacked("empty").any(axis=0)),
        "weights": np.mean([result.weights for result in every], axis=0),
        "warnings": earlier + issued,
        "_reading": jax.tree.map(_average, *readings),
    }
    return PooledResult(**parts, imputations=m)


_NO_FREEDOM = (
    "pool: nearly all the variance of {levels} is between the imputations, which leaves no degree "
    "of freedom, so the interval is unbounded. Check that the files differ only where values were "
    "missing."
)


def _alike(results: Any) -> list[Result]:
    """The results as a list, if they estimate the same things from the same rows."""
    if isinstance(results, Result | str | dict) or not isinstance(results, Iterable):
        raise InputError(
            f"pool takes a list of results, one for each file, not a {type(results).__name__}."
        )
    every = list(results)
    for result in every:
        require_result(result, "pool")
        if isinstance(result, PooledResult):
            raise InputError("pool: a result is pooled already. Give each imputation's own.")
    if len(every) < 2:
        raise InputError(f"pool needs the results of two imputations or more, not {len(every)}.")
    first = every[0]
    for position, other in enumerate(every[1:], 1):
        subject = f"pool: results 0 and {position}"
        if other._labels != first._labels:
            odd = sorted(set(first.labels) ^ set(other.labels))
            how = f"Only one has {listing(odd)}" if odd else "Their order or their columns differ"
            raise InputError(
                f"{subject} have different terms. {how}. Use one estimator for all, on columns of "
                "the same names and levels."
            )
        if _form(other) != _form(first):
            raise InputError(f"{subject} are of different estimands. Use one estimator for all.")
        if len(other.weights) != len(first.weights):
            raise InputError(
                f"{subject} are from {len(first.weights):,} and {len(other.weights):,} rows. Keep "
                "every row of each file, and select a domain with where=."
            )
    return every


def _form(result: Result) -> tuple[Any, ...]:
    reading = jax.tree.structure(replace(result._reading, table=None))
    return jax.tree.map(np.shape, result.value), reading


def _average(*arrays: np.ndarray) -> np.ndarray:
    return np.all(arrays, axis=0) if arrays[0].dtype == bool else np.mean(arrays, axis=0)


def _barnard_rubin(
    within: np.ndarray, between: np.ndarray, m: int, complete: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The degrees of freedom, from those of the `complete` data, and the missing information."""
    added = (1 + 1 / m) * between
    with np.errstate(divide="ignore", invalid="ignore"):
        share = np.where(added == 0, 0, added / (within + added))
        observed = complete * (complete + 1) / (complete + 3) * (1 - share)
        # In a census no sampling variance is estimated, so none limits the degrees of freedom.
        observed = np.where((within == 0) & (added > 0) & (complete > 0), np.inf, observed)
        df = 1 / (share**2 / (m - 1) + 1 / observed)
    return df, share + (1 - share) * 2 / (df + 3)
