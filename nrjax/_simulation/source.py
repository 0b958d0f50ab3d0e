"""The user's `draw`, traced once for all the scenarios that can share a program."""

import contextlib
import functools
import inspect
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from nrjax._chain.user import UserFunction
from nrjax._compile import Traced, Tuning, compiled, fingerprint, remembered
from nrjax._data.columns import as_column
from nrjax._data.limits import require_memory
from nrjax._errors import InputError
from nrjax._frontdoor.session import computing_in
from nrjax._pytree import PyTree
from nrjax._simulation.frame import Frame, Varies
from nrjax._simulation.keys import replicate_key
from nrjax._simulation.truth import flatten_truth

_ANY_WORDS = np.zeros(2, np.uint32)
SMALLER = "Draw fewer rows, or lower batch_size"


@contextlib.contextmanager
def drawing() -> Iterator[None]:
    """JAX's settings for all draws. Random bits depend on them, so the caller's do not apply."""
    with computing_in(np.dtype(np.float64)), jax.threefry_partitionable(True):
        yield


@dataclass(frozen=True, eq=False)
class Source:
    """One trace of `draw`.

    Attributes:
        program: From a scenario's key, a replicate's index and the traced entries, to the
            frame's leaves and, last, the vector of true values.
        traced: The entries that are inputs. The others are part of the program.
        frame: What the columns are.
        truth: The truth as `draw` shaped it, holding positions in that vector.
        truth_varies: How often that vector changes.
        fingerprint: Changes whenever the draw's code, or data that it reads, does.
    """

    program: Traced
    traced: tuple[str, ...]
    frame: Frame
    truth: PyTree
    truth_varies: Varies
    fingerprint: str

    @functools.cached_property
    def portable_fingerprint(self) -> str:
        """A fingerprint that other processes with the same software agree on."""
        return self.program.portable_fingerprint(self.frame.contents())

    def inputs(self, entries: Mapping[str, Any]) -> list[Any]:
        """The program's inputs for a scenario."""
        return jax.tree.leaves([entries[name] for name in self.traced])


def read_scenarios(scenarios: Any) -> tuple[dict[str, Any], ...]:
    """The `scenarios=` argument."""
    scenarios = [{}] if scenarios is None else scenarios
    if not isinstance(scenarios, Sequence) or not all(isinstance(s, Mapping) for s in scenarios):
        raise InputError('scenarios must be a list of dicts, such as [{"rate": 0.5}].')
    if not scenarios:
        raise InputError("scenarios is empty. Give at least one, or leave it out.")
    return tuple(map(dict, scenarios))


def trace_draw(
    draw: Any,
    scenarios: Sequence[dict[str, Any]],
    dtype: np.dtype,
    traced: Sequence[str] | None = None,
) -> list[Source]:
    """Each scenario's source. Scenarios that differ only in traced entries get the same one.

    `traced` names the entries to try tracing first.
    """
    user_draw = UserFunction.of(draw, "draw")
    kinds: dict[tuple[str, ...], dict[Hashable, Source]] = {}
    distinct: dict[str, Source] = {}
    guesses: dict[tuple[str, ...], Sequence[str]] = {}

    def source_of(position: int, entries: dict[str, Any]) -> Source:
        for names, known in kinds.items():
            if (kind := _kind(entries, names)) in known:
                return known[kind]
        _require_keywords(draw, position, entries)
        numeric = tuple(name for name, value in entries.items() if _is_numeric(value))
        guess = guesses.get(numeric, numeric if traced is None else traced)
        source = _trace_most(user_draw, entries, numeric, guess, dtype)
        if source.fingerprint not in distinct:  # a mere label makes no difference
            distinct[source.fingerprint] = _finished(source, user_draw, entries, dtype)
        source, guesses[numeric] = distinct[source.fingerprint], source.traced
        kinds.setdefault(source.traced, {})[_kind(entries, source.traced)] = source
        return source

    with drawing():
        return [source_of(*numbered) for numbered in enumerate(scenarios)]


def _kind(entries: Mapping[str, Any], traced: Sequence[str]) -> Hashable:
    def describe(name: str, value: Any) -> Any:
        if name in traced and _is_numeric(value):
            leaves, structure = jax.tree.flatten(value)
            return structure, tuple(map(jax.typeof, leaves))
        plain = all(map(np.isscalar, value if isinstance(value, list | tuple) else [value]))
        return repr(value) if plain else id(value)

    return frozenset((name, describe(name, value)) for name, value in entries.items())


def _require_keywords(draw: Any, position: int, entries: Mapping[str, Any]) -> None:
    try:
        signature = inspect.signature(draw, follow_wrapped=False)
    except (TypeError, ValueError):
        return
    try:
        signature.bind("key", **entries)
    except TypeError as error:
        raise InputError(
            f"draw(key, **scenario) cannot be called with scenario {position}: {error}. Give draw "
            "the key first, and then one argument for each entry of a scenario."
        ) from None


def _is_numeric(value: Any) -> bool:
    def numeric(leaf: Any) -> bool:
        if isinstance(leaf, np.ndarray | jax.Array):
            return jnp.issubdtype(leaf.dtype, jnp.number) or leaf.dtype == bool
        return isinstance(leaf, float | np.number) or (type(leaf) is int and abs(leaf) < 2**63)

    try:
        leaves = jax.tree.leaves(value)
    except (TypeError, ValueError):  # a dict whose keys cannot be sorted
        return False
    return bool(leaves) and all(map(numeric, leaves))


