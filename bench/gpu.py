"""Check a GPU against this machine's CPU, and print a report: `python bench/gpu.py`.

It needs `pip install ".[cuda]"`. Each published study runs in float64 on the CPU, and then in
float64 and in float32 on every GPU, with the same draws. The command fails if a run disagrees.
"""

import argparse
import importlib
import os
import sys
import time
from typing import Any

import jax
import numpy as np

import nrjax as nr
from nrjax._cli import STUDIES

# Enough to fill a GPU, and few enough for a CPU to finish in minutes.
REPLICATES = dict.fromkeys(STUDIES, 4096) | {
    "calibration": 32_768,
    "employment": 1024,
    "volunteers": 256,
}
LIMITS = {"difference": 1e-6, "bias gap": 1.0, "other status": 1e-3}
LEGEND = f"""\
- difference: the largest in an estimate or its SE from the CPU's, relative to their sum. In
  float64 it must be under {LIMITS["difference"]:g}.
- bias gap: the largest difference in a bias, in Monte Carlo SEs. It must be under
  {LIMITS["bias gap"]:g}.
- other status: the share of fits that fail on one device alone. It must be under
  {LIMITS["other status"]:g}.
- repeats: whether a second run gave the same bits. On a GPU it need not.
- seconds: of the second run. The first also took the time under "compiling"."""


def run_twice(experiment: Any, replicates: int, **options: Any) -> tuple[nr.Study, dict[str, Any]]:
    studies, seconds = [], []
    for _ in range(2):
        start = time.perf_counter()
        studies.append(experiment.simulate(replicates, progress=False, **options))
        seconds.append(time.perf_counter() - start)
    return studies[1], {
        "seconds": seconds[1],
        "compiling": max(seconds[0] - seconds[1], 0),
        "repeats": studies[0].to_frame().equals(studies[1].to_frame()),
    }


def discrepancy(study: nr.Study, reference: nr.Study) -> dict[str, float]:
    found, expected = study.summary(), reference.summary()
    gaps = (found["bias"] - expected["bias"]).abs() / expected["bias_mcse"]
    gaps[found["bias"].isna() & expected["bias"].notna()] = np.inf
    rows, own = study.to_frame(), reference.to_frame()
    size = own["value"].abs() + own["se"].fillna(0)
    differences = (rows[["value", "se"]] - own[["value", "se"]]).abs().max(axis=1) / size
    return {
        "difference": differences.max(),
        "bias gap": gaps.max(),
        "other status": ((rows["status"] == "converged") != (own["status"] == "converged")).mean(),
    }


def agrees(found: dict[str, float], dtype: str) -> bool:
    judged = set(LIMITS) - ({"difference"} if dtype == "float32" else set())
    return all(found[name] < LIMITS[name] for name in judged)


def print_row(cells: Any) -> None:
    texts = (f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in cells)
    print(f"| {' | '.join(texts)} |", flush=True)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--studies", nargs="+", choices=STUDIES, default=STUDIES, metavar="NAME")
    parser.add_argument("--replicates", type=int, help="of each scenario, in every study")
    parser.add_argument("--platform", default="gpu", help="cpu measures float32 without a GPU")
    arguments = parser.parse_args()
    try:
        devices = jax.devices(arguments.platform)
    except RuntimeError:
        print('JAX finds no GPU. Run pip install ".[cuda]", or pass --platform cpu.')
        return 2

    print("```")
    nr.show_versions()
    print(f"XLA_FLAGS  {os.environ.get('XLA_FLAGS', '')}\n```\n")
    runs = [(jax.devices("cpu"), "float64"), (devices, "float64"), (devices, "float32")]
    rows: list[dict[str, Any]] = []
    for name in arguments.studies:
        experiment = importlib.import_module(f"nrjax.studies.{name}").experiments()[0]
        replicates = arguments.replicates or REPLICATES[name]
        baseline = None
        for where, dtype in runs[1:] if runs[0] == runs[1] else runs:
            study, times = run_twice(experiment, replicates, devices=where, dtype=dtype)
            baseline = baseline or (study, times["seconds"])
            found = discrepancy(study, baseline[0])
            row = {"study": name, "device": where[0].platform, "dtype": dtype}
            row |= {"replicates": replicates, **times, "speed-up": baseline[1] / times["seconds"]}
            rows.append(row | found | {"agrees": agrees(found, dtype)})
            if len(rows) == 1:
                print_row(rows[0])
                print_row(["---"] * len(rows[0]))
            print_row(rows[-1].values())
    print(f"\n{LEGEND}")
    return int(not all(row["agrees"] for row in rows))


if __name__ == "__main__":
    sys.exit(main())
