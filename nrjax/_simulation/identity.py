"""Whether the study in a checkpoint is the one that is about to run.

What must hold across releases is compared by meaning: the settings, and what the draw and the
estimators give on the first replicates. While the software is the very same, the traced programs
are compared as well, which shows a change that those replicates would miss.
"""

import functools
import hashlib
import json
import sys
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import Executor
from pathlib import Path
from typing import Any

import jax
import numpy as np

from nrjax._data.design import Design
from nrjax._data.factor import Factor
from nrjax._data.limits import memory_limit
from nrjax._errors import listing
from nrjax._simulation.engine import Engine
from nrjax._simulation.keys import canonical
from nrjax._simulation.replicates import Outline, Replicates, columns_of

# These three are part of the stored format.
_PROBED_DRAWS, _PROBED_ROWS, _PROBED_FITS = 64, 2**16, 8
# Beyond these relative differences, other hardware or another release is not the cause.
_DRAW_TOLERANCE = 1e-6
_FIT_TOLERANCE = {"float64": 1e-6, "float32": 1e-2}
_PARTS = {"value": "estimates", "se": "standard errors", "df": "degrees of freedom"}

Identity = dict[str, Any]


def identify(outline: Outline, design: Design, engine: Engine, pool: Executor) -> Identity:
    """All that tells this study from another, as JSON."""
    defaults = canonical(Design())
    codes = {}
    for kind in dict.fromkeys(engine.kinds):
        codes[kind] = [kind.source.portable_fingerprint] + [
            fitter.program.portable_fingerprint(numbers)
            for fitter, numbers in zip(kind.fitters, engine.numbers, strict=True)
        ]
    positions = range(len(outline.scenarios))
    return {
        "seed": outline.seed,
        "dtype": outline.dtype,
        "scenarios": canonical(outline.scenarios),
        # Without the defaults, a field that a later release adds makes no difference.
        "design": {name: v for name, v in canonical(design).items() if v != defaults[name]},
        "estimators": list(outline.estimators),
        "draws": list(pool.map(functools.partial(_probe_draws, engine), positions)),
        "fits": list(pool.map(functools.partial(_probe_fits, engine), positions)),
        "random": [fitter.is_random for fitter in engine.kinds[0].fitters],
        "software": _software(),
        "programs": [codes[kind] for kind in engine.kinds],
    }


def _software() -> str:
    """Whatever, besides the study, may change a traced program."""
    versions = (sys.version_info[:2], jax.__version__, np.__version__)
    software = _own_source(), versions, jax.default_backend(), memory_limit()
    return hashlib.sha256(repr(software).encode()).hexdigest()


@functools.cache
def _own_source() -> str:
    files = sorted(Path(__file__).parents[1].rglob("*.py"))
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()


