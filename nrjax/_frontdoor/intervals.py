"""Confidence limits on the host: Student's, and those of a proportion."""

from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np

from nrjax._errors import InputError

Method: TypeAlias = Literal["korn_graubard", "logit", "wilson", "wald"]
Limits: TypeAlias = tuple[np.ndarray, np.ndarray]

# Beyond this effective size the beta quantiles are the normal's, and slow to find.
_HUGE = 1e10
IMPOSSIBLE_LIMITS = (
    "mean: the 95% interval of {levels} passes 0 or 1, though the column is 0/1. Such an interval "
    "covers too seldom. Use nr.shares, whose intervals suit rare events."
)


def critical_value(level: float, df: np.ndarray) -> np.ndarray:
    """The two-sided quantile of Student's t. It is infinite without a degree of freedom."""
    from scipy.special import stdtrit

    if isinstance(level, str | None) or not 0 < level < 1:
        raise InputError(
            f"The confidence level must be between 0 and 1, such as 0.95, not {level!r}."
        )
    distinct, positions = np.unique(df, return_inverse=True)
    critical = stdtrit(np.maximum(distinct, 1).astype(float), (1 + level) / 2)
    return np.where(distinct >= 1, critical, np.inf)[positions].reshape(np.shape(df))


def passes_0_or_1(lower: np.ndarray, upper: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """Which ranges do so by more than the rounding of `dtype`."""
    rounding = 1000 * np.finfo(dtype).eps
    return (lower < -rounding) | (upper > 1 + rounding)


@dataclass(frozen=True)
class Proportions:
    """Flat estimates between 0 and 1, each of which rests on `n` people."""

    p: np.ndarray
    se: np.ndarray
    df: np.ndarray
    n: np.ndarray

    @np.errstate(all="ignore")
    def limits(self, method: Method, level: float) -> Limits:
        """Without a degree of freedom they are 0 and 1."""
        from scipy.special import expit, logit

        p, t = self.p, critical_value(level, self.df)
        if method == "wilson":
            lower, upper = self._wilson(t)
        else:
            size = self._effective_size * self._shrinkage(level)
            lower, upper = self._clopper_pearson(np.minimum(size, _HUGE), level)
            lower, upper = np.where(size > _HUGE, self._wilson(t), (lower, upper))
        if method == "logit":  # which has no answer at 0 or 1
            half = t * self.se / (p * (1 - p))
            logits = expit(logit(p) - half), expit(logit(p) + half)
            lower, upper = np.where(self._extreme, (lower, upper), logits)
        known, bounded = ~np.isnan(p + self.se), np.isfinite(t)
        lower, upper = np.where(bounded, lower, 0), np.where(bounded, upper, 1)
        return np.where(known, lower.clip(0, p), np.nan), np.where(known, upper.clip(p, 1), np.nan)

    @np.errstate(all="ignore")
    def nchs(self) -> np.ndarray:
        """What Parker and others' "NCHS data presentation standards for proportions" say to do."""
        p, size = self.p, np.minimum(self._effective_size, self.n)
        adjusted = np.where(p > 0, np.minimum(size * self._shrinkage(0.95), self.n), self.n)
        lower, upper = self._clopper_pearson(adjusted, 0.95)
        width = upper - lower
        vague, vague_complement = ((width > 0.05) & (width > 1.3 * x) & (x > 0) for x in (p, 1 - p))
        sound = (size >= 30) & (width < 0.3) & ~vague & ~np.isnan(self.se)
        doubtful = self._extreme | (self.df < 8) | vague_complement
        return np.select([~sound, doubtful], ["suppress", "review"], "present")

    @property
    def _extreme(self) -> np.ndarray:
        return (self.p == 0) | (self.p == 1)

    @property
    def _effective_size(self) -> np.ndarray:
        """With no events, or nothing else, the standard error is zero and says nothing."""
        return np.where(self._extreme, self.n, self.p * (1 - self.p) / self.se**2)

    def _shrinkage(self, level: float) -> np.ndarray:
        """Korn and Graubard's allowance for having fewer degrees of freedom than people."""
        full, own = (critical_value(level, df) for df in (np.maximum(self.n - 1, self.df), self.df))
        return np.where(np.isfinite(own), (full / own) ** 2, 0)

    def _clopper_pearson(self, size: np.ndarray, level: float) -> Limits:
        from scipy.special import betaincinv

        events, others, tail = size * self.p, size * (1 - self.p), (1 - level) / 2
        return (
            np.where(events > 0, betaincinv(events, others + 1, tail), 0),
            np.where(others > 0, betaincinv(events + 1, others, 1 - tail), 1),
        )

    def _wilson(self, t: np.ndarray) -> Limits:
        p, k = self.p, t**2 / self._effective_size
        half = np.sqrt(k * p * (1 - p) + k**2 / 4)
        return (p + k / 2 - half) / (1 + k), (p + k / 2 + half) / (1 + k)
