"""Run several solvers on the same random instances, timing the solves alone."""

import functools
import time
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from nrjax._chain.user import UserFunction
from nrjax._compile import Traced
from nrjax._errors import InputError, as_count
from nrjax._frontdoor import compiler
from nrjax._frontdoor.session import computing_in, float_type, without_internal_frames
from nrjax.problems._comparison import Comparison
from nrjax.problems._random import random
from nrjax.solvers import Problem, Solution, Solver, solve
from nrjax.solvers._protocol import require_solver

# One small solve is quicker than the call that starts it, so this many are timed together.
_CHUNK = 100


@without_internal_frames
def compare(
    problem: str | Callable[[Array], Problem],
    solvers: Mapping[str, Solver],
    *,
    instances: int = 1000,
    seed: int = 0,
    batch_size: int = 1,
    clock: Callable[[], float] = time.perf_counter,
    dtype: Any = None,
) -> Comparison:
    """Give every solver the same instances and starts, and judge all by the same test.

    Args:
        problem: One of `NAMES`, or a function from a random key to a `Problem`. Instance i gets
            `jax.random.fold_in(jax.random.key(seed), i)`.
        solvers: By name. Roots are compared with that of the first to succeed.
        instances: How many to draw.
        seed: An integer from 0 to 2**31 - 1.
        batch_size: Instances under one `vmap`.
        clock: On a busy machine, `time.process_time` is steadier than the wall clock.
        dtype: float64, the default whatever JAX's own setting is, or float32.

    Example:
        >>> nr.problems.compare(
        ...     "robust", {"Newton": nr.solvers.newton(), "Anderson": nr.solvers.fixed_point()}
        ... ).summary()
    """
    if not isinstance(solvers, Mapping) or not solvers:
        raise InputError('solvers must be a dict, such as {"Newton": nr.solvers.newton()}.')
    for name, solver in solvers.items():
        require_solver(f"The solver {name!r}", solver)
    as_count(instances, "instances")
    as_count(batch_size, "batch_size")
    as_count(seed, "seed", least=0)
    draw = functools.partial(random, problem) if isinstance(problem, str) else problem
    batch = min(batch_size, instances)
    chunk = batch * max(min(_CHUNK, instances) // batch, 1)

    with computing_in(float_type(dtype)), jax.threefry_partitionable(True):
        key, draw = jax.random.key(seed), UserFunction.of(draw, "problem")
        timed = [_Timed(draw, solver, key, batch, chunk, clock) for solver in solvers.values()]
        # Taking turns on each chunk spreads any other load on the machine over all solvers.
        runs = [[each.run(first) for each in timed] for first in range(0, instances, chunk)]

    def joined(*parts: np.ndarray) -> np.ndarray:
        return np.concatenate(parts)[:instances]

    solutions, seconds = zip(
        *(jax.tree.map(joined, *batches) for batches in zip(*runs, strict=True)), strict=True
    )
    traces = {name: solution.trace for name, solution in zip(solvers, solutions, strict=True)}
    return Comparison(
        solvers=tuple(solvers),
        status=np.stack([solution.status for solution in solutions]),
        steps=np.stack([solution.steps for solution in solutions]),
        evaluations=np.stack([solution.evaluations for solution in solutions]),
        seconds=np.stack(seconds),
        roots=np.stack([solution.value for solution in solutions]),
        compile_seconds=np.array([each.compile_seconds for each in timed]),
        traces={name: trace for name, trace in traces.items() if trace is not None},
    )


class _Timed:
    """One solver, as two programs: one draws the arrays that a problem closes over, one solves."""

    def __init__(
        self,
        draw: UserFunction,
        solver: Solver,
        key: Array,
        batch: int,
        chunk_size: int,
        clock: Callable[[], float],
    ) -> None:
        self.clock, started, traced = clock, clock(), []

        def arrays(index: Array) -> list[Array]:
            problem = draw(jax.random.fold_in(key, index))
            if not isinstance(problem, Problem):
                raise InputError(f"problem must return a Problem, not a {type(problem).__name__}.")
            traced.append(Traced.of(lambda: _flat(problem, solver)))
            return [index, *traced[0].constants]  # the index gives one without data a length

        def solved(arrays: list[Array]) -> Solution:
            return traced[0].given(arrays[1:])

        def batched(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
            size = None if batch == 1 else batch  # without vmap, a loop needs no masking
            return lambda chunk: lax.map(function, chunk, batch_size=size)

        self.indices = np.arange(chunk_size, dtype=np.uint32)
        self.draw = compiler.compiled(batched(arrays), self.indices)
        example = self.draw(self.indices)
        self.solve = compiler.compiled(batched(solved), example)
        self.compile_seconds = self.clock() - started
        jax.block_until_ready(self.solve(example))

    def run(self, first: int) -> tuple[Solution, np.ndarray]:
        """A chunk's solutions, and each one's share of the time."""
        arrays = jax.block_until_ready(self.draw(self.indices + np.uint32(first)))
        started = self.clock()
        solution = jax.block_until_ready(self.solve(arrays))
        seconds = self.clock() - started
        solution = jax.tree.map(np.array, solution)
        return solution, seconds * solution.evaluations / solution.evaluations.sum()


def _flat(problem: Problem, solver: Solver) -> Solution:
    solution = solve(problem, solver)
    return replace(solution, value=ravel_pytree(solution.value)[0])
