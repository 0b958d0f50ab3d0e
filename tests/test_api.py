"""The public names and signatures are those of public_api.txt, and each has its description.

After adding a name or a keyword, run this file with Python to rewrite public_api.txt. Nothing that
the file already holds may be removed or renamed.
"""

import argparse
import dataclasses
import enum
import inspect
import pkgutil
import re
from pathlib import Path

import nrjax as nr
from nrjax import _cli
from nrjax._data.record import Record

PINNED = Path(__file__).with_name("public_api.txt")
MODULES = [nr, nr.solvers, nr.problems, nr.equations, nr.samplers, nr.plot, nr.studies]
MODULES += [getattr(nr.studies, name) for name in _cli.STUDIES]

# Users get the other classes from functions, so their constructors are not public.
CONSTRUCTED = {"Design", "Factor", "VarianceFunction", "Problem", "Solver", "Experiment"}
# What the library's layers pass to one another through a public class.
INTERNAL = {
    "Factor": "of only single",
    "Sample": "by_row columns copied_rows copies data_rows filled given is_estimated layout log "
    "probe stored unfolded with_checks",
    "Fit": "by by_row counted distribution domain_of domains empty inside labels partly reading "
    "statistic through_imputed where",
    "Inference": "checks statistic_se",
    "FlatProblem": "blocks confirmed equation_scale for_derivative in_own_units loss_scale of "
    "parameter_scale rescaled shaped source start unevaluated unravel unscaled",
}


class Shown(str):
    __repr__ = str.__str__


def signature(function):
    """The parameters and their defaults, without `self` or annotations."""

    def plain(parameter):
        default = parameter.default
        if inspect.isbuiltin(default):
            default = Shown(f"{default.__module__}.{default.__name__}")
        return parameter.replace(annotation=parameter.empty, default=default)

    parameters = inspect.signature(function).parameters.values()
    text = str(inspect.Signature([plain(p) for p in parameters if p.name != "self"]))
    return text.replace("'", '"')


def members(cls):
    if issubclass(cls, enum.Enum):
        return [f"{member.name} = {member.value}" for member in cls]
    fields = [f.name for f in dataclasses.fields(cls)] if dataclasses.is_dataclass(cls) else []
    names = dict.fromkeys([*fields, *vars(cls)])
    hidden = INTERNAL.get(cls.__name__, "").split()
    return [
        name + (signature(value) if inspect.isroutine(value := getattr(cls, name, None)) else "")
        for name in names
        if not name.startswith("_") and name not in hidden
    ]


def definition(name, value):
    if inspect.isclass(value) and issubclass(value, Exception):
        return f"{name}({', '.join(base.__name__ for base in value.__bases__)})"
    if inspect.isfunction(value) or name in CONSTRUCTED:
        return name + signature(value)
    return name


def library():
    """Each public name, as its module, its definition and its members."""
    for module in MODULES:
        for name in sorted(module.__all__):
            value = getattr(module, name)
            own = members(value) if inspect.isclass(value) else []
            yield module.__name__, definition(name, value), own
    yield "nrjax.Result.steps", "Record", members(Record)


def flags(parser):
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for command in action.choices.values():
                yield from flags(command)
        else:
            yield parser.prog, action.option_strings[-1]


def surface():
    lines = []
    for module, defined, own in library():
        lines += [f"{module}.{defined}", *(f"    {member}" for member in sorted(own))]
    lines.append(f"nrjax.problems.NAMES = {' '.join(nr.problems.NAMES)}")
    return lines + [" ".join(flag) for flag in flags(_cli._parser(with_studies=True))]


def test_names_and_signatures_are_pinned():
    assert surface() == PINNED.read_text().splitlines()


def undescribed(cls):
    """The members with neither a docstring nor an entry under "Attributes"."""
    text = "\n".join(inspect.getdoc(base) or "" for base in cls.__mro__)
    listed = ", ".join(re.findall(r"^    (\w+(?:, \w+)*): ", text, re.MULTILINE)).split(", ")
    for member in members(cls):
        name = re.match(r"\w+", member)[0]
        value = getattr(cls, name, None)
        own = (inspect.isroutine(value) or isinstance(value, property)) and inspect.getdoc(value)
        if name not in listed and not own:
            yield f"{cls.__name__}.{name}"


def test_the_docstrings_describe_every_name_for_the_reference():
    values = [getattr(module, name) for module in MODULES for name in module.__all__]
    assert [value for value in values if not value.__doc__] == []
    classes = [Record, *filter(inspect.isclass, values)]
    assert [name for cls in classes for name in undescribed(cls)] == []


def test_no_module_is_public_by_accident():
    found = [module.name for module in pkgutil.walk_packages(nr.__path__, "nrjax.")]
    public = {name for name in found if "._" not in name}
    assert public == {module.__name__ for module in MODULES[1:]}
    assert {name for name in vars(nr) if name[0] != "_"} == {*nr.__all__, "studies"}


if __name__ == "__main__":
    PINNED.write_text("\n".join(surface()) + "\n")
