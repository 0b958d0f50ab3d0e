"""What an estimand tells a report about its numbers."""

from typing import Literal

from nrjax._pytree import AnyArray, pytree, static


@pytree
class Contingency:
    """What tests of independence need. Covariances are of the flattened arrays.

    Attributes:
        totals: The weighted counts: domains by rows by columns.
    """

    totals: AnyArray
    totals_cov: AnyArray
    shares_cov: AnyArray


@pytree
class Reading:
    """How to read a value. Each array has one entry for each number of the flattened value.

    Attributes:
        kind: An "effect" is tested against zero. A "summary" only describes, and so does a
            "share", whose interval stays within 0 and 1.
        n: The people behind each number, unweighted. By default, those of its domain.
        base: For a share, the people in its denominator.
        binary: Whether it is the mean of a 0/1 column.
        spent_df: What fitting it takes from the design's degrees of freedom.
        table: The whole of the table that the numbers are cells of.
        of_totals: Whether it is a total or a ratio of totals, and so is zero without events.
        columns: Those that each number sums, if they are not the same for all.
    """

    kind: Literal["effect", "summary", "share"] = static(default="effect")
    n: AnyArray | None = None
    base: AnyArray | None = None
    binary: AnyArray | None = None
    spent_df: AnyArray | None = None
    table: Contingency | None = None
    of_totals: bool = static(default=False)
    columns: tuple[tuple[str, ...], ...] | None = static(default=None)
