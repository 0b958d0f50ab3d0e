"""Find the few numbers through which a linear function mixes its rows, and cut it there.

A step moves one row's weight with another's only through sums over the rows, and the parameters
that it makes of them. Whatever the step, those are the narrowest place between a sum and a row.
"""

from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Var

from nrjax._compile.jaxprs import Closed, body_of, evaluate, shape_of, size, variables, with_body
from nrjax._compile.rewrites.flattening import flattened
from nrjax._compile.traced import Traced
from nrjax._pytree import PyTree

_UNBOUNDED = 2**30


@dataclass(frozen=True)
class Severed:
    """A linear function of a vector, in which nothing that was summed over rows reaches a row.

    Attributes:
        output: The structure of its result.
        zero: For each leaf of that, whether it does not depend on the vector. It is given as None.
        shapes: Those of the arrays that were cut.
    """

    closed: Closed
    output: Any
    zero: tuple[bool, ...]
    shapes: tuple[tuple[int, ...], ...]

    @classmethod
    def of(cls, function: Callable[[Array], PyTree], argument: Array, rows: int) -> "Severed":
        """Any array with at least `rows` entries counts as one of rows."""
        traced = Traced.of(function, argument)
        closed = flattened(traced.closed)
        body = body_of(closed)
        linear, links = _paths(body)
        zero = tuple(not variables([atom]) or atom not in linear for atom in body.outvars)
        # What made a number now makes a result, and what read it now reads an argument.
        made = {variable: Var(variable.aval) for variable in _narrowest(linear, links, rows)}
        equations = [e.replace(outvars=[made.get(v, v) for v in e.outvars]) for e in body.eqns]
        body = body.replace(
            invars=[*body.invars, *made], outvars=[*body.outvars, *made.values()], eqns=equations
        )
        shapes = tuple(shape_of(variable.aval).shape for variable in made)
        return cls(with_body(closed, body), traced.output, zero, shapes)

    @property
    def width(self) -> int:
        """How many numbers were cut."""
        return sum(int(np.prod(shape)) for shape in self.shapes)

    def __call__(self, argument: Array, injected: Array) -> tuple[PyTree, Array]:
        """The result with `injected` in place of those numbers, and what arrives at them.

        Each that arrives depends only on those that are injected before it in the vector.
        """
        ends = np.cumsum([np.prod(shape) for shape in self.shapes], dtype=int)
        parts = map(jnp.reshape, jnp.split(injected, ends), self.shapes)
        results = evaluate(self.closed, argument, *parts)
        leaves = [None if zero else leaf for zero, leaf in zip(self.zero, results, strict=False)]
        arrived = jnp.concatenate([injected[:0], *map(jnp.ravel, results[len(leaves) :])])
        return jax.tree.unflatten(self.output, leaves), arrived


def _narrowest(arrays: Iterable[Var], links: Iterable[tuple[Var, Var]], rows: int) -> list[Var]:
    """A least cut of the paths from rows to rows through smaller arrays, in the program's order."""
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import breadth_first_order, maximum_flow

    small = [variable for variable in arrays if size(variable) < rows]
    # Each small array is two nodes, and its size limits the flow from the first to the second.
    source, sink, entrance = 0, 1, {v: 2 * i for i, v in enumerate(small, 1)}
    edges = {(node, node + 1): size(v) for v, node in entrance.items()}
    for start, end in links:
        tail = entrance[start] + 1 if start in entrance else source
        edges[tail, entrance.get(end, sink)] = _UNBOUNDED
    edges.pop((source, sink), None)
    if not edges:
        return []
    nodes = 2 * len(small) + 2
    ends = np.array(list(edges), np.int32).T
    capacity = csr_array((np.array(list(edges.values()), np.int32), tuple(ends)), (nodes, nodes))
    spare = (capacity - maximum_flow(capacity, source, sink).flow) > 0
    reached = set(breadth_first_order(spare, source, return_predecessors=False).tolist())
    return [v for v, node in entrance.items() if node in reached and node + 1 not in reached]


def _paths(body: Any) -> tuple[Collection[Var], list[tuple[Var, Var]]]:
    """The arrays that depend on the argument, in order, and the arrays that each is made from."""
    linear, links = dict.fromkeys(body.invars), []
    for equation in body.eqns:
        if inputs := [v for v in variables(equation.invars) if v in linear]:
            linear |= dict.fromkeys(equation.outvars)
            links += [(start, end) for start in inputs for end in equation.outvars]
    return linear, links
