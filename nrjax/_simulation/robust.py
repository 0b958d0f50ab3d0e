"""Measures that a few wild estimates do not move. They need every replicate at once."""

import numpy as np

ROBUST_MEASURES = ("median_bias", "robust_spread")
_NORMAL_IQR = 1.3489795003921634
_QUARTILES = np.array([0.25, 0.5, 0.75])


def robust_measures(value: np.ndarray, truth: np.ndarray) -> dict[str, tuple[float, float]]:
    """The median of one number's errors, and their interquartile range as a standard deviation.

    A quantile's Monte Carlo error needs the density there. That comes from the order statistics
    which bound its 95% interval, as in McKean and Schrader's "A comparison of methods for
    studentizing the sample median".
    """
    estimated = np.isfinite(value)
    known = estimated & np.isfinite(truth)
    errors = (value - truth)[known] if known.any() else value[estimated].astype(float)
    count, p = len(errors), _QUARTILES
    if count == 0:
        return dict.fromkeys(ROBUST_MEASURES, (np.nan, np.nan))
    reach = 1.96 * np.sqrt(p * (1 - p) / count)
    around = np.clip([p - reach, p, p + reach], 0, 1)
    below, (first, median, third), above = np.quantile(errors, around)
    sparsity = (above - below) / (around[2] - around[0]) if count > 1 else p * np.nan
    covariance = (np.minimum.outer(p, p) - np.outer(p, p)) * np.outer(sparsity, sparsity) / count
    contrast = np.array([-1, 0, 1]) / _NORMAL_IQR
    spread = (third - first) / _NORMAL_IQR if count > 1 else np.nan
    return {
        "median_bias": (median, np.sqrt(covariance[1, 1])) if known.any() else (np.nan, np.nan),
        "robust_spread": (spread, np.sqrt(contrast @ covariance @ contrast)),
    }
