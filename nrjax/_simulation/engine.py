"""A study's compiled programs, which give any range of any scenario's replicates."""

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from concurrent.futures import Executor, Future
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from nrjax._chain.fit import Estimator
from nrjax._compile import Program, Spread, Traced, recalled, targeting
from nrjax._data.columns import Column
from nrjax._data.design import Design
from nrjax._errors import InputError
from nrjax._frontdoor.session import computing_in
from nrjax._progress import progress_bar
from nrjax._pytree import PyTree
from nrjax._simulation.fitter import Fitter, fitter_key, trace_estimator
from nrjax._simulation.frame import Frame
from nrjax._simulation.packing import unpack
from nrjax._simulation.plan import Hardware, Plan, round_up
from nrjax._simulation.replicates import Replicates, Terms
from nrjax._simulation.source import Source, drawing
from nrjax._simulation.tasks import Task, draw_task, fit_task
from nrjax._simulation.truth import OVERFLOW, truth_positions
from nrjax._variance.inference import Variance


@dataclass(frozen=True, eq=False)
class Kind:
    """The programs of the scenarios that share a source.

    Attributes:
        truths: For each number of each estimator, the position of its truth among the draw's.
    """

    source: Source
    plan: Plan
    draw: Task
    fitters: list[Fitter]
    fits: list[Task]
    truths: np.ndarray

    @classmethod
    def of(
        cls,
        source: Source,
        methods: Mapping[str, tuple[Estimator, Variance]],
        design: Design,
        dtype: np.dtype,
        plan: Plan,
        traced: Callable[[Task], Any] = lambda task: None,
    ) -> "Kind":
        """Trace everything, telling `traced` of each task as soon as it can be compiled."""
        draw = draw_task(source, plan)
        traced(draw)
        fitters, fits, truths = [], [], [np.empty(0, int)]
        for name, method in methods.items():
            with targeting(plan.hardware.platform):
                fitters.append(_fitter(method, design, source.frame, dtype))
            truths.append(truth_positions(source.truth, name, list(methods), fitters[-1].value))
            fits.append(fit_task(fitters[-1], source.frame, plan, dtype))
            traced(fits[-1])
        return cls(source, plan, draw, fitters, fits, np.concatenate(truths))

    @property
    def terms(self) -> Terms:
        """What each number of each estimator is."""
        return tuple(fitter.terms for fitter in self.fitters)

    @property
    def largest_batch(self) -> int:
        """Every batch size divides this."""
        return max(task.batch for task in (self.draw, *self.fits))

    def chunk_length(self, wanted: int) -> int:
        """A length near `wanted` that fills whole calls or, if it is shorter, whole batches."""
        elements = self.source.program.widest + sum(f.program.widest for f in self.fitters)
        length = min(max(wanted, 1), self.plan.longest_chunk(elements))
        devices = len(self.plan.hardware.devices)
        call = self.plan.span * devices
        return length - length % call or round_up(length, self.largest_batch * devices)


def _fitter(
    method: tuple[Estimator, Variance], design: Design, frame: Frame, dtype: np.dtype
) -> Fitter:
    """From the disk, if an earlier process traced it and it holds no function of the user's."""

    def trace() -> tuple[Traced, dict[str, Any]]:
        rest = vars(trace_estimator(*method, design, frame, dtype)).copy()
        return rest.pop("program"), rest

    with computing_in(dtype):
        program, rest = recalled(fitter_key(method, design, frame), trace)
    return Fitter(program, **rest)


