"""The reference pages, written from the docstrings.

tests/public_api.txt says which names, signatures and members are public. The comments in each
`__all__` give the subjects, and their order.
"""

import argparse
import ast
import functools
import inspect
import re
import textwrap
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType

import nrjax as nr
from nrjax import _cli
from nrjax._data.record import Record

ROOT = Path(__file__).resolve().parents[2]
RECORD = "nrjax.Result.steps.Record"
SECTION = re.compile(
    r"^(Args|Attributes|Returns|Raises|Example|References):\n((?:    .*\n|\n)+)", re.M
)
ENTRY = re.compile(r"^(\*{0,2}\w+(?:, \w+)*): (.*(?:\n    .*)*)", re.M)


@functools.cache
def pinned() -> dict[str, tuple[str, list[str]]]:
    """Each public name's signature and members."""
    text = (ROOT / "tests" / "public_api.txt").read_text("utf-8")
    found = re.findall(r"^(nrjax\.[\w.]+)(\(.*)?\n((?:    .*\n)*)", text, re.M)
    return {name: (call, textwrap.dedent(rest).splitlines()) for name, call, rest in found}


def resolve(name: str) -> object:
    return Record if name == RECORD else functools.reduce(getattr, name.split(".")[1:], nr)


def named_by(code: str) -> str | None:
    """The public name that a piece of code cites, if it has `nr.` before it or a call after it."""
    match = re.fullmatch(r"nr\.([\w.]+)(?:\(.*)?|(\w+)\(.*|([A-Z]\w+)|(\w+_\w+)", code)
    name = match and f"nrjax.{match[match.lastindex]}"
    return name if name in pinned() else None


@functools.cache
def definition(name: str) -> tuple[Path, int] | None:
    """The file and line that define a function or class."""
    try:
        value = inspect.unwrap(resolve(name))
        path = Path(inspect.getfile(value)).relative_to(Path(nr.__file__).parents[1])
        return ROOT / path, inspect.getsourcelines(value)[1]
    except (AttributeError, OSError, TypeError, ValueError):
        return None


def subjects(module: ModuleType) -> dict[str, list[str]]:
    """A module's public names, under the comments of its `__all__`."""
    listed = re.search(r"^__all__ = \[(.*?)\]", inspect.getsource(module), re.M | re.S)[1]
    groups, subject = {}, ""
    for comment, name in re.findall(r'# (.*)|"(\w+)"', listed):
        subject = comment or subject
        if name:
            groups.setdefault(subject, []).append(f"{module.__name__}.{name}")
    return groups


def docstring(name: str) -> str:
    """That of a constant or a type is the string that follows its assignment."""
    value = resolve(name)
    if inspect.ismodule(value) or definition(name):
        return inspect.getdoc(value) or ""
    for path in Path(nr.__file__).parent.rglob("*.py"):
        pattern = rf'^{name.rpartition(".")[2]}\b.*=.*\n(""".*?""")'
        if match := re.search(pattern, path.read_text("utf-8"), re.M):
            return ast.literal_eval(match[1])
    return ""


def prose(text: str) -> str:
    """Docstrings are plain text with `code` and indented formulas, so escape all else."""
    parts = re.split(r"(`[^`]*`|^(?:    .*\n?)+)", text, flags=re.M)
    parts[::2] = [re.sub(r"[\\*_<\[$|]|^[#>+]", r"\\\g<0>", it, flags=re.M) for it in parts[::2]]
    return "".join(parts)


def line(text: str) -> str:
    return prose(" ".join(text.split()))


def summary(name: str) -> str:
    return line(docstring(name).partition("\n\n")[0])


def described(text: str) -> tuple[str, dict[str, str]]:
    """A docstring as Markdown, and what it says of each attribute."""
    opening, *rest = SECTION.split(text + "\n")
    parts, attributes = [prose(opening)], {}
    for title, body, after in zip(rest[::3], rest[1::3], rest[2::3], strict=True):
        body = textwrap.dedent(body).strip()
        entries = [(names, line(meaning)) for names, meaning in ENTRY.findall(body)]
        if title == "Attributes":
            attributes = {name: meaning for names, meaning in entries for name in names.split(", ")}
        elif title == "Example":
            parts.append(f"```pycon\n{body}\n```")
        elif title in ("Args", "Raises") and entries:
            items = "\n".join(f"  - `{names}`: {meaning}" for names, meaning in entries)
            parts.append(f":{title.replace('Args', 'Arguments')}:\n{items}")
        else:
            parts.append(f":{title}: {line(body)}")
        parts.append(prose(after))
    return "\n\n".join(filter(str.strip, parts)), attributes


def directive(kind: str, signature: str, body: str, depth: int, options: str = "") -> str:
    fence = "`" * depth
    return f"{fence}{{py:{kind}}} {signature}\n{options}\n{body}\n{fence}\n\n"


