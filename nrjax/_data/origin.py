"""What a column that `predict` or `compute` made depends on."""

from collections.abc import Iterable
from dataclasses import dataclass

from nrjax._data.design import Indicator


@dataclass(frozen=True)
class Origin:
    """Each part holds at any remove: through the columns that were read, and theirs.

    Attributes:
        sources: The columns of a row that its value is a function of.
        gaps: Those among them that may be missing.
        estimated: Whether it depends on a fit, and so on the weights.
        probabilities: Pairs of a true/false column and the column of its fitted probability.
        fitted_on: The `where` of each model.
        classes: The `by` of each model.
        covariates: The columns behind a row of each model's matrix.
        models: The columns that `predict` made, and any declared probability.
        held: The cross-fitted columns, whose models the variance holds fixed.
    """

    sources: frozenset[str] = frozenset()
    gaps: frozenset[str] = frozenset()
    estimated: bool = False
    probabilities: frozenset[tuple[str, str]] = frozenset()
    fitted_on: frozenset[Indicator] = frozenset()
    classes: frozenset[str] = frozenset()
    covariates: frozenset[str] = frozenset()
    models: frozenset[str] = frozenset()
    held: frozenset[str] = frozenset()

    def joined(self, others: Iterable["Origin"]) -> "Origin":
        origin = self
        for other in others:
            origin = Origin(**{part: v | vars(other)[part] for part, v in vars(origin).items()})
        return origin
