"""Check that a workload's contestants agree, time them, and tabulate the ratios."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from bench import measure
from bench.contestants import Answer, Contestant, Workload
from bench.measure import Timing
from bench.report import Options, duration, figure, megabytes, progress, table, verdict

CHECK_ROWS = 10_000
_MOST_MONTE_CARLO_ERRORS = 5


class DisagreementError(Exception):
    """A peer's answer is not nrjax's, so their times cannot be compared."""


@dataclass(frozen=True)
class Result:
    """One contestant's figures. `gaps` are relative, in the estimate and in its SE."""

    contestant: Contestant
    gaps: np.ndarray | None
    machine: Timing
    core: Timing | None


def require_agreement(peer: Contestant, theirs: Answer, ours: Answer) -> np.ndarray:
    gaps = np.abs(np.divide(theirs, ours) - 1)
    if not np.all(gaps <= [peer.tolerance, peer.se_tolerance]):
        raise DisagreementError(f"{peer.name} gives {theirs} as estimate and SE, and nrjax {ours}.")
    return gaps


def _require_same_work(peer: Contestant, theirs: Timing, ours: Timing) -> None:
    """The timed runs must agree too. In a simulation, that compares the draws' distributions."""
    noise = _MOST_MONTE_CARLO_ERRORS * np.hypot(theirs.errors, ours.errors)
    allowed = noise + np.abs(ours.means) * [peer.tolerance, peer.se_tolerance]
    if not np.all(np.abs(theirs.means - ours.means) <= allowed):
        raise DisagreementError(
            f"{peer.name}'s timed run has the mean estimate and SE {theirs.means}, and nrjax's "
            f"{ours.means}."
        )


def _check(workload: Workload, peers: Sequence[Contestant]) -> list[np.ndarray]:
    def answer(contestant: Contestant) -> Answer:
        progress(f"{workload.name}: checking {contestant.name}")
        rows = CHECK_ROWS if workload.scalable else workload.rows
        return measure.in_new_process(partial(measure.answer, contestant.load, workload.data, rows))

    ours = answer(workload.contestants[0]) if peers else None
    return [require_agreement(peer, answer(peer), ours) for peer in peers]


def _time(
    workload: Workload, contestants: Sequence[Contestant], gaps: Sequence[Any], options: Options
) -> list[Result]:
    progress(f"{workload.name}: timing")
    rows = options.shrink(workload.rows) if workload.scalable else workload.rows
    entries = [
        measure.Entry(each.load, workload.data, rows, options.shrink(each.replicates or 1))
        for each in contestants
    ]
    machine, core = measure.in_turns(entries, options.rounds), [None] * len(entries)
    if options.one_core:
        core = measure.in_turns(entries, options.rounds, one_core=True)
    return list(map(Result, contestants, gaps, machine, core))


def race(workload: Workload, options: Options) -> tuple[list[Result], list[str]]:
    """The results, with nrjax's first, and a line for each peer that was skipped."""
    nrjax, *peers = workload.contestants
    missing = {} if options.alone else {peer: peer.missing() for peer in peers}
    present = [peer for peer, lack in missing.items() if not lack]
    results = _time(workload, [nrjax, *present], [None, *_check(workload, present)], options)
    for theirs in results[1:]:
        _require_same_work(theirs.contestant, theirs.machine, results[0].machine)
    return results, [
        f"Skipped {peer.name} in {workload.name}: {lack} is not installed."
        for peer, lack in missing.items()
        if lack
    ]


def _by_round(theirs: Timing, ours: Timing) -> str:
    """The median and the range of the ratios within a round, which show the machine's noise."""
    ratios = [peer / own for peer, own in zip(theirs.walls[1:], ours.walls[1:], strict=False)]
    return "{} ({} to {})".format(*map(figure, np.quantile(ratios, [0.5, 0, 1])))


def _ratio_rows(workload: Workload, results: list[Result], options: Options) -> list[list[str]]:
    ours, *peers = results
    rows = []
    for theirs in peers:
        peer, machine = theirs.contestant, theirs.machine.wall / ours.machine.wall
        core = theirs.core.wall / ours.core.wall if ours.core and theirs.core else None
        judged = core if peer.one_core else machine
        aim = figure(peer.aim) + " on one core" * peer.one_core
        reached = ""
        if judged is not None and not options.quick:
            reached = verdict(judged >= peer.must) if peer.must else ""
            reached = "yes, and the aim" if peer.aim and judged >= peer.aim else reached
        spread = _by_round(theirs.machine, ours.machine)
        ratios = [figure(machine), figure(core), spread, figure(peer.must), aim, reached]
        rows.append([workload.title, peer.name, *ratios])
    return rows


def _time_rows(workload: Workload, results: list[Result]) -> list[list[str]]:
    return [
        [
            workload.title if result is results[0] else "",
            result.contestant.name,
            duration(machine.wall),
            duration(result.core and result.core.wall),
            duration(machine.cpu),
            duration(machine.compilation if result is results[0] else None),
            megabytes(machine.peak_bytes),
            "" if result.gaps is None else "{:.0e}, {:.0e}".format(*result.gaps),
        ]
        for result in results
        for machine in [result.machine]
    ]


def _notes(workload: Workload, results: list[Result], options: Options) -> str:
    ours, *peers = (result.machine for result in results)
    notes = [workload.note]
    if workload.most_bytes and not options.quick:
        notes.append(
            f"nrjax stays within {megabytes(workload.most_bytes)}: "
            f"{verdict(ours.peak_bytes <= workload.most_bytes)}."
        )
    if workload.most_first_call and peers:
        times = ours.first_call / min(peer.wall for peer in peers)
        notes.append(
            f"Its first call takes {duration(ours.first_call)}, {figure(times)} times the peer's "
            f"time (the limit is {figure(workload.most_first_call)})."
        )
    notes += [
        f"{result.contestant.name} failed in {result.machine.failures:,} of "
        f"{options.shrink(result.contestant.replicates or 1):,} replicates."
        for result in results
        if result.machine.failures
    ]
    return f"- **{workload.title}.** {' '.join(notes)}"


def report(workloads: Sequence[Workload], options: Options) -> str:
    ratios, times, notes, skipped = [], [], [], []
    for workload in workloads:
        results, absent = race(workload, options)
        ratios += _ratio_rows(workload, results, options)
        times += _time_rows(workload, results)
        notes.append(_notes(workload, results, options))
        skipped += absent
    speeds = ["Whole machine", "One core"]
    parts = [
        table(
            "How many times as fast nrjax is, after compilation",
            ["Workload", "Peer", *speeds, "Round by round", "Must reach", "Aim", "Reached"],
            ratios,
        ),
        table(
            "Time for each replicate, or for the one estimate",
            ["Workload", "Program", *speeds, "CPU", "Compilation", "Peak", "Gap in estimate, SE"],
            times,
        ),
        "\n".join(notes),
        "\n".join(skipped),
    ]
    return "\n\n".join(filter(None, parts))
