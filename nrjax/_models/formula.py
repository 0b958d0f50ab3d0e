"""Turn a formula such as "sex * age + log(income)" into products of columns."""

import ast
import functools
import operator
import re
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax.numpy as jnp

from nrjax._data.columns import Column, as_factor
from nrjax._data.factor import Factor, compare
from nrjax._data.labels import compared_with_text
from nrjax._data.sample import Sample
from nrjax._errors import InputError, NrjaxError, listing
from nrjax._models import r_formulas

_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "I": lambda values: values,
    **{
        name: getattr(jnp, name)
        for name in ("abs", "exp", "log", "log10", "log1p", "maximum", "minimum", "sqrt")
    },
}

_DOTTED = r"(?<![\w.])[^\W\d]\w*(?:\.\w+)+"

# Each with what it becomes when its sides are swapped.
_COMPARISONS = {
    ast.Eq: (operator.eq, operator.eq),
    ast.NotEq: (operator.ne, operator.ne),
    ast.Lt: (operator.lt, operator.gt),
    ast.LtE: (operator.le, operator.ge),
    ast.Gt: (operator.gt, operator.lt),
    ast.GtE: (operator.ge, operator.le),
}


def is_column(sample: Sample, name: str) -> bool:
    """Whether `name` is a column, which wins over reading it as a formula."""
    return name in sample.filled or name in sample.columns.data


def looks_like_formula(text: str) -> bool:
    """Whether `text` is more than a name."""
    return text in ("1", ".") or bool(re.search(r"[+*:(/`~^|<>=$]|%in%|-\s*1\s*$", text))


@functools.cache
def parse(formula: str) -> tuple[tuple[str, ...], ...]:
    """The terms of `formula`, each as the expressions that it multiplies."""
    text = r_formulas.translated(formula)
    if "~" in r_formulas.masked(text):
        raise InputError(
            f"Give only the right-hand side of {formula!r} here. The outcome has its own argument."
        )
    terms = _terms(text, formula)
    if ("1",) not in terms:
        raise InputError(
            f"Models always have an intercept. Take '- 1' or '0' out of {formula!r}. For a mean in "
            "each group use by= or nr.margins, and for a line through zero nr.ratio or nr.solve."
        )
    for power, without in r_formulas.lone_powers(text):
        if _terms(without, formula) == terms:
            raise InputError(
                f"In {formula!r} the power crosses a term with itself, which leaves it as it is. "
                f"For the power of its values, write 'I({power})'."
            )
    crossed = r_formulas.outside_quotes("%in%", lambda _: ":", text)
    if crossed != text and {*map(frozenset, _terms(crossed, formula))} != {*map(frozenset, terms)}:
        raise InputError(
            f"For 'a %in% b' in {formula!r}, write 'a:b' for the interaction alone, as in R, or "
            "'b/a' to add b as well."
        )
    return tuple(term for term in terms if term != ("1",))


def _terms(text: str, given: str) -> list[tuple[str, ...]]:
    names = [name.strip() for name in text.split("+")]
    if all(name.isidentifier() for name in names):  # formulaic is slow to import
        return [(name,) for name in dict.fromkeys(["1", *names])]

    from formulaic import Formula, SimpleFormula
    from formulaic.errors import FormulaicError

    try:
        if isinstance(terms := Formula(text), SimpleFormula):
            return [tuple(factor.expr for factor in term.factors) for term in terms]
        reason = "it has several parts"
    except (FormulaicError, SyntaxError) as error:
        reason = str(error).splitlines()[0]
    if advice := r_formulas.advice_on(text):
        raise InputError(f"{given!r} is neither a column nor a formula of nrjax. {advice}")
    raise InputError(
        f"{given!r} is neither a column nor a formula ({reason}). In a formula, put a name with "
        "spaces in backticks."
    )