def member(cls: type, pinned_as: str, attributes: dict[str, str]) -> str:
    name = re.match(r"\w+", pinned_as)[0]
    value = inspect.getattr_static(cls, name, None)
    own = callable(value) or isinstance(value, property | classmethod | functools.cached_property)
    text = attributes.get(name) or described((own and inspect.getdoc(getattr(cls, name))) or "")[0]
    if "(" in pinned_as:
        alone = isinstance(value, classmethod | staticmethod)
        return directive("method", pinned_as, text, 4, ":classmethod:\n" * alone)
    code = pinned_as.partition(" = ")[2]
    return directive("attribute", name, text, 4, f":value: {code}\n" * bool(code))


def entry(name: str, manual: dict[str, str]) -> str:
    value, (call, members) = resolve(name), pinned()[name]
    module, _, short = name.rpartition(".")
    body, attributes = described(docstring(name))
    if inspect.ismodule(value):
        functions = [entry(each, manual) for each in subjects(value)[""]]
        return f"## {short}\n\n{body}\n\n{''.join(functions)}"
    if pages := [f"[](../{Path(page).name})" for page in citing(name, manual)]:
        body += f"\n\n:In the manual: {' · '.join(pages)}"
    kind = "function" if inspect.isfunction(value) else "data"
    if inspect.isclass(value):
        kind = "exception" if issubclass(value, Exception) else "class"
        order = [*attributes, *vars(value)]  # inherited members stand with their own class
        texts = {re.match(r"\w+", text)[0]: text for text in members}
        own = [texts[each] for each in dict.fromkeys(order) if each in texts]
        body += "\n\n" + "".join(member(value, text, attributes) for text in own)
    return directive(kind, short + call, body, 5, f":module: {module}\n" * (name != RECORD))


def citing(name: str, manual: dict[str, str], most: int = 4) -> list[str]:
    """The pages that say most of a name."""
    counts = {page: citations(text).count(name) for page, text in manual.items()}
    return sorted(filter(counts.get, counts), key=lambda page: (-counts[page], page))[:most]


@functools.cache
def citations(page: str) -> list[str | None]:
    """The public names in a page's code. One in the prose counts thrice, as it is explained."""
    inline = re.findall(r"`([^`\n]+)`", page)
    calls = re.findall(r"\bnr\.[\w.]+", page)
    return [named_by(code) for code in 3 * inline + calls]


def commands(parser: argparse.ArgumentParser) -> Iterator[str]:
    """The help of a command and of those under it."""
    yield f"## {parser.prog}\n\n```text\n{parser.format_help()}```\n\n"
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for command in action.choices.values():
                yield from commands(command)


@functools.cache
def chapters() -> dict[str, tuple[str, dict[str, list[str]]]]:
    """Each page's opening, and its names under their headings, by its title."""
    groups = subjects(nr)
    modules = [*groups.pop("Modules"), "nrjax.studies"]
    for names in groups.values():
        if "nrjax.Result" in names:
            names.insert(names.index("nrjax.Result") + 1, RECORD)
    return {title: ("", {"": names}) for title, names in groups.items()} | {
        name.replace("nrjax", "nr"): (described(docstring(name))[0], subjects(resolve(name)))
        for name in modules
    }


def path_of(title: str) -> str:
    return f"reference/{re.sub(r'[^a-z]+', '-', title.lower())}.md"


def link(name: str) -> str:
    short = name.rpartition(".")[2]
    if inspect.ismodule(resolve(name)):
        return f"{{py:obj}}`{short} <{name}.run>`"
    return f"{{py:obj}}`{short} <{short if name == RECORD else name}>`"


def contents() -> str:
    """A table of every name, for the end of docs/api.md."""
    rows = []
    for title, (_, groups) in chapters().items():
        names = ", ".join(link(name) for group in groups.values() for name in group)
        rows.append(f"| [{title}]({path_of(title)}) | {names} |\n")
    return "\n## Every name\n\n| Subject | Names |\n|---|---|\n" + "".join(rows)


def pages(manual: dict[str, str]) -> dict[str, str]:
    """The text of each page of the reference, by its path."""
    texts = {}
    for title, (opening, groups) in chapters().items():
        names = [name for group in groups.values() for name in group]
        rows = "".join(f"| {link(name)} | {summary(name)} |\n" for name in names)
        texts[title] = f"{opening}\n\n| Name | What it is |\n|---|---|\n{rows}\n"
        for heading, group in groups.items():
            texts[title] += f"## {heading}\n\n" * bool(heading)
            texts[title] += "".join(entry(name, manual) for name in group)
    texts["The command"] = "".join(commands(_cli._parser(with_studies=True)))
    return {f"docs/{path_of(title)}": f"# {title}\n\n{text}" for title, text in texts.items()}
