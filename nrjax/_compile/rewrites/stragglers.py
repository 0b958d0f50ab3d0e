"""Keep a wide batch from waiting for its slowest members.

Under `vmap`, a loop runs for all until the last has finished. Here it does so only while many are
running. The rest are gathered into small batches, which go on from where they were. So each member
takes the same steps as it would alone, and a solver's fallback runs only for those that need it.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from nrjax._compile.jaxprs import FEWEST_ELEMENTS, Closed, evaluate, size, substituted

NARROWEST_BATCH = 128  # below this, compiling each loop twice costs more than the wait
_SMALL_SHARE = 64  # a small batch is this many times as narrow
_MOST_SMALL_BATCHES = 8


def with_stragglers_gathered(closed: Closed) -> Closed:
    """The same function. It can be batched and compiled, but not differentiated."""
    return substituted(closed, _gathering)


def _gathering(equation: Any) -> Callable[..., Any] | None:
    if equation.primitive.name != "while" or equation.effects:
        return None
    if max(map(size, equation.invars)) < FEWEST_ELEMENTS:  # it does not pass over the rows
        return None
    params = equation.params
    tested = params["cond_nconsts"]
    fixed = tested + params["body_nconsts"]

    def running(inputs: list[Array], state: list[Array]) -> Array:
        return evaluate(params["cond_jaxpr"], *inputs[:tested], *state)[0]

    def advance(inputs: list[Array], state: list[Array]) -> list[Array]:
        return list(evaluate(params["body_jaxpr"], *inputs[tested:], *state))

    loop = _loop(running, advance)
    return jax.jit(lambda *operands: loop(list(operands[:fixed]), list(operands[fixed:])))


def _loop(running: Callable[..., Array], advance: Callable[..., list[Array]]) -> Callable[..., Any]:
    def alone(inputs: list[Array], state: list[Array]) -> list[Array]:
        return lax.while_loop(lambda s: running(inputs, s), lambda s: advance(inputs, s), state)

    def if_running(inputs: list[Array], state: list[Array]) -> list[Array]:
        goes_on = running(inputs, state)
        return jax.tree.map(lambda a, b: jnp.where(goes_on, a, b), advance(inputs, state), state)

    def together(width: int, batched: list[list[bool]], inputs: Any, state: Any) -> Any:
        axes = [0 if own else None for own in batched[0]], 0
        state = [
            leaf if own else lax.broadcast(leaf, (width,))
            for leaf, own in zip(state, batched[1], strict=True)
        ]
        small = max(width // _SMALL_SHARE, 1)

        def unfinished(state: list[Array]) -> Array:
            return jax.vmap(running, axes)(inputs, state)

        def finish_a_few(state: list[Array]) -> list[Array]:
            left = unfinished(state)
            # Spare places repeat a member that is running, and their results are dropped.
            (places,) = jnp.nonzero(left, size=small, fill_value=width)
            taken = jnp.where(places < width, places, places[0])
            few = [a[taken] if own else a for a, own in zip(inputs, batched[0], strict=True)]
            done = jax.vmap(alone, axes)(few, [leaf[taken] for leaf in state])
            return jax.tree.map(lambda old, new: old.at[places].set(new, mode="drop"), state, done)

        state = lax.while_loop(
            lambda state: jnp.sum(unfinished(state)) > _MOST_SMALL_BATCHES * small,
            lambda state: jax.vmap(if_running, axes)(inputs, state),
            state,
        )
        state = lax.while_loop(lambda state: jnp.any(unfinished(state)), finish_a_few, state)
        return state, [True] * len(state)

    loop = custom_vmap(alone)
    loop.def_vmap(together)
    return loop