def _trace_most(
    draw: UserFunction,
    entries: dict[str, Any],
    numeric: Sequence[str],
    guess: Sequence[str],
    dtype: np.dtype,
) -> Source:
    """Trace as many numeric entries as `draw` accepts: a size, say, must stay a constant."""
    with contextlib.suppress(Exception):
        return _trace(draw, entries, guess, dtype)
    source = _trace(draw, entries, [], dtype)  # a fault that is not about the entries shows here
    for name in numeric if len(numeric) > 1 else []:
        with contextlib.suppress(Exception):
            source = _trace(draw, entries, [*source.traced, name], dtype)
    return source


def _trace(
    draw: UserFunction, entries: dict[str, Any], traced: Sequence[str], dtype: np.dtype
) -> Source:
    seen: dict[str, Any] = {}

    def program(words: jax.Array, index: jax.Array, values: list[Any]) -> list[jax.Array]:
        keywords = {**entries, **dict(zip(traced, values, strict=True))}
        key = replicate_key(words, index)
        columns, truth = _as_pair(draw(key, **keywords))
        leaves, seen["structure"] = jax.tree.flatten([as_column(*c) for c in columns.items()])
        leaves.append(jax.random.key_data(key))
        seen["names"] = tuple(columns)
        seen["host"] = [None if isinstance(a, jax.core.Tracer) else np.array(a) for a in leaves]
        flat, seen["truth"] = flatten_truth(truth)
        # Narrowing comes last, so that a float32 study sees the float64 draws, rounded.
        outputs = [
            _narrowed(leaf, dtype) if host is None else jnp.zeros(())
            for leaf, host in zip(leaves, seen["host"], strict=True)
        ]
        wrapped = [
            jnp.any(narrow != leaf)
            for leaf, narrow in zip(leaves, outputs, strict=True)
            if narrow.dtype == np.int32 and leaf.dtype != np.int32
        ]
        return [*outputs, jnp.concatenate([*flat, jnp.array([sum(wrapped), np.nan])])]

    values = [entries[name] for name in traced]
    whole = Traced.of(program, _ANY_WORDS, np.uint32(0), values)
    given = [Varies.BY_REPLICATE] * 2 + [Varies.BY_SCENARIO] * (len(whole.arguments) - 2)
    *varies, truth_varies = map(Varies, whole.dependence(given))
    leaves = tuple(
        jax.ShapeDtypeStruct(aval.shape, aval.dtype) if host is None else host
        for aval, host in zip(whole.results[:-1], seen["host"], strict=True)
    )
    frame = Frame(seen["names"], seen["structure"], tuple(varies), leaves)
    positions, layout = jax.tree.flatten(seen["truth"])
    name = fingerprint([whole.fingerprint, frame.fingerprint, traced, str(layout), positions])
    return Source(whole, tuple(traced), frame, seen["truth"], truth_varies, name)


def _as_pair(drawn: Any) -> tuple[Mapping[str, Any], PyTree]:
    if not (isinstance(drawn, tuple | list) and len(drawn) == 2 and isinstance(drawn[0], Mapping)):
        raise InputError("draw must return a dict of columns and the true value, as a pair.")
    if any(
        isinstance(column, list | tuple) and any(isinstance(v, jax.core.Tracer) for v in column)
        for column in drawn[0].values()
    ):
        raise InputError("draw returns a list of traced values as a column. Use jnp.stack on it.")
    return drawn[0], drawn[1]


def _narrowed(leaf: jax.Array, dtype: np.dtype) -> jax.Array:
    if jnp.issubdtype(leaf.dtype, jnp.floating):
        return leaf.astype(dtype)
    wide = leaf.dtype in (np.int64, np.uint64) and dtype == np.float32
    return leaf.astype(np.int32 if wide else leaf.dtype)


def _finished(
    source: Source, draw: UserFunction, entries: dict[str, Any], dtype: np.dtype
) -> Source:
    """Check a source, and bring its constant columns to the host, where a design needs them."""
    frame, program = source.frame, source.program
    require_memory((max(frame.rows, program.widest),), "One draw", SMALLER)
    pending = [
        position
        for position, (varies, leaf) in enumerate(zip(frame.varies, frame.leaves, strict=True))
        if varies == Varies.NEVER and not isinstance(leaf, np.ndarray)
    ]

    def constants() -> dict[int, jax.Array]:
        outputs = program([jnp.zeros(a.shape, a.dtype) for a in program.arguments])
        return {position: outputs[position] for position in pending}

    def first_sight() -> dict[int, np.ndarray]:
        again = _trace(draw, entries, source.traced, dtype)
        if again.portable_fingerprint != source.portable_fingerprint:
            raise InputError(
                "draw returns something else each time it is called with one key, as it does if "
                "it uses numpy.random. Such numbers are made once and shared by all replicates. "
                "Use jax.random with the key, and make a fixed population outside draw."
            )
        return jax.device_get(compiled(constants, (), Tuning())()) if pending else {}

    found = remembered(
        ("constant columns", source.fingerprint),
        first_sight,
        lambda columns: sum(column.nbytes for column in columns.values()),
    )
    leaves = tuple(found.get(position, leaf) for position, leaf in enumerate(frame.leaves))
    return replace(source, frame=replace(frame, leaves=leaves))
