"""Tests that several numbers are all zero, from their estimates and covariance."""

import itertools
import re
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal, TypeAlias, get_args

import numpy as np

from nrjax._chain.fit import Labels
from nrjax._data.design import as_names
from nrjax._errors import InputError, NrjaxWarning, listing, require_choice
from nrjax._frontdoor.display import Blocks, displayed
from nrjax._frontdoor.result import Result, flatten, frame_of, require_result
from nrjax._models.r_formulas import translated

if TYPE_CHECKING:
    import pandas as pd

WaldMethod: TypeAlias = Literal["wald", "adjusted_wald"]
# A statistic, and the degrees of freedom of its numerator and denominator.
Outcome: TypeAlias = tuple[float, float, float]


@displayed
@dataclass(frozen=True, eq=False)
class HypothesisTest:
    """The outcome of a test. Under `by`, each number is an array with an entry for each domain.

    Attributes:
        method: The test's name.
        statistic: F, or for "rao_scott_chisq" chi-squared.
        df: The degrees of freedom of its numerator and denominator. Those of a chi-squared
            statistic's denominator are infinite.
        p_value: The chance of a larger statistic if the hypothesis holds.
    """

    method: str
    statistic: Any
    df: tuple[Any, Any]
    p_value: Any
    _hypothesis: str
    _domains: Labels

    def to_frame(self) -> "pd.DataFrame":
        """A row for each domain: its labels, statistic, df_numerator, df_denominator, p_value."""
        names = "statistic", "df_numerator", "df_denominator", "p_value"
        numbers = map(np.atleast_1d, (self.statistic, *self.df, self.p_value))
        return frame_of(self._domains, dict(zip(names, numbers, strict=True)))

    def _blocks(self) -> Blocks:
        return [self.to_frame(), f"Test ({self.method}) that {self._hypothesis}."]


class NoTest(Exception):
    """Says why a domain has no test, and what to do."""


def in_each_domain(
    result: Result, name: str, method: str, hypothesis: str, test: Callable[[np.ndarray], Outcome]
) -> HypothesisTest:
    """`test` of the positions of each domain's numbers. One without a test gets NaN."""
    from scipy.special import chdtrc, fdtrc

    by, places = result._by_columns, dict[tuple[Any, ...], list[int]]()
    for position, row in enumerate(result._labels.rows):
        places.setdefault(row[:by], []).append(position)
    outcomes, faults = np.full((len(places), 3), np.nan), dict[str, list[Any]]()
    for i, (domain, positions) in enumerate(places.items()):
        try:
            outcomes[i] = test(np.array(positions))
        except NoTest as fault:
            faults.setdefault(str(fault), []).append(domain[0] if by == 1 else domain)
    if np.isnan(outcomes).all():
        raise InputError(f"{name}: {next(iter(faults))}")
    for reason, domains in faults.items():
        message = f"{name}: the test is NaN in domain {listing(domains)}, where {reason}"
        warnings.warn(message, NrjaxWarning, stacklevel=3)

    statistic, top, bottom = outcomes.T if by else outcomes[0]
    p_value = chdtrc(top, statistic) if np.isinf(bottom).any() else fdtrc(top, bottom, statistic)
    labels = Labels(result._labels.names[:by], tuple(places))
    return HypothesisTest(method, statistic, (top, bottom), p_value, hypothesis, labels)


def require_testable(values: np.ndarray, cov: np.ndarray, df: float) -> None:
    """Refuse numbers that are missing, or whose variance has no degree of freedom."""
    if np.isnan(values).any() or np.isnan(cov).any():
        raise NoTest("an estimate or its variance is NaN. See result.warnings.")
    if df < 1:
        raise NoTest("the variance has no degrees of freedom. Widen the domain, or fit less.")


