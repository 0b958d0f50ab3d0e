"""Bring a checkpoint of version 1 up to date, so that a resumed study never mixes intervals.

That version's degrees of freedom counted PSUs without a respondent too, and it kept no Woodruff
limits. Where neither can make a difference, its chunks stay as they are.
"""

import functools
from concurrent.futures import Executor
from dataclasses import replace

import numpy as np

from nrjax._simulation.checkpoint import Checkpoint
from nrjax._simulation.engine import Engine
from nrjax._simulation.identity import Identity
from nrjax._simulation.replicates import Replicates


def migrate(checkpoint: Checkpoint, identity: Identity, engine: Engine, pool: Executor) -> None:
    """The estimates and standard errors are known to agree, and stay as they are."""
    if "random" in checkpoint.identity:
        return
    for scenario, fits in enumerate(identity["fits"]):
        df = np.hstack([fit["df"] for fit in fits])
        fitters = engine.kinds[scenario].fitters
        has_extras = any(fitter.packing.extras in ("base", "limits") for fitter in fitters)
        first = list(checkpoint.read(scenario, 0, len(df)))
        current = first and all(_is_current(own, df[own.replicate], has_extras) for own in first)
        # A PSU without a respondent may be rare, so the first replicates cannot vouch for the rest.
        if current and not any(fitter.uses_imputed for fitter in fitters):
            continue
        update = functools.partial(_update, checkpoint, engine, scenario)
        places = checkpoint.ranges(scenario)
        # The first chunks go last, so that a run which is killed leaves the sign of work to do.
        for last in (False, True):
            list(pool.map(update, [own for own in places if (own[0] < len(df)) == last]))


def _is_current(stored: Replicates, df: np.ndarray, has_extras: bool) -> bool:
    lacks_extras = has_extras and not stored.base.size + stored.limits.size
    return np.allclose(stored.df, df, equal_nan=True) and not lacks_extras


def _update(checkpoint: Checkpoint, engine: Engine, scenario: int, place: tuple[int, int]) -> None:
    stored = checkpoint.read_chunk(scenario, *place)
    if stored is None or not stored.warned.any(0, unrecorded=True).any():
        return  # damaged, or brought up to date already
    now = Replicates.joined(list(engine.run(scenario, *place)))
    added = {name: getattr(now, name) for name in ("df", "base", "limits", "warned")}
    checkpoint.write(scenario, replace(stored, **added))
