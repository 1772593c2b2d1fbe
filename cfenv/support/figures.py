"""Figures that fit a journal's column, and give equal files for equal data."""

import colorsys
import hashlib
import io
import re
import warnings
from collections.abc import Callable
from typing import Any

import matplotlib
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.colors import to_hex
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullLocator

from cfenv.support.text import one_line

# Names are text, never mathematics, and equal results give equal files.
STYLE: Any = {
    "text.parse_math": False,
    "svg.fonttype": "none",
    "pdf.fonttype": 42,  # Publishers refuse the default, Type 3.
    "ps.fonttype": 42,
    "svg.hashsalt": "cfenv",
    "font.size": 8,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "grid.alpha": 0.25,
}
# The width of a column in an IEEE paper, and the height of one plot in it, in inches.
COLUMN, PLOT_HEIGHT, _LEGEND_LINE = 3.5, 2.3, 0.16
_MARKERS, DASHES = "osD^vPX<>h", ("-", "--", ":", "-.")
# These policies often meet, so they have colours that are easy to tell apart.
_FAMILIAR = {"iwmmse": "C0", "iwmmse-fast": "C1", "gradient": "C2", "general": "C4", "wmmse": "C5"}
_FAMILIAR |= {"gnn": "C6", "no-precoding": "C7", "unfolded": "C8", "iwmmse-converged": "C9"}
_LEGEND_CHARACTERS, _CHARACTERS_AN_INCH = 28, 16
_FINER = re.compile(rb"(\.\d\d)\d+")

Handles = list[tuple[Artist, str]]


class PaperFigure(Figure):
    """A figure that saves with fonts that publishers take, and shows without pyplot."""

    def savefig(self, *arguments: Any, **options: Any) -> None:
        with matplotlib.rc_context(STYLE):
            super().savefig(*arguments, **options)

    def _repr_png_(self) -> bytes:
        return render(self, "png", dpi=150)


def paper_figure(*draws: Callable[[Axes], Handles], width: float = COLUMN) -> Figure:
    """One plot for each of `draws`, one under another, with a legend of the first one's lines."""
    with matplotlib.rc_context(STYLE):
        figure = PaperFigure(layout="constrained")
        plots = figure.subplots(len(draws), squeeze=False)[:, 0]
        handles, *_ = [draw(axes) for draw, axes in zip(draws, plots, strict=True)]
        for axis in (axis for axes in plots for axis in (axes.xaxis, axes.yaxis)):
            if axis.get_scale() == "log":
                _plain_ticks(axis)
        longest = min(max((len(name) for _, name in handles), default=0), _LEGEND_CHARACTERS)
        columns = int(width * _CHARACTERS_AN_INCH // (max(longest, 12) + 6))
        height = len(draws) * PLOT_HEIGHT * (width / COLUMN) ** 0.5
        figure.set_size_inches(width, height + _LEGEND_LINE * -(-len(handles) // columns))
        if handles:
            _add_legend(figure, handles, columns)
    return figure


def line_style(name: str) -> dict[str, Any]:
    """The colour and marker of a policy. They depend on its name alone, so all figures agree."""
    hue, shade, marker = hashlib.sha256(name.encode(errors="replace")).digest()[:3]
    colour = to_hex(colorsys.hls_to_rgb(hue / 256, 0.25 + shade / 1024, 0.85))
    if name in _FAMILIAR:
        colour, marker = to_hex(_FAMILIAR[name]), int(_FAMILIAR[name][1])
    return {"color": colour, "marker": _MARKERS[marker % 10], "linewidth": 1.2, "markersize": 4}


def _plain_ticks(axis: Axis) -> None:
    low, high = axis.get_view_interval()
    steps = (1,) if high > 100 * low else (1, 3) if high > 10 * low else (1, 1.5, 2, 3, 5, 7)
    if isinstance(axis.get_major_locator(), LogLocator):
        axis.set_major_locator(LogLocator(subs=steps))
        axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_locator(NullLocator())


def _add_legend(figure: Figure, handles: Handles, columns: int) -> None:
    lines, blanks = [line for line, _ in handles], ["policy"] * len(handles)
    look = {"fontsize": 7, "labelspacing": 0.3, "columnspacing": 1.0, "handlelength": 1.6}
    legend = figure.legend(
        lines, blanks, loc="outside lower center", frameon=False, ncols=columns, **look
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
    short = re.sub(rb' (d|x|y)="[^"]*"', lambda found: _FINER.sub(rb"\1", found[0]), out.getvalue())
    return re.sub(rb"\s*\n\s*", b" ", re.sub(rb'<g id="[^"]*"', b"<g", short))
