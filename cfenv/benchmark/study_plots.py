"""The figures of convergence and of sweeps. Each is a function of rows."""

from collections.abc import Sequence
from functools import partial
from itertools import product
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cfenv.benchmark.learners import Standing
from cfenv.benchmark.traces import Convergence
from cfenv.support.figures import COLUMN, DASHES, Handles, line_style, paper_figure
from cfenv.support.meter import TRACKS
from cfenv.support.text import one_line
from cfenv.support.validation import unknown

# Single precision hides smaller gaps than this, in %.
_LEAST_GAP = 1e-4
_AXES = {"time": "time (ms)", "iterations": "iterations", "calls": "calls to the problem"}
_FIELDS = {
    "num_aps": "number of APs, M",
    "num_ues": "number of UEs, K",
    "ap_antennas": "antennas at each AP, L",
    "ue_antennas": "antennas at each UE, N",
    "max_power": "power limit (W)",
    "fronthaul_bits": "fronthaul (bits for each symbol)",
}


def convergence_figure(run: Convergence, kind: str, y: str, tolerance: float) -> Figure:
    """The figure of `Convergence.plot`."""
    if y not in ("gap", "objective"):
        raise unknown("y", y, ("gap", "objective"))
    draws = {along: partial(_draw_progress, run, along, y) for along in _AXES}
    draws["profile"] = partial(_draw_profile, run, tolerance)
    if kind == "all":
        return paper_figure(draws["time"], draws["iterations"], draws["profile"])
    if kind not in draws:
        raise unknown("kind", kind, [*draws, "all"])
    return paper_figure(draws[kind])


def _label(run: Convergence, solver: str) -> str:
    lost = sum(bool(trace.error) for trace in run.traces[solver])
    return f"{solver} ({lost} lost)" if lost else solver


def _draw_progress(run: Convergence, along: str, y: str, axes: Axes) -> Handles:
    """Each solver's median and middle half, from where all drops that it kept have an iterate."""
    handles: Handles = []
    for solver, traces in run.traces.items():
        kept = [drop for drop, trace in enumerate(traces) if trace.values]
        style, places, curve = line_style(solver), np.zeros(0), np.zeros(0)
        if kept:
            first, last = np.max([traces[drop].places(along)[[0, -1]] for drop in kept], 0)
            places = np.geomspace(max(first, 1e-7), max(last, 1e-7), 200).clip(first, last)
            places = np.unique(places if along == "time" else places.round())
            values = run.values_at(solver, places, along)[kept]
            if y == "gap":
                best = run.best[kept, None]
                values = (100 * (best - values) / abs(best).clip(1e-300)).clip(_LEAST_GAP)
            low, curve, high = np.percentile(values, [25, 50, 75], 0)
            places = 1000 * places if along == "time" else places
            axes.fill_between(places, low, high, color=style["color"], alpha=0.15, lw=0)
        marks = max(1, len(places) // 5)
        handles.append((axes.plot(places, curve, markevery=marks, **style)[0], _label(run, solver)))
    axes.set(
        xlabel=_AXES[along],
        ylabel="gap to the best known (%)" if y == "gap" else one_line(run.label),
    )
    if any(trace.values for traces in run.traces.values() for trace in traces):
        is_counted = along != "calls" or all(row["calls"] for row in run.rows)
        axes.set(xscale="log" if is_counted else "linear", yscale="log" if y == "gap" else "linear")
    return handles


def _draw_profile(run: Convergence, tolerance: float, axes: Axes) -> Handles:
    times = [row["seconds"] for row in run.rows] or [1.0]
    seconds = np.geomspace(0.9 * max(min(times), 1e-6), 1.2 * max(*times, 1e-5), 300)
    handles: Handles = []
    for solver in run.traces:
        solved = 100 * (run.seconds_to(solver, tolerance)[:, None] <= seconds).mean(0)
        line = axes.plot(1000 * seconds, solved, markevery=60, **line_style(solver))[0]
        handles.append((line, _label(run, solver)))
    label = f"% of drops within a gap of {100 * tolerance:g} %"
    axes.set(xscale="log", xlabel=_AXES["time"], ylabel=label, ylim=(-3, 103))
    return handles


def sweep_figure(
    rows: list[dict[str, Any]], fields: Sequence[str], keys: Sequence[str], label: str
) -> Figure:
    """The rows' value between its low and high ends, by those three `keys`, over the first field.

    A colour stands for a policy, and a line's dashes for the second field.
    """
    along, second = fields[0], fields[1] if len(fields) > 1 else ""
    policies, xs, others = (
        list[Any](dict.fromkeys(row.get(key) for row in rows)) for key in ("policy", along, second)
    )
    is_numeric = all(type(x) in (int, float) and np.isfinite(x) for x in xs)
    xs = sorted(xs) if is_numeric else xs
    places = xs if is_numeric else list(range(len(xs)))

    def draw(axes: Axes) -> Handles:
        handles: Handles = []
        for policy, (rank, other) in product(policies, enumerate(others)):
            own = {r[along]: r for r in rows if (r["policy"], r.get(second)) == (policy, other)}
            value, low, high = (np.array([own[x][key] for x in xs], float) for key in keys)
            style: dict[str, Any] = line_style(policy) | {"linestyle": DASHES[rank % len(DASHES)]}
            if np.isfinite(low).any():
                axes.fill_between(places, low, high, color=style["color"], alpha=0.15, lw=0)
                axes.vlines(places, low, high, style["color"], linewidth=0.6)
            line = axes.plot(places, value, **style)[0]
            if rank == 0:
                handles.append((line, policy))
        if second:
            for rank, other in enumerate(others):
                line = axes.plot([], [], color="0.3", linestyle=DASHES[rank % len(DASHES)])[0]
                handles.append((line, f"{second} = {other}"))
        axes.set(xlabel=_FIELDS.get(along, along), ylabel=one_line(label))
        if is_numeric and min(places) > 0 and max(places) >= 50 * min(places):
            axes.set_xscale("log")
        if len(xs) <= 8 or not is_numeric:
            axes.set_xticks(places, [f"{x:g}" if is_numeric else one_line(str(x)) for x in xs])
        return handles

    return paper_figure(draw)


def learning_figure(standings: Sequence[Standing], columns: float) -> Figure:
    """The figure of `Learning.plot`. A line's dashes stand for its track."""

    def draw(axes: Axes) -> Handles:
        handles: Handles = []
        entries = dict.fromkeys((each.learner, each.track) for each in standings)
        for place, (learner, track) in enumerate(sorted(entries)):
            own = [each for each in standings if each.learner == learner]
            budgets = [each.budget for each in own]
            value, low, high = np.array([[*dict(each.score).values()] for each in own]).T
            style = line_style(learner)
            style.update(color=f"C{place}", linestyle=DASHES[TRACKS.index(track)])
            axes.vlines(budgets, low, high, style["color"], linewidth=0.8)
            label = learner if track == "rewards" else f"{learner} ({track})"
            handles.append((axes.plot(budgets, value, **style)[0], label))
        axes.set(xscale="log", xlabel="budget of rewards", ylabel="score (0: nothing, 100: best)")
        ticks = sorted({each.budget for each in standings})
        axes.set_xticks(ticks, [f"{tick:,}" for tick in ticks])
        return handles

    return paper_figure(draw, width=columns * COLUMN)
