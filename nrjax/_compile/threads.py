"""Share a loop among a CPU's cores, which XLA by itself runs on one.

`parallel_map` declares the loop. The program is then cut into what comes before it, a piece of
it, and what comes after, and host threads call the piece.
"""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax import Array, lax

from nrjax._compile.jaxprs import Closed, body_of, evaluate, needed, size, variables, with_body
from nrjax._compile.rewrites.flattening import flattened
from nrjax._progress import progress_bar
from nrjax._pytree import PyTree

_DECLARED = "nrjax_parallel_map"
# Less work than this, in turns times the elements of the largest array, is over too soon.
_LEAST_WORK = 2**21
# Enough pieces to even out the threads' work. It is the same on every machine, as is the program.
_MOST_PIECES = 64
_QUIET_SECONDS = 2  # before a progress bar appears


def parallel_map(function: Callable[[Array], PyTree], inputs: Array) -> PyTree:
    """`lax.map`, whose turns threads may share. A program shares its largest such loop."""
    with jax.named_scope(_DECLARED):
        return lax.map(function, inputs)


@dataclass(frozen=True)
class Split:
    """A function in three stages, which name their arguments and results by its own variables."""

    before: Closed
    loop: Closed
    after: Closed

    @classmethod
    def of(cls, closed: Closed) -> "Split | None":
        """None if the function declares no loop that is worth sharing."""
        closed = flattened(closed)
        body = body_of(closed)
        loop = max(body.eqns, key=_shareable_work, default=None)
        if loop is None or body.effects or _shareable_work(loop) < _LEAST_WORK:
            return None
        early = needed(body.eqns, loop.invars)
        done = {id(equation) for equation in (*early, loop)}
        after = _stage(closed, [each for each in body.eqns if id(each) not in done], body.outvars)
        wanted = {*variables(loop.invars), *body_of(after).invars}
        passed_on = [v for equation in early for v in equation.outvars if v in wanted]
        return cls(_stage(closed, early, passed_on), _stage(closed, [loop], loop.outvars), after)

    @property
    def turns(self) -> int:
        return self.loop.eqns[0].params["length"]

    @property
    def piece_length(self) -> int:
        return -(-self.turns // _MOST_PIECES)

    def piece(self) -> Closed:
        """From the first turn and the loop's arguments to the results of `piece_length` turns.

        Turns beyond the last are not taken, and give zeros.
        """
        (loop,) = self.loop.eqns
        body, length = loop.params["jaxpr"], self.piece_length

        def some_turns(first: Array, *arguments: Array) -> list[Array]:
            operands = evaluate(_stage(self.loop, [], loop.invars), *arguments)

            def turn(place: Array, results: list[Array]) -> list[Array]:
                pairs = zip(operands, body.in_avals, strict=True)
                own = (a[first + place] if np.ndim(a) > like.ndim else a for a, like in pairs)
                found = evaluate(body, *own)
                return [room.at[place].set(a) for room, a in zip(results, found, strict=True)]

            room = [lax.full((length, *a.shape[1:]), 0, a.dtype) for a in self.loop.out_avals]
            count = lax.min(self.turns - first, np.int32(length))
            return lax.fori_loop(np.int32(0), count, turn, room)

        return jax.make_jaxpr(some_turns)(np.int32(0), *self.loop.in_avals)


class Threaded:
    """The executables of a split function's stages, called like one executable of the whole.

    `workers` says how many threads may run, given the bytes that each needs.
    """

    def __init__(
        self, whole: Closed, split: Split, executables: Sequence[Any], workers: Callable[[int], int]
    ) -> None:
        places: dict[Any, int] = {}

        def numbered(held: Sequence[Any]) -> list[int]:  # unlike variables, numbers can be stored
            return [places.setdefault(variable, len(places)) for variable in held]

        self._inputs, self._workers = numbered(body_of(whole).invars), workers
        self._before, self._piece, self._after = executables
        self._turns, self._length = split.turns, split.piece_length
        stages = [body_of(stage) for stage in (split.before, split.loop, split.after)]
        self._reads = [numbered(stage.invars) for stage in stages]
        self._makes = [numbered(stage.outvars) for stage in stages[:2]]
        self._bytes_each = max(self._piece.memory_analysis().temp_size_in_bytes, 1)

    def __call__(self, *leaves: Any) -> list[Any]:
        # On the device once, however many calls read them.
        values = dict(zip(self._inputs, jax.device_put(leaves), strict=True))
        early = self._before(*map(values.get, self._reads[0]))
        values.update(zip(self._makes[0], early, strict=True))
        shared = jax.block_until_ready(list(map(values.get, self._reads[1])))
        wide = jax.enable_x64.value

        def run(first: np.int32) -> list[np.ndarray]:
            with jax.enable_x64(wide):
                return jax.device_get(self._piece(first, *shared))

        starts = np.arange(0, self._turns, self._length, dtype=np.int32)
        bar = progress_bar(None, len(starts), desc="Variance", delay=_QUIET_SECONDS)
        pieces = []
        with ThreadPoolExecutor(self._workers(self._bytes_each)) as pool, bar as advance:
            for piece in pool.map(run, starts):
                pieces.append(piece)
                advance(1)
        joined = (np.concatenate(parts)[: self._turns] for parts in zip(*pieces, strict=True))
        values.update(zip(self._makes[1], joined, strict=True))
        return self._after(*map(values.get, self._reads[2]))


def _shareable_work(equation: Any) -> int:
    if equation.primitive.name != "scan" or _DECLARED not in str(equation.source_info.name_stack):
        return 0
    body, turns = equation.params["jaxpr"], equation.params["length"]
    # A reverse-mode derivative of the loop has its name, and carries sums from turn to turn.
    results = zip(equation.outvars, body.out_avals, strict=True)
    if turns < 2 or any(stacked.aval.ndim == one.ndim for stacked, one in results):
        return 0
    return turns * max((size(v) for each in body.eqns for v in each.outvars), default=0)


def _stage(whole: Closed, equations: Sequence[Any], outputs: Sequence[Any]) -> Closed:
    """Some equations as a function of the variables that they read and do not make."""
    body = body_of(whole)
    made = {*body.constvars, *(v for equation in equations for v in equation.outvars)}
    read = variables([*(v for equation in equations for v in equation.invars), *outputs])
    inputs = [v for v in dict.fromkeys(read) if v not in made]
    return with_body(whole, body.replace(invars=inputs, outvars=outputs, eqns=equations))
