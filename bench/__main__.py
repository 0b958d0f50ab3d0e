"""Time nrjax beside its peers, after checking that they agree, and print Markdown tables."""

import argparse
import contextlib
import os
import platform
import re
import subprocess
import sys
from importlib import metadata
from pathlib import Path

from bench import asking, coverage, fixed, growth, measure, race, stragglers, waiting, wide
from bench.report import Options
from bench.workloads import calibration, cluster, likelihood, raking, replicates, robust, two_models

WORKLOADS = {
    workload.name: workload
    for workload in (
        robust.WORKLOAD,
        likelihood.WORKLOAD,
        two_models.AIPW,
        two_models.HECKMAN,
        cluster.WORKLOAD,
        calibration.TAYLOR,
        calibration.JACKKNIFE,
        raking.WORKLOAD,
        replicates.WORKLOAD,
    )
}
PROBES = {
    "import": waiting.imports,
    "recompilation": waiting.recompilation,
    "report": asking.report,
    "adjust": asking.further_outcomes,
    "domains": asking.many_domains,
    "wide": wide.logistic_regression,
    "growth": growth.by_rows,
    "fractional": growth.fractional,
    "ragged-clusters": growth.ragged_clusters,
    "bootstrap-memory": growth.bootstrap_memory,
    "stragglers": stragglers.hard_beside_easy,
    "waiting": waiting.short_studies,
    "studies": waiting.studies,
    "fixed": fixed.coverage,
    "coverage": coverage.report,
}


def _parser() -> argparse.ArgumentParser:
    meanings = {name: workload.title for name, workload in WORKLOADS.items()}
    meanings |= {name: probe.__doc__ for name, probe in PROBES.items()}
    parser = argparse.ArgumentParser(
        prog="python -m bench",
        description=__doc__,
        epilog="parts:\n" + "\n".join(f"  {name:<18}{text}" for name, text in meanings.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument(
        "parts", nargs="*", metavar="PART", help="what to run (default: all but coverage)"
    )
    parser.add_argument("--skip", nargs="+", default=[], metavar="PART", help="what to leave out")
    parser.add_argument("--quick", action="store_true", help="a tenth of the rows or replicates")
    parser.add_argument("--alone", action="store_true", help="time nrjax without its peers")
    parser.add_argument("--no-one-core", action="store_true", help="leave out the pinned runs")
    parser.add_argument(
        "--only", default="", metavar="REGEX", help="the cases of coverage to run, by name"
    )
    parser.add_argument(
        "--checkpoint",
        type=Path,
        default=Path(".coverage-grid"),
        metavar="FOLDER",
        help="where coverage keeps its replicates and resumes from (default: %(default)s)",
    )
    return parser


def machine() -> str:
    processor = platform.processor() or platform.machine()
    with contextlib.suppress(OSError, IndexError):
        processor = re.findall(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())[0]
    cores = len(os.sched_getaffinity(0)) if measure.CAN_PIN else os.cpu_count()
    versions = [f"Python {platform.python_version()}"]
    for name in ("jax", "numpy", "scipy", "delicatessen", "svy"):
        with contextlib.suppress(metadata.PackageNotFoundError):
            versions.append(f"{name} {metadata.version(name)}")
    load = os.getloadavg()[0]
    return f"{cores} cores of {processor}, load {load:.1f} at the start; {', '.join(versions)}."


def main() -> int:
    parser = _parser()
    given, known = parser.parse_args(), [*WORKLOADS, *PROBES]
    if unknown := sorted({*given.parts, *given.skip} - set(known)):
        parser.error(f"unknown parts: {', '.join(unknown)}. Choose from {', '.join(known)}.")
    wanted = set(given.parts or set(known) - {"coverage"}) - set(given.skip)
    chosen = [name for name in known if name in wanted]
    one_core = measure.CAN_PIN and not given.no_one_core
    options = Options(given.quick, given.alone, one_core, given.only, given.checkpoint)

    print(machine() + " A quick run, at reduced sizes." * options.quick, flush=True)
    try:
        if workloads := [WORKLOADS[name] for name in chosen if name in WORKLOADS]:
            print(f"\n{race.report(workloads, options)}", flush=True)
        for name in filter(PROBES.__contains__, chosen):
            print(f"\n{PROBES[name](options)}", flush=True)
    except (race.DisagreementError, subprocess.CalledProcessError) as error:
        print(f"bench: error: {error}", file=sys.stderr)
        return 1
    return 0


if __name__ == "__main__":
    sys.exit(main())
