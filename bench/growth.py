"""How nrjax's time and memory grow with the rows, and its memory with the replicates."""

from collections.abc import Callable
from functools import partial

import numpy as np

from bench import measure
from bench.contestants import Columns, Program, nrjax_answer, single
from bench.report import Options, duration, figure, megabytes, progress, table, verdict
from bench.workloads import cluster, households, robust, selection

MOST_GROWTH = 13
MOST_CLUSTER_BYTES = 2e9
MOST_BOOTSTRAP_GROWTH = 1.25
_COUNTY_SIZES = np.geomspace(1, 2346, 58).round().astype(int)
_COUNTY_ROWS = int(_COUNTY_SIZES.sum())
_GROWTH_HEADER = ["Task", "Rows", "Time", "CPU", "Peak", f"Time and peak within {MOST_GROWTH}x"]


def _peak(load: Callable[[Columns], Program], data: Callable[[int], Columns], rows: int) -> float:
    return measure.in_turns([measure.Entry(load, data, rows)], rounds=1)[0].peak_bytes


def _tenfold(
    title: str,
    load: Callable[[Columns], Program],
    data: Callable[[int], Columns],
    rows: int,
    options: Options,
    replicates: int = 1,
) -> list[list[str]]:
    """The lines for `rows`, for ten times as many and, unless quick, for a hundred times."""
    progress(f"growth: {title}")
    lines, last = [], None
    sizes = [rows, 10 * rows, 100 * rows][: 2 if options.quick else 3]
    entries = [measure.Entry(load, data, size, replicates) for size in sizes]
    for size, now in zip(sizes, measure.in_turns(entries, options.rounds), strict=True):
        cells, within = [duration(now.wall), duration(now.cpu), megabytes(now.peak_bytes)], ""
        if last:
            growth = now.wall / last.wall, now.cpu / last.cpu, now.peak_bytes / last.peak_bytes
            cells = [f"{cell} ({figure(by)}x)" for cell, by in zip(cells, growth, strict=True)]
            within = verdict(max(growth[0], growth[2]) <= MOST_GROWTH)
        lines.append(["" if last else title, f"{size:,}", *cells, within])
        last = now
    return lines


def by_rows(options: Options) -> str:
    """Time and memory for ten times the rows, in `estimate` and in `simulate`."""
    estimate = "`estimate`: propensity then raking, in strata and clusters"
    simulate = "`simulate`: R-T1, for each replicate"
    lines = [
        *_tenfold(estimate, households.weighting_chain, households.sample, 10_000, options),
        *_tenfold(simulate, robust.with_nrjax, selection.shared, 1000, options, 500),
    ]
    return table("Ten times the rows", _GROWTH_HEADER, lines)


def _fractional(data: Columns) -> Program:
    import nrjax as nr

    estimator = nr.chain(nr.impute_fractional("y", households.COVARIATES), nr.quantile("y", 0.9))
    design = nr.Design("w", "stratum", "cluster")
    return single(lambda: nrjax_answer(estimator, data, design))


def _third_missing(rows: int) -> Columns:
    columns = households.sample(rows)
    y = households.complete_sample(rows)["y"] + 0.03 * columns["age"]
    return columns | {"y": np.where(np.arange(rows) % 3 == 0, np.nan, y)}


def fractional(options: Options) -> str:
    """Time and memory of fractional imputation with 20 copies, up to 100,000 rows."""
    title = "`impute_fractional` of a third of the rows, then a quantile"
    lines = _tenfold(title, _fractional, _third_missing, 10_000 if options.quick else 1000, options)
    return table("Fractional imputation", _GROWTH_HEADER, lines)


def _counties(rows: int) -> Columns:
    """58 clusters whose sizes rise geometrically from 1 to 2,346, or multiples, shuffled."""
    rng = np.random.default_rng(0)
    codes = rng.permutation(np.repeat(np.arange(58), _COUNTY_SIZES * (rows // _COUNTY_ROWS)))
    effect, x = rng.normal(size=58)[codes], rng.uniform(-0.75, 0.75, rows)
    responded = rng.logistic(size=rows) < cluster.response_logit(effect, x)
    y = np.where(responded, x + effect + rng.normal(size=rows), np.nan)
    return {"cluster": codes, "x": x, "y": y}


def _by_cluster(method: str, data: Columns) -> Program:
    estimator, design = cluster.estimator_and_design(method)
    return single(lambda: nrjax_answer(estimator, data, design))


def ragged_clusters(options: Options) -> str:
    """`cluster_propensity` on 58 clusters of very unequal size: memory, and growth."""
    peaks = []
    for method in ("calibrated", "conditional"):
        peak = _peak(partial(_by_cluster, method), _counties, _COUNTY_ROWS)
        peaks.append([method, megabytes(peak), verdict(peak <= MOST_CLUSTER_BYTES)])
    header = ["Method", "Peak", f"Within {megabytes(MOST_CLUSTER_BYTES)}"]
    calibrated = partial(_by_cluster, "calibrated")
    lines = _tenfold("calibrated", calibrated, _counties, _COUNTY_ROWS, options)
    memory = table("58 clusters of 1 to 2,346 rows", header, peaks)
    return f"{memory}\n\n{table('The same clusters, enlarged', _GROWTH_HEADER, lines)}"


def _bootstrap(replicates: int, data: Columns) -> Program:
    import nrjax as nr

    estimator = nr.chain(nr.impute_ratio("y", "size", by="stratum"), nr.mean("y"))
    design, variance = nr.Design("w", "stratum"), nr.bootstrap(replicates)
    return single(lambda: nrjax_answer(estimator, data, design, variance))


def bootstrap_memory(options: Options) -> str:
    """The bootstrap's peak memory with 100 and with 1,000 replicates."""
    rows = options.shrink(200_000)
    few, many = (
        _peak(partial(_bootstrap, count), households.sample, rows) for count in (100, 1000)
    )
    line = [megabytes(few), megabytes(many), figure(many / few)]
    return table(
        f"Peak memory of the bootstrap, for ratio imputation of {rows:,} rows",
        ["100 replicates", "1,000 replicates", "Growth", f"Below {MOST_BOOTSTRAP_GROWTH}"],
        [[*line, verdict(many / few < MOST_BOOTSTRAP_GROWTH)]],
    )
