"""What fractional steps drew, as the variance of random response needs to know it."""

from jax import Array

from nrjax._data.columns import Column
from nrjax._data.factor import Factor
from nrjax._pytree import pytree, static

# The products of a draw's terms are held for every row.
MOST_LEVELS = 12


def term_count(column: Column) -> int:
    """By how many numbers a drawn column is related to others: one, or one for each level."""
    if not isinstance(column, Factor):
        return 1
    return column.size if column.size <= MOST_LEVELS else 0


@pytree
class Pool:
    """The respondents of a hot deck. A row's values may be only a sample of its class's answers.

    Attributes:
        classes, shares: Each row's class, and its share of the weight of that class's donors.
        drawn_from: The class of each copy that the step split.
    """

    classes: Factor
    shares: Array
    drawn_from: Factor


@pytree
class Draw:
    """One step's values for each of the data's rows, as if none had responded.

    Attributes:
        names: The columns that it completed.
        values, chances: Rows by copies: each column's values, and their probabilities.
        answers: What each column holds in the rows that `responded`.
        pool: Where the values come from, if they are donors' answers.
    """

    names: tuple[str, ...] = static()
    values: tuple[Column, ...]
    chances: Array
    answers: tuple[Column, ...]
    responded: Array
    pool: Pool | None


@pytree
class JointDraws:
    """The fractions of a chain's copies, and the draws that those hold together."""

    fractions: Array
    draws: tuple[Draw, ...]
