"""Describe the installation, for a bug report or a paper."""

import contextlib
import platform
from importlib import metadata

import jax

from nrjax._compile import target_platform, tuning

_PACKAGES = "nrjax jax jaxlib numpy scipy optax chex pandas polars pyarrow narwhals formulaic"


def show_versions() -> None:
    """Print the versions of Python and the packages, JAX's devices, and the tuning in force."""
    lines = {"python": f"{platform.python_version()} on {platform.platform()}"}
    for name in _PACKAGES.split():
        with contextlib.suppress(metadata.PackageNotFoundError):
            lines[name] = metadata.version(name)
    lines["devices"] = ", ".join(f"{device} ({device.device_kind})" for device in jax.devices())
    techniques = tuning.in_force(target_platform())
    lines["tuning"] = ", ".join(techniques) or f"none: {tuning.why_untuned()}"
    print("\n".join(f"{name:<10} {text}" for name, text in lines.items()))
