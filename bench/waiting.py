"""What a user waits for besides arithmetic: importing, compiling and the study commands.

`python -m bench.waiting RELEASE` sets the waits beside those of the checkout in that folder.
"""

import argparse
import tempfile
import time
from functools import partial
from itertools import product
from pathlib import Path

from bench import measure
from bench.report import Options, duration, figure, progress, table, verdict
from bench.workloads import households

STUDIES = ("beaumont", "calibration", "employment", "cluster", "poststratification", "volunteers")
MOST_IMPORT_RATIO = 1.3
MOST_SECOND_RATIO = 0.3  # for the cluster study
MOST_COLD_RATIO = 0.5
_COMMAND = (
    "import runpy, sys; sys.path.insert(0, sys.argv.pop(1));"
    "runpy.run_module('nrjax', run_name='__main__')"
)


def _twice(arguments: list[str], checkout: Path = measure.ROOT) -> list[measure.Timed]:
    """A command as a whole process with an empty cache, and then again."""
    progress(f"{checkout}: nrjax {' '.join(arguments)}")
    with tempfile.TemporaryDirectory() as cache:
        run = partial(measure.python, "-c", _COMMAND, str(checkout), *arguments, cache=cache)
        cold, second = measure.timed(run), measure.timed(run)
    if cold.result != second.result:
        raise RuntimeError(f"nrjax {' '.join(arguments)} printed something else when cached.")
    return [cold, second]


def studies(options: Options) -> str:
    """Each study command as a whole process, cold and with the persistent cache."""
    rows = []
    for name in STUDIES:
        command = ["study", name, *["--replicates", "20"] * options.quick]
        rows.append([f"`nrjax {' '.join(command)}`", *(duration(t.wall) for t in _twice(command))])
    return table("The study commands, as whole processes", ["Command", "Cold", "Cached"], rows)


def short_studies(options: Options | None = None, release: Path | None = None) -> str:
    """The wait for two studies, cold and in a second process."""
    rows = []
    for name, replicates in product(("cluster", "employment"), (50, 1000) if release else (50,)):
        command = ["study", name, "--replicates", str(replicates)]
        cold, second = _twice(command)
        limit = MOST_SECOND_RATIO if (name, replicates) == ("cluster", 50) else None
        pairs = [("second run", second, "cold run", cold, limit)]
        if release:
            before, again = _twice(command, release.resolve())
            pairs.append(("cold run", cold, "release's", before, MOST_COLD_RATIO))
            pairs.append(("second run", second, "release's", again, None))
        for what, own, against, other, limit in pairs:
            ratio = own.wall / other.wall
            judged = [figure(limit), verdict(ratio < limit) if limit else ""]
            times = [what, str(own), against, str(other), figure(ratio)]
            rows.append([f"{name}, {replicates:,}", *times, *judged])
    header = ["Study", "Run", "Time (CPU)", "Against", "Time (CPU)", "Ratio", "Limit", "Within it"]
    return table("`nrjax study NAME --replicates N`, as whole processes", header, rows)


def imports(options: Options) -> str:
    """`import nrjax` against `import jax`."""
    code = "import time; t = time.perf_counter(); import {}; print(time.perf_counter() - t)"
    # They take turns, so that both meet the same load.
    rounds = [
        [float(measure.python("-c", code.format(name))) for name in ("jax", "nrjax")]
        for _ in range(2 if options.quick else 9)
    ]
    jax, nrjax = map(min, zip(*rounds, strict=True))
    ratio = nrjax / jax
    row = [duration(jax), duration(nrjax), figure(ratio), figure(MOST_IMPORT_RATIO)]
    header = ["`import jax`", "`import nrjax`", "Ratio", "Limit", "Within it"]
    return table("Importing", header, [[*row, verdict(ratio <= MOST_IMPORT_RATIO)]])


def _two_estimates(rows: int) -> list[tuple[float, int]]:
    """The seconds and the compilations of each, with new data and a new chain for the second."""
    import jax

    events: list[str] = []
    jax.monitoring.register_event_duration_secs_listener(lambda name, _, **__: events.append(name))
    calls = []
    for seed in range(2):
        program = households.weighting_chain(households.sample(rows, seed))
        events.clear()
        start = time.perf_counter()
        program.answer()
        compiled = sum(name.endswith("backend_compile_duration") for name in events)
        calls.append((time.perf_counter() - start, compiled))
    return calls


def recompilation(options: Options) -> str:
    """Whether a second estimate, on new data of the same shape, compiles anything."""
    (first, before), (second, after) = measure.in_new_process(partial(_two_estimates, 10_000))
    if not before:
        raise RuntimeError("No compilation was seen at all. Has JAX renamed the event?")
    return table(
        "Propensity then raking, twice: new data of 10,000 rows, and a chain built anew",
        ["Estimate", "Time", "Programs compiled"],
        [["first", duration(first), str(before)], ["second", duration(second), str(after)]],
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=short_studies.__doc__)
    parser.add_argument("release", type=Path, help="a checkout of the release to compare with")
    folder = parser.parse_args().release
    if not (folder / "nrjax").is_dir():
        parser.error(f"{folder} holds no nrjax package")
    print(short_studies(release=folder))
