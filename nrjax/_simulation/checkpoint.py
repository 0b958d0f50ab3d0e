"""A folder of finished chunks, from which a study resumes.

Each chunk is a file that appears whole or not at all, and only a migration changes it. So any
number of processes can share the folder without a lock, and any can be killed at any moment.
"""

import bisect
import contextlib
import hashlib
import json
import re
import time
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

from nrjax._errors import InputError
from nrjax._simulation import storage
from nrjax._simulation.identity import Identity, differences
from nrjax._simulation.replicates import Outline, Replicates

MANIFEST = "nrjax-checkpoint.npz"
_CHUNK = re.compile(r"chunk-(\d+)-(\d+)-(\d+)\.npz")
_DRAFT = re.compile(r"\.[0-9a-f]{32}\.part")
_ABANDONED_SECONDS = 3600


class Checkpoint:
    """The chunks that a folder held when it was opened, and a place for more."""

    def __init__(self, folder: Path) -> None:
        if not (folder / MANIFEST).exists():
            raise InputError(f"{str(folder)!r} is not a checkpoint: it has no {MANIFEST}.")
        header, arrays = storage.read(folder / MANIFEST, "checkpoint")
        self.outline = storage.unpack_outline(header, arrays)
        self.identity: Identity = header["identity"]
        self._folder, self._study = folder, _digest(self.identity)
        self._ranges: dict[int, list[tuple[int, int]]] = defaultdict(list)
        self._longest = 0
        for scenario, start, stop in sorted(_chunks_in(folder)):
            self._ranges[scenario].append((start, stop))
            self._longest = max(self._longest, stop - start)

    @staticmethod
    def prepare(folder: Path) -> None:
        """Make the folder, so that a path that cannot serve fails before any work is done."""
        if folder.exists() and not folder.is_dir():
            raise InputError(f"checkpoint must name a folder, but {str(folder)!r} is a file.")
        folder.mkdir(parents=True, exist_ok=True)
        for draft in (path for path in folder.iterdir() if _DRAFT.fullmatch(path.name)):
            with contextlib.suppress(OSError):
                if time.time() - draft.stat().st_mtime > _ABANDONED_SECONDS:
                    draft.unlink()

    @classmethod
    def claim(cls, folder: Path, outline: Outline, identity: Identity) -> "Checkpoint":
        """Open the checkpoint of this study, which starts now unless the folder holds it."""
        manifest = folder / MANIFEST
        header, arrays = storage.pack_outline(outline)
        header["identity"] = identity
        # The chunks come first, because a process that starts alongside writes them second.
        chunks = [folder / _name(*place) for place in _chunks_in(folder)]
        try:
            storage.read(manifest, "checkpoint")
        except (FileNotFoundError, storage.DamagedError) as error:
            if any(_study_of(chunk) not in (None, _digest(identity)) for chunk in chunks):
                raise InputError(
                    f"The checkpoint {str(folder)!r} has lost its {MANIFEST}, and its chunks seem "
                    "to be another study's. Restore that file, or use another folder."
                ) from None
            damaged = isinstance(error, storage.DamagedError)
            storage.write(manifest, "checkpoint", header, arrays, replace=damaged)
        checkpoint = cls(folder)
        if found := differences(checkpoint.identity, identity):
            raise InputError(
                f"The checkpoint {str(folder)!r} holds a different study.\n"
                + "".join(f"  {text}\n" for text in found)
                + "Use another folder, or delete this one to start again. nr.Study.load opens it."
            )
        return checkpoint

    def count(self) -> int:
        """The stored replicates, going by the files' names."""
        return sum(stop - start for ranges in self._ranges.values() for start, stop in ranges)

    def read(self, scenario: int, start: int = 0, stop: int = 2**32) -> Iterator[Replicates]:
        """The runs of stored replicates in this range, in order. Damaged chunks are passed over."""
        ranges = self.ranges(scenario)
        nearby = slice(*(bisect.bisect(ranges, (edge,)) for edge in (start - self._longest, stop)))
        for first, last in ranges[nearby]:
            if min(last, stop) <= max(first, start):
                continue
            if (chunk := self.read_chunk(scenario, first, last)) is not None:
                yield chunk[max(start - first, 0) : stop - first]
                start = last

    def ranges(self, scenario: int) -> list[tuple[int, int]]:
        """Where each of a scenario's chunks starts and stops."""
        return self._ranges.get(scenario, [])

    def read_chunk(self, scenario: int, start: int, stop: int) -> Replicates | None:
        """One whole chunk, or None if it is damaged."""
        try:
            header, arrays = storage.read(self._path(scenario, start, stop), "chunk")
            chunk = storage.unpack_results(arrays)
        except (storage.DamagedError, KeyError, FileNotFoundError):
            return None
        belongs = header.get("place") == self._place(scenario, start, stop)
        return chunk if belongs and isinstance(chunk, Replicates) else None

    def write(self, scenario: int, chunk: Replicates) -> None:
        """Store a run of replicates."""
        place = scenario, int(chunk.replicate[0]), int(chunk.replicate[-1]) + 1
        header = {"place": self._place(*place)}
        try:
            storage.write(self._path(*place), "chunk", header, storage.pack_results(chunk))
        except OSError as error:
            advice = "The chunks written before are intact, and the same call resumes from them"
            raise OSError(error.errno, f"{error.strerror}. {advice}", error.filename) from None

    def _path(self, scenario: int, start: int, stop: int) -> Path:
        return self._folder / _name(scenario, start, stop)

    def _place(self, scenario: int, start: int, stop: int) -> dict[str, object]:
        """What a chunk says of itself, so that one from elsewhere is not mistaken for it."""
        return {"study": self._study, "scenario": scenario, "range": [start, stop]}


def _name(scenario: int, start: int, stop: int) -> str:
    return f"chunk-{scenario:04}-{start:010}-{stop:010}.npz"


def _digest(identity: Identity) -> str:
    return hashlib.sha256(json.dumps(identity, sort_keys=True).encode()).hexdigest()


def _study_of(chunk: Path) -> str | None:
    with contextlib.suppress(storage.DamagedError):
        return storage.read(chunk, "chunk")[0]["place"]["study"]
    return None


def _chunks_in(folder: Path) -> list[tuple[int, int, int]]:
    matches = (_CHUNK.fullmatch(path.name) for path in folder.iterdir())
    return [(int(match[1]), int(match[2]), int(match[3])) for match in matches if match]
