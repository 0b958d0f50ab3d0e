"""Run a Monte Carlo study on every core, device and machine."""

import contextlib
import math
import os
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np

from nrjax._chain.fit import Estimator
from nrjax._chain.user import adopt
from nrjax._data.design import Design
from nrjax._errors import InputError, NrjaxWarning, as_count, listing
from nrjax._frontdoor.estimate import as_variance
from nrjax._frontdoor.session import float_type, without_internal_frames
from nrjax._progress import progress_bar
from nrjax._simulation.checkpoint import Checkpoint
from nrjax._simulation.engine import Engine
from nrjax._simulation.identity import differences, identify
from nrjax._simulation.keys import scenario_words
from nrjax._simulation.measures import Results, performance
from nrjax._simulation.migration import migrate
from nrjax._simulation.plan import Hardware
from nrjax._simulation.processes import Processes
from nrjax._simulation.replicates import Outline, require_room
from nrjax._simulation.schedule import Schedule
from nrjax._simulation.source import read_scenarios, trace_draw
from nrjax._simulation.study import Study
from nrjax._simulation.target import Target
from nrjax._variance.inference import Variance

_USUAL_REPLICATES, _USUAL_LIMIT = 1_000, 1_000_000


@without_internal_frames
def simulate(
    draw: Callable[..., tuple[Mapping[str, Any], Any]],
    estimators: Mapping[str, Estimator],
    design: Design | None = None,
    *,
    replicates: int | None = None,
    seed: int = 0,
    scenarios: Sequence[Mapping[str, Any]] | None = None,
    variance: Variance | Mapping[str, Variance] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    target_mcse: float | Mapping[str, float] | None = None,
    summaries_only: bool = False,
    dtype: Any = None,
    devices: Sequence[Any] | None = None,
    workers: int | None = None,
    batch_size: int | None = None,
    progress: bool | None = None,
) -> Study:
    """Draw many samples on the device, and apply each estimator, with its variance, to each.

    A replicate's draws depend only on the seed, the scenario's entries and its index, and all
    estimators see the same draws. A replicate that fails is counted, never raised.

    Args:
        draw: `draw(key, **scenario)` returns one replicate's columns and the true value. Write it
            with `jax.numpy` and `jax.random`. The truth is a number, is shaped like the estimate,
            is None, or is a dict of those by estimator name. See `population_value`.
        estimators: Chains, by name.
        design: By default, equal weights and rows drawn with replacement.
        replicates: How many for each scenario, by default 1,000. With `target_mcse` it is the
            most to run, by default 1,000,000.
        seed: Any integer.
        scenarios: Keywords for `draw`. Numbers and arrays are traced, so that one compilation
            serves them all, unless `draw` needs them as constants.
        variance: `nr.taylor()` by default, a replication method, or a dict by estimator name.
        checkpoint: A folder in which finished replicates are kept. The same call resumes from
            it, and one with more replicates extends it. Another study's folder is refused, and
            left as it is. Fewer replicates give its first ones.
        target_mcse: Run each scenario until the Monte Carlo error of every bias is at most this.
            A dict names other measures, as in `{"coverage": 0.002}`.
        summaries_only: Whether to keep only running sums, so that memory stays flat.
        dtype: The estimators' precision: float64, the default whatever JAX's own setting is, or
            float32. Draws are made in float64 and then rounded.
        devices: By default all that JAX sees, which after `jax.distributed.initialize` are those
            of every process. Each process then makes the same call, and gets the whole study. With
            `jax.local_devices()`, each runs a study of its own.
        workers: Host threads that feed the devices; on a CPU, by default one for each core.
        batch_size: Replicates under one `vmap`. The default suits the backend, its free memory
            and the size of a replicate.
        progress: Whether to show a progress bar; by default only on a terminal.

    Example:
        >>> def draw(key, rate):
        ...     y, u = jax.random.normal(key, (2, 100))
        ...     return {"y": jnp.where(jax.scipy.special.ndtr(u) < rate, y, jnp.nan)}, 0.0
        >>> estimators = {"mean": nr.chain(nr.impute_mean("y"), nr.mean("y"))}
        >>> study = nr.simulate(draw, estimators, scenarios=[{"rate": 0.5}, {"rate": 0.7}])
    """
    if replicates is None:
        replicates = _USUAL_REPLICATES if target_mcse is None else _USUAL_LIMIT
    replicates = as_count(replicates, "replicates")
    batch_size = (
        batch_size if batch_size is None else as_count(batch_size, "batch_size", most=2**24)
    )
    workers = workers if workers is None else as_count(workers, "workers", most=4096)
    if isinstance(seed, bool) or not isinstance(seed, Integral):
        raise InputError(f"seed must be an integer, not {seed!r}.")
    if design is not None and not isinstance(design, Design):
        raise InputError(f"design must be an nr.Design, not a {type(design).__name__}.")
    if checkpoint is not None and not (isinstance(checkpoint, str | os.PathLike) and checkpoint):
        raise InputError(f"checkpoint must be the path of a folder, not {checkpoint!r}.")
    methods, cases = _read_methods(estimators, variance), read_scenarios(scenarios)
    target = None if target_mcse is None else Target.of(target_mcse, replicates, summaries_only)
    design, dtype, processes = design or Design(), float_type(dtype), Processes.of(devices)
    hardware = Hardware.of(processes.local_devices, workers)
    wanted = [target.first_look if target else replicates] * len(cases)
    if not summaries_only:  # at once, for the least that the estimators can give
        require_room(sum(wanted), len(methods))

    sources = trace_draw(draw, cases, dtype)
    keys = np.array([scenario_words(int(seed), entries) for entries in cases])
    if checkpoint is not None:
        Checkpoint.prepare(Path(checkpoint))
    request = repr(
        (keys.tolist(), list(methods), replicates, target, summaries_only, dtype, not checkpoint)
    )
    _require_one_study(["the arguments"] * (len(set(processes.gather(request))) > 1))

    with _threads(hardware.workers) as pool:
        engine = Engine(
            sources,
            cases,
            keys,
            methods,
            design,
            dtype=dtype,
            hardware=hardware,
            replicates=replicates,
            batch_size=batch_size,
            pool=pool,
            progress=progress if processes.index == 0 else False,
        )
        terms = tuple(kind.terms for kind in engine.kinds)
        outline = Outline(int(seed), dtype.name, tuple(methods), cases, keys, terms)
        store = None
        if checkpoint is not None or processes.count > 1:
            identity, *others = processes.gather(identify(outline, design, engine, pool))
            _require_one_study([text for other in others for text in differences(identity, other)])
            if checkpoint is not None:
                store = Checkpoint.claim(Path(checkpoint), outline, identity)
                migrate(store, identity, engine, pool)
        total = None if target else math.ceil(sum(wanted) / processes.count)
        shown = progress if processes.index == 0 else False
        with progress_bar(shown, total, unit=" replicates", unit_scale=True) as advance:
            schedule = Schedule(
                outline, engine, store, processes, pool, hardware.workers, summaries_only, advance
            )
            results = _run(schedule, wanted, target)
    return Study(outline, results, draw, sources)