def evaluate(sample: Sample, expression: str) -> tuple[Column, tuple[str, ...]]:
    """The values of one expression, and the columns that it reads."""
    if expression.startswith("C(") and is_column(sample, name := expression[2:-1].strip("`")):
        return sample.factor(name), (name,)
    if is_column(sample, expression) or "(" not in expression:
        column = sample[expression]
        return column if isinstance(column, Factor) else sample.numbers(expression), (expression,)

    def as_one_name(dotted: str) -> str:
        return f"`{dotted}`" if is_column(sample, dotted) else dotted

    pieces = r_formulas.outside_quotes(_DOTTED, as_one_name, expression).split("`")
    quoted = {f"_quoted{i}": pieces[i] for i in range(1, len(pieces), 2)}
    source = "".join(f"_quoted{i}" if i % 2 else piece for i, piece in enumerate(pieces))
    scope = _Scope(sample, quoted)
    try:
        values = scope.value_of(_Comparisons(scope).visit(ast.parse(source, mode="eval").body))
        if not isinstance(values, Factor):
            values = jnp.broadcast_to(jnp.asarray(values, sample.dtype), (sample.rows,))
    except Exception as error:
        # A misspelt column is the likelier fault in a term whose operators are sound.
        ours = isinstance(error, NrjaxError)
        if advice := r_formulas.advice_on(expression, words_only=ours):
            raise InputError(f"The term {expression!r} cannot be evaluated. {advice}") from None
        if ours:
            raise
        raise InputError(
            f"The term {expression!r} cannot be evaluated ({error}). Formulas may use arithmetic, "
            f"comparisons, C and {listing(_FUNCTIONS, 20)}. For anything else, add a column to the "
            "data."
        ) from None
    return values, tuple(scope.used)


class _Comparisons(ast.NodeTransformer):
    """Lets a column be compared with its labels. Anywhere else, it stands for numbers."""

    def __init__(self, scope: "_Scope") -> None:
        self.scope = scope

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        sides = [node.left, *node.comparators]
        if len(sides) > 2:
            return self.generic_visit(node)
        if isinstance(node.ops[0], ast.In | ast.NotIn):
            held = self._among(*sides)
            return self.scope.hold(held if isinstance(node.ops[0], ast.In) else ~held)
        columns = [self._categories(side, other) for side, other in (sides, sides[::-1])]
        if all(column is None for column in columns):
            return self.generic_visit(node)
        left, right = (
            self.scope.value_of(self.visit(side)) if column is None else column
            for side, column in zip(sides, columns, strict=True)
        )
        comparison, mirrored = _COMPARISONS[type(node.ops[0])]
        if columns[0] is None:
            left, right, comparison = right, left, mirrored
        subject = f"Column {self.scope.used[-1]!r}"
        return self.scope.hold(jnp.asarray(compare(left, comparison, right, subject)))

    def visit_Call(self, node: ast.Call) -> ast.AST:
        if (
            isinstance(node.func, ast.Attribute)
            and node.func.attr == "isin"
            and node.args[1:] == []
        ):
            return self.scope.hold(self._among(node.func.value, node.args[0]))
        return self.generic_visit(node)

    def _among(self, column: ast.expr, labels: ast.expr) -> Any:
        tests = (
            self.visit(ast.Compare(column, [ast.Eq()], [ast.Constant(label)]))
            for label in ast.literal_eval(labels)
        )
        return functools.reduce(jnp.logical_or, map(self.scope.value_of, tests))

    def _categories(self, side: ast.expr, other: ast.expr) -> Factor | None:
        """The column that `side` names, if it is to be compared by its labels."""
        if not isinstance(side, ast.Name):
            return None
        name = self.scope.quoted.get(side.id, side.id)
        column = self.scope.sample[name]
        text = other.value if isinstance(other, ast.Constant) else None
        if not isinstance(column, Factor):
            if isinstance(text, str):
                raise compared_with_text(name, text)
            return None
        if not isinstance(text, str) and all(isinstance(x, int | float) for x in column.levels):
            return None
        self.scope.used.append(name)
        return column


class _Scope(Mapping[str, Any]):
    """The names that an expression may use."""

    def __init__(self, sample: Sample, quoted: dict[str, str]) -> None:
        self.sample, self.quoted = sample, quoted
        self.used: list[str] = []
        self.held: dict[str, Any] = {}

    def hold(self, value: Any) -> ast.Name:
        """A name that stands for `value`."""
        name = f"_held{len(self.held)}"
        self.held[name] = value
        return ast.Name(name, ast.Load())

    def value_of(self, node: ast.expr) -> Any:
        tree = ast.fix_missing_locations(ast.Expression(node))
        return eval(compile(tree, "<formula>", "eval"), {"__builtins__": {}}, self)

    def __getitem__(self, name: str) -> Any:
        if name in self.held:
            return self.held[name]
        name = self.quoted.get(name, name)
        if not is_column(self.sample, name):
            builtin = {**_FUNCTIONS, "np": jnp, "C": functools.partial(as_factor, "C(...)")}
            if name in builtin:
                return builtin[name]
        self.used.append(name)
        return self.sample.numbers(name)

    def __iter__(self) -> Iterator[str]:
        return iter(self.used)

    def __len__(self) -> int:
        return len(self.used)
