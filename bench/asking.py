"""Many questions of one survey: a whole report, further outcomes, and thousands of domains."""

import subprocess
import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from bench import measure, peers
from bench.contestants import own_usage
from bench.measure import Timed, timed
from bench.race import DisagreementError
from bench.report import Options, figure, megabytes, progress, table, verdict
from bench.workloads import households, replicates, survey_report

MOST_FOR_TWENTY = 0.5  # of the first outcome's time
MOST_DOMAIN_BYTES, MOST_DOMAIN_SECONDS = 3e9, 60
# The rows, and whether the weights are raked first.
_REPORTS = (10_000, False), (100_000, True)
_TOLERANCES = 1e-5, 1e-4  # of estimates and of standard errors; the peers rake to 1e-7


def _reports(folder: str, raked: bool, options: Options) -> dict[str, Timed]:
    def python(name: str, cache: str | None = None) -> Timed:
        code = f"from {survey_report.__name__} import {name}; {name}({folder!r}, {raked})"
        return timed(partial(measure.python, "-c", code, cache=cache))

    with tempfile.TemporaryDirectory() as cache:
        runs = {name: python("with_nrjax", cache) for name in ("nrjax", "nrjax, cached")}
    if not options.alone and not peers.missing_survey():
        command = ["Rscript", measure.ROOT / "bench/peers/report.R", folder, str(raked)]
        runs["R survey"] = timed(partial(subprocess.check_output, command))
    if not options.alone and not peers.missing_package("svy")():
        runs["svy"] = python("with_svy")
    return runs


def require_same_report(name: str, theirs: bytes, ours: bytes) -> None:
    """Lines of estimates and of standard errors take turns."""
    for place, lines in enumerate(zip(theirs.splitlines(), ours.splitlines(), strict=True)):
        found, expected = (np.sort(np.array(line.split(), float)) for line in lines)
        if not np.allclose(found, expected, _TOLERANCES[place % 2], 1e-8):
            raise DisagreementError(
                f"{name} gives {found} for estimate {place // 2 + 1}, and nrjax {expected}."
            )


def report(options: Options) -> str:
    """A report of 50 estimates under 80 replicate weights, as whole processes."""
    names, lines = ["nrjax", "nrjax, cached", "R survey", "svy"], []
    for size, raked in _REPORTS:
        progress(f"report: {(rows := options.shrink(size)):,} rows{', raked' * raked}")
        with tempfile.TemporaryDirectory() as folder:
            for name, column in survey_report.sample(rows).items():
                column.astype(float).tofile(Path(folder, name))
            runs = _reports(folder, raked, options)
        for name, run in runs.items():
            require_same_report(name, run.result, runs["nrjax"].result)
        times = [str(runs.get(name, "not run")) for name in names]
        lines.append([f"{rows:,}", "raked again" if raked else "as given", *times])
    title = "A report of 50 estimates under 80 replicate weights: time (CPU) of the whole process"
    return table(title, ["Rows", "Weights", *names], lines)


def _outcomes(rows: int, replicated: bool) -> tuple[Timed, Timed]:
    import nrjax as nr

    data, rng = replicates.with_replicate_weights(rows), np.random.default_rng(2)
    first, *others = names = [f"outcome{number}" for number in range(21)]
    data |= {name: data["y"] + rng.normal(size=rows) for name in names}
    data |= {"clusters": np.full(rows, 200), "people": np.full(rows, rows)}
    design, variance = nr.Design("w", "stratum", "cluster", ["clusters", "people"]), None
    if replicated:
        design = nr.Design("w")
        variance = nr.replicate_weights(replicates.NAMES, scale=4 / 80, combined=True)

    def ask(survey: Any, outcomes: list[str]) -> Any:
        for name in outcomes:
            survey.estimate(nr.mean(name, by="margin3"))
        return survey

    start = timed(lambda: ask(nr.adjust(households.steps(data), data, design, variance), [first]))
    rest = timed(lambda: ask(start.result, others))
    return start._replace(result=None), rest._replace(result=None)


def further_outcomes(options: Options) -> str:
    """`adjust` and one outcome by domain, and then twenty more."""
    rows, lines = options.shrink(20_000), []
    for replicated, name in enumerate(["Taylor, with the response term", "80 replicate weights"]):
        progress(f"adjust: {name}")
        first, rest = measure.in_new_process(partial(_outcomes, rows, bool(replicated)))
        ratio = rest.wall / first.wall
        lines.append([name, str(first), str(rest), figure(ratio), verdict(ratio < MOST_FOR_TWENTY)])
    header = ["Variance", "`adjust` and the first", "Twenty more", "Ratio"]
    title = f"Means by domain after propensity and raking, on {rows:,} rows: time (CPU)"
    return table(title, [*header, f"Below {MOST_FOR_TWENTY}"], lines)


def _domain_means(rows: int, domains: int, resamples: int) -> tuple[Timed, float]:
    """The first call and the peak. One domain is then estimated by itself, as a check."""
    import nrjax as nr

    data, cluster = households.complete_sample(rows), np.arange(rows) * 2000 // rows
    area = np.random.default_rng(1).integers(0, domains, rows)
    data |= {"cluster": cluster, "stratum": cluster // 40, "area": area, "first": area == 0}
    raking = nr.calibrate(households.totals(data), distance="raking")
    arguments = data, nr.Design("w", "stratum", "cluster"), resamples and nr.bootstrap(resamples)

    def estimate(**scope: str) -> tuple[float, float]:
        result = nr.estimate(nr.chain(raking, nr.mean("y", **scope)), *filter(None, arguments))
        return np.ravel(result.value)[0], np.ravel(result.se)[0]

    first, peak = timed(partial(estimate, by="area")), own_usage()[1]
    if not resamples and not np.allclose(first.result, alone := estimate(where="first"), 1e-9, 0):
        raise DisagreementError(f"A domain has {first.result} in the table, and {alone} by itself.")
    return first, peak


def many_domains(options: Options) -> str:
    """3,000 domain means on 3,000,000 rows, after raking."""
    rows, domains, lines = options.shrink(3_000_000), 3000, []
    for resamples, name in (0, "Taylor"), (20, "Bootstrap, 20 replicates"):
        progress(f"domains: {name}")
        first, peak = measure.in_new_process(partial(_domain_means, rows, domains, resamples))
        within = first.wall < MOST_DOMAIN_SECONDS and peak < MOST_DOMAIN_BYTES
        lines.append([name, str(first), megabytes(peak), verdict(within)])
    limits = f"Within {MOST_DOMAIN_SECONDS} s and {megabytes(MOST_DOMAIN_BYTES)}"
    title = f"{domains:,} domain means on {rows:,} rows in 2,000 PSUs, after raking on 50 totals"
    return table(title, ["Variance", "First call (CPU)", "Peak", limits], lines)
