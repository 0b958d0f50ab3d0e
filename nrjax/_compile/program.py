"""Compile a function, once for all the calls that would give the same program."""

import contextlib
import functools
import logging
from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import jax

from nrjax._compile import cache, disk, lowering, one_kernel
from nrjax._compile.constants import with_own_constants
from nrjax._compile.exported import Export
from nrjax._compile.jaxprs import Closed, evaluate, shape_of
from nrjax._compile.lowering import Spread
from nrjax._compile.threads import Split, Threaded
from nrjax._compile.traced import Traced
from nrjax._compile.tuning import Tuning
from nrjax._errors import OuterTransformError
from nrjax._pytree import PyTree

_LOG = logging.getLogger("nrjax")


@dataclass(frozen=True, eq=False)
class _Code:
    run: Callable[..., Sequence[Any]]
    techniques: frozenset[str]


@dataclass(frozen=True, eq=False)
class Program:
    """A compiled function."""

    code: _Code
    output: Any

    def __call__(self, *args: PyTree) -> PyTree:
        return jax.tree.unflatten(self.output, self.code.run(*jax.tree.leaves(args)))

    @property
    def techniques(self) -> frozenset[str]:
        """The tuning that it was compiled with."""
        return self.code.techniques


def signature(tree: PyTree) -> Hashable:
    """Equal for trees that tracing cannot tell apart."""
    leaves, structure = jax.tree.flatten(tree)
    # Structures compare their labels with ==, for which 1, 1.0 and True are the same.
    return structure, str(structure), tuple(map(jax.typeof, leaves))


def compiled(
    function: Callable[..., PyTree],
    args: tuple[PyTree, ...],
    tuning: Tuning,
    *,
    key: Hashable | None = None,
    spread: Spread | None = None,
) -> Program:
    """`function` compiled for arguments like `args`, which with a `spread` are one device's.

    The function is traced, and shares the machine code of any that has the same equations and
    constants. A `key` spares the tracing: it must be equal only for calls whose traces are. If it
    holds only the library's own objects, the program is also kept on disk, where that is on.
    """
    shortcut = "call", key, tuning, spread
    if key is not None and (known := cache.recall(shortcut)) and (code := cache.recall(known[0])):
        return Program(code, known[1])
    lasts = key is not None and disk.takes(cache.in_full(shortcut))
    if lasts and (program := _from_disk(shortcut)):
        return program

    traced = Traced.of(lambda *args: function(*args), *args)  # anew, whatever JAX has cached
    if any(isinstance(constant, jax.core.Tracer) for constant in traced.constants):
        raise OuterTransformError(
            "A function reads a value that an outer jit, vmap or grad is tracing. estimate and "
            "simulate take concrete values: under a transform, use nr.Sample and nr.linearize."
        )
    traced = traced.expanded()
    by_leaf = spread.by_leaf(args, traced) if spread else None
    identity = "code", traced.fingerprint, tuning, by_leaf
    lower = functools.partial(
        _lowered, by_leaf, f"nrjax_{traced.fingerprint[:16]}" if lasts else None
    )

    def build() -> _Code:
        _make_room()
        code = _built(traced, tuning.for_arrays_of(traced.widest), lower)
        name = getattr(function, "__name__", "a program")
        _LOG.info("Compiled %s. Tuning: %s.", name, ", ".join(sorted(code.techniques)) or "none")
        return code

    code = cache.remembered(identity, build, lambda _: traced.nbytes)
    if key is not None:
        cache.keep(shortcut, (identity, traced.output))
    if lasts:
        disk.write(cache.in_full(shortcut), (code, traced.output, traced.nbytes))
    return Program(code, traced.output)


def _from_disk(shortcut: Hashable) -> Program | None:
    _make_room()
    if (stored := disk.read(cache.in_full(shortcut))) is None:
        return None
    code, output, nbytes = stored
    cache.keep(identity := ("stored", shortcut), code, nbytes)
    cache.keep(shortcut, (identity, output))
    return Program(code, output)


def _make_room() -> None:
    cache.make_room(lambda value: isinstance(value, _Code))


def _built(traced: Traced, tuning: Tuning, lower: Callable[..., Any]) -> _Code:
    techniques = tuning.techniques - {"threads", "one kernel"}
    closed = with_own_constants(traced.closed)
    if "threads" in tuning.techniques and (split := Split.of(closed)):
        return _threaded(closed, split, tuning, lower)
    if "one kernel" in tuning.techniques and one_kernel.suits(traced):
        fitting = tuning.rewritten(one_kernel.with_products_as_sums(closed))
        lowered = lower(one_kernel.with_spans_apart(fitting), as_kernel=True)
        if executable := one_kernel.compile_marked(lowered, tuning.options(one_kernel=True)):
            return _Code(executable, techniques | {"one kernel"})
    return _Code(lower(tuning.rewritten(closed)).compile(tuning.options()), techniques)


def _threaded(whole: Closed, split: Split, tuning: Tuning, lower: Callable[..., Any]) -> _Code:
    assert tuning.workers is not None
    shared = tuning.for_a_thread()
    stages = (split.piece(), shared), (split.before, tuning), (split.after, tuning)
    # XLA releases the interpreter, so it compiles one stage while the next is lowered.
    with ThreadPoolExecutor() as pool:
        piece, before, after = (
            pool.submit(lower(own.rewritten(stage)).compile, own.options()) for stage, own in stages
        )
    executables = before.result(), piece.result(), after.result()
    return _Code(Threaded(whole, split, executables, tuning.workers), shared.techniques)


def _lowered(
    spread: Spread | None,
    stored_as: str | None,
    closed: Closed,
    as_kernel: bool = False,
) -> Any:
    def function(*inputs: Any) -> tuple[Any, ...]:
        return tuple(evaluate(closed, *inputs))

    shapes = list(map(shape_of, closed.in_avals))
    if stored_as:
        # JAX exports no callback or unstable call, and only for its default kind of device.
        with contextlib.suppress(NotImplementedError, ValueError):
            return Export(Export.portable(function, shapes, stored_as), spread, as_kernel)
    call = one_kernel.marked(function) if as_kernel else function
    return lowering.lower(call, shapes, spread, "program")
