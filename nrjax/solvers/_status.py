"""How a computation ended."""

import enum


class Status(enum.IntEnum):
    """The outcome of a solve or an estimate. Inside a JAX transform it is an integer array.

    Attributes:
        CONVERGED: There is a solution, and every check passed.
        NO_CONVERGENCE: The solver gave up or reached `max_steps`, or the point is a saddle.
        SINGULAR: The Jacobian is singular or has vanished, or the root is multiple.
        NON_FINITE: The equations or the estimate could not be evaluated.
        INVALID_INPUT: The data failed a check, as when a class has no respondent.
        EMPTY_DOMAIN: The domain has no row with weight.
    """

    CONVERGED = 0
    NO_CONVERGENCE = 1
    SINGULAR = 2
    NON_FINITE = 3
    INVALID_INPUT = 4
    EMPTY_DOMAIN = 5

    def __str__(self) -> str:
        return self.name.lower()
