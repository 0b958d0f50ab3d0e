"""Lower a function for one device, or for several that each run it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from nrjax._compile.traced import Traced
from nrjax._pytree import PyTree

_AXIS = "devices"


@dataclass(frozen=True)
class Spread:
    """Devices that each run the function.

    Attributes:
        arguments: For each, whether the devices split its arrays' first axes, or all get a copy.
        results: The same for each part of the result.
    """

    devices: tuple[Any, ...]
    arguments: tuple[bool, ...] = ()
    results: bool | tuple[bool, ...] = False

    def placement(self, split: bool = False) -> NamedSharding:
        """The sharding of an array."""
        spec = PartitionSpec(_AXIS) if split else PartitionSpec()
        return NamedSharding(Mesh(np.array(self.devices), (_AXIS,)), spec)

    def by_leaf(self, args: tuple[PyTree, ...], traced: Traced) -> "Spread":
        """For the function from the leaves of `args` to those of the result."""

        def flags(split: PyTree, tree: PyTree) -> tuple[bool, ...]:
            return tuple(jax.tree.leaves(jax.tree.broadcast(split, tree)))

        results = jax.tree.unflatten(traced.output, traced.results)
        return Spread(self.devices, flags(self.arguments, args), flags(self.results, results))


def lower(
    function: Callable[..., Any], shapes: Sequence[Any], spread: Spread | None, name: str
) -> Any:
    """Lower a function of leaves. A `spread` is by leaf, and `shapes` are one device's."""
    placed: dict[str, Any] = {}
    if spread:
        inputs = tuple(map(spread.placement, spread.arguments))
        outputs = jax.tree.map(spread.placement, spread.results)
        placed, mesh = {"in_shardings": inputs, "out_shardings": outputs}, inputs[0].mesh
        if mesh.size > 1:
            specs = jax.tree.map(lambda sharding: sharding.spec, (inputs, outputs))
            function = jax.shard_map(
                function, mesh=mesh, in_specs=specs[0], out_specs=specs[1], check_vma=False
            )
        shapes = [
            like.update(shape=(mesh.size * like.shape[0], *like.shape[1:])) if split else like
            for like, split in zip(shapes, spread.arguments, strict=True)
        ]
    return jax.jit(collectable(function, name), **placed).lower(*shapes)


def collectable(function: Callable[..., Any], name: str) -> Callable[..., Any]:
    """`function` with some unused work. If JAX 0.12 finds none to remove, it keeps the program."""

    def program(*inputs: Any) -> Any:
        jax.lax.iota(np.int32, 1)
        return function(*inputs)

    program.__name__ = name
    return program
