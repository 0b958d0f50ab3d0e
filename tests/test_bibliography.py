"""Every work that a page or a docstring cites by author and title is in the bibliography."""

import re
from pathlib import Path

ROOT = Path(__file__).parents[1]
BIBLIOGRAPHY = ROOT / "docs" / "bibliography.md"
SOURCES = [ROOT / "README.md", *ROOT.glob("docs/*.md"), *ROOT.glob("nrjax/**/*.py")]
# The last author's name, and then a title of four words or more.
CITATION = re.compile(r"([A-Z][\w']+|others)(?:,| \() ?\"([A-Z][^\" ]*(?: [^\" ]+){3,}[^\".])\"")


def text_of(path):
    """A page, or a module's docstrings, on one line."""
    text = path.read_text(encoding="utf-8")
    if path.suffix == ".py":
        text = " ".join(re.findall(r'"""(.*?)"""', text, re.DOTALL))
    return " ".join(text.replace("ä", "a").split())


def test_every_citation_has_an_entry():
    entries = text_of(BIBLIOGRAPHY).split(" - ")
    cited = {found for path in SOURCES for found in CITATION.findall(text_of(path))}
    assert len(cited) > 20
    absent = [
        (author, title)
        for author, title in sorted(cited)
        if not any(author in entry and f". {title}." in entry for entry in entries)
    ]
    assert absent == []
