"""The plots of a board: for its page, each as an SVG image, and for a paper."""

from typing import TYPE_CHECKING, Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from cfenv.benchmark.statistics import performance_profile
from cfenv.leaderboard.board import Board
from cfenv.support.figures import STYLE, Handles, PaperFigure, add_legend, line_style, render
from cfenv.support.text import one_line

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_ON_THE_PAGE = 5.8, 3.6
_LEVELS = np.linspace(0, 1, 101)


class Plots:
    """Draws one board. A policy keeps its colour and marker throughout."""

    def __init__(self, board: Board) -> None:
        self._board = board
        self._policies = sorted({policy for each in board.results.values() for policy in each})

    def task(self, task: str) -> bytes:
        """Quality against time, for the page."""
        return render(self._figure(task, self._draw_timing, _ON_THE_PAGE, True), "svg")

    def distributions(self, task: str) -> list[bytes]:
        """The CDFs of the UEs' SE and of the task's score, for the page."""
        draws = self._draw_ues, self._draw_scores
        return [render(self._figure(task, draw, _ON_THE_PAGE, True), "svg") for draw in draws]

    def quality(self, task: str) -> Figure:
        """Quality against time, as wide as a paper's column."""
        return self._figure(task, self._draw_timing)

    def ue_distribution(self, task: str) -> Figure:
        """The CDF of the UEs' SE, as wide as a paper's column."""
        return self._figure(task, self._draw_ues)

    def _figure(
        self, task: str, draw: Any, size: tuple[float, float] | None = None, beside: bool = False
    ) -> Figure:
        with matplotlib.rc_context(STYLE):
            figure = PaperFigure(size or (3.5, 2.5), layout="constrained")
            handles = draw(figure.subplots(), task)
            if not beside:
                figure.set_figheight(2.5 + 0.17 * -(-len(handles) // 2))
            add_legend(figure, handles, beside)
            return figure

    def _draw_ues(self, axes: "Axes", task: str) -> Handles:
        results = self._board.results[task]
        highest = max(result.ue_quantiles[99] for result in results.values())
        axes.set(xlabel="SE of a UE (bit/s/Hz)", xlim=(0, highest or 1))
        return self._draw_cdfs(axes, task, lambda result: result.ue_quantiles)

    def _draw_scores(self, axes: "Axes", task: str) -> Handles:
        names = self._board.example(task)
        axes.set(xlabel=one_line(f"{names.score_name} ({names.unit})"))
        return self._draw_cdfs(
            axes, task, lambda result: np.quantile([run.scores for run in result.runs], _LEVELS)
        )

    def _draw_cdfs(self, axes: "Axes", task: str, quantiles: Any) -> Handles:
        axes.set(ylabel="CDF", ylim=(0, 1))
        handles = []
        for policy in self._board.summaries[task]:
            values, style = quantiles(self._board.results[task][policy]), self._style(policy)
            handles.append((axes.plot(values, _LEVELS, markevery=[50], **style)[0], policy))
        return handles

    def profile(self) -> bytes:
        """The performance profiles of the policies that cover the whole suite."""
        with matplotlib.rc_context(STYLE):
            figure = Figure(_ON_THE_PAGE, layout="constrained")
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
            add_legend(figure, handles, True)
            return render(figure, "svg")

    def _draw_timing(self, axes: "Axes", task: str) -> Handles:
        handles, curves = [], []
        for policy, summary in self._board.summaries[task].items():
            curve = self._board.results[task][policy].curve
            if curve:
                points = np.array([(point.time_ratio, point.percent) for point in curve])
                is_reference = policy == self._board.example(task).reference_policy
                colour = "0.3" if is_reference else self._style(policy)["color"]
                line = axes.plot(*points.T, ".-", color=colour, linewidth=1, markersize=4)[0]
                curves.append((line, f"{policy}, cut off"))
            if summary.percent is not None:
                # Policies that take no time stand at the left edge.
                time, percent = max(summary.time_ratio, 0.01), summary.percent
                style = {**self._style(policy), "markersize": 6, "linestyle": ""}
                axes.plot([time] * 2, [percent.low, percent.high], color=style["color"])
                handles.append((axes.plot(time, percent.value, **style)[0], policy))
        reference = one_line(self._board.example(task).reference_label)
        axes.set(
            xscale="log", xlabel=f"decision time over {reference}'s", ylabel=f"% of {reference}"
        )
        low, high = axes.get_xlim()
        steps = (1,) if high > 300 * low else (1, 3) if high > 10 * low else (1, 1.5, 2, 3, 5, 7)
        axes.xaxis.set_major_locator(LogLocator(subs=steps))
        axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
        axes.xaxis.set_minor_formatter(NullFormatter())
        return handles + curves

    def _style(self, policy: str) -> dict[str, Any]:
        return line_style(self._policies.index(policy))
