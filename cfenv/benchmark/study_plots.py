"""The figures of convergence and of sweeps."""

import itertools
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, NullFormatter

from cfenv.support.figures import STYLE, Handles, PaperFigure, add_legend, line_style
from cfenv.support.text import one_line
from cfenv.support.validation import unknown

if TYPE_CHECKING:
    from cfenv.benchmark.traces import Convergence

_COLUMN, _PAGE, _LEGEND_LINE = 3.5, 7.16, 0.17
# Gaps are drawn between these, in %. Single precision hides smaller ones.
_LEAST_GAP, _WHOLE_GAP = 1e-4, 100.0
_DASHES = "-", "--", ":", "-."
_FIELDS = {
    "num_aps": "number of APs, M",
    "num_ues": "number of UEs, K",
    "ap_antennas": "antennas at each AP, L",
    "ue_antennas": "antennas at each UE, N",
    "max_power": "power limit (W)",
    "fronthaul_bits": "fronthaul (bits for each symbol)",
}


def convergence_figure(run: "Convergence", kind: str, tolerances: Sequence[float]) -> Figure:
    """See `Convergence.plot`."""
    profiles = [f"{100 * tolerance:g} %" for tolerance in tolerances]
    layouts: dict[str, Any] = {
        "time": [["time"]],
        "iterations": [["iterations"]],
        "profile": [[each] for each in profiles],
        "all": [["time"] * 3 + ["iterations"] * 3, np.repeat(profiles, 2).tolist()],
    }
    if kind not in layouts:
        raise unknown("kind", kind, layouts)
    times = [t for traces in run.traces.values() for trace in traces for t in trace.seconds] or [
        1.0
    ]
    seconds = np.geomspace(
        0.9 * np.percentile(times, 0.1).clip(min=1e-6), 1.2 * max(*times, 1e-5), 300
    )
    most = max(len(trace.values) for traces in run.traces.values() for trace in traces)
    counts = np.unique(np.geomspace(1, max(most, 2), 200).round())
    height = {"profile": 4.6, "all": 4.4}.get(kind, 2.5) + _LEGEND_LINE * -(-len(run.traces) // 2)
    with matplotlib.rc_context(STYLE):
        figure = PaperFigure((_PAGE if kind == "all" else _COLUMN, height), layout="constrained")
        handles: dict[str, Any] = {}
        for panel, axes in figure.subplot_mosaic(layouts[kind]).items():
            by_time = panel != "iterations"
            places, unit = (seconds, 1000) if by_time else (counts, 1)
            for place, solver in enumerate(run.traces):
                style: dict[str, Any] = line_style(place) | {"markevery": 0.2}
                if panel in profiles:
                    reached = run.seconds_to(solver, tolerances[profiles.index(panel)])
                    curve = 100 * (reached[:, None] <= places).mean(0)
                else:
                    gaps = (100 * run.gaps_at(solver, places, by_time)).clip(_LEAST_GAP, _WHOLE_GAP)
                    low, curve, high = np.percentile(gaps, [25, 50, 75], 0)
                    curve[curve == _WHOLE_GAP] = np.nan
                    shown = np.isfinite(curve)
                    axes.fill_between(
                        unit * places, low, high, shown, color=style["color"], alpha=0.15, lw=0
                    )
                handles[solver] = axes.plot(unit * places, curve, **style)[0]
            axes.set(xscale="log", xlabel="time (ms)" if by_time else "iterations")
            if panel in profiles:
                axes.set(ylabel=f"drops solved to {panel} (%)", ylim=(-3, 103))
            else:
                axes.set(yscale="log", ylabel="gap to the best known (%)")
            _plain_ticks(axes)
        add_legend(figure, [(line, name) for name, line in handles.items()], False)
    return figure


def sweep_figure(rows: list[dict[str, Any]], fields: Sequence[str], label: str) -> Figure:
    """See `Sweep.plot`. A colour stands for a policy, and a line's dashes for the second field."""
    policies, along, others = (
        list[Any](dict.fromkeys(row.get(key) for row in rows))
        for key in ("policy", *fields, "")[:3]
    )
    is_numeric = all(type(value) in (int, float) and np.isfinite(value) for value in along)
    along = sorted(along) if is_numeric else along
    places: Any = along if is_numeric else range(len(along))
    lines = len(policies) + len(others) * (len(fields) > 1)
    with matplotlib.rc_context(STYLE):
        figure = PaperFigure((_COLUMN, 2.5 + _LEGEND_LINE * -(-lines // 2)), layout="constrained")
        axes, handles = figure.subplots(), Handles()
        for (place, policy), (rank, other) in itertools.product(
            enumerate(policies), enumerate(others)
        ):
            own = {
                r[fields[0]]: r
                for r in rows
                if (r["policy"], r.get((*fields, "")[1])) == (policy, other)
            }
            low, score, high = (
                np.array([own[x][k] for x in along], float) for k in ("low", "score", "high")
            )
            style: dict[str, Any] = line_style(place) | {"linestyle": _DASHES[rank % len(_DASHES)]}
            if np.isfinite(low).any():
                axes.vlines(places, low, high, style["color"], linewidth=0.8)
                axes.fill_between(places, low, high, color=style["color"], alpha=0.12, lw=0)
            line = axes.plot(places, score, **style)[0]
            handles += [(line, str(policy))] * (rank == 0)
        for rank, other in enumerate(others) if len(fields) > 1 else ():
            line = axes.plot([], [], color="0.3", linestyle=_DASHES[rank % len(_DASHES)])[0]
            handles.append((line, f"{fields[1]} = {other}"))
        axes.set(xlabel=_FIELDS.get(fields[0], fields[0]), ylabel=one_line(label))
        if is_numeric and min(places) > 0 and max(places) >= 50 * min(places):
            axes.set_xscale("log")
        if len(along) <= 8 or not is_numeric:
            axes.set_xticks(places, [f"{x:g}" if is_numeric else one_line(str(x)) for x in along])
            axes.minorticks_off()
        add_legend(figure, handles, False)
    return figure


def _plain_ticks(axes: Axes) -> None:
    for axis in (axes.xaxis, axes.yaxis):
        if axis.get_scale() == "log":
            axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
            axis.set_minor_formatter(NullFormatter())
