"""Bring a checkpoint's degrees of freedom up to date, so that a resumed study never mixes rules.

A release that did not record them counted the PSUs without a respondent too.
"""

from dataclasses import replace

import numpy as np

from nrjax._simulation.checkpoint import Checkpoint
from nrjax._simulation.engine import Engine
from nrjax._simulation.identity import Identity
from nrjax._simulation.replicates import Replicates


def update_degrees_of_freedom(checkpoint: Checkpoint, identity: Identity, engine: Engine) -> None:
    """The estimates and standard errors are known to agree, and stay as they are."""
    for scenario, fits in enumerate(identity["fits"]):
        if "df" in checkpoint.identity["fits"][scenario][0]:
            return
        now = np.hstack([fit["df"] for fit in fits])
        first = list(checkpoint.read(scenario, 0, len(now)))
        if first and all(np.allclose(r.df, now[r.replicate], equal_nan=True) for r in first):
            continue
        # The first chunk goes last, so that a run which is killed leaves the sign of work to do.
        for chunk in checkpoint.chunks_backwards(scenario):
            start, stop = int(chunk.replicate[0]), int(chunk.replicate[-1]) + 1
            df = Replicates.joined(list(engine.run(scenario, start, stop))).df
            checkpoint.write(scenario, replace(chunk, df=df))
