"""All tasks in one picture: the best learned policy against the best classical one."""

from itertools import groupby
from operator import attrgetter
from typing import TYPE_CHECKING, Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure

from cfenv.benchmark.records import Estimate
from cfenv.leaderboard.board import Board
from cfenv.leaderboard.overview import Standing
from cfenv.support.figures import STYLE, render, shortened

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_ANY_COST, _SAME_COST = "#3a4453", "#e8912d"
_LONGEST_NAME, _BAR, _OUTLINE, _GAP = 22, 0.38, 0.08, 0.8
_AXIS = "the learned policy's lead (points)"


def picture(rows: list[tuple[Board, Standing]], upright: bool = False) -> bytes:
    """An SVG image. The tasks run across it, or if it is `upright`, down it as suits a phone."""
    suites = [list(own) for _, own in groupby((board for board, _ in rows), attrgetter("title"))]
    places = np.arange(len(rows)) + _GAP * np.repeat(range(len(suites)), list(map(len, suites)))
    leads = [row.lead for _, row in rows]
    same_cost = [np.nan if row.rival is None else row.rival.lead for _, row in rows]
    paired = [row.rival and row.rival.paired for _, row in rows]
    length = places[-1] + 1
    size = (4.2, 1.3 + 0.25 * length) if upright else (max(6.5, 1 + 0.3 * length), 3.9)
    with matplotlib.rc_context(STYLE):
        figure = Figure(size, layout="constrained")
        axes: Any = figure.subplots()
        bars, errors = (axes.barh, "xerr") if upright else (axes.bar, "yerr")
        # An outline keeps a lead of zero in sight.
        doubt = {errors: _error_bars(leads), "ecolor": "0.6"}
        look = {"color": _ANY_COST, "edgecolor": _ANY_COST, "linewidth": 1.6, **doubt}
        label = "over the best classical policy at any cost"
        bars(
            places - _BAR / 2,
            [each and each.value for each in leads],
            _BAR - _OUTLINE,
            label=label,
            **look,
        )
        look = {"color": _SAME_COST, "edgecolor": _SAME_COST, "linewidth": 1.6, **doubt}
        look[errors] = _error_bars(paired)
        label = "over the best that is about as quick"
        bars(places + _BAR / 2, same_cost, _BAR - _OUTLINE, label=label, **look)

        tasks, values = (axes.yaxis, axes.xaxis) if upright else (axes.xaxis, axes.yaxis)
        slant = {} if upright else {"rotation": 45, "ha": "right", "rotation_mode": "anchor"}
        tasks.set_ticks(places, [shortened(row.task, _LONGEST_NAME) for _, row in rows], **slant)
        tasks.grid(False)
        values.set_label_text(_AXIS)
        (axes.axvline if upright else axes.axhline)(0, color="0.6", linewidth=0.6, zorder=0.9)
        axes.set(**{"ylim": (length, -1)} if upright else {"xlim": (-1, length)})
        _mark_suites(axes, suites, places, upright)
        figure.legend(loc="outside upper center", ncols=1 if upright else 2, frameon=False)
        return render(figure, "svg")


def _error_bars(leads: list[Estimate | None]) -> Any:
    """How far each interval reaches under and over its lead, (2, tasks)."""
    return np.transpose(
        [(e.value - e.low, e.high - e.value) if e and e.high < np.inf else (0, 0) for e in leads]
    ).clip(min=0)


def _mark_suites(axes: "Axes", suites: list[list[Board]], places: Any, upright: bool) -> None:
    """Shade and name the suites, each of which is given as its board, once for each task."""
    names = [shortened(own[0].suite, _LONGEST_NAME) for own in suites]
    ends = np.cumsum([len(own) for own in suites])
    middles = []
    for number, own in enumerate(np.split(places, ends[:-1])):
        middles.append(own.mean())
        if number % 2 == 0:
            span = axes.axhspan if upright else axes.axvspan
            span(own[0] - (1 + _GAP) / 2, own[-1] + (1 + _GAP) / 2, color="#eef1f5", zorder=0)
    beside = axes.secondary_yaxis("right") if upright else axes.secondary_xaxis("top")
    turned: dict[str, Any] = {"rotation": 270, "va": "center"} if upright else {}
    beside.set_ticks(middles, names, weight="bold", **turned)
    beside.tick_params(length=0)
    beside.spines[:].set_visible(False)
