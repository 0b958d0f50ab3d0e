"""What slow replicates cost a wide batch, as a GPU would run it."""

from functools import partial
from typing import Any

import numpy as np

from bench import measure
from bench.race import DisagreementError
from bench.report import Options, duration, figure, progress, table

BATCH = 512
HARD, EASY = ("exponential", "ratio", "DEC-X"), ("normal", "ratio", "DEC-Y")


def _runs(replicates: int, rounds: int) -> list[tuple[str, float, float]]:
    """For each way to run: the least CPU time of a replicate in the hard and the easy scenario."""
    import nrjax as nr
    from nrjax.studies import beaumont

    (study,) = beaumont.experiments()
    scenarios = {(s["errors"], s["model"], s["mechanism"]): s for s in study.scenarios}

    def run(labels: tuple[str, ...], batch: int) -> Any:
        return nr.simulate(
            study.draw,
            {"R-T1": study.estimators["R-T1"]},
            study.design,
            scenarios=[scenarios[labels]],
            replicates=replicates,
            batch_size=batch,
            workers=1,
            progress=False,
        )

    lines, alone = [], run(HARD, 1).to_frame()
    for name, batch in ("One at a time", 1), (f"Batches of {BATCH}", BATCH):
        found = run(HARD, batch).to_frame()
        numbers = [frame[["value", "se"]] for frame in (found, alone)]
        if not (found["status"].equals(alone["status"]) and np.allclose(*numbers, 1e-9, 0, True)):
            raise DisagreementError("The results depend on the batch.")
        times = [
            [measure.timed(partial(run, labels, batch)).cpu for labels in (HARD, EASY)]
            for _ in range(rounds)
        ]
        lines.append((name, *np.min(times, axis=0) / replicates))
    return lines


def hard_beside_easy(options: Options) -> str:
    """R-T1 in a scenario where a few replicates are slow, beside one where none is."""
    progress("stragglers")
    runs = measure.in_new_process(partial(_runs, BATCH * options.shrink(10), 3))
    lines = [[name, *map(duration, times), figure(times[0] / times[1])] for name, *times in runs]
    header = ["Run", ", ".join(HARD), ", ".join(EASY), "Ratio"]
    return table("R-T1 in two of Beaumont's scenarios: CPU time of a replicate", header, lines)
