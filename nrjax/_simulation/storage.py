"""The files that hold a study: NumPy archives with a JSON header, never a pickle.

Every later release must read what this one writes. To change the format, raise VERSION, keep
reading the earlier ones, and add a fixture beside the tests' first.
"""

import contextlib
import enum
import hashlib
import json
import os
import uuid
import zipfile
from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from nrjax._data.factor import Factor
from nrjax._errors import InputError
from nrjax._numerics import as_numpy
from nrjax._simulation.keys import canonical
from nrjax._simulation.measures import Results, Tally
from nrjax._simulation.moments import RunningMoments
from nrjax._simulation.reasons import UNRECORDED, Reason, Warned, WarningCounts
from nrjax._simulation.replicates import ARRAYS, Outline, Replicates

VERSION = 2
Arrays = dict[str, np.ndarray]

_TALLY = ("statuses", "levels", "covered", "rejected", "pairs")
_GROUPS = ("moments", "widths", "paired", "paired_intervals")
_MOMENTS = ("count", "mean", "scatter")


class DamagedError(InputError):
    """A file is cut short, altered, or not of the kind expected."""


def dump(file: BinaryIO, kind: str, header: Mapping[str, Any], arrays: Arrays) -> None:
    """Write one archive."""
    text = json.dumps({"format": f"nrjax {kind}", "version": VERSION, **header})
    members: dict[str, Any] = {"header": np.frombuffer(text.encode(), np.uint8), **arrays}
    np.savez(file, **members)


def write(
    path: Path, kind: str, header: Mapping[str, Any], arrays: Arrays, *, replace: bool = True
) -> None:
    """Make the whole file appear at once, or not at all."""
    draft = path.with_name(f".{uuid.uuid4().hex}.part")
    try:
        with draft.open("wb") as file:
            dump(file, kind, header, arrays)
            file.flush()
            os.fsync(file.fileno())
        if not replace:
            # A link fails where a rival has won. It also fails where links are not supported.
            with contextlib.suppress(OSError):
                os.link(draft, path)
        if replace or not path.exists():
            os.replace(draft, path)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


def parse(file: BinaryIO, name: str, *kinds: str) -> tuple[dict[str, Any], Arrays]:
    """Read one archive whole. Its checksums show any damage."""
    try:
        with zipfile.ZipFile(file) as archive:
            arrays = {}
            for member in archive.namelist():
                with archive.open(member) as stream:
                    array = np.lib.format.read_array(stream, allow_pickle=False)
                    stream.read()  # the checksum is compared at the end
                arrays[member.removesuffix(".npy")] = array
        header = json.loads(arrays.pop("header").tobytes())
        kind, version = header["format"].removeprefix("nrjax "), int(header["version"])
    except Exception:  # a damaged archive can fail in any of its readers, in any way
        raise DamagedError(f"{name} is damaged, or is not a study that nrjax wrote.") from None
    if version > VERSION:
        raise InputError(
            f"{name} is in version {version} of the format, and this release of nrjax reads up to "
            f"version {VERSION}. Upgrade nrjax."
        )
    if kind not in kinds:
        raise DamagedError(f"{name} is an nrjax {kind} file, not a {kinds[0]} file.")
    return header, arrays


def read(path: Path, *kinds: str) -> tuple[dict[str, Any], Arrays]:
    """`parse` for a file on disk."""
    with path.open("rb") as file:
        return parse(file, repr(str(path)), *kinds)


def pack_results(results: Results, prefix: str = "") -> Arrays:
    """One scenario's replicates, or their tally, as named arrays."""
    if isinstance(results, Replicates):
        arrays = {name: getattr(results, name) for name in ARRAYS}
        arrays |= {"warned": results.warned.flags, "reasons": _as_text(results.warned.reasons)}
    else:
        arrays = {name: getattr(results, name) for name in _TALLY}
        for group in _GROUPS:
            arrays |= {f"{group}.{n}": getattr(getattr(results, group), n) for n in _MOMENTS}
        reasons = results.warnings.reasons
        arrays |= {"warned": results.warnings.warned, "reasons": _as_text(list(reasons))}
        arrays["reason_counts"] = np.array(list(reasons.values()), np.int64).reshape(-1, 2)
    return {prefix + name: array for name, array in arrays.items()}


def unpack_results(own: Arrays) -> Results:
    """The reverse of `pack_results`."""
    if "reasons" not in own:
        return _unpack_version_1(own)
    reasons = tuple(map(tuple, json.loads(own["reasons"].tobytes())))
    if "replicate" in own:
        return Replicates(**{n: own[n] for n in ARRAYS}, warned=Warned(reasons, own["warned"]))
    counts = dict(zip(reasons, map(tuple, own["reason_counts"].tolist()), strict=True))
    fields: dict[str, Any] = {name: own[name] for name in _TALLY}
    fields |= {group: _moments(own, group) for group in _GROUPS}
    return Tally(**fields, warnings=WarningCounts(own["warned"], counts))