def _read_methods(estimators: Any, variance: Any) -> dict[str, tuple[Estimator, Variance]]:
    named = isinstance(estimators, Mapping) and all(isinstance(name, str) for name in estimators)
    if not named or not estimators:
        raise InputError('estimators must be a dict of chains, such as {"mean": nr.mean("y")}.')
    if not isinstance(variance, Mapping):
        variance = dict.fromkeys(estimators, variance)
    if stray := [name for name in variance if name not in estimators]:
        raise InputError(f"variance names {listing(stray)}, which is not among the estimators.")
    return {
        name: (adopt(chain, f"The estimator {name!r}"), as_variance(variance.get(name)))
        for name, chain in estimators.items()
    }


def _require_one_study(found: list[str]) -> None:
    if found:
        raise InputError(
            f"The processes are running different studies ({'; '.join(found)}). Make "
            "the same call in each, or pass devices=jax.local_devices() to run apart."
        )


@contextlib.contextmanager
def _threads(workers: int) -> Iterator[ThreadPoolExecutor]:
    pool = ThreadPoolExecutor(workers, thread_name_prefix="nrjax")
    try:
        yield pool
    finally:
        pool.shutdown(cancel_futures=True)


def _run(schedule: Schedule, wanted: list[int], target: Target | None) -> list[Results]:
    numbers = [sum(map(len, terms)) for terms in schedule.outline.terms]
    extras = {fitter.packing.extras for kind in schedule.engine.kinds for fitter in kind.fitters}
    results = schedule.nothing()
    shortfalls: list[list[float]] = [[] for _ in results]
    while running := [i for i, own in enumerate(results) if len(own) < wanted[i]]:
        if not schedule.summaries_only:
            require_room(sum(wanted), max(numbers), extras)
        results = schedule.extend(results, wanted)
        for scenario in running if target else ():
            assert target is not None
            own = results[scenario]
            shortfalls[scenario] = target.shortfalls(performance(own)[1])
            wanted[scenario] = target.next_look(len(own), shortfalls[scenario])
        wanted = schedule.processes.first(wanted) if target else wanted
    _warn_of_misses(shortfalls, wanted)
    return results


def _warn_of_misses(shortfalls: Sequence[Sequence[float]], done: Sequence[int]) -> None:
    needed = {
        i: n * f for i, n in enumerate(done) for f in sorted(f for f in shortfalls[i] if f > 1)
    }
    if needed:
        warnings.warn(
            f"target_mcse was not reached in scenarios {listing(needed)}. That needs about "
            f"{max(needed.values()):.2g} replicates; raise replicates=, which is the most to run.",
            NrjaxWarning,
            stacklevel=5,
        )
    if unknown := [i for i, own in enumerate(shortfalls) if np.isnan(own).any()]:
        warnings.warn(
            f"In scenarios {listing(unknown)}, target_mcse could not be applied to a measure that "
            "has no Monte Carlo error. Look for failed replicates, or a truth that is missing.",
            NrjaxWarning,
            stacklevel=5,
        )
