"""Tests that the rows and columns of a table are independent."""

from typing import Literal, TypeAlias, get_args

import numpy as np

from nrjax._diagnostics.hypothesis import (
    HypothesisTest,
    NoTest,
    Outcome,
    has_inverse,
    in_each_domain,
    require_testable,
    wald,
)
from nrjax._errors import InputError, require_choice
from nrjax._frontdoor.result import Result, flatten, require_result

Method: TypeAlias = Literal["rao_scott", "rao_scott_chisq", "wald", "adjusted_wald"]


def independence_test(result: Result, method: Method = "rao_scott") -> HypothesisTest:
    """Test that the two columns of a `crosstab` are independent, in each of its domains.

    Levels that a domain lacks are left out.

    Args:
        result: The estimate of a `crosstab` of the kind "cell" or "total".
        method: "rao_scott" is Pearson's statistic with the second-order correction, as an F test,
            and "rao_scott_chisq" has the first-order one. "wald" and "adjusted_wald" test the gaps
            between the totals and those expected under independence, as in `wald_test`.

    References:
        Rao and Scott, "On chi-squared tests for multiway contingency tables with cell proportions
        estimated from survey data".
    """
    require_result(result, "independence_test")
    require_choice("method", method, get_args(Method))
    table = result._reading.table
    if table is None:
        raise InputError(
            'independence_test takes the estimate of an nr.crosstab whose kind is "cell" or '
            '"total". It cannot test row or column shares, or a pooled table. To test the '
            "coefficients of a model, use nr.wald_test."
        )
    df, eps = flatten(result.df), float(np.finfo(table.totals.dtype).eps)

    def test(positions: np.ndarray) -> Outcome:
        totals = table.totals.ravel()[positions].reshape(table.totals.shape[1:]).astype(float)
        rows, columns = (totals != 0).any(axis=1), (totals != 0).any(axis=0)
        if min(rows.sum(), columns.sum()) < 2:
            raise NoTest("the table has fewer than two rows or columns with weight. Widen it.")
        totals, own = totals[np.ix_(rows, columns)], positions[np.outer(rows, columns).ravel()]
        cov = table.totals_cov if method.endswith("wald") else table.shares_cov
        cov, freedom = cov[np.ix_(own, own)].astype(float), float(df[own].min())
        require_testable(totals, cov, freedom)
        if totals.min() < 0:
            raise NoTest("a cell's total is negative. Keep the weights positive, or merge levels.")
        if method.endswith("wald"):
            gaps, slopes = _gaps(totals)
            spread = slopes @ cov @ slopes.T
            _require_variance(np.diag(spread).max() / totals.sum() ** 2, eps)
            return wald(gaps, spread, freedom, method, eps)
        return _rao_scott(totals / totals.sum(), cov, freedom, method, eps)

    hypothesis = "{!r} and {!r} are independent".format(*result._labels.names[-2:])
    return in_each_domain(result, "independence_test", method, hypothesis, test)


def _rao_scott(p: np.ndarray, cov: np.ndarray, df: float, method: str, eps: float) -> Outcome:
    """The sample size cancels between Pearson's statistic and the design effects."""
    expected = np.outer(p.sum(axis=1), p.sum(axis=0))
    pearson = np.sum((p - expected) ** 2 / expected)
    interactions = np.kron(*(np.diff(np.eye(size), axis=1) for size in p.shape))
    scaled = interactions * np.divide(1, p, out=np.zeros_like(p), where=p > 0).reshape(-1, 1)
    multinomial = interactions.T @ scaled
    if not has_inverse(multinomial, float(np.finfo(float).eps)):
        raise NoTest("the table has too many empty cells. Merge some levels.")
    effects = np.linalg.solve(multinomial, scaled.T @ cov @ scaled)
    trace = np.trace(effects)
    _require_variance(trace, eps)
    if method == "rao_scott_chisq":
        return pearson * len(effects) / trace, len(effects), np.inf
    freedom = trace**2 / np.sum(effects * effects.T)
    return pearson / trace, freedom, freedom * df


def _gaps(totals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Totals less those expected, outside the first row and column, and their derivatives."""
    rows, columns = (totals.sum(axis=axis) / totals.sum() for axis in (1, 0))
    gaps = totals - totals.sum() * np.outer(rows, columns)
    slopes = np.kron(*((np.eye(len(p)) - p[:, None])[1:] for p in (rows, columns)))
    return gaps[1:, 1:].ravel(), slopes


def _require_variance(relative: float, eps: float) -> None:
    if not relative > (100 * eps) ** 2:
        raise NoTest(
            "the table has no sampling variance, as in a census or after calibration to its own "
            "cells. Read the association from the table itself."
        )
