"""Inline a traced function's calls, and compute equal things once, so that all of it is in view."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
from jax.extend.core import Jaxpr, Literal, Var

from nrjax._compile.jaxprs import Closed, body_of, constants_of, edited, needed

_CALLS = {
    "jit": "jaxpr",
    **dict.fromkeys(("custom_jvp_call", "custom_vjp_call", "eval_jaxpr"), "call_jaxpr"),
}


def flattened(closed: Closed) -> Closed:
    """The same values. Rules for derivatives are lost, so it must not be differentiated."""
    return edited(closed, lambda jaxpr, _: _flat(jaxpr))


def _flat(jaxpr: Jaxpr) -> Jaxpr:
    equations: list[Any] = []
    known: dict[Hashable, list[Var]] = {}

    def results_of(equation: Any, inputs: list[Any]) -> Sequence[Any]:
        if equation.primitive.name == "stop_gradient":
            return inputs
        called = equation.params.get(_CALLS.get(equation.primitive.name))
        if called is not None and not constants_of(called):
            body = body_of(called)
            return inline(body, dict(zip(body.invars, inputs, strict=True)))
        key = _key(equation, inputs)
        if key not in known:
            known[key] = [Var(variable.aval) for variable in equation.outvars]
            equations.append(equation.replace(invars=inputs, outvars=known[key]))
        return known[key]

    def inline(body: Jaxpr, names: dict[Var, Any]) -> list[Any]:
        def read(atoms: Sequence[Any]) -> list[Any]:
            return [atom if isinstance(atom, Literal) else names[atom] for atom in atoms]

        for equation in needed(body.eqns, body.outvars):
            results = results_of(equation, read(equation.invars))
            names.update(zip(equation.outvars, results, strict=True))
        return read(body.outvars)

    outputs = inline(jaxpr, {variable: variable for variable in (*jaxpr.constvars, *jaxpr.invars)})
    return jaxpr.replace(eqns=needed(equations, outputs), outvars=outputs)


def _key(equation: Any, inputs: Sequence[Any]) -> Hashable:
    """Equal for equations that give the same results."""
    if equation.effects:
        return object()
    operands = tuple(
        (atom.aval, np.asarray(atom.val).tobytes()) if isinstance(atom, Literal) else atom
        for atom in inputs
    )
    return equation.primitive, equation.ctx, operands, tuple(sorted(equation.params.items()))
