"""Read and edit a jaxpr, inside its loops and branches too, without tracing it again."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeAlias

import jax
from jax.extend.core import Jaxpr, Literal

# A jaxpr with the values of its constants. Older releases wrap the one in the other.
Closed: TypeAlias = Any

_BODIES = {
    "jit": "jaxpr",
    "scan": "jaxpr",
    "while": "body_jaxpr",
    "cond": "branches",
    "custom_jvp_call": "call_jaxpr",
    "eval_jaxpr": "call_jaxpr",
}
FEWEST_ELEMENTS = 32  # in an array that is worth vectorising

# From a body, and the name of the primitive that holds it, to the new body.
Edit = Callable[[Jaxpr, str], Jaxpr]


def is_jaxpr(value: Any) -> bool:
    """Whether it is one, with or without constants."""
    return isinstance(value, Jaxpr) or isinstance(getattr(value, "jaxpr", None), Jaxpr)


def body_of(closed: Closed) -> Jaxpr:
    """The equations and their variables."""
    return closed if isinstance(closed, Jaxpr) else closed.jaxpr


def constants_of(closed: Closed) -> Sequence[Any]:
    """The values of the leading `constvars`."""
    return getattr(closed, "consts", ())


def with_body(closed: Closed, body: Jaxpr) -> Closed:
    """`closed` with a body that was made from its own by `replace`."""
    if body is body_of(closed):
        return closed
    return body if isinstance(closed, Jaxpr) else closed.replace(jaxpr=body)


def evaluate(closed: Closed, *inputs: Any) -> list[Any]:
    """The outputs."""
    return jax.core.eval_jaxpr(body_of(closed), constants_of(closed), *inputs)


def expanded(closed: Closed) -> Closed:
    """`closed` with the equations that JAX 0.12 hides until lowering, such as those of a root.

    Their rules for derivatives are lost.
    """
    if not getattr(body_of(closed), "is_high", False):
        return closed
    from jax.interpreters import partial_eval

    return getattr(partial_eval, "lower_jaxpr2", lambda same: same)(closed)


def inner(equation: Any) -> list[Closed]:
    """The jaxprs among an equation's parameters."""
    values = (v if isinstance(v, tuple) else (v,) for v in equation.params.values())
    return [value for several in values for value in several if is_jaxpr(value)]


def walk(closed: Closed) -> Iterator[Closed]:
    """`closed` and every jaxpr inside it, each once."""
    seen, pending = {id(closed)}, [closed]
    while pending:
        yield (current := pending.pop())
        for equation in body_of(current).eqns:
            new = {id(each): each for each in inner(equation) if id(each) not in seen}
            seen.update(new)
            pending += new.values()


def all_equations(closed: Closed) -> Iterator[Any]:
    """Those of `closed` and of every jaxpr inside it."""
    return (equation for each in walk(closed) for equation in body_of(each).eqns)


def edited(closed: Closed, edit: Edit, within: str = "") -> Closed:
    """`edit` applied to every body, from the outside in. What stays keeps its identity."""

    def descend(equation: Any) -> Any:
        name = equation.primitive.name
        if name not in _BODIES:
            return equation
        old = equation.params[_BODIES[name]]
        new = jax.tree.map(lambda body: edited(body, edit, name), old)
        params = {**equation.params, _BODIES[name]: new}
        return equation if new == old else equation.replace(params=params)

    body = edit(body_of(closed), within)
    return with_body(closed, with_equations(body, list(map(descend, body.eqns))))


def substituted(closed: Closed, choose: Callable[[Any], Callable[..., Any] | None]) -> Closed:
    """`closed` with a call of the jitted function, if any, that `choose` gives for an equation."""

    def new(equation: Any) -> Any:
        function = choose(equation)
        return equation if function is None else _call(function, equation)

    return edited(closed, lambda body, _: with_equations(body, list(map(new, body.eqns))))


def with_equations(body: Jaxpr, equations: Sequence[Any]) -> Jaxpr:
    """`body` with these equations, or itself if it has them."""
    same = list(map(id, equations)) == list(map(id, body.eqns))
    return body if same else body.replace(eqns=list(equations))


def _call(function: Callable[..., Any], replaced: Any) -> Any:
    (equation,) = jax.make_jaxpr(function)(*(atom.aval for atom in replaced.invars)).eqns
    return equation.replace(invars=replaced.invars, outvars=replaced.outvars)


def needed(equations: Sequence[Any], outputs: Sequence[Any]) -> list[Any]:
    """The equations that reach an output or have an effect."""
    wanted, kept = set(variables(outputs)), []
    for equation in reversed(equations):
        if equation.effects or wanted.intersection(equation.outvars):
            wanted.update(variables(equation.invars))
            kept.append(equation)
    return kept[::-1]


def variables(atoms: Sequence[Any]) -> list[Any]:
    """The atoms that are not literal numbers."""
    return [atom for atom in atoms if not isinstance(atom, Literal)]


def size(atom: Any) -> int:
    """Its number of elements."""
    return math.prod(getattr(atom.aval, "shape", ()))


def shape_of(aval: Any) -> jax.ShapeDtypeStruct:
    """An abstract value, in the public form."""
    return jax.ShapeDtypeStruct(aval.shape, aval.dtype, weak_type=aval.weak_type)