def _probe_draws(engine: Engine, scenario: int) -> dict[str, Any]:
    rows = engine.kinds[scenario].source.frame.rows
    drawn = list(engine.data(scenario, 0, min(max(_PROBED_ROWS // rows, 1), _PROBED_DRAWS)))
    columns = {}
    for name, first in drawn[0][0].items():
        values = [getattr(own[name], "codes", own[name]) for own, _ in drawn]
        levels = list(map(str, first.levels)) if isinstance(first, Factor) else None
        columns[str(name)] = {
            "levels": hashlib.sha256(json.dumps(levels).encode()).hexdigest(),
            **_sketch(values),
        }
    return {"columns": columns, "truth": _sketch(jax.tree.leaves([truth for _, truth in drawn]))}


def _sketch(arrays: Sequence[Any]) -> dict[str, Any]:
    """A weighted sum that nearly any change of the numbers moves, and the scale of its rounding."""
    numbers = np.concatenate([np.empty(0), *map(np.ravel, arrays)])
    finite = np.isfinite(numbers)
    size = np.abs(numbers[finite]).max(initial=0) or 1
    terms = (numbers / size * (2 + np.cos(np.arange(len(numbers)))))[finite]
    return {
        "missing": hashlib.sha256(finite.tobytes()).hexdigest(),
        "sum": float(size * terms.sum()),
        "scale": float(size * np.sqrt(np.sum(terms**2))),
    }


def _probe_fits(engine: Engine, scenario: int) -> list[dict[str, Any]]:
    first = Replicates.joined(list(engine.run(scenario, 0, _PROBED_FITS)))
    return [
        {name: getattr(first, name)[:, own].tolist() for name in _PARTS}
        for own in columns_of(engine.kinds[scenario].terms)
    ]


def differences(stored: Identity, now: Identity) -> list[str]:
    """What differs, in words. A difference that follows from an earlier one is left out."""
    found = [
        f"{name}: {stored[name]!r} there, {now[name]!r} here"
        for name in ("seed", "dtype")
        if stored[name] != now[name]
    ]
    found += _scenario_differences(stored["scenarios"], now["scenarios"])
    same_software = stored["software"] == now["software"]
    if not found:
        found += _draw_differences(stored, now, same_software)
    # A sampler may mark its padding where an earlier release did not. If that matters, fits differ.
    designs = ({**side["design"], "sampled": None} for side in (stored, now))
    found += [f"design: {text}" for text in _entry_differences(*designs)]
    if stored["estimators"] != now["estimators"]:
        there, here = (listing(side["estimators"], 20) for side in (stored, now))
        found.append(f"estimators: {there} there; {here} here")
    return found or _estimator_differences(stored, now, same_software)


def _scenario_differences(stored: list[Any], now: list[Any]) -> list[str]:
    if len(stored) != len(now):
        return [f"scenarios: {len(stored)} there, {len(now)} here"]
    found = [
        f"scenarios: in scenario {position}, {text}"
        for position, pair in enumerate(zip(stored, now, strict=True))
        for text in _entry_differences(*pair)
    ]
    return found[:3]


def _entry_differences(stored: Mapping[str, Any], now: Mapping[str, Any]) -> Iterator[str]:
    def show(entries: Mapping[str, Any], name: str) -> str:
        if name not in entries:
            return "not set"
        return f"{entries[name]:.7g}" if isinstance(entries[name], float) else repr(entries[name])

    for name in {**stored, **now}:
        # As text, so that NaN equals itself.
        if len({json.dumps([name in e, e.get(name)], sort_keys=True) for e in (stored, now)}) == 1:
            continue
        there, here = show(stored, name), show(now, name)
        short = len(there + here) < 80 and there != here
        yield f"{name} is {there} there, {here} here" if short else f"{name} differs"


def _draw_differences(stored: Identity, now: Identity, same_software: bool) -> list[str]:
    for position, (there, here) in enumerate(zip(stored["draws"], now["draws"], strict=True)):
        changed = [
            f"column {name!r}"
            for name in {**there["columns"], **here["columns"]}
            if not _sketches_agree(there["columns"].get(name), here["columns"].get(name))
        ]
        changed += [] if _sketches_agree(there["truth"], here["truth"]) else ["the true value"]
        if changed:
            return [f"draw: its code or data changed {', '.join(changed)} in scenario {position}"]
    if same_software and _program_differs(stored, now, 0):
        return ["draw: its code, or data that it reads, has changed"]
    return []


def _sketches_agree(there: Mapping[str, Any] | None, here: Mapping[str, Any] | None) -> bool:
    if there is None or here is None:
        return False
    exact = all(there.get(name) == here.get(name) for name in ("levels", "missing"))
    return exact and not abs(there["sum"] - here["sum"]) > _DRAW_TOLERANCE * there["scale"]


def _estimator_differences(stored: Identity, now: Identity, same_software: bool) -> list[str]:
    found = []
    for position, name in enumerate(now["estimators"]):
        parts = {
            part: None
            for there, here in zip(stored["fits"], now["fits"], strict=True)
            for part in _fit_differences(there[position], here[position], now["dtype"])[:1]
        }
        if parts:
            found.append(
                f"estimators: {name!r}, or its variance method, gives other results, in its "
                f"{min(parts, key=list(_PARTS.values()).index)}{_cause(stored, now, position)}"
            )
        elif same_software and _program_differs(stored, now, 1 + position):
            found.append(f"estimators: {name!r}, or its variance method, has changed")
    return found


def _cause(stored: Identity, now: Identity, position: int) -> str:
    """Why results may differ though the user has changed nothing."""
    if "random" not in stored and now["random"][position]:
        return (
            ". An earlier release gave all samples the same bootstrap draws and random groups, "
            "which made Monte Carlo errors too small. Each now has its own"
        )
    if stored["software"] != now["software"]:
        return ". If you have not changed it, nrjax has corrected them since the checkpoint began"
    return ""


def _program_differs(stored: Identity, now: Identity, position: int) -> bool:
    pairs = zip(stored["programs"], now["programs"], strict=True)
    return any(there[position] != here[position] for there, here in pairs)


def _fit_differences(stored: Mapping[str, Any], now: Mapping[str, Any], dtype: str) -> list[str]:
    """The parts that differ. The first release stored no degrees of freedom: see `migration`."""
    if np.shape(stored["value"]) != np.shape(now["value"]):
        return [_PARTS["value"]]
    value, se, df = (np.abs(np.nan_to_num(now[part])) for part in _PARTS)
    scales = {"value": value + se, "se": se + 1e-3 * value, "df": df}
    # A solve on the edge of failing may fall on either side of it.
    failed = np.isnan(stored["se"]) | np.isnan(now["se"])
    found = []
    for part in filter(stored.__contains__, _PARTS):
        there, here = np.array(stored[part]), np.array(now[part])
        apart = np.abs(there - here) > _FIT_TOLERANCE[dtype] * scales[part]
        disputed = np.isnan(there) != np.isnan(here)
        if np.any(apart & ~failed if part == "df" else apart) or disputed.mean() > 0.25:
            found.append(_PARTS[part])
    return found
