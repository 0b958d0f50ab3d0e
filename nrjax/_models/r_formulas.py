"""Formulas as they are written in R: translate what carries over, and explain what does not."""

import re
from collections.abc import Callable, Iterator

from nrjax._errors import InputError

_QUOTED = r"""`[^`]*`|'[^']*'|"[^"]*\""""
_GROUP = r"\((?:[^()]|\([^()]*\))*\)"

# What is written, and what to write for it. These are consulted only once a formula has failed.
_WORDS = {
    r"\bpoly\(": "For a polynomial, write 'x + I(x**2)'.",
    r"\b(ns|bs|s)\(": "For a linear spline with a knot at 40, write 'x + maximum(x - 40, 0)'.",
    r"\boffset\(": "Models have no offset. Use nr.maximize, or model the rate itself.",
    r"\binteraction\(": "For an interaction, write 'a:b'.",
    r"\b(relevel|ordered)\(|\bC\([^()]*,": (
        "The first level is the baseline. To choose it, make the column an ordered categorical."
    ),
    r"\b(scale|cut|mean|sd)\(": "Compute that first, and add it to the data as a column.",
    r"\bifelse\(": "For an indicator, write 'I(x > 0)'. It may multiply other terms inside I().",
    r"\bp?(max|min)\(": "Write maximum(a, b) or minimum(a, b).",
    r"\blog2\(|\blog\([^()]*,": "For another base, write 'I(log(x) / log(2))'.",
    r"\bas\.(numeric|integer)\(": "Numbers, and true and false, need no conversion.",
    r"\bis\.na\(": "Add a true/false column that says where it is missing.",
    r"%in%|\bc\(": "For membership, write \"I(g in ['a', 'b'])\".",
    r"\b(TRUE|FALSE)\b": "Write True and False.",
}
_OPERATORS = {
    r"(^|[\s+*:(])\.($|[\s+*:)-])": "List the columns in place of '.'.",
    r"\(\s*[01]\s*\|": "There are no random effects. Name clusters in nr.Design(clusters=...).",
    r"%%|%/%": "Inside I(), write % for %% and // for %/%.",
    r"!(?!=)": "For the opposite of a true/false column, write 'I(1 - a)'.",
    r"[<>=].*[&|]|&&|\|\|": "Put each comparison in brackets, as in 'I((a > 1) & (b == 2))'.",
    r"\^": "Inside I(), write ** for a power.",
    r"\$": "Give the column's name alone, without the table's.",
    r"^[^()]*[<>=]": "Put a comparison inside I(), as in 'I(age > 40)'.",
}


def outside_quotes(pattern: str, change: Callable[[str], str], text: str) -> str:
    """`text`, with `change` made to each match of `pattern` that is not in quotes or backticks."""
    return re.sub(f"({_QUOTED})|{pattern}", lambda m: m[1] or change(m[0]), text)


def masked(text: str) -> str:
    """`text` at the same length, with a plain name in place of all that is quoted."""
    return re.sub(_QUOTED, lambda match: "_" * len(match[0]), text)


def translated(formula: str) -> str:
    """With no leading "~", C(g) for factor(g), and ** for a ^ that a number follows."""
    formula = formula.strip().removeprefix("~").strip()
    formula = outside_quotes(r"(?<![\w.])(?:as\.)?factor\(", lambda _: "C(", formula)
    return outside_quotes(r"\^(?=\s*(?:-?[\d.]|\([-\d./ ]+\)))", lambda _: "**", formula)


def advice_on(formula: str, words_only: bool = False) -> str | None:
    """How to write in nrjax the first habit of R's that `formula` shows."""
    habits, text = _WORDS if words_only else _WORDS | _OPERATORS, masked(formula)
    return next((advice for habit, advice in habits.items() if re.search(habit, text)), None)


def lone_powers(formula: str) -> Iterator[tuple[str, str]]:
    """Each power of something other than a sum, and the formula without its exponent."""
    power = rf"(?P<base>[\w.]+(?:{_GROUP})?|{_GROUP})\s*\*\*\s*(?P<exponent>\d+)"
    for match in re.finditer(power, masked(formula)):
        is_sum = match["base"].startswith("(") and "+" in match["base"]
        if not is_sum and match["exponent"] != "1":
            rest = formula[: match.end("base")] + formula[match.end() :]
            yield formula[match.start() : match.end()], rest


def sides(y: str, x: tuple[str, ...]) -> tuple[str, tuple[str, ...]]:
    """A model's outcome and covariates, of which `y` may hold both as "y ~ a + b"."""
    place = masked(y).find("~")
    if place < 0 or x:
        return y, x
    outcome, covariates = y[:place].strip().strip("`"), y[place + 1 :].strip()
    if not outcome or not covariates:
        raise InputError(f"The formula {y!r} needs both sides, as in 'income ~ age + sex'.")
    return outcome, (covariates,)
