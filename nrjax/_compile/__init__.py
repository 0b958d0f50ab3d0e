"""Trace, tune, compile and cache. No other package touches the internals of JAX or XLA."""

from nrjax._compile.bottleneck import Severed
from nrjax._compile.cache import lasting, remembered
from nrjax._compile.closure import Closure
from nrjax._compile.disk import keep_in
from nrjax._compile.fingerprint import fingerprint
from nrjax._compile.lowering import Spread
from nrjax._compile.program import Program, compiled, signature
from nrjax._compile.recalled import recalled
from nrjax._compile.target import target_platform, targeting
from nrjax._compile.threads import parallel_map
from nrjax._compile.traced import Traced
from nrjax._compile.tracers import subclassed
from nrjax._compile.tuning import Tuning

__all__ = [
    "Closure",
    "Program",
    "Severed",
    "Spread",
    "Traced",
    "Tuning",
    "compiled",
    "fingerprint",
    "keep_in",
    "lasting",
    "parallel_map",
    "recalled",
    "remembered",
    "signature",
    "subclassed",
    "target_platform",
    "targeting",
]
