"""Build the manual as a site that needs no network, and fail on a broken link or anchor.

Sphinx reads a copy of the repository's Markdown in the same layout, so relative links hold in both.
"""

import argparse
import base64
import json
import re
import shutil
import sys
import tempfile
from pathlib import Path

import links
import reference
from sphinx.cmd.build import build_main

HERE = Path(__file__).resolve().parent
ROOT = HERE.parents[1]
PAGES = "README.md", "docs/*.md", *(f"{top}/**/*.md" for top in ("bench", "notebooks", "nrjax"))


def notebook_as_markdown(path: Path) -> str:
    """A notebook's text, code and stored output."""

    def fenced(language: str, lines: list[str]) -> str:
        return f"````{language}\n{''.join(lines).rstrip()}\n````"

    parts = []
    for cell in json.loads(path.read_text("utf-8"))["cells"]:
        prose = cell["cell_type"] == "markdown"
        parts.append("".join(cell["source"]) if prose else fenced("python", cell["source"]))
        for output in cell.get("outputs", []):
            data = output.get("data", {})
            if "image/png" in data:
                image = base64.b64encode(base64.b64decode("".join(data["image/png"]))).decode()
                parts.append(f'<p><img alt="The plot" src="data:image/png;base64,{image}"></p>')
            else:
                parts.append(fenced("text", output.get("text") or data.get("text/plain", [])))
    return "\n\n".join(parts)


def toctree(pages: list[str], caption: str = "") -> str:
    options = ":hidden:\n" + f":caption: {caption}\n" * bool(caption)
    return "\n```{toctree}\n" + options + "\n" + "".join(f"/{page}\n" for page in pages) + "```\n"


def navigation(index: str) -> dict[str, list[str]]:
    """The pages under each heading of docs/index.md. A page stays where it is first linked."""
    sections, seen = {}, set()
    for heading, text in re.findall(r"^## (.*?)\n(.*?)(?=^## |\Z)", index, re.M | re.S):
        names = dict.fromkeys(re.findall(r"\]\(([\w-]+)\.md[#)]", text))
        sections[heading] = [f"docs/{name}" for name in names if name not in seen]
        seen.update(names)
    return sections


def gather() -> dict[str, str]:
    """The text of every page, by its path."""
    paths = [path for pattern in PAGES for path in ROOT.glob(pattern)]
    pages = {path.relative_to(ROOT).as_posix(): path.read_text("utf-8") for path in paths}
    notebooks = sorted(ROOT.glob("notebooks/*.ipynb"))
    pages |= {f"notebooks/{path.name}": notebook_as_markdown(path) for path in notebooks}

    manual = {name: text for name, text in pages.items() if name.startswith("docs/")}
    generated = reference.pages(manual)
    pages["docs/api.md"] += reference.contents() + toctree(list(generated))
    pages["notebooks/README.md"] += toctree([f"notebooks/{path.stem}" for path in notebooks])

    pages["README.md"] += toctree(["docs/index"])
    sections = navigation(pages["docs/index.md"])
    sections["In the repository"] = sorted(name for name in pages if name.endswith("/README.md"))
    pages["README.md"] += "".join(toctree(names, title) for title, names in sections.items())
    return pages | generated


def build(site: Path) -> int:
    with tempfile.TemporaryDirectory() as folder:
        source, html = Path(folder, "source"), Path(folder, "html")
        shutil.copytree(ROOT / "docs", source / "docs", ignore=shutil.ignore_patterns("site"))
        for name, text in gather().items():
            (source / name).parent.mkdir(parents=True, exist_ok=True)
            (source / name).write_text(text, "utf-8")
        options = ["--quiet", "--fail-on-warning", "--conf-dir", HERE, "-d", Path(folder, "trees")]
        if failed := build_main([str(part) for part in (*options, source, html)]):
            return failed
        shutil.copy(html / "README.html", html / "index.html")
        if faults := links.broken(html):
            print(*faults, sep="\n", file=sys.stderr)
            return 1
        shutil.rmtree(site, ignore_errors=True)
        shutil.copytree(html, site)
    print(f"Built {site / 'index.html'}")
    return 0


if __name__ == "__main__":
    argparse.ArgumentParser(description=__doc__).parse_args()
    sys.exit(build(ROOT / "build" / "site"))
