"""A model with many coefficients, beside the same fit written in NumPy."""

from functools import partial

import numpy as np

from bench import measure
from bench.measure import Timed, timed
from bench.race import DisagreementError
from bench.report import Options, figure, progress, table, verdict
from bench.workloads import wide

MOST_FOR_THE_FIRST, MOST_AFTER_IT = 5, 1.5  # times NumPy's best
_ROUNDS = 3


def _in_turns(rows: int) -> list[tuple[Timed, Timed]]:
    import nrjax  # noqa: F401 (importing is not part of the first call)

    data = wide.sample(rows)
    fits = partial(wide.with_nrjax, data), partial(wide.with_numpy, data)
    return [(timed(fits[0]), timed(fits[1])) for _ in range(_ROUNDS)]


def logistic_regression(options: Options) -> str:
    """A logistic regression with 200 coefficients, beside IRLS with a sandwich in NumPy."""
    progress(f"wide: {(rows := options.shrink(wide.ROWS)):,} rows")
    ours, theirs = zip(*measure.in_new_process(partial(_in_turns, rows)), strict=True)
    if not np.allclose(ours[0].result, theirs[0].result, 1e-6, 1e-9):
        raise DisagreementError("NumPy's coefficients or standard errors differ from nrjax's.")
    later, peer = (
        Timed(*np.min([r[:2] for r in runs], axis=0), None) for runs in (ours[1:], theirs)
    )
    lines = []
    for name, run, most in ("first", ours[0], MOST_FOR_THE_FIRST), ("later", later, MOST_AFTER_IT):
        wall, cpu = run.wall / peer.wall, run.cpu / peer.cpu
        ratios = f"{figure(wall)} ({figure(cpu)})"
        lines.append([name, str(run), str(peer), ratios, figure(most), verdict(wall <= most)])
    title = f"Logistic regression, {wide.COEFFICIENTS} coefficients on {rows:,} rows: time (CPU)"
    return table(title, ["Call", "nrjax", "NumPy", "Ratio", "Limit", "Within it"], lines)
