"""What all plots share: their axes, their styles, and labels that show as they are written."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from nrjax._errors import InputError

if TYPE_CHECKING:
    from matplotlib.axes import Axes

GREY = "0.45"
REFERENCE: dict[str, Any] = {"color": GREY, "linewidth": 0.9, "linestyle": "--", "zorder": 1}
# A user's label is neither mathtext nor TeX, whatever dollar signs it holds.
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}
_MARKERS = "os^Dv<>"


def require_type(value: Any, kind: type, plot: str, source: str) -> None:
    """Refuse anything but what `source` returns."""
    if not isinstance(value, kind):
        raise InputError(f"plot.{plot} takes what {source} returns, not a {type(value).__name__}.")


def axes(ax: "Axes | None", width: float = 6.4, height: float = 3.8) -> "Axes":
    """`ax`, or the axes of a new pyplot figure of this size in inches."""
    try:
        from matplotlib.axes import Axes
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            'nr.plot needs matplotlib. Install nrjax with the "plot" extra, or run: '
            "pip install matplotlib",
            name="matplotlib",
        ) from error
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=(width, height), layout="constrained")[1]
        ax.spines[["top", "right"]].set_visible(False)
    elif not isinstance(ax, Axes):
        raise InputError(f"ax must be one matplotlib Axes, not a {type(ax).__name__}.")
    return ax


def style(index: int) -> dict[str, Any]:
    """A series' colour, and a marker that tells it apart without colour."""
    return {"color": f"C{index}", "marker": _MARKERS[index % len(_MARKERS)]}


def key(marker: str, **options: Any) -> Any:
    """A grey symbol that appears only in a legend."""
    from matplotlib.lines import Line2D

    return Line2D([], [], **{"color": GREY, "marker": marker, "linestyle": "none", **options})


def legend(ax: "Axes", entries: Sequence[tuple[Any, str]], title: str | None = None) -> None:
    """Label some artists: beside the axes, if the figure's layout will make room."""
    if not entries:
        return
    beside = {"loc": "upper left", "bbox_to_anchor": (1, 1), "frameon": False}
    place = beside if ax.figure.figure.get_layout_engine() else {"loc": "best"}
    handles, labels = zip(*entries, strict=True)
    # The text goes in afterwards, because a legend can drop a label that starts with "_".
    box = ax.legend(handles, [" "] * len(handles), fontsize="small", **place)
    for text, label in zip(box.get_texts(), labels, strict=True):
        text.set(text=label, **LITERAL)
    if title:
        box.set_title(title)
        box.set_alignment("left")
        box.get_title().set(fontsize="small", **LITERAL)


def mark_absent(ax: "Axes", x: Any, color: str = GREY) -> None:
    """Put a cross at the foot of the axes wherever there is nothing to draw."""
    ax.plot(x, [0.02] * len(x), "x", color=color, markersize=5, transform=ax.get_xaxis_transform())


def label_rows(ax: "Axes", labels: Sequence[str]) -> None:
    """Name the rows at y = 0, 1, 2 and so on."""
    ax.set_yticks(range(len(labels)), labels, **LITERAL)
    ax.tick_params(axis="y", length=0)


def logarithmic_x(ax: "Axes") -> None:
    """Make the x axis logarithmic, with plain numbers at its ticks. Call it after drawing."""
    from matplotlib.ticker import LogLocator, NullFormatter

    ax.set_xscale("log")
    low, high = ax.get_xlim()
    within = (1, 1.5, 2, 3, 5, 7) if high < 20 * low else (1, 2, 5) if high < 2000 * low else (1,)
    ax.xaxis.set(major_locator=LogLocator(subs=within), minor_formatter=NullFormatter())
    ax.xaxis.set_major_formatter("{x:,g}")


def as_percent(axis: Any) -> None:
    """Show an axis of fractions in per cent."""
    from matplotlib.ticker import FuncFormatter

    sign = "\\%" if axis.label.get_usetex() else "%"
    axis.set_major_formatter(
        FuncFormatter(lambda x, _: f"{round(100 * x, 10):z,g}{sign}".replace("-", "\u2212"))
    )
