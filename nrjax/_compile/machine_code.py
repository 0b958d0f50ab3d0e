"""Guard the files in which JAX keeps machine code. By itself it never replaces a damaged one."""

import contextlib
import hashlib
from collections.abc import Iterator
from pathlib import Path

import jax

from nrjax._compile import disk


@contextlib.contextmanager
def guarded(name: str) -> Iterator[None]:
    """Around compiling the function of this name: delete its damaged files, and seal new ones."""
    with contextlib.suppress(OSError):
        for code, seal in _files(name):
            if not seal.exists() or seal.read_bytes() != _digest(code):
                seal.unlink(missing_ok=True)
                code.unlink()
    yield
    with contextlib.suppress(OSError):
        for code, seal in _files(name):
            if not seal.exists():
                seal.parent.mkdir(mode=0o700, exist_ok=True)
                seal.write_bytes(_digest(code))


def _files(name: str) -> list[tuple[Path, Path]]:
    theirs, ours = jax.config.values["jax_compilation_cache_dir"], disk.directory()
    if not theirs or ours is None:
        return []
    return [(code, ours / f"{code.name}.seal") for code in Path(theirs).glob(f"jit_{name}-*-cache")]


def _digest(file: Path) -> bytes:
    return hashlib.sha256(file.read_bytes()).digest()
