"""A traced function that one program can return, and another can take as an argument."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from nrjax._compile.traced import Traced
from nrjax._pytree import PyTree, pytree, static


@dataclass(frozen=True, eq=False, repr=False)
class ClosureCode:
    """Known by what they compute, so that the programs which call them can be found again."""

    traced: Traced

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ClosureCode) and repr(other) == repr(self)

    def __hash__(self) -> int:
        return hash(repr(self))

    def __repr__(self) -> str:
        return f"<equations {self.traced.fingerprint}>"


@pytree
class Closure:
    """A function, with the arrays that it closes over as its leaves."""

    constants: list[Any]
    equations: ClosureCode = static()

    @classmethod
    def of(cls, function: Callable[..., PyTree], *args: PyTree) -> "Closure":
        """`function`, for arguments like `args`."""
        traced = Traced.of(function, *args)
        return cls(traced.constants, ClosureCode(Traced.of(traced.given, traced.constants, *args)))

    def __call__(self, *args: PyTree) -> PyTree:
        return self.equations.traced(self.constants, *args)
