"""How many replicates go under one `vmap`, into one call of a program, and into one chunk."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from nrjax._compile import Traced
from nrjax._data.limits import available_cores, memory_limit, require_memory
from nrjax._simulation.frame import Frame
from nrjax._simulation.source import SMALLER

# On a CPU a batch stays in cache, and few of an estimator's replicates wait for a slow one.
_CPU_ESTIMATOR_ELEMENTS = 2**11
_CPU_DRAW_ELEMENTS = 2**14
# Longer rows fill the vector units by themselves, and without vmap a loop needs no masking.
_CPU_WIDEST_BATCHED = 2**8
# A call's draws wait in memory for the estimators. This many hide the cost of the call.
_CPU_CALL_ROWS, _CPU_CALL_REPLICATES = 2**18, 2**12
_ACCELERATOR_CALL_ROWS, _ACCELERATOR_CALL_REPLICATES = 2**26, 2**17
_ACCELERATOR_WORKERS = 2  # one keeps the device busy while the other collects results
_UNKNOWN_FREE_BYTES = 2**31
# A chunk is worth a file of its own, and is little to lose.
_CHUNK_ELEMENTS, _CHUNK_REPLICATES = 2**23, 2**14


@dataclass(frozen=True)
class Hardware:
    """Where this process computes.

    Attributes:
        devices: Its own devices.
        platform: Their kind: "cpu", or an accelerator's.
        workers: The host threads that feed them.
        free_bytes: The memory that is free on the fullest accelerator.
    """

    devices: tuple[Any, ...]
    platform: str
    workers: int
    free_bytes: int

    @classmethod
    def of(cls, devices: Sequence[Any], workers: int | None) -> "Hardware":
        platform = devices[0].platform
        usual = available_cores() if platform == "cpu" else _ACCELERATOR_WORKERS
        return cls(tuple(devices), platform, workers or usual, min(map(_free_bytes, devices)))


def _free_bytes(device: Any) -> int:
    statistics = device.memory_stats() or {}
    return statistics.get("bytes_limit", _UNKNOWN_FREE_BYTES) - statistics.get("bytes_in_use", 0)


@dataclass(frozen=True)
class Plan:
    """Sizes for one kind of draw. Each batch size divides every larger one, and the span.

    Attributes:
        hardware: Where it runs.
        span: The most replicates that one device takes in one call.
        asked: The user's batch size, if any.
    """

    hardware: Hardware
    span: int
    asked: int | None

    @classmethod
    def of(cls, hardware: Hardware, frame: Frame, replicates: int, asked: int | None) -> "Plan":
        rows = frame.widest
        if hardware.platform == "cpu":
            span = _power_of_two(min(_CPU_CALL_ROWS / rows, _CPU_CALL_REPLICATES))
        else:
            fits = _budget(hardware) / (rows * len(frame.names))
            # A batch costs the same however few of its replicates are wanted.
            wanted = 2 * replicates / len(hardware.devices) - 1
            limits = (_ACCELERATOR_CALL_ROWS / rows, _ACCELERATOR_CALL_REPLICATES)
            span = _power_of_two(min(fits, wanted, *limits))
        return cls(hardware, asked * max(span // asked, 1) if asked else span, asked)

    def batch(self, program: Traced, widest: int, *, draws: bool) -> int:
        """The replicates under one `vmap`, for a program whose largest array is `widest`."""
        if self.asked:
            batch = self.asked
        elif self.hardware.platform == "cpu":
            room = _CPU_DRAW_ELEMENTS if draws else _CPU_ESTIMATOR_ELEMENTS
            batch = _power_of_two(room / widest) if widest <= _CPU_WIDEST_BATCHED else 1
        else:
            fits = _budget(self.hardware) / max(program.footprint, 1)
            batch = _power_of_two(min(fits, memory_limit() / 8 / widest))
        batch = min(batch, self.span)
        require_memory((batch, widest), "A batch of replicates", SMALLER)
        return batch

    def longest_chunk(self, elements: int) -> int:
        """The most replicates in a chunk, where one replicate works on this many elements."""
        if self.hardware.platform == "cpu":
            return _power_of_two(min(_CHUNK_ELEMENTS / elements, _CHUNK_REPLICATES))
        return 8 * self.span * len(self.hardware.devices)


def _budget(hardware: Hardware) -> float:
    """The doubles that a worker may use for its draws, and as many again for a batch."""
    return hardware.free_bytes / 8 / (3 * hardware.workers)


def _power_of_two(most: float) -> int:
    return 1 << max(int(most), 1).bit_length() - 1


def round_up(number: int, step: int) -> int:
    """The first multiple of `step` that is at least `number`."""
    return -(-number // step) * step
