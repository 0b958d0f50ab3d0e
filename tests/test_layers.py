"""Imports point down the layers of docs/architecture.md."""

import ast
import re
from pathlib import Path

PACKAGE = Path(__file__).parents[1] / "nrjax"
# From the bottom up. Those on one line may not import one another.
LAYERS = [
    "_errors _numerics _progress _pytree",
    "_compile",
    "solvers",
    "_data",
    "_chain _models samplers",
    "_estimands",
    "_steps",
    "_variance",
    "_replication",
    "_frontdoor",
    "_diagnostics _sensitivity _simulation problems equations",
    "plot",
    "__init__",
    "studies",
    "_cli",
    "__main__",
]
HEIGHT = {part: height for height, layer in enumerate(LAYERS) for part in layer.split()}
# These work for any estimator, so they know of none.
GENERIC = {"_variance", "_replication", "_frontdoor", "_sensitivity", "_simulation"}


def imported(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def imports():
    """Each import from one part of the package to another."""
    for path in sorted(PACKAGE.rglob("*.py")):
        part = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for name in imported(path):
            package, target = [*name.split("."), "__init__"][:2]
            if package == "nrjax" and target != part:
                yield part, target


IMPORTS = set(imports())


def test_imports_point_down():
    upward = {(part, target) for part, target in IMPORTS if HEIGHT[target] >= HEIGHT[part]}
    assert upward == {("__init__", "studies")}  # for type checkers only


def test_the_machinery_knows_no_particular_estimator():
    used = {target for part, target in IMPORTS if part in GENERIC}
    assert not used & {"_steps", "_estimands"}


def test_the_studies_use_the_public_api_alone():
    assert {target for part, target in IMPORTS if part == "studies"} == {"__init__"}


def test_only_the_compile_package_touches_the_internals_of_jax():
    internal = re.compile(r"jax\.(extend|_src|interpreters)|xla_|jaxpr|compiler_options")
    outside = [file for file in PACKAGE.rglob("*.py") if "_compile" not in file.parts]
    assert [file.name for file in outside if internal.search(file.read_text())] == []


def test_the_manual_places_every_part():
    manual = (PACKAGE.parent / "docs" / "architecture.md").read_text()
    parts = {path.stem for path in PACKAGE.iterdir() if path.suffix == ".py" or path.is_dir()}
    assert parts - {"__pycache__"} == set(HEIGHT)
    assert [part for part in HEIGHT if f"`{part}" not in manual] == []


def test_no_step_or_estimand_reads_the_variances_probe():
    parts = "_steps", "_estimands", "_models"
    files = [file for part in parts for file in (PACKAGE / part).rglob("*.py")]
    assert len(files) > 30
    assert [file.name for file in files if ".probe" in file.read_text()] == []


def test_no_two_classes_share_a_name():
    nodes = [node for file in PACKAGE.rglob("*.py") for node in ast.parse(file.read_text()).body]
    names = [node.name for node in nodes if isinstance(node, ast.ClassDef)]
    assert sorted({name for name in names if names.count(name) > 1}) == []
