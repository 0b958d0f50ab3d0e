"""A Sphinx extension that gives linked source files a page, and a check of the finished site."""

import html
import posixpath
from collections.abc import Iterator
from html.parser import HTMLParser
from pathlib import Path
from urllib.parse import unquote, urlsplit

import reference
from docutils import nodes
from pygments import highlight
from pygments.formatters import HtmlFormatter
from pygments.lexers import TextLexer, find_lexer_class_for_filename
from sphinx import addnodes
from sphinx.application import Sphinx
from sphinx.util import logging

ROOT = Path(__file__).resolve().parents[2]
linked: set[Path] = set()


def page_of(path: Path) -> str:
    """The page that shows a file or folder of the repository."""
    linked.add(path)
    return f"source/{path.relative_to(ROOT).as_posix()}"


def link_files(app: Sphinx, tree: nodes.document) -> None:
    """Point the links that lead to no Markdown page at the pages of their files."""
    here = app.env.docname
    for node in list(tree.findall(_is_file_link)):
        target, _, anchor = unquote(node["reftarget"]).partition("#")
        name = posixpath.normpath(posixpath.join(posixpath.dirname(here), target))
        path = ROOT / name
        if not target or (target.endswith(".md") and not path.exists()):
            continue  # Sphinx resolves or reports these
        if name.startswith("..") or not path.exists():
            logging.getLogger(__name__).warning("no such file: %s", target, location=node)
            continue
        page = f"{name}/README" if f"{name}/README" in app.env.found_docs else page_of(path)
        uri = app.builder.get_relative_uri(here, page) + f"#{anchor}" * bool(anchor)
        node.replace_self(nodes.reference("", "", *node.children, refuri=uri, internal=True))


def _is_file_link(node: nodes.Node) -> bool:
    if isinstance(node, addnodes.pending_xref):
        return node["reftype"] == "myst" and node["refdomain"] is None
    return isinstance(node, addnodes.download_reference)


def link_names(app: Sphinx, tree: nodes.document) -> None:
    """Link code such as `nr.estimate` or `calibrate(...)` to the reference."""
    for node in list(tree.findall(nodes.literal)):
        name = reference.named_by(node.astext())
        if name and isinstance(node.parent, nodes.paragraph):
            link = addnodes.pending_xref(refdomain="py", reftype="obj", reftarget=name)
            link += node.deepcopy()
            node.parent.replace(node, link)


def link_definition(domain: str, entry: dict[str, str]) -> str | None:
    """Where the reference's "source" link leads."""
    if place := reference.definition(f"{entry['module']}.{entry['fullname']}"):
        return f"../../{page_of(place[0])}.html#L-{place[1]}"
    return None


def source_pages(app: Sphinx) -> Iterator[tuple[str, dict[str, str], str]]:
    formatter = HtmlFormatter(linespans="L")
    for path in sorted(linked):
        if path.is_dir():
            names = sorted(entry.name for entry in path.iterdir() if entry.name != "__pycache__")
            text, lexer = "\n".join(names), TextLexer
        else:
            text = path.read_text("utf-8")
            lexer = find_lexer_class_for_filename(path.name, text) or TextLexer
        title = html.escape(path.relative_to(ROOT).as_posix())
        body = f"<h1>{title}</h1>{highlight(text, lexer(stripnl=False), formatter)}"
        yield page_of(path), {"title": title, "body": body}, "page.html"


def setup(app: Sphinx) -> None:
    app.connect("config-inited", lambda _, it: setattr(it, "linkcode_resolve", link_definition))
    app.connect("doctree-read", link_files, priority=100)  # before downloads are collected
    app.connect("doctree-read", link_names)
    app.connect("html-collect-pages", source_pages)


class Page(HTMLParser):
    def __init__(self, path: Path) -> None:
        super().__init__()
        self.anchors, self.targets = {""}, set()
        self.feed(path.read_text("utf-8"))

    def handle_starttag(self, tag: str, attrs: list[tuple[str, str | None]]) -> None:
        for key, value in attrs:
            if key == "id" or (tag, key) == ("a", "name"):
                self.anchors.add(value)
            elif key in ("href", "src") and value:
                self.targets.add((tag, value))


def broken(site: Path) -> list[str]:
    """The links that lead nowhere, and whatever a page would load from the network."""
    pages = {path.resolve(): Page(path) for path in site.rglob("*.html")}
    faults = []
    for path, page in pages.items():
        for tag, target in sorted(page.targets):
            url = urlsplit(target)
            if url.scheme or url.netloc:
                works = tag == "a" or url.scheme == "data"
            else:
                file = Path(posixpath.normpath(path.parent / unquote(url.path or path.name)))
                anchor = unquote(url.fragment)
                works = anchor in pages[file].anchors if file in pages else file.is_file()
            if not works:
                faults.append(f"{path.relative_to(site.resolve())}: broken link {target}")
    return faults
