"""The device's programs: one draws a span of replicates, and one for each estimator fits them.

The draws stay on the device in between. So they are made once however many estimators there are,
and an estimator's program does not depend on how they were made.
"""

import functools
import itertools
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from nrjax._compile import Program, Spread, Tuning, compiled
from nrjax._frontdoor.session import computing_in
from nrjax._pytree import PyTree
from nrjax._simulation.fitter import Fitter
from nrjax._simulation.frame import Frame, Varies
from nrjax._simulation.plan import Plan
from nrjax._simulation.source import Source, drawing

Stage: TypeAlias = Callable[[PyTree], PyTree]

_BOUNDS = jax.ShapeDtypeStruct((1, 2), np.uint32)


@dataclass(frozen=True, eq=False)
class Task:
    """What one device does with `(common, own)`: what all devices share, and its own part.

    Attributes:
        shapes: One device's arguments.
        batch: The replicates under one `vmap`.
        settings: Makes the context in which it is traced and called.
        key: Equal for tasks that compute the same.
    """

    function: Callable[[PyTree, PyTree], PyTree]
    shapes: tuple[PyTree, PyTree]
    spread: Spread
    tuning: Tuning
    batch: int
    settings: Callable[[], Any]
    key: Hashable

    def compile(self) -> Program:
        """The program of all devices together."""
        with self.settings():
            return compiled(
                self.function, self.shapes, self.tuning, key=self.key, spread=self.spread
            )


def draw_task(source: Source, plan: Plan) -> Task:
    """From `((key, traced entries), bounds)` to `(shared columns, random columns, truths)`.

    `bounds` has a row for each device: its first replicate, and how many it takes.
    """
    frame, draw, hardware = source.frame, source.program, plan.hardware
    batch = plan.batch(draw, max(draw.widest, frame.rows), draws=True)

    def draws(common: tuple[Array, list[Array]], bounds: Array) -> PyTree:
        (words, entries), start, count = common, bounds[0, 0], bounds[0, 1]

        shared, hoisted = [], source.truth_varies == Varies.BY_SCENARIO
        if Varies.BY_SCENARIO in frame.varies or hoisted:
            *leaves, fixed = draw(words, start, entries)
            shared = frame.those(Varies.BY_SCENARIO, leaves)

        def one(index: Array) -> tuple[list[Array], Array]:
            *leaves, truth = draw(words, index, entries)
            return frame.those(Varies.BY_REPLICATE, leaves), fixed if hoisted else truth

        indices = start + lax.iota(np.uint32, plan.span)
        results = frame.those(Varies.BY_REPLICATE), draw.results[-1]
        return shared, *_in_batches(_batched(one, batch), indices, results, count, batch, plan.span)

    words, _, *entries = draw.arguments
    spread = Spread(hardware.devices, (False, True), (False, True, True))
    tuning = Tuning.for_draws(hardware.platform, batched=batch > 1)
    key = "draws", source.fingerprint, plan.span, batch
    return Task(draws, ((words, entries), _BOUNDS), spread, tuning, batch, drawing, key)


def fit_task(fitter: Fitter, frame: Frame, plan: Plan, dtype: np.dtype) -> Task:
    """From `((the estimator's numbers, shared columns), (random columns, bounds))` to results."""
    fit, hardware = fitter.program, plan.hardware
    batch = plan.batch(fit, max(fit.widest, frame.rows), draws=False)

    def fits(common: tuple[list[Array], list[Array]], own: tuple[list[Array], Array]) -> Array:
        random, bounds = own
        one = tuning.before_vmap(fit)
        several = _batched(lambda columns: one(common, columns), batch)
        return _in_batches(several, random, fit.results[0], bounds[0, 1], batch, plan.span)

    shared, random = frame.those(Varies.BY_SCENARIO), frame.those(Varies.BY_REPLICATE)
    numbers = fit.arguments[: len(fit.arguments) - len(shared) - len(random)]
    random = [jax.ShapeDtypeStruct((plan.span, *leaf.shape), leaf.dtype) for leaf in random]
    shapes = (numbers, shared), (random, _BOUNDS)
    spread = Spread(hardware.devices, (False, True), True)
    tuning = Tuning.for_fits(hardware.platform, frame.rows, dtype, batch)
    key = "fits", fit.fingerprint, len(numbers), len(shared), plan.span, batch, tuning
    return Task(fits, shapes, spread, tuning, batch, functools.partial(computing_in, dtype), key)


def _batched(one: Stage, batch: int) -> Stage:
    if batch > 1:
        return jax.vmap(one, axis_size=batch)
    # Without vmap, a loop needs no masking and a branch is a branch.
    return lambda taken: jax.tree.map(lambda a: a[None], one(jax.tree.map(lambda a: a[0], taken)))


def _in_batches(
    several: Stage, inputs: PyTree, like: PyTree, count: Array, batch: int, span: int
) -> PyTree:
    """`several` on the first `count` of `span` inputs. With a traced count, one program serves."""

    def step(position: Array, results: PyTree) -> PyTree:
        offset = position * batch
        taken = jax.tree.map(lambda a: lax.dynamic_slice_in_dim(a, offset, batch), inputs)
        store = functools.partial(lax.dynamic_update_slice_in_dim, start_index=offset, axis=0)
        return jax.tree.map(store, results, several(taken))

    # Filled alike, the arrays would be made once and copied, which keeps XLA from making a kernel.
    fillings = map(np.int32, itertools.count())
    room = jax.tree.map(lambda a: jnp.full((span, *a.shape), next(fillings).astype(a.dtype)), like)
    return lax.fori_loop(jnp.zeros_like(count), (count + batch - 1) // batch, step, room)
