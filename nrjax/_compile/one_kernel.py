"""Compile a whole program for the CPU as one function of machine code.

XLA runs a program as hundreds of small kernels, and passes them between threads. Marked as XLA
marks its own small loops, it becomes one kernel instead, and takes about half the time.
"""

import functools
import math
import re
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from nrjax._compile.jaxprs import Closed, all_equations, body_of, inner, size, substituted
from nrjax._compile.rewrites.calls import kept_whole
from nrjax._compile.traced import Traced

_NEEDS_RUNTIME = re.compile(r"custom_call|\.(sort|top_k|fft|convolution|cholesky|triangular)")
_CALL_OF_ARGUMENTS = re.compile(r"call @\w+\((%arg\d+(, )?)+\).*xla_cpu_small_call")
_SLICES = ("dynamic_slice", "dynamic_update_slice")
_LONG = 2**13  # XLA overlooks an operation that reads and writes under 256 KiB
_WIDEST = 2**19  # beside longer arrays a kernel's overhead is nothing
_LARGEST_PRODUCT = 2**16  # in multiplications; a library is faster at larger ones


def suits(traced: Traced) -> bool:
    """Whether to try."""
    small = max(map(_matrix_product, all_equations(traced.closed)), default=0) <= _LARGEST_PRODUCT
    fits = small and traced.widest <= _WIDEST and all(leaf.size for leaf in traced.arguments)
    return fits and not _sorts(traced.closed)


def _sorts(closed: Closed) -> bool:
    """Whether it is sure to, which is the usual bar to a kernel. To know spares a lowering."""
    from jax.interpreters.partial_eval import dce_jaxpr  # other releases may lack it

    def holds_sort(closed: Closed) -> bool:
        # A branch may be another platform's, which is never lowered.
        equations = (each for each in body_of(closed).eqns if each.primitive.name != "cond")
        return any(e.primitive.name == "sort" or any(map(holds_sort, inner(e))) for e in equations)

    body = body_of(closed)
    return holds_sort(body) and holds_sort(dce_jaxpr(body, [True] * len(body.outvars))[0])


def with_products_as_sums(closed: Closed) -> Closed:
    """The same function without products of two matrices, which a kernel cannot hold."""

    def as_sums(equation: Any) -> Callable[..., Array] | None:
        if not _matrix_product(equation):
            return None
        return _product(equation.params["dimension_numbers"], equation.outvars[0].aval.dtype)

    return substituted(closed, as_sums)


def _matrix_product(equation: Any) -> int:
    """Its multiplications, if it is a product of which no factor is a vector."""
    if equation.primitive.name != "dot_general":
        return 0
    (summed, _), _ = equation.params["dimension_numbers"]
    terms = math.prod(equation.invars[0].aval.shape[axis] for axis in summed)
    return size(equation.outvars[0]) * terms * (min(map(size, equation.invars)) > terms)


@functools.lru_cache
def _product(dimensions: Any, dtype: Any) -> Callable[[Array, Array], Array]:
    def product(*factors: Array) -> Array:
        arranged, free = [], []
        for factor, summed, batch in zip(factors, *dimensions, strict=True):
            own = [axis for axis in range(factor.ndim) if axis not in (*summed, *batch)]
            arranged.append(factor.astype(dtype).transpose(*batch, *own, *summed))
            free.append(len(own))
        first = len(batch)
        left = jnp.expand_dims(arranged[0], range(first + free[0], first + sum(free)))
        right = jnp.expand_dims(arranged[1], range(first, first + free[0]))
        return jnp.sum(left * right, tuple(range(first + sum(free), left.ndim)), dtype)

    return jax.jit(product)


def with_spans_apart(closed: Closed) -> Closed:
    """The same function, with a call for each filling or slice of its outer loop's long arrays.

    JAX 0.12.2 gives up the kernel if two operations on long arrays could run side by side. It
    takes a slice for its whole array, and does not count calls.
    """
    outermost = body_of(closed).eqns
    loops = [body_of(e.params["body_jaxpr"]) for e in outermost if e.primitive.name == "while"]
    fillings = [e for e in outermost if e.primitive.name == "broadcast_in_dim"]
    slices = [e for loop in loops for e in loop.eqns if e.primitive.name in _SLICES]
    long = {id(e) for e in fillings + slices if max(size(e.invars[0]), size(e.outvars[0])) >= _LONG}

    def apart(equation: Any) -> Callable[..., Array] | None:
        if id(equation) not in long:
            return None
        operation = functools.partial(equation.primitive.bind, **equation.params)
        return jax.jit(functools.partial(kept_whole, operation))

    return substituted(closed, apart)


def marked(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, as a call that XLA will compile into one kernel."""

    # XLA aborts if the kernel has an argument that nothing reads. A second call reads them all.
    def inner(*args: Any) -> Any:
        return kept_whole(function, *args)

    def outer(*args: Any) -> Any:
        return kept_whole(inner, *args, xla_cpu_small_call="true")

    return outer


def compile_marked(lowered: Any, options: dict[str, Any]) -> Any:
    """The executable, or None if the program needs more than a kernel can do."""
    text = lowered.as_text()
    # XLA would move a constant argument inside the kernel, and so leave an argument unread.
    if _NEEDS_RUNTIME.search(text) or not _CALL_OF_ARGUMENTS.search(text):
        return None
    try:
        return lowered.compile(options)
    except jax.errors.JaxRuntimeError:
        return None
