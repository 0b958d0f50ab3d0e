"""Trace with placeholders for columns' names, so that another outcome reuses the trace."""

import contextlib
import copy
import re
import unicodedata
from collections import OrderedDict
from collections.abc import Callable, Container, Mapping
from dataclasses import dataclass, fields, is_dataclass, replace
from typing import Any, TypeVar

import jax

from nrjax._data.columns import Columns
from nrjax._data.sample import Sample
from nrjax._errors import NrjaxError
from nrjax._frontdoor import compiler
from nrjax._pytree import PyTree, naming_fields

T = TypeVar("T")

_OPEN, _CLOSE = "\u27e6", "\u27e7"  # printable, so that `repr` leaves them as they are
_PLACEHOLDER = re.compile(f"{_OPEN}[0-9]+{_CLOSE}")
_ESCAPE = re.compile(r"\\(?:x\w{2}|u\w{4}|U\w{8}|.)")


@dataclass(frozen=True)
class Aliases:
    """A placeholder for each of some columns."""

    placeholders: Mapping[str, str]

    @classmethod
    def of(cls, estimator: PyTree, columns: Container[str], beside: PyTree = ()) -> "Aliases":
        """For those `columns` that are in the estimator's `naming` fields, and nowhere else.

        Elsewhere, as in a formula, there is no telling a name from other text.
        """
        tree = estimator, beside
        if compiler.may_change(tree):
            return cls({})
        named: list[str] = []

        def note(text: str) -> str:
            named.append(text)
            return text

        _renamed(estimator, note)
        plain = [name for name in named if name in columns and repr(name) == f"'{name}'"]
        blank = dict.fromkeys(plain, "")
        text = str(jax.tree.structure(_renamed(tree, lambda text: blank.get(text, text))))
        if _OPEN in text or any(_OPEN in name for name in blank):
            return cls({})
        # The letters of an escape, such as a newline's, would run into the name that follows.
        text = _ESCAPE.sub(" ", text)
        text += unicodedata.normalize("NFKC", text)  # as Python reads the names in an expression
        free = (name for name in blank if not re.search(rf"(?<!\w){re.escape(name)}(?!\w)", text))
        return cls({name: f"{_OPEN}{place}{_CLOSE}" for place, name in enumerate(free)})

    def placeholder(self, name: str) -> str:
        return self.placeholders.get(name, name)

    def hidden(self, tree: T) -> T:
        """`tree` with the placeholders. Its columns keep their order, which no name then sets."""
        return _renamed(tree, self.placeholder)

    def restored(self, value: T) -> T:
        """`value` with the names in all of its labels, keys and messages."""
        if not self.placeholders:
            return value
        names = {placeholder: name for name, placeholder in self.placeholders.items()}

        def with_names(text: str) -> str:
            return _PLACEHOLDER.sub(lambda m: names[m[0]], text) if _OPEN in text else text

        return _with_text(value, with_names)


def run_unnamed(
    function: Callable[..., T], estimator: Any, variance: Any, sample: Sample, *, quick: bool
) -> T:
    """`compiler.run`, for a function that does nothing with names but put them in its result."""
    aliases = Aliases.of(estimator, sample.columns.data, (variance, sample))
    arguments = estimator, variance, sample
    if aliases.placeholders:
        # An error is found again with the names, and so is a result that hides a placeholder.
        with contextlib.suppress(NrjaxError):
            found = compiler.run(function, *aliases.hidden(arguments), quick=quick)
            if _OPEN not in str(jax.tree.structure(found := aliases.restored(found))):
                return found
    return compiler.run(function, *Aliases({}).hidden(arguments), quick=quick)


def _renamed(tree: T, rename: Callable[[str], str]) -> T:
    def keyed(columns: Mapping[str, Any]) -> Mapping[str, Any]:
        return OrderedDict((rename(name), column) for name, column in columns.items())

    def visit(node: Any) -> Any:
        if isinstance(node, Columns):
            return Columns(keyed(node.data), keyed(node.codings))
        new = {name: _with_text(getattr(node, name), rename) for name in naming_fields(node)}
        return replace(node, **new) if new else node

    def is_named(node: Any) -> bool:
        return isinstance(node, Columns) or bool(naming_fields(node))

    return jax.tree.map(visit, tree, is_leaf=is_named)


def _with_text(value: Any, change: Callable[[str], str]) -> Any:
    """`value` with `change` made to each string in it, in any nesting."""
    kind = type(value)
    if isinstance(value, str):
        return change(value)
    if kind in (tuple, list, frozenset):
        return kind(_with_text(item, change) for item in value)
    if kind in (dict, OrderedDict):
        return kind(_with_text(pair, change) for pair in value.items())
    if is_dataclass(kind):
        value = copy.copy(value)
        for field in fields(kind):
            object.__setattr__(value, field.name, _with_text(getattr(value, field.name), change))
    return value
