"""The options of a run, and its output in Markdown."""

import sys
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class Options:
    quick: bool
    alone: bool
    one_core: bool
    only: str = ""
    checkpoint: Path | None = None

    @property
    def rounds(self) -> int:
        """How often to repeat a timed run."""
        return 3 if self.quick else 15

    def shrink(self, count: int) -> int:
        return max(count // 10, 1) if self.quick else count


def progress(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


def table(title: str, header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    if not rows:
        return ""
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    lines = [header, ["-" * width for width in widths], *rows]
    text = "\n".join(f"| {' | '.join(map(str.ljust, line, widths))} |" for line in lines)
    return f"### {title}\n\n{text}"


def figure(number: float | None) -> str:
    """Three significant digits, with no exponent for large numbers."""
    if number is None:
        return ""
    return f"{number:,.0f}" if number >= 100 else f"{number:.3g}"


def duration(seconds: float | None) -> str:
    if seconds is None:
        return ""
    unit, scale = ("s", 1) if seconds >= 1 else ("ms", 1e3) if seconds >= 1e-3 else ("µs", 1e6)
    return f"{figure(seconds * scale)} {unit}"


def megabytes(size: float) -> str:
    return f"{size / 1e6:,.0f} MB"


def verdict(holds: bool) -> str:
    return "yes" if holds else "**no**"
