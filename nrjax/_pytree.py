"""Frozen dataclasses that JAX can transform: arrays are leaves, labels and choices are static."""

import dataclasses
from typing import Any, TypeAlias, TypeVar, dataclass_transform

import jax

PyTree: TypeAlias = Any
# A NumPy array while it is known on the host, and a JAX array or tracer otherwise.
AnyArray: TypeAlias = Any

T = TypeVar("T")


def static(*, default: Any = dataclasses.MISSING) -> Any:
    """A hashable field that is part of the compiled program, not one of its inputs."""
    return dataclasses.field(default=default, metadata={"static": True})


def naming(*, default: Any = dataclasses.MISSING) -> Any:
    """A static field whose every string is a column's name, which is only looked up and printed.

    The front door may trace with a placeholder in its place.
    """
    return dataclasses.field(default=default, metadata={"static": True, "naming": True})


def naming_fields(node: Any) -> list[str]:
    """Those of an object's fields that are `naming`."""
    fields = getattr(type(node), "__dataclass_fields__", {})
    return [name for name, field in fields.items() if "naming" in field.metadata]


@dataclass_transform(frozen_default=True, field_specifiers=(static, naming))
def pytree(cls: type[T]) -> type[T]:
    """Make `cls` a frozen dataclass and register it with JAX."""
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False)(cls))
