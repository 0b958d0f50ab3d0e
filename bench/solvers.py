"""Compare the solvers on random instances of the library's problems.

    python bench/solvers.py [--instances 2000] [--rows 200] [--problems robust raking] [--cpu-time]

Times are those of the solves alone, as ratios to Newton's method in the same run. "rescued" counts
the instances that a solver solved and Newton's method did not.
"""

import argparse
import functools
import time

import optax
import optimistix as optx
import pandas as pd

import nrjax as nr

TIGHT = {"rtol": 1e-12, "atol": 1e-12}
SOLVERS = {
    "Newton": nr.solvers.newton(),
    "trust region": nr.solvers.trust_region(),
    "Levenberg-Marquardt": nr.solvers.levenberg_marquardt(),
    "Anderson": nr.solvers.fixed_point(),
    "L-BFGS": nr.solvers.from_optax(optax.lbfgs(), 500),
    "Adam": nr.solvers.from_optax(optax.adam(0.05)),
    "BFGS": nr.solvers.from_optimistix(optx.BFGS(**TIGHT)),
    "dogleg": nr.solvers.from_optimistix(optx.Dogleg(**TIGHT), 200),
    "alternating": nr.solvers.alternating(),
}


def measure(name, options):
    solvers = {label: SOLVERS[label] for label in ["Newton", *options.solvers]}
    if not name.startswith("robust"):
        solvers.pop("alternating", None)  # it is Beaumont's algorithm
    comparison = nr.problems.compare(
        functools.partial(nr.problems.random, name, rows=options.rows),
        solvers,
        instances=options.instances,
        seed=options.seed,
        clock=time.process_time if options.cpu_time else time.perf_counter,
    )
    summary = comparison.summary().set_index("solver")
    table = summary[["success", "steps", "evaluations", "other_root", "disagreement"]].copy()
    for column in ("median", "mean"):
        seconds = summary[f"{column}_seconds"]
        table[f"{column}_time"] = seconds / seconds["Newton"]
    table["rescued"] = (comparison.converged & ~comparison.converged[0]).sum(axis=1)
    solvable = comparison.converged.any(axis=0).mean()
    microseconds = 1e6 * summary.loc["Newton", "median_seconds"]
    print(f"\n{name}: {solvable:.2%} solved by some solver; Newton takes {microseconds:.0f} us")
    print(table.to_string(float_format="{:.4g}".format), flush=True)
    return comparison.to_frame().assign(problem=name)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--instances", type=int, default=2000)
    parser.add_argument("--rows", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0)
    names = nr.problems.NAMES
    parser.add_argument("--problems", nargs="+", choices=names, default=names)
    parser.add_argument("--solvers", nargs="+", choices=SOLVERS, default=SOLVERS)
    parser.add_argument("--cpu-time", action="store_true", help="for a machine that is busy")
    parser.add_argument("--output", help="a CSV file for every solve")
    options = parser.parse_args()
    solves = pd.concat([measure(name, options) for name in options.problems])
    if options.output:
        solves.to_csv(options.output, index=False)


if __name__ == "__main__":
    main()
