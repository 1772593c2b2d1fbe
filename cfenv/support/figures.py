"""Figures that fit a journal's column, and give equal files for equal data."""

import io
import re
import warnings
from typing import Any

import matplotlib
from matplotlib.figure import Figure

from cfenv.support.text import one_line

# Names are text, never mathematics, and equal results give equal files.
STYLE: Any = {
    "text.parse_math": False,
    "svg.fonttype": "none",
    "pdf.fonttype": 42,  # Publishers refuse the default, Type 3.
    "svg.hashsalt": "cfenv",
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "grid.alpha": 0.25,
}
_MARKERS = "osD^vPX"
_LINES = ("-", "--", ":")
_LEGEND_CHARACTERS = 28
_FINER = re.compile(rb"(\.\d\d)\d+")

Handles = list[tuple[Any, str]]


class PaperFigure(Figure):
    """A matplotlib figure that a notebook shows without pyplot."""

    def _repr_png_(self) -> bytes:
        return render(self, "png", dpi=150)


def line_style(place: int) -> dict[str, Any]:
    """The colour, marker and line of the series in this `place`."""
    return {
        "color": f"C{place % 10}",
        "marker": _MARKERS[place % len(_MARKERS)],
        "linestyle": _LINES[place // 10 % len(_LINES)],
        "linewidth": 1.2,
        "markersize": 4,
    }


def add_legend(figure: Figure, handles: Handles, beside: bool) -> None:
    """Name the lines, `beside` the axes or in two columns under them."""
    legend = figure.legend(
        [line for line, _ in handles],
        ["policy"] * len(handles),
        loc="outside right center" if beside else "outside lower center",
        frameon=False,
        fontsize=8,
        labelspacing=0.3,
        ncols=1 + len(handles) // 22 if beside else 2,
    )
    # Set afterwards, as matplotlib gives a leading underscore a meaning.
    for text, (_, name) in zip(legend.get_texts(), handles, strict=True):
        text.set_text(shortened(name, _LEGEND_CHARACTERS))


def shortened(name: str, characters: int) -> str:
    """`name` on one line, with an ellipsis in place of what is past so many characters."""
    return one_line(name)[:characters] + "…" * (len(name) > characters)


def render(figure: Figure, kind: str, dpi: int = 300) -> bytes:
    """A figure as a file of the `kind` "svg", "pdf" or "png", without a date in it."""
    out, undated = io.BytesIO(), {"svg": {"Date": None}, "pdf": {"CreationDate": None}}
    with warnings.catch_warnings(), matplotlib.rc_context(STYLE):
        if kind == "svg":  # The browser draws the text, with its own fonts.
            warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(out, format=kind, dpi=dpi, metadata=undated.get(kind))
    if kind != "svg":
        return out.getvalue()
    # A hundredth of a point is fine enough for a line, and halves the file.
    return re.sub(rb' d="[^"]*"', lambda path: _FINER.sub(rb"\1", path[0]), out.getvalue())
