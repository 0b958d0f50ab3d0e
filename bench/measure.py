"""Time contestants, each in a process of its own."""

import contextlib
import os
import pickle
import resource
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from bench.contestants import Answer, Columns, Program
from bench.report import duration

ROOT = Path(__file__).resolve().parent.parent
CAN_PIN = hasattr(os, "sched_setaffinity")
_MOST_SECONDS = 20  # for one contestant's runs after the first


@dataclass(frozen=True)
class Timing:
    """A contestant's times, and what its whole process took.

    Attributes:
        walls: The seconds for each replicate, run by run.
        cpu: The least CPU seconds for each replicate.
        first_call: The seconds of the whole first run.
        compilation: How much longer that was than the best run.
        means, errors: The mean estimate and SE over the replicates, and their Monte Carlo errors.
    """

    walls: np.ndarray
    cpu: float
    first_call: float
    compilation: float
    peak_bytes: float
    means: np.ndarray
    errors: np.ndarray
    failures: int

    @property
    def wall(self) -> float:
        return self.walls.min()


class Timed(NamedTuple):
    wall: float
    cpu: float
    result: Any

    def __str__(self) -> str:
        return f"{duration(self.wall)} ({duration(self.cpu)})"


def timed(work: Callable[[], Any]) -> Timed:
    """The CPU time includes that of the processes which `work` waits for."""

    def cpu() -> float:
        return time.process_time() + sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])

    wall, before = time.perf_counter(), cpu()
    result = work()
    return Timed(time.perf_counter() - wall, cpu() - before, result)


def answer(load: Callable[[Columns], Program], data: Callable[[int], Columns], rows: int) -> Answer:
    return load(data(rows)).answer()


@dataclass
class Stopwatch:
    """Runs a program again and again, and keeps the times."""

    program: Program
    replicates: int
    walls: list[float] = field(default_factory=list)
    cpus: list[float] = field(default_factory=list)
    output: Any = None

    def run(self) -> None:
        self.output = None  # the last run's results must not add to this one's memory
        cpu, wall = self.program.usage()[0], time.perf_counter()
        self.output = self.program.run(self.replicates)
        self.walls.append(time.perf_counter() - wall)
        self.cpus.append(self.program.usage()[0] - cpu)

    def timing(self) -> Timing:
        peak = self.program.usage()[1]
        answers = self.program.read(self.output)
        solved = answers[np.isfinite(answers).all(axis=1)]
        return Timing(
            walls=np.array(self.walls) / self.replicates,
            cpu=min(self.cpus) / self.replicates,
            first_call=self.walls[0],
            compilation=self.walls[0] - min(self.walls),
            peak_bytes=peak,
            means=solved.mean(axis=0),
            errors=solved.std(axis=0) / np.sqrt(len(solved)),
            failures=self.replicates - len(solved),
        )


@dataclass(frozen=True)
class Entry:
    """What one process times."""

    load: Callable[[Columns], Program]
    data: Callable[[int], Columns]
    rows: int
    replicates: int = 1


_stopwatch: Stopwatch  # in a contestant's process


def _load(entry: Entry) -> None:
    global _stopwatch
    _stopwatch = Stopwatch(entry.load(entry.data(entry.rows)), entry.replicates)


def _run() -> float:
    """Run once more, and give the seconds of all runs but the first."""
    _stopwatch.run()
    return sum(_stopwatch.walls[1:])


def _timing() -> Timing:
    return _stopwatch.timing()


def in_turns(entries: Sequence[Entry], rounds: int, one_core: bool = False) -> list[Timing]:
    """Time each in its own process. They take turns, so that a slow spell falls on all alike."""
    with contextlib.ExitStack() as stack:
        running = processes = [stack.enter_context(new_process(one_core)) for _ in entries]
        for ask, entry in zip(processes, entries, strict=True):
            ask(partial(_load, entry))
        for _ in range(1 + rounds):
            running = [ask for ask in running if ask(_run) < _MOST_SECONDS]
        return [ask(_timing) for ask in processes]


def _environment(cache: str | None = None) -> dict[str, str]:
    environment = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    return environment | ({"JAX_COMPILATION_CACHE_DIR": cache} if cache else {})


def python(*arguments: str, cache: str | None = None, **options: Any) -> bytes:
    """Run a new interpreter on this checkout, with no compilation cache but `cache`."""
    command = [sys.executable, *arguments]
    return subprocess.check_output(command, cwd=ROOT, env=_environment(cache), **options)


@contextlib.contextmanager
def new_process(one_core: bool = False) -> Iterator[Callable[[Callable[[], Any]], Any]]:
    """Runs tasks elsewhere. The process is pinned at birth, so that thread pools fit its cores."""
    pin = (lambda: os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})) if one_core else None
    command = [sys.executable, "-c", "from bench.measure import serve; serve()"]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(command, cwd=ROOT, env=_environment(), preexec_fn=pin, **pipes) as child:

        def ask(task: Callable[[], Any]) -> Any:
            pickle.dump(task, child.stdin)
            child.stdin.flush()
            if not child.stdout.peek():
                raise subprocess.CalledProcessError(child.wait(), command)
            return pickle.load(child.stdout)

        yield ask


def in_new_process(task: Callable[[], Any]) -> Any:
    with new_process() as ask:
        return ask(task)


def serve() -> None:
    """The other end of `new_process`. Whatever a task prints goes to standard error."""
    with os.fdopen(os.dup(1), "wb") as results:
        os.dup2(2, 1)
        while sys.stdin.buffer.peek():
            pickle.dump(pickle.load(sys.stdin.buffer)(), results)
            results.flush()
