"""Cut a study into chunks, run them on every worker, and collect the results in order."""

import contextlib
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import Executor, Future
from dataclasses import dataclass, field
from typing import Any

from nrjax._simulation import storage
from nrjax._simulation.checkpoint import Checkpoint
from nrjax._simulation.engine import Engine
from nrjax._simulation.measures import Results, joined, summarised
from nrjax._simulation.processes import Processes
from nrjax._simulation.replicates import Outline, Replicates

# With this many chunks each, the workers finish at nearly the same time.
_CHUNKS_PER_WORKER = 12


@dataclass
class Schedule:
    """Runs replicates. `stopping` asks the workers to store what they have, and return."""

    outline: Outline
    engine: Engine
    checkpoint: Checkpoint | None
    processes: Processes
    pool: Executor
    workers: int
    summaries_only: bool
    progress: Callable[[int], Any]
    stopping: threading.Event = field(default_factory=threading.Event)

    def nothing(self) -> list[Results]:
        """Each scenario's results before its first replicate."""
        kinds = {
            terms: self._kept(scenario, Replicates.none(terms, self.outline.dtype))
            for terms, scenario in {t: s for s, t in enumerate(self.outline.terms)}.items()
        }
        return [kinds[terms] for terms in self.outline.terms]

    def extend(self, results: Sequence[Results], wanted: Sequence[int]) -> list[Results]:
        """Each scenario's results, brought up to the number of replicates that is wanted."""
        chunks = self._chunks([range(len(r), n) for r, n in zip(results, wanted, strict=True)])
        parts = [[empty] for empty in self.nothing()]
        own = (c for i, c in enumerate(chunks) if i % self.processes.count == self.processes.index)
        with contextlib.closing(self._in_order(own)) as finished:
            for scenario, part in finished:
                parts[scenario].append(part)
                if self.summaries_only:
                    parts[scenario] = [joined(parts[scenario])]
        if self.processes.count > 1:
            messages = self.processes.exchange({}, storage.pack_scenarios(list(map(joined, parts))))
            shares = [storage.unpack_scenarios(arrays, len(parts)) for _, arrays in messages]
            parts = list(map(list, zip(*shares, strict=True)))
        # Popping lets each scenario's pieces go as soon as they are joined.
        return [joined([before, *parts.pop(0)]) for before in results]

    def _chunks(self, ranges: Sequence[range]) -> Iterator[tuple[int, int, int]]:
        even = sum(map(len, ranges)) // (_CHUNKS_PER_WORKER * self.workers * self.processes.count)
        of_kind = {kind: kind.chunk_length(even) for kind in dict.fromkeys(self.engine.kinds)}
        # The processes' hardware may differ.
        lengths = self.processes.first([of_kind[kind] for kind in self.engine.kinds])
        for scenario, (own, length) in enumerate(zip(ranges, lengths, strict=True)):
            for edge in range(own.start - own.start % length, own.stop, length) if own else ():
                yield scenario, max(edge, own.start), min(edge + length, own.stop)

    def _in_order(
        self, chunks: Iterator[tuple[int, int, int]]
    ) -> Generator[tuple[int, Results], None, None]:
        """Few chunks are ever waiting, so that memory does not grow with their number."""
        waiting: deque[Future] = deque()
        try:
            for chunk in chunks:
                waiting.append(self.pool.submit(self._run, *chunk))
                if len(waiting) > 4 * self.workers:
                    yield waiting.popleft().result()
            while waiting:
                yield waiting.popleft().result()
        except BaseException:
            self.stopping.set()
            raise

    def _run(self, scenario: int, start: int, stop: int) -> tuple[int, Results]:
        """One chunk: what the checkpoint has of it, and the rest computed."""
        parts = [Replicates.none(self.outline.terms[scenario], self.outline.dtype)]
        for stored in self.checkpoint.read(scenario, start, stop) if self.checkpoint else ():
            parts += [*self._compute(scenario, start, int(stored.replicate[0])), stored]
            start = int(stored.replicate[-1]) + 1
            self.progress(len(stored))
        parts += self._compute(scenario, start, stop)
        return scenario, self._kept(scenario, Replicates.joined(parts))

    def _compute(self, scenario: int, start: int, stop: int) -> list[Replicates]:
        parts: list[Replicates] = []
        calls = self.engine.run(scenario, start, stop) if start < stop else iter(())
        while not self.stopping.is_set() and (part := next(calls, None)) is not None:
            parts.append(part)
            self.progress(len(part))
        if parts and self.checkpoint:
            self.checkpoint.write(scenario, Replicates.joined(parts))
        return parts

    def _kept(self, scenario: int, replicates: Replicates) -> Results:
        terms = self.outline.terms[scenario]
        return summarised(terms, replicates) if self.summaries_only else replicates