def has_inverse(matrix: np.ndarray, eps: float) -> bool:
    """Whether a symmetric matrix is positive definite, whatever the units."""
    diagonal = np.diag(matrix)
    if not np.all(diagonal > 0):
        return False
    return np.linalg.eigvalsh(matrix / np.sqrt(np.outer(diagonal, diagonal)))[0] > eps**0.75


def wald(values: np.ndarray, cov: np.ndarray, df: float, method: str, eps: float) -> Outcome:
    """The F test that all of `values` are zero. `eps` is the precision that they were found to."""
    require_testable(values, cov, df)
    count, adjusted = len(values), method == "adjusted_wald"
    if not has_inverse(cov, eps) or (adjusted and count > df):
        raise NoTest(
            "the numbers to test have a singular covariance: there are too few PSUs or replicates "
            "for so many, or one is fixed or follows from others. Test fewer, or merge levels."
        )
    scale = np.sqrt(np.diag(cov))
    z = values / scale
    statistic = z @ np.linalg.solve(cov / np.outer(scale, scale), z) / count
    if adjusted:
        return statistic * (df - count + 1) / df, count, df - count + 1
    return statistic, count, df


def wald_test(
    result: Result, terms: str | Sequence[str], *, method: WaldMethod = "wald"
) -> HypothesisTest:
    """Test that some coefficients or contrasts are all zero, in each domain of `result`.

    For r numbers b with covariance V, F = b' V^-1 b / r on r and `result.df` degrees of freedom.

    Args:
        result: From `estimate`.
        terms: Labels, such as "age" or "region[north]". A factor's name stands for all its
            levels, and "sex:region" for all of that interaction. Join them in a list, or with "+".
        method: With d degrees of freedom, "adjusted_wald" refers F (d - r + 1) / d to r and
            d - r + 1. It keeps its level better when d is small.

    References:
        Korn and Graubard, "Simultaneous testing of regression coefficients with complex survey
        data: use of Bonferroni t statistics".
    """
    require_result(result, "wald_test")
    require_choice("method", method, get_args(WaldMethod))
    wanted = as_names(terms, "terms")
    if not wanted:
        raise InputError("wald_test needs at least one term.")
    names = [str(row[result._by_columns]) for row in result._labels.rows]
    matched = {name for term in wanted for name in _matching(term, list(dict.fromkeys(names)))}
    chosen = np.array([name in matched for name in names])
    value, df = flatten(result.value), flatten(result.df)
    eps = float(np.finfo(value.dtype).eps)

    def test(positions: np.ndarray) -> Outcome:
        own = positions[chosen[positions]]
        cov = result.cov[np.ix_(own, own)].astype(float)
        return wald(value[own].astype(float), cov, float(df[own].min()), method, eps)

    hypothesis = f"every number of {listing(wanted)} is zero"
    return in_each_domain(result, "wald_test", method, hypothesis, test)


def _matching(term: str, names: Sequence[str]) -> list[str]:
    """The labels that `term` stands for."""
    if term in names:
        return [term]
    term = translated(term)
    orders = itertools.permutations(map(_pattern, _split(term, ":")))
    pattern = re.compile("|".join(":".join(order) for order in orders), re.DOTALL)
    if found := [name for name in names if pattern.fullmatch(name)]:
        return found
    if len(parts := _split(term, "+")) > 1:
        return [name for part in parts for name in _matching(part, names)]
    raise InputError(f"wald_test: there is no term {term!r}. Choose from {listing(names, 20)}.")


def _split(term: str, mark: str) -> list[str]:
    """The pieces between the marks that are outside brackets."""
    return [piece.strip() for piece in re.split(rf"\{mark}(?![^(\[]*[)\]])", term)]


def _pattern(factor: str) -> str:
    """One factor of a label, with or without C(...), at any level, however it is spaced."""
    name = re.sub(r"^C\((.*)\)$", r"\1", factor).strip("`")
    name = " *".join(map(re.escape, name.replace(" ", "")))
    return rf"(?:{name}|C\(`?{name}`?\))(?:\[(?:(?!\]:).)*\])?"
