"""What a link of a chain can declare about itself, by inheriting from these."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import Any, Self

from jax import Array

from nrjax._chain.fit import Estimator
from nrjax._data.sample import Sample


class Link:
    """A pytree that holds all that its result depends on, so that its programs can be reused."""

    @property
    def ignores_padding(self) -> bool:
        """Whether rows that are outside the design, and have no weight, change nothing."""
        return False


class WeightedRows(Link):
    """It depends on the rows with weight alone, and not on how many others there are.

    One that draws random numbers for its rows does not, nor does one that hands a user's function
    whole columns.
    """

    @property
    def ignores_padding(self) -> bool:
        return True


class Estimand(WeightedRows):
    """It returns a `Fit`, and so ends a chain."""


class Composite(Estimand, ABC):
    """A function of other `estimators`."""

    estimators: tuple[Estimator, ...]

    @property
    def ignores_padding(self) -> bool:
        return all_ignore_padding(self.estimators)

    @abstractmethod
    def of(self, estimators: tuple[Estimator, ...]) -> Self:
        """The same function of others."""


class RatioOfTotals(Estimand, ABC):
    """Each of its numbers is a weighted total, or one over another."""

    @abstractmethod
    def divisors(self, sample: Sample) -> Array | None:
        """The total that each number is divided by, if any."""


class Tabulation(Estimand, ABC):
    """Its numbers may be the cells of a two-way table."""

    @abstractmethod
    def widened(self) -> tuple[Estimator, bool] | None:
        """If so: the pair of the table's shares and totals, and whether the totals come first.

        The first of the pair is the estimand's own value.
        """


class LinearWeighting(WeightedRows, ABC):
    """A step whose weights may solve a linear system."""

    @abstractmethod
    def leverages(self, sample: Sample) -> Array | None:
        """Each row's leverage, if deleting it is a rank-one change to that system."""


def all_ignore_padding(links: Iterable[Any]) -> bool:
    """Whether each declares `ignores_padding`."""
    return all(isinstance(link, Link) and link.ignores_padding for link in links)
