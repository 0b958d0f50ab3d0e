"""Which rewrites and compiler options a program gets. With none, it is plain `jax.jit`."""

import os
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax
import jaxlib
import numpy as np

from nrjax._compile.jaxprs import Closed
from nrjax._compile.rewrites.draws import with_fast_draws
from nrjax._compile.rewrites.passes import with_planned_passes
from nrjax._compile.rewrites.stragglers import NARROWEST_BATCH, with_stragglers_gathered
from nrjax._compile.target import target_platform
from nrjax._compile.traced import Traced

TECHNIQUES = ("draws", "passes", "one kernel", "threads", "options", "stragglers")
_ON_ANY_DEVICE = ("stragglers",)
# The releases on which the tests and `python -m bench.tuning` have been run, and what each gets.
MEASURED = {"0.10.2": TECHNIQUES, "0.12.1": TECHNIQUES, "0.12.2": TECHNIQUES}

_OPTIONS: dict[str, Any] = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_cpu_experimental_ynn_fusion_type": "",  # that library's sums are slower than fused loops
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
}
_SPLITS_OPERATIONS = "cpu-parallel-task-assigner"  # the pass that shares one among the cores
# XLA sums in a tree, which keeps a sum from fusing with its terms. Only long sums need the care.
_SUMS_IN_A_TREE = "tree_reduction_rewriter"
_LONGEST_PLAIN_SUM = {"float32": 2**12, "float64": 2**24}
# Rows that are hoisted out of a solver's loop cost more to read back than to work out again.
_HOISTS = "while-loop-invariant-code-motion"
# In a simulation, longer arrays cost more to read back from memory than to work out again.
_MOST_PLANNED_ROWS = 2**15
# Few rows are still much work if each has many covariates or statistics.
_WIDEST_UNOPTIMISED = 2**21


def why_untuned() -> str | None:
    """The reason, if programs get no tuning."""
    if os.environ.get("NRJAX_TUNING") == "0":
        return "NRJAX_TUNING=0"
    if jax.__version__ not in MEASURED or jaxlib.__version__ != jax.__version__:
        return f"it has been measured only on JAX {', '.join(MEASURED)}"
    return None


def in_force(platform: str) -> tuple[str, ...]:
    """The techniques that a program for this kind of device may get."""
    if why_untuned():
        return ()
    refused = "one kernel" if os.environ.get("NRJAX_ONE_KERNEL") == "0" else None
    measured = (name for name in MEASURED[jax.__version__] if name != refused)
    return tuple(name for name in measured if platform == "cpu" or name in _ON_ANY_DEVICE)


@dataclass(frozen=True)
class Tuning:
    """The choices for one program. The default is none.

    Attributes:
        techniques: Those to try, among `TECHNIQUES`.
        unwanted: The passes that XLA is to leave out.
        quick: Whether to leave the machine code unoptimised.
        workers: How many threads may share a loop, given the bytes that each needs.
    """

    techniques: frozenset[str] = frozenset()
    unwanted: tuple[str, ...] = ()
    quick: bool = False
    workers: Callable[[int], int] | None = None

    @classmethod
    def for_one_call(
        cls, rows: int, dtype: Any, *, quick: bool, workers: Callable[[int], int]
    ) -> "Tuning":
        """For an estimate, which does not repay planning. `quick` suits one with little to do."""
        plain = _has_plain_sums(rows, dtype)
        chosen = _allowed(target_platform(), [] if quick else ["threads"])
        return cls(chosen, (_SUMS_IN_A_TREE,) * plain, quick, workers=workers)

    def for_arrays_of(self, widest: int) -> "Tuning":
        """Once the elements in the program's largest array are known."""
        return replace(self, quick=self.quick and widest <= _WIDEST_UNOPTIMISED)

    def for_a_thread(self) -> "Tuning":
        """For a piece of a shared loop, which leaves the other cores to the other threads."""
        chosen = self.techniques | _allowed("cpu", ["passes"])
        return replace(self, techniques=chosen, unwanted=(*self.unwanted, _SPLITS_OPERATIONS))

    @classmethod
    def for_draws(cls, platform: str, *, batched: bool) -> "Tuning":
        """For a study's draws. Its threads each run a program, which leaves the other cores."""
        wanted = ["draws", "passes", *["one kernel"] * (not batched)]
        return cls(_allowed(platform, wanted), (_SPLITS_OPERATIONS,))

    @classmethod
    def for_fits(cls, platform: str, rows: int, dtype: Any, batch: int) -> "Tuning":
        """For a study's estimator, of which `batch` replicates go under one `vmap`."""
        batched = batch > 1
        plain, planned = _has_plain_sums(rows, dtype), not batched and rows <= _MOST_PLANNED_ROWS
        wanted = ["one kernel", *["passes"] * planned, *["stragglers"] * (batch >= NARROWEST_BATCH)]
        unwanted = [_SPLITS_OPERATIONS, *[_SUMS_IN_A_TREE] * plain, *[_HOISTS] * (not batched)]
        return cls(_allowed(platform, wanted), tuple(unwanted))

    def before_vmap(self, traced: Traced) -> Traced:
        """One replicate's function, in the form that is to be batched."""
        if "stragglers" not in self.techniques:
            return traced
        return Traced(with_stragglers_gathered(traced.closed), traced.output)

    def rewritten(self, closed: Closed) -> Closed:
        """The same function to rounding. It can be compiled, but not differentiated."""
        closed = with_fast_draws(closed) if "draws" in self.techniques else closed
        return with_planned_passes(closed) if "passes" in self.techniques else closed

    def options(self, *, one_kernel: bool = False) -> dict[str, Any]:
        """The compiler's options."""
        if "options" not in self.techniques:
            return {}
        options = {**_OPTIONS, "xla_disable_hlo_passes": ",".join(self.unwanted)}
        if self.quick:
            options["xla_backend_optimization_level"] = 0
        if jax.__version__ == "0.10.2":
            # Its newer emitters cannot be part of a kernel, but outside one vectorise the draws.
            options["xla_cpu_use_fusion_emitters"] = "draws" in self.techniques and not one_kernel
        return options


def _allowed(platform: str, wanted: list[str]) -> frozenset[str]:
    return frozenset([*wanted, "options"]).intersection(in_force(platform))


def _has_plain_sums(rows: int, dtype: Any) -> bool:
    return rows <= _LONGEST_PLAIN_SUM[np.dtype(dtype).name]
