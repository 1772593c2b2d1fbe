"""The plots of one task of a board."""

import numpy as np
from matplotlib.axes import Axes

from cfenv.benchmark.statistics import Summary, summarize
from cfenv.leaderboard.board import CLASSICAL, Board, kind_of, percent_of
from cfenv.leaderboard.leads import classical_on, front, points_of
from cfenv.support.figures import Handles, line_style
from cfenv.support.text import one_line

# Policies that take less time than this stand at the left edge.
_LEAST_TIME = 0.01


def draw_quality(board: Board, task: str, axes: Axes) -> Handles:
    """Each policy's % of the reference against its time, with the published rivals as rings."""
    results, ours = board.results[task], board.published(task)
    handles: Handles = []
    dots: dict[str, tuple[Summary, str, dict[str, str]]] = {
        policy: (summary, policy, {}) for policy, summary in board.summaries[task].items()
    }
    quickest = np.inf
    for policy, result in sorted(ours.items(), key=lambda pair: -percent_of(pair[1])):
        if result.time_ratio < quickest and (policy not in results or policy in board.namesakes):
            ring = {"markerfacecolor": "none"}
            dots[f"{policy}*"] = summarize(result), policy, ring
        quickest = min(quickest, result.time_ratio)
    for label, (summary, policy, look) in dots.items():
        if (percent := summary.percent) is not None:
            time, style = max(summary.time_ratio, _LEAST_TIME), line_style(policy)
            axes.plot([time] * 2, [percent.low, percent.high], color=style["color"], linewidth=1)
            style |= {"markersize": 5, "linestyle": "", **look}
            handles.append((axes.plot(time, percent.value, **style)[0], label))
    for policy, result in results.items():
        if result.curve and board.kind(task, policy) != CLASSICAL:
            curve = np.array([(point.time_ratio, point.percent) for point in result.curve]).T
            line = axes.plot(*curve, ".-", color=line_style(policy)["color"], linewidth=0.8)[0]
            handles.append((line, f"{policy}, cut off"))
    classical = {p: r for p, r in ours.items() if kind_of(p, r) == CLASSICAL}
    if handles and (classical := classical or classical_on(board, task)):
        times, percents = np.array([(p.time, p.percent) for p in front([*points_of(classical)])]).T
        shown = [max(summary.time_ratio, _LEAST_TIME) for summary, _, _ in dots.values()]
        grid = np.union1d(np.geomspace(min(shown), max(shown), 40), times.clip(min(shown)))
        line = axes.plot(grid, np.interp(grid, times, percents), "0.6", linewidth=1, zorder=1)[0]
        handles.append((line, "the classical front"))
    if len(dots) > len(results):
        handles.append((axes.plot([], [], linestyle="")[0], "* as published"))
    reference = one_line(board.example(task).reference_label)
    axes.set(xlabel=f"decision time over {reference}'s", ylabel=f"% of {reference}")
    axes.set_xscale("log" if handles else "linear")
    return handles


def draw_ue_se(board: Board, task: str, axes: Axes) -> Handles:
    """The distribution of the UEs' SE under each policy."""
    results, levels = board.results[task], np.linspace(0, 1, 101)
    highest = max(result.ue_quantiles[99] for result in results.values())
    axes.set(xlabel="SE of a UE (bit/s/Hz)", xlim=(0, highest or 1), ylabel="CDF", ylim=(0, 1))
    return [
        (axes.plot(results[p].ue_quantiles, levels, markevery=[50], **line_style(p))[0], p)
        for p in board.summaries[task]
    ]
