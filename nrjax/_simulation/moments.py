"""Means and covariances that merge, so that replicates need not be kept."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class RunningMoments:
    """The moments of a few features over replicates. Leading axes hold separate sets of them.

    Attributes:
        count: The replicates.
        mean: Of each feature, and zero if there is no replicate.
        scatter: The sums of products of the features' deviations from their means.
    """

    count: np.ndarray
    mean: np.ndarray
    scatter: np.ndarray

    @classmethod
    def of(cls, features: Sequence[np.ndarray]) -> "RunningMoments":
        """From one vector for each feature."""
        deviations = np.array(features, float)
        count = deviations.shape[1]
        mean = deviations.sum(axis=1) / max(count, 1)
        deviations -= mean[:, None]
        return cls(np.array(count), mean, np.einsum("ar,br->ab", deviations, deviations))

    @classmethod
    def none(cls, features: int, *shape: int) -> "RunningMoments":
        """Of no replicates, with leading axes of this shape."""
        mean = np.zeros((*shape, features))
        return cls(np.zeros(shape, np.int64), mean, np.zeros((*mean.shape, features)))

    @classmethod
    def stacked(
        cls, sets: Sequence["RunningMoments"], features: int, *shape: int
    ) -> "RunningMoments":
        """Separate sets as one, with leading axes of this shape."""
        return cls(
            np.array([own.count for own in sets], np.int64).reshape(shape),
            np.array([own.mean for own in sets]).reshape(*shape, features),
            np.array([own.scatter for own in sets]).reshape(*shape, features, features),
        )

    def __getitem__(self, index: int | tuple[int, ...]) -> "RunningMoments":
        return RunningMoments(np.asarray(self.count[index]), self.mean[index], self.scatter[index])

    def merged(self, other: "RunningMoments") -> "RunningMoments":
        """The moments of both sets' replicates together."""
        count = self.count + other.count
        share = (other.count / np.maximum(count, 1))[..., None]
        gap = other.mean - self.mean
        between = (self.count[..., None] * share * gap)[..., None] * gap[..., None, :]
        return RunningMoments(
            count, self.mean + share * gap, self.scatter + other.scatter + between
        )

    def merged_about_mean(self, other: "RunningMoments") -> "RunningMoments":
        """`merged`, where the second feature is the squared deviation of the first."""
        centre = self.merged(other).mean[..., 0]
        return self._about(centre).merged(other._about(centre))

    def _about(self, centre: np.ndarray) -> "RunningMoments":
        # (x - centre)^2 = (x - mean)^2 + 2 shift (x - mean) + shift^2, which is linear in both.
        shift = np.where(self.count > 0, self.mean[..., 0] - centre, 0)
        mean, scatter = self.mean.copy(), self.scatter.copy()
        mean[..., 1] += shift**2
        scatter[..., 1, :] += 2 * shift[..., None] * scatter[..., 0, :]
        scatter[..., :, 1] += 2 * shift[..., None] * scatter[..., :, 0]
        return RunningMoments(self.count, mean, scatter)

    def with_error(self, estimate: float, slopes: Mapping[int, float]) -> tuple[float, float]:
        """A function of the means beside its standard error, from its slope in each feature."""
        count = float(self.count)
        if count == 0 or not np.isfinite(estimate):
            return np.nan, np.nan
        if count == 1:
            return estimate, np.nan
        used, gradient = list(slopes), np.array(list(slopes.values()))
        variance = gradient @ self.scatter[np.ix_(used, used)] @ gradient / (count * (count - 1))
        return estimate, float(np.sqrt(np.maximum(variance, 0)))

    def of_mean(self, feature: int) -> tuple[float, float]:
        """One feature's mean, and its standard error."""
        return self.with_error(self.mean[feature], {feature: 1})

    def of_ratio(self, top: int, bottom: int) -> tuple[float, float]:
        """The ratio of two means, and its standard error."""
        ratio = self.mean[top] / self.mean[bottom]
        return self.with_error(
            ratio, {top: 1 / self.mean[bottom], bottom: -ratio / self.mean[bottom]}
        )
