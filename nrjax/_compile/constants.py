"""Give a program its own copy of the arrays that it closes over."""

import functools
from typing import Any

import jax
import numpy as np

from nrjax._compile.jaxprs import Closed, body_of, constants_of, inner, with_body, with_equations
from nrjax._numerics import is_key


def with_own_constants(closed: Closed) -> Closed:
    """The same function, whatever later happens to those arrays.

    An executable may read its large constants where they lie. If the user then wrote to one, the
    program would no longer be the one that its fingerprint names.
    """
    copies: dict[int, Any] = {}

    def copy(constant: Any) -> Any:
        if id(constant) not in copies:
            plain = isinstance(constant, np.ndarray | jax.Array) and not is_key(constant)
            stale = isinstance(constant, jax.core.Tracer)  # as in `fingerprint`
            copies[id(constant)] = (
                jax.device_put(np.array(constant)) if plain and not stale else constant
            )
        return copies[id(constant)]

    def descend(equation: Any) -> Any:
        changed = {id(old): new for old in inner(equation) if (new := owning(old)) is not old}
        if not changed:
            return equation

        def swapped(value: Any) -> Any:
            several = type(value) is tuple
            return tuple(map(swapped, value)) if several else changed.get(id(value), value)

        return equation.replace(params={name: swapped(v) for name, v in equation.params.items()})

    @functools.cache
    def owning(closed: Closed) -> Closed:
        body = body_of(closed)
        closed = with_body(closed, with_equations(body, list(map(descend, body.eqns))))
        constants = constants_of(closed)
        return closed.replace(consts=list(map(copy, constants))) if constants else closed

    with jax.ensure_compile_time_eval():
        return owning(closed)
