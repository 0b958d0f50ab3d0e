"""A traced function, and what can be learned of it without compiling it."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax

from nrjax._compile.fingerprint import fingerprint
from nrjax._compile.jaxprs import (
    Closed,
    all_equations,
    body_of,
    constants_of,
    expanded,
    inner,
    shape_of,
    size,
    variables,
    walk,
)
from nrjax._pytree import PyTree

_BYTES_OF_AN_EQUATION = 2_000  # with its variables and its place in the source


@dataclass(frozen=True, eq=False)
class Traced:
    """One trace of a function. It can be called like the function, on arguments like its own.

    Attributes:
        closed: Its jaxpr, which only this package reads.
        output: The structure of its result.
        x64: JAX's precision at the time, under which hidden equations must be traced too.
    """

    closed: Closed
    output: Any
    x64: bool = field(default_factory=lambda: jax.config.jax_enable_x64)

    @classmethod
    def of(cls, function: Callable[..., Any], *args: PyTree) -> "Traced":
        """Trace `function` on arrays, or on their shapes."""
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
        return cls(closed, jax.tree.structure(shapes))

    def expanded(self) -> "Traced":
        """The trace with all its equations in view, for a function that is not differentiated."""
        with jax.enable_x64(self.x64):
            return Traced(expanded(self.closed), self.output)

    def __call__(self, *args: PyTree) -> PyTree:
        return self.given(self.constants, *args)

    def given(self, constants: Sequence[Any], *args: PyTree) -> PyTree:
        """The result with other values for what the function closes over."""
        # `jax.closure_convert` would keep the trace in a cache, and leave integers closed over.
        results = jax.core.eval_jaxpr(body_of(self.closed), constants, *jax.tree.leaves(args))
        return jax.tree.unflatten(self.output, results)

    @property
    def constants(self) -> list[Any]:
        """The arrays and tracers that it closes over."""
        return list(constants_of(self.closed))

    @functools.cached_property
    def arguments(self) -> list[jax.ShapeDtypeStruct]:
        """The leaves of its arguments."""
        return list(map(shape_of, self.closed.in_avals))

    @functools.cached_property
    def results(self) -> list[jax.ShapeDtypeStruct]:
        """The leaves of its result."""
        return list(map(shape_of, self.closed.out_avals))

    @functools.cached_property
    def fingerprint(self) -> str:
        """Equal for functions that compute the same from the same constants."""
        return self._fingerprint(portable=False)

    def portable_fingerprint(self, beside: Any) -> str:
        """One of the function and of other values, on which processes agree."""
        return fingerprint([self._portable, beside], portable=True)

    @functools.cached_property
    def _portable(self) -> str:
        return self._fingerprint(portable=True)

    def _fingerprint(self, *, portable: bool) -> str:
        with jax.enable_x64(self.x64):
            return fingerprint(self.closed, portable=portable)

    @functools.cached_property
    def widest(self) -> int:
        """The elements in the largest array that it makes."""
        equations = all_equations(self.closed)
        return max((size(v) for equation in equations for v in equation.outvars), default=1)

    @functools.cached_property
    def footprint(self) -> int:
        """The most elements alive at one time if nothing is fused, which overstates the need."""
        return _footprint(self.closed)

    @property
    def nbytes(self) -> int:
        """Roughly the memory that the trace holds."""
        return sum(
            _BYTES_OF_AN_EQUATION * len(body_of(each).eqns)
            + sum(getattr(constant, "nbytes", 0) for constant in constants_of(each))
            for each in walk(self.closed)
        )

    def dependence(self, ranks: Sequence[int]) -> list[int]:
        """For each result, the highest rank among the arguments that it may depend on, or zero."""
        return _dependence(self.closed, ranks)

    def reads(self, position: int) -> bool:
        """Whether anything is done with this leaf of the arguments."""
        return self._is_read[position]

    @functools.cached_property
    def _is_read(self) -> list[bool]:
        body = body_of(self.closed)
        read = [*body.outvars, *(atom for equation in body.eqns for atom in equation.invars)]
        return list(map(set(variables(read)).__contains__, body.invars))


def _dependence(closed: Closed, ranks: Sequence[int]) -> list[int]:
    body = body_of(closed)
    known = dict(zip(body.invars, ranks, strict=True))

    def read(atoms: Sequence[Any]) -> list[int]:
        return [known.get(atom, 0) if variables([atom]) else 0 for atom in atoms]

    for equation in body.eqns:
        inputs = read(equation.invars)
        if equation.primitive.name == "jit":
            results = _dependence(equation.params["jaxpr"], inputs)
        else:
            highest = max(ranks if equation.effects else inputs, default=0)
            results = [highest] * len(equation.outvars)
        known.update(zip(equation.outvars, results, strict=True))
    return read(body.outvars)


def _footprint(closed: Closed) -> int:
    body = body_of(closed)
    alive = set(variables(body.outvars))
    peak = total = sum(map(size, alive))
    given = {*body.constvars, *body.invars}
    for equation in reversed(body.eqns):
        needed = set(variables(equation.invars)) - alive - given
        alive |= needed
        total += sum(map(size, needed))
        peak = max(peak, total + max(map(_footprint, inner(equation)), default=0))
        total -= sum(map(size, alive.intersection(equation.outvars)))
        alive.difference_update(equation.outvars)
    return peak
