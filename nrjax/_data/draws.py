"""What fractional steps drew, as the variance of random response needs to know it."""

from jax import Array

from nrjax._data.columns import Column
from nrjax._pytree import pytree, static


@pytree
class Draw:
    """One step's values for each of the data's rows, as if none had responded.

    Attributes:
        names: The columns that it completed.
        values, chances: Rows by copies: each column's values, and their probabilities.
        answers: What each column holds in the rows that `responded`.
    """

    names: tuple[str, ...] = static()
    values: tuple[Column, ...]
    chances: Array
    answers: tuple[Column, ...]
    responded: Array


@pytree
class JointDraws:
    """The fractions of a chain's copies, and the draws that those hold together."""

    fractions: Array
    draws: tuple[Draw, ...]
