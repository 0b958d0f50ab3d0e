"""Keep compiled programs on disk between runs."""

import os
import warnings
from pathlib import Path

import jax

from nrjax._compile import keep_in
from nrjax._errors import NrjaxWarning


def enable_compilation_cache(directory: str | os.PathLike[str] | None = None) -> Path | None:
    """Keep this process's programs on disk, so that later runs neither trace nor compile them.

    This turns on JAX's persistent cache too, which serves the programs that must be traced.

    Args:
        directory: By default the one that JAX already has (JAX_COMPILATION_CACHE_DIR), or else
            "nrjax" in the user's cache folder. It holds machine code: keep it private.

    Returns:
        The directory, or None, with a warning, if it cannot be written.
    """
    from jax.experimental.compilation_cache import compilation_cache

    try:
        directory = directory or _default_directory()
        path = Path(directory).expanduser()
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
        if not os.access(path, os.W_OK):
            raise PermissionError(f"{path} is not writable")
    except (OSError, RuntimeError) as error:
        message = f"Compiled programs will not be kept: {error}. Choose another directory."
        warnings.warn(message, NrjaxWarning, stacklevel=2)
        return None
    compilation_cache.reset_cache()  # JAX decides at its first compilation whether it has a cache
    compilation_cache.set_cache_dir(str(path))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    keep_in(path.absolute() / "programs")
    return path


def _default_directory() -> Path:
    if chosen := jax.config.values["jax_compilation_cache_dir"]:
        return Path(chosen)
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "nrjax"
