"""The page's plots, each an SVG image."""

import io
import warnings
from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from cfenv.benchmark.statistics import performance_profile
from cfenv.leaderboard.board import Board
from cfenv.leaderboard.formats import one_line

# Names are text, never mathematics, and equal results give equal files.
STYLE: Any = {
    "text.parse_math": False,
    "svg.fonttype": "none",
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


class Plots:
    """Draws one board. A policy keeps its colour and marker throughout."""

    def __init__(self, board: Board) -> None:
        self._board = board
        self._policies = sorted({policy for each in board.results.values() for policy in each})

    def task(self, task: str) -> bytes:
        """Quality against time, and the CDFs of the UEs' SE and of the sum SE."""
        with matplotlib.rc_context(STYLE):
            figure = Figure((12.5, 3.9), layout="constrained")
            timing, per_ue, total = figure.subplots(1, 3, width_ratios=(1.4, 1, 1))
            handles = self._draw_timing(timing, task)
            levels = np.linspace(0, 1, 101)
            for policy in self._board.summaries[task]:
                result, style = self._board.results[task][policy], self._style(policy)
                sums = np.quantile([run.scores for run in result.runs], levels)
                line = per_ue.plot(result.ue_quantiles, levels, markevery=[50], **style)[0]
                total.plot(sums, levels, markevery=[50], **style)
                handles.append((line, policy))
            highest = max(result.ue_quantiles[99] for result in self._board.results[task].values())
            per_ue.set(xlabel="SE of a UE (bit/s/Hz)", ylabel="CDF", xlim=(0, highest or 1))
            names = self._board.example(task)
            total.set(xlabel=one_line(f"{names.score_name} ({names.unit})"), ylabel="CDF")
            return _finish(figure, handles)

    def profile(self) -> bytes:
        """The performance profiles of the policies that cover the whole suite."""
        with matplotlib.rc_context(STYLE):
            figure = Figure((8, 3.4), layout="constrained")
            axes = figure.subplots()
            rows = [row for each in self._board.summaries.values() for row in each.values()]
            percents = [row.percent.value for row in rows if row.percent] or [100]
            thresholds = np.linspace(min(percents) - 2, max(percents) + 2, 500)
            handles = []
            for policy, results in self._board.complete.items():
                style: dict[str, Any] = {**self._style(policy), "marker": ""}
                line = axes.plot(thresholds, performance_profile(results, thresholds), **style)[0]
                handles.append((line, policy))
            axes.set(
                xlabel=one_line(f"τ, in % of {self._board.reference_label}"),
                ylabel="share of runs above τ",
            )
            return _finish(figure, handles)

    def _draw_timing(self, axes: Any, task: str) -> list[tuple[Any, str]]:
        handles = []
        for policy, summary in self._board.summaries[task].items():
            curve = self._board.results[task][policy].curve
            if curve:
                points = np.array([(point.time_ratio, point.percent) for point in curve])
                is_reference = policy == self._board.example(task).reference_policy
                colour = "0.3" if is_reference else self._style(policy)["color"]
                line = axes.plot(*points.T, ".-", color=colour, linewidth=1, markersize=4)[0]
                handles.append((line, f"{policy}, cut off"))
            if summary.percent is not None:
                # Policies that take no time stand at the left edge.
                time, percent = max(summary.time_ratio, 0.01), summary.percent
                style = {**self._style(policy), "markersize": 7}
                axes.plot([time] * 2, [percent.low, percent.high], color=style["color"])
                axes.plot(time, percent.value, **style)
        reference = one_line(self._board.example(task).reference_label)
        axes.set(
            xscale="log", xlabel=f"decision time over {reference}'s", ylabel=f"% of {reference}"
        )
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 3)))
        axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
        axes.xaxis.set_minor_formatter(NullFormatter())
        return handles

    def _style(self, policy: str) -> dict[str, Any]:
        place = self._policies.index(policy)
        return {
            "color": f"C{place % 10}",
            "marker": _MARKERS[place % len(_MARKERS)],
            "linestyle": _LINES[place // 10 % len(_LINES)],
            "linewidth": 1.2,
            "markersize": 4,
        }


def _finish(figure: Figure, handles: list[tuple[Any, str]]) -> bytes:
    columns = 1 + len(handles) // 18
    legend = figure.legend(
        [line for line, _ in handles],
        ["policy"] * len(handles),
        loc="outside right center",
        frameon=False,
        ncols=columns,
    )
    # Set afterwards, as matplotlib gives a leading underscore a meaning.
    for text, (_, name) in zip(legend.get_texts(), handles, strict=True):
        cut = len(name) > _LEGEND_CHARACTERS
        text.set_text(one_line(name)[:_LEGEND_CHARACTERS] + "…" * cut)
    out = io.BytesIO()
    with warnings.catch_warnings():
        # The browser draws the text, with its own fonts.
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(out, format="svg", metadata={"Date": None})
    return out.getvalue()
