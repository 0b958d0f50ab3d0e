"""Keep programs, and what was learned from traces, in files that a later process finds untraced.

A file is named by its key and by all else that a trace depends on. Whatever
cannot be named in full, such as a function from outside the library, is not kept.
"""

import contextlib
import functools
import hashlib
import io
import logging
import os
import pickle
import sys
import tempfile
import time
from collections.abc import Hashable
from pathlib import Path
from types import FunctionType
from typing import Any

import jax
import numpy as np

from nrjax._compile.closure import ClosureCode

_PACKAGE = Path(__file__).parents[1]
_IMPORTED_AT = time.time()
_DEPENDENCIES = ("jax", "jaxlib", "numpy", "scipy", "pandas", "formulaic", "optax", "chex")
# The versions and the source fix what the classes and functions of these packages do.
_KNOWN_CODE = {"nrjax", "numpy", "pandas", "builtins", "collections", "copyreg", "datetime"}
_LOG = logging.getLogger("nrjax")

_directory: Path | None = None


def keep_in(directory: Path | None) -> None:
    """Choose the folder, or none."""
    global _directory
    _directory = directory


def directory() -> Path | None:
    """The folder that is in use."""
    return _directory


def takes(key: Hashable) -> bool:
    """Whether a value for this key would be written."""
    return _path(key) is not None


def read(key: Hashable) -> Any:
    """What was written for this key, or None if that is absent or damaged."""
    if (path := _path(key)) is None or not os.path.exists(path):
        return None
    try:
        seal, _, content = path.read_bytes().partition(b"\n")
        if seal != _seal(path, content):
            raise ValueError("it is damaged")
        return pickle.loads(content)
    except Exception as error:  # whatever is wrong, the value can be made again
        _LOG.info("Ignored %s: %s", path, error)
        return None


def write(key: Hashable, value: Any) -> None:
    """Store a value, if it can be stored."""
    if (path := _path(key)) is None:
        return
    try:
        content = _Writer.dumps(value)
        path.parent.mkdir(mode=0o700, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=path.parent) as folder:
            draft = Path(folder, path.name)
            draft.write_bytes(_seal(path, content) + b"\n" + content)
            draft.replace(path)
    except Exception as error:  # a cache must never cost an answer
        _LOG.debug("Did not write %s: %s", path, error)


def _seal(path: Path, content: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + content).hexdigest().encode()


def _path(key: Hashable) -> Path | None:
    if _directory is None or (installation := _installation()) is None:
        return None
    try:
        name = _Namer.dumps((key, installation, jax.default_backend()))
    except (pickle.PicklingError, AttributeError, TypeError):
        return None
    return _directory / hashlib.sha256(name).hexdigest()


@functools.cache
def _installation() -> tuple[Any, ...] | None:
    """The library's source and the versions. None if the source is in doubt."""
    from importlib import metadata

    files = sorted(_PACKAGE.rglob("*.py"))
    source = hashlib.sha256()
    try:
        for file in files:
            source.update(hashlib.sha256(file.read_bytes()).digest())
        if not files or any(file.stat().st_mtime > _IMPORTED_AT for file in files):
            return None  # the code that runs is not the code that was just read
    except OSError:
        return None
    versions = {"python": sys.version}
    for name in _DEPENDENCIES:
        with contextlib.suppress(metadata.PackageNotFoundError):
            versions[name] = metadata.version(name)
    return source.digest(), versions


class _Writer(pickle.Pickler):
    """Refuses any class or function whose code may differ in another process."""

    @classmethod
    def dumps(cls, value: Any) -> bytes:
        cls(buffer := io.BytesIO()).dump(value)
        return buffer.getvalue()

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, jax.core.ShapedArray):
            return _shaped, (value.shape, value.dtype.name, value.weak_type)
        if isinstance(value, jax.ShapeDtypeStruct):
            return _shape, (value.shape, value.dtype.name, value.weak_type)
        if isinstance(value, jax.Device):
            return _device, (value.platform, value.id, value.device_kind)
        is_code = isinstance(value, type | FunctionType)
        # A bare object stands for its own identity, which no other process shares.
        if type(value) is object or (is_code and not _is_known(value)):
            raise pickle.PicklingError(f"{value!r} is not the library's")
        return NotImplemented


class _Namer(_Writer):
    """Gives equal keys equal bytes, whichever of their parts are one object."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.fast = True

    def persistent_id(self, value: Any) -> Any:
        if isinstance(value, ClosureCode):
            return repr(value)
        # The order of a set changes from process to process.
        return sorted(map(self.dumps, value)) if isinstance(value, frozenset) else None


def _is_known(code: Any) -> bool:
    from jax.export import Exported

    package = code.__module__.partition(".")[0]
    return package in _KNOWN_CODE or code in (jax.tree_util.PyTreeDef, Exported)


def _shaped(shape: tuple[int, ...], dtype: str, weak_type: bool) -> Any:
    return jax.core.ShapedArray(shape, np.dtype(dtype), weak_type=weak_type)


def _shape(shape: tuple[int, ...], dtype: str, weak_type: bool) -> Any:
    return jax.ShapeDtypeStruct(shape, np.dtype(dtype), weak_type=weak_type)


def _device(platform: str, number: int, kind: str) -> Any:
    (device,) = (d for d in jax.devices(platform) if (d.id, d.device_kind) == (number, kind))
    return device
