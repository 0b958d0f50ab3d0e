"""Functions that a user wrote: held in pytrees, and explained when they cannot be traced."""

import inspect
import traceback
from collections.abc import Callable
from typing import Any

import jax
from jax.tree_util import Partial

from nrjax._chain.links import Link
from nrjax._errors import InputError
from nrjax._pytree import PyTree, pytree, static
from nrjax.solvers._protocol import Solver, runs_user_code

_NUMPY_ADVICE = "passes a traced value to NumPy. Use jax.numpy and jax.random in its place"
_BRANCH_ADVICE = "uses a traced value in a Python `if`, `and` or `or`. Use jnp.where, & and |"
_SIZE_ADVICE = "selects rows with a traced mask. Keep every row, and use jnp.where or zero weights"
_NUMBER_ADVICE = (
    "needs a traced value as a Python number, as `math`, float() and array shapes do. Use "
    "jax.numpy, and keep shapes fixed"
)
_ADVICE = {
    jax.errors.TracerArrayConversionError: _NUMPY_ADVICE,
    jax.errors.TracerBoolConversionError: _BRANCH_ADVICE,
    jax.errors.NonConcreteBooleanIndexError: _SIZE_ADVICE,
    jax.errors.TracerIntegerConversionError: _NUMBER_ADVICE,
    jax.errors.ConcretizationTypeError: _NUMBER_ADVICE,
}


@pytree
class UserFunction(Link):
    """A callable from outside the library. `role` names it in messages."""

    function: Callable[..., Any]
    role: str = static()

    @classmethod
    def of(cls, function: Any, role: str) -> "UserFunction":
        """Wrap `function`. If it is a pytree, its arrays stay traced."""
        if not callable(function):
            raise InputError(f"{role} must be a function, not a {type(function).__name__}.")
        is_leaf = jax.tree_util.treedef_is_leaf(jax.tree.structure(function))
        return cls(Partial(function) if is_leaf and jax.tree.leaves(function) else function, role)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        try:
            return self.function(*args, **kwargs)
        except tuple(_ADVICE) as error:
            advice = next(text for kind, text in _ADVICE.items() if isinstance(error, kind))
            raise InputError(f"{self.role} {advice}.{_location(error)}") from None


@pytree
class UserLink(UserFunction):
    """One that is a step or an estimator, and so may read anything in a `Sample`."""


def _location(error: Exception) -> str:
    for frame in reversed(traceback.extract_tb(error.__traceback__)[1:]):
        parts = frame.filename.replace("\\", "/").split("/")
        if not {"jax", "jaxlib", "numpy", "scipy"} & set(parts) and frame.line:
            return f" See line {frame.lineno} of {parts[-1]}: {frame.line}"
    return ""


def adopt(function: Any, role: str) -> Any:
    """`function` as a pytree, wrapped unless it is one of the library's own."""
    if inspect.isfunction(function) and str(function.__module__).startswith("nrjax._"):
        name = function.__name__
        if not name.startswith("_"):
            raise InputError(f"{role} is nr.{name} itself. Call it, as in nr.{name}(...).")
    return function if isinstance(function, Link) else UserLink.of(function, role)


def holds_user_link(tree: PyTree) -> bool:
    """Whether a function from outside the library is given a whole sample."""
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, UserLink))
    return any(isinstance(node, UserLink) for node in nodes)


def holds_user_code(tree: PyTree) -> bool:
    """Whether `tree` holds a function whose behaviour may change between calls."""

    def is_user(node: Any) -> bool:
        fields = getattr(node, "__dict__", {}).values()
        solvers = (field for field in fields if isinstance(field, Solver))
        return isinstance(node, UserFunction) or any(map(runs_user_code, solvers))

    return any(map(is_user, jax.tree.leaves(tree, is_leaf=is_user)))