def _unpack_version_1(own: Arrays) -> Results:
    """It has no warnings, and its tallies have no rejections and no widths."""
    if "statuses" not in own:
        return Replicates.plain(*(own[name] for name in ARRAYS[:6]))
    statuses, covered, pairs = own["statuses"], own["covered"], own["pairs"]
    shape = len(covered), 2, *covered.shape[1:]
    unrecorded = {(e, UNRECORDED): (int(statuses[0].sum()), 0) for e in range(len(statuses))}
    return Tally(
        statuses=statuses,
        moments=_moments(own, "moments"),
        levels=own["levels"],
        covered=covered,
        rejected=np.full(shape, np.nan),
        widths=RunningMoments.none(1, *shape),
        pairs=pairs,
        paired=_moments(own, "paired"),
        paired_intervals=RunningMoments.none(3, len(pairs)),
        warnings=WarningCounts(np.zeros(len(statuses), np.int64), unrecorded),
    )


def _moments(arrays: Arrays, group: str) -> RunningMoments:
    return RunningMoments(**{name: arrays[f"{group}.{name}"] for name in _MOMENTS})


def _as_text(reasons: Sequence[Reason]) -> np.ndarray:
    return np.frombuffer(json.dumps(reasons).encode(), np.uint8)


def pack_scenarios(results: Sequence[Results]) -> Arrays:
    """Every scenario's results, each under its position."""
    packed = [pack_results(own, f"{position}/") for position, own in enumerate(results)]
    return {name: array for arrays in packed for name, array in arrays.items()}


def unpack_scenarios(arrays: Arrays, scenarios: int) -> list[Results]:
    """The reverse of `pack_scenarios`."""
    each: dict[str, Arrays] = defaultdict(dict)
    for path, array in arrays.items():
        position, _, name = path.partition("/")
        each[position][name] = array
    return [unpack_results(each[str(position)]) for position in range(scenarios)]


def pack_outline(outline: Outline) -> tuple[dict[str, Any], Arrays]:
    """A header, and the arrays that the scenarios hold."""
    arrays: Arrays = {}
    header = {
        "seed": outline.seed,
        "dtype": outline.dtype,
        "estimators": outline.estimators,
        "scenarios": [_encode(entries, arrays) for entries in outline.scenarios],
        "keys": outline.keys.tolist(),
        "terms": outline.terms,
    }
    return header, arrays


def unpack_outline(header: Mapping[str, Any], arrays: Arrays) -> Outline:
    """The reverse of `pack_outline`."""
    return Outline(
        header["seed"],
        header["dtype"],
        tuple(header["estimators"]),
        tuple(_decode(entries, arrays) for entries in header["scenarios"]),
        np.array(header["keys"], np.uint32),
        tuple(tuple(map(tuple, terms)) for terms in header["terms"]),
    )


def _encode(value: Any, arrays: Arrays) -> Any:
    """Data is kept whole. Of a function or another object, only a description can be."""
    if isinstance(value, enum.Enum) or (callable(value) and hasattr(value, "__name__")):
        return canonical(value)
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, Mapping):
        return {"dict": [[_encode(k, arrays), _encode(v, arrays)] for k, v in value.items()]}
    if isinstance(value, list | tuple | range):
        items = [_encode(item, arrays) for item in value]
        return items if isinstance(value, list) else {"tuple": items}
    if isinstance(value, Factor):
        return {"factor": _encode([value.codes, value.levels], arrays)}
    if not hasattr(value, "__array__"):
        return {"description": canonical(value)}
    array = as_numpy(value)
    if array.dtype.kind not in "biufU" or isinstance(value, np.generic):
        return _encode(array.tolist(), arrays)
    content = f"{array.dtype}{array.shape}".encode() + array.tobytes()
    name = f"entry-{hashlib.sha256(content).hexdigest()[:32]}"
    arrays[name] = array  # named by content, so that scenarios share a population
    return {"array": name}


def _decode(value: Any, arrays: Arrays) -> Any:
    if isinstance(value, list):
        return [_decode(item, arrays) for item in value]
    if not isinstance(value, dict):
        return value
    ((kind, content),) = value.items()
    if kind == "array":
        return arrays[content]
    if kind == "description":
        return {kind: content}
    items = _decode(content, arrays)
    if kind == "factor":
        return Factor(*items)
    return dict(items) if kind == "dict" else tuple(items)
