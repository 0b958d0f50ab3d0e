"""A name for what a traced function computes, and from which constants."""

import functools
import hashlib
import os
import sys
import weakref
from collections.abc import Sequence
from typing import Any, ClassVar
from weakref import WeakKeyDictionary

import jax
import numpy as np
from jax.extend.core import Literal, Primitive
from jax.sharding import Mesh

from nrjax._compile.jaxprs import Closed, body_of, constants_of, expanded, is_jaxpr
from nrjax._numerics import as_numpy, rounded

_SERIALS: dict[int, str] = {}


def fingerprint(value: Any, *, portable: bool = False) -> str:
    """A digest of jaxprs, arrays and plain values, in any nesting of lists, tuples and dicts.

    It covers what is computed and from which constants, and ignores names and unused work. It
    means nothing to another release of JAX or nrjax. One that covers a callback or a primitive from
    outside JAX is never met in another process. A `portable` one holds between processes and
    machines, at the price of ignoring the last bits of numbers and the identity of such code.
    """
    return _Fingerprinter(portable).of(value)


class _Fingerprinter:
    # JAX reuses the jaxprs of its own functions, so those that hold no data are read only once.
    _lasting: ClassVar[dict[bool, WeakKeyDictionary]] = {
        portable: WeakKeyDictionary() for portable in (False, True)
    }

    def __init__(self, portable: bool) -> None:
        self._portable = portable
        self._with_data: dict[Any, str] = {}
        self._contexts: dict[Any, str] = {}
        self._arrays_seen = 0

    def of(self, value: Any) -> str:
        return hashlib.sha256(self._text(value).encode()).hexdigest()

    def _text(self, value: Any) -> str:
        if isinstance(value, str):
            return repr(value)
        if is_jaxpr(value):
            return self._remembered(expanded(value))
        if isinstance(value, list | tuple):
            return f"[{','.join(map(self._text, value))}]"
        if isinstance(value, dict):
            return self._text(sorted(value.items()))
        if isinstance(value, jax.core.Tracer):  # lineax's jaxprs keep some, which nothing reads
            return str(jax.typeof(value))
        if isinstance(value, float):
            return (float(rounded(value)) if self._portable else float(value)).hex()
        if isinstance(value, np.ndarray | np.generic | jax.Array) or _is_array_like(value):
            array = as_numpy(value)
            self._arrays_seen += array.ndim > 0
            content = rounded(array) if self._portable and array.dtype.kind == "f" else array
            if array.dtype == object:  # its bytes are addresses
                return self._text(array.tolist())
            return f"{array.dtype}{array.shape}{hashlib.sha256(content.tobytes()).hexdigest()}"
        text = repr(value)
        if isinstance(value, Mesh) and value.empty:  # every call has one, and it is callable
            return text
        abridged = " at 0x" in text or "..." in text
        if abridged or (callable(value) and not isinstance(value, type)):
            return type(value).__name__ + ("" if self._portable else _identity(value))
        return text

    def _remembered(self, program: Closed) -> str:
        lasting, before = self._lasting[self._portable], self._arrays_seen
        self._arrays_seen += program in self._with_data
        text = lasting.get(program) or self._with_data.get(program) or self._program(program)
        (lasting if self._arrays_seen == before else self._with_data)[program] = text
        return text

    def _program(self, program: Closed) -> str:
        jaxpr, constants = body_of(program), constants_of(program)
        inputs = [*jaxpr.constvars, *jaxpr.invars][len(constants) :]
        names = {v: f"{position}:{v.aval}" for position, v in enumerate(inputs)}
        names.update(zip(jaxpr.constvars, map(self._text, constants), strict=False))

        def read(variables: Sequence[Any]) -> list[str]:
            return [
                f"{self._text(v.val)}:{v.aval}" if isinstance(v, Literal) else names[v]
                for v in variables
            ]

        effects = []
        for equation in jaxpr.eqns:
            params = {k: v for k, v in equation.params.items() if k != "name"}
            if "call_jaxpr" in params:  # beside it are derivative rules, which no longer matter
                params = {"call_jaxpr": params["call_jaxpr"]}
            elif equation.primitive.name == "custom_linear_solve":  # its products are never run
                params["jaxprs"] = params["jaxprs"].solve, params["jaxprs"].transpose_solve
            # The context has the settings that lowering reads, such as the scheme of random bits.
            if (context := equation.ctx) not in self._contexts:
                self._contexts[context] = repr(context)
            primitive = equation.primitive
            known = self._portable or primitive in _primitives_of_jax()
            what = primitive.name if known else _serial(primitive), params, self._contexts[context]
            name = self.of([*what, read(equation.invars)])
            names.update((v, f"{name}.{i}") for i, v in enumerate(equation.outvars))
            effects += [name] * bool(equation.effects)
        return self.of([[str(v.aval) for v in inputs], read(jaxpr.outvars), effects])


def _is_array_like(value: Any) -> bool:
    return hasattr(value, "__array__") and not isinstance(value, type)


@functools.cache
def _primitives_of_jax() -> set[Primitive]:
    """Those whose meaning is fixed by JAX's version."""
    modules = [module for name, module in sys.modules.copy().items() if name.startswith("jax._src")]
    values = (value for module in modules for value in list(vars(module).values()))
    return {value for value in values if issubclass(type(value), Primitive)}


def _identity(value: Any) -> str:
    """JAX's own functions, such as those of a random generator, are known by name."""
    module, name = (str(getattr(value, part, "")) for part in ("__module__", "__name__"))
    if module.startswith("jax.") and getattr(sys.modules.get(module), name, None) is value:
        return f"{module}.{name}"
    return _serial(value)


def _serial(value: Any) -> str:
    """A name for an object that, unlike its address, no other object gets in any process."""
    if id(value) not in _SERIALS:
        try:
            weakref.finalize(value, _SERIALS.pop, id(value), None)
        except TypeError:
            return os.urandom(16).hex()
        _SERIALS[id(value)] = os.urandom(16).hex()
    return _SERIALS[id(value)]