class Engine:
    """Everything that a study runs on this process's devices. Threads may share it."""

    def __init__(
        self,
        sources: Sequence[Source],
        scenarios: Sequence[Mapping[str, Any]],
        keys: np.ndarray,
        methods: Mapping[str, tuple[Estimator, Variance]],
        design: Design,
        *,
        dtype: np.dtype,
        hardware: Hardware,
        replicates: int,
        batch_size: int | None,
        pool: Executor,
        progress: bool | None = False,
    ) -> None:
        compiling: dict[Hashable, Future[Program]] = {}
        kinds = {}
        total = len(set(sources)) * (1 + len(methods))
        with progress_bar(progress, total, desc="Compiling", unit=" programs") as advance:

            def start_compiling(task: Task) -> None:
                # XLA releases the interpreter, so it compiles while the next estimator is traced.
                if task.key not in compiling:
                    compiling[task.key] = pool.submit(task.compile)
                compiling[task.key].add_done_callback(lambda _: advance(1))

            for source in dict.fromkeys(sources):
                plan = Plan.of(hardware, source.frame, replicates, batch_size)
                kinds[source] = Kind.of(source, methods, design, dtype, plan, start_compiling)
            self._programs = {
                task: compiling[task.key].result()
                for kind in kinds.values()
                for task in (kind.draw, *kind.fits)
            }
        _keep_freed_memory()
        self.kinds = [kinds[source] for source in sources]
        self._dtype, self._devices = dtype, len(hardware.devices)
        everywhere = Spread(hardware.devices).placement()
        with drawing():
            inputs = [s.inputs(entries) for s, entries in zip(sources, scenarios, strict=True)]
            self._inputs = jax.device_put(list(zip(keys, inputs, strict=True)), everywhere)
        with computing_in(dtype):
            self.numbers = jax.device_put(list(map(jax.tree.leaves, methods.values())), everywhere)

    def run(self, scenario: int, start: int, stop: int) -> Iterator[Replicates]:
        """The replicates from `start` up to `stop`, a call at a time."""
        kind = self.kinds[scenario]
        for indices, rows, bounds, (shared, random, truths) in self._draws(scenario, start, stop):
            with computing_in(self._dtype):
                running = [
                    self._programs[fit]((numbers, shared), (random, bounds))
                    for fit, numbers in zip(kind.fits, self.numbers, strict=True)
                ]
            results = [np.asarray(result)[rows] for result in running]
            truths = np.asarray(truths)[rows]
            if truths[:, OVERFLOW].any():
                raise InputError(
                    "draw returns integers that 32 bits cannot hold. Make that column "
                    "floating-point, or run in float64."
                )
            yield unpack(
                indices, [f.packing for f in kind.fitters], results, truths[:, kind.truths]
            )

    def data(
        self, scenario: int, start: int, stop: int
    ) -> Iterator[tuple[dict[str, Column], PyTree]]:
        """The columns and the truth of each of these replicates, on the host."""
        source = self.kinds[scenario].source
        for _, rows, _, drawn in self._draws(scenario, start, stop):
            shared, random, truths = jax.device_get(drawn)
            for row in rows:
                columns = source.frame.on_host(shared, [leaf[row] for leaf in random])
                yield columns, jax.tree.map(truths[row].__getitem__, source.truth)

    def _draws(self, scenario: int, start: int, stop: int) -> Iterator[tuple[Any, ...]]:
        """For each call: the replicates wanted, their rows, the devices' bounds, and the draws."""
        kind = self.kinds[scenario]
        span, batch = kind.plan.span, kind.largest_batch
        # A replicate always has the same place and neighbours, and so gives the same last bit.
        for first in range(start - start % batch, stop, span * self._devices):
            count = min(stop - first, span * self._devices)
            share = round_up(count, batch * self._devices) // self._devices
            offsets = share * np.arange(self._devices)
            counts = np.clip(round_up(count, batch) - offsets, 0, share)
            bounds = np.stack([first + offsets, counts], axis=1).astype(np.uint32)
            with drawing():
                drawn = self._programs[kind.draw](self._inputs[scenario], bounds)
            wanted = np.arange(max(start - first, 0), count)
            yield first + wanted, wanted // share * span + wanted % share, bounds, drawn


def _keep_freed_memory() -> None:
    """Let a call reuse the last one's pages, which the system would take back and clear.

    glibc keeps free memory up to twice the largest block that it has freed. See mallopt(3).
    """
    np.empty(2**24, np.uint8)
