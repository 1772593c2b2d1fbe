"""Rows as matplotlib figures. Colour stands for the receiver in all of them."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeAlias

from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from .measurements import CENTRALIZED, LMMSE, MONTE_CARLO, MR

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Row: TypeAlias = dict[str, Any]

_RECEIVERS = {
    CENTRALIZED: ("centralized", "C0"),
    LMMSE: ("LSFD, L-MMSE", "C1"),
    MR: ("LSFD, MR (closed form)", "C2"),
    MONTE_CARLO: ("LSFD, MR (Monte Carlo)", "C2"),
    "LSFD": ("LSFD", "C2"),
}
_NAMES = {
    "sum_se": "sum SE (bit/s/Hz)",
    "ap_antennas": "antennas per AP, L",
    "ue_antennas": "antennas per UE, N",
    "num_aps": "APs, M",
    "coherence_length": "coherence block length, τ_c",
    "weichselberger": "Weichselberger",
    "iid": "i.i.d.",
}
_LINES: dict[Any, Any] = {
    "I-WMMSE": "-",
    "WMMSE": "-.",
    "no precoding": "--",
    float("inf"): "-",
    500: "-.",
    200: "--",
}
_CIRCLES: dict[str, Any] = {"linestyle": "none", "marker": "o", "fillstyle": "none"}


@dataclass(frozen=True)
class Curves:
    """Each row's "value" against its field `along`, with its interval as a band."""

    title: str
    along: str
    quantity: str
    styled_by: str = "scheme"
    panels: str | None = None

    def __call__(self, rows: list[Row]) -> Figure:
        panels = _grouped(rows, lambda row: row.get(self.panels or ""))
        figure = Figure((4 + 3.6 * len(panels), 4), layout="constrained")
        grid = figure.subplots(1, len(panels), squeeze=False)[0]
        for axes, (panel, own) in zip(grid, panels.items(), strict=True):
            for series in _grouped(own, lambda r: (r["receiver"], r[self.styled_by])).values():
                self._draw_series(axes, series)
            axes.set(xlabel=_NAMES.get(self.along, self.along), ylabel=self.quantity)
            axes.set_title(_NAMES.get(panel, panel or self.title), fontsize=10)
            axes.xaxis.set_major_locator(MaxNLocator(8, integer=True, steps=[1, 2, 5, 10]))
            axes.grid(alpha=0.25)
        if self.panels:
            figure.suptitle(self.title, fontsize=10)
        figure.legend(handles=self._legend(rows), loc="outside right center", frameon=False)
        return figure

    def _draw_series(self, axes: "Axes", series: list[Row]) -> None:
        first = series[0]
        colour = _RECEIVERS[first["receiver"]][1]
        x, y = [row[self.along] for row in series], [row["value"] for row in series]
        if first["receiver"] == MONTE_CARLO:
            axes.plot(x, y, color=colour, markevery=1 + len(x) // 22, **_CIRCLES)
            return
        axes.plot(x, y, color=colour, linestyle=_LINES[first[self.styled_by]])
        if "low" in first:
            low, high = ([row[end] for row in series] for end in ("low", "high"))
            axes.fill_between(x, low, high, color=colour, alpha=0.12, linewidth=0)

    def _legend(self, rows: list[Row]) -> list[Line2D]:
        handles = []
        for receiver in dict.fromkeys(row["receiver"] for row in rows):
            label, colour = _RECEIVERS[receiver]
            style = _CIRCLES if receiver == MONTE_CARLO else {}
            handles.append(Line2D([], [], color=colour, label=label, **style))
        for kind in dict.fromkeys(row[self.styled_by] for row in rows):
            label = kind if isinstance(kind, str) else f"τ_c = {kind:g}".replace("inf", "∞")
            handles.append(Line2D([], [], color="0.3", linestyle=_LINES[kind], label=label))
        return handles


def _grouped(rows: list[Row], key: Any) -> dict[Any, list[Row]]:
    groups: dict[Any, list[Row]] = {}
    for row in rows:
        groups.setdefault(key(row), []).append(row)
    return groups


def _short(receiver: str) -> str:
    return _RECEIVERS[receiver][0].partition(" (")[0]


def gains(rows: list[Row]) -> Figure:
    """Our gains with their intervals, beside the paper's."""
    figure = Figure((7.6, 5.2), layout="constrained")
    axes = figure.subplots()
    labels = []
    for place, row in enumerate(rows):
        colour = _RECEIVERS[row["receiver"]][1]
        axes.plot([row["low"], row["high"]], [place] * 2, color=colour, linewidth=2)
        ours = axes.plot(row["value"], place, "o", color=colour)[0]
        theirs = axes.plot(row["paper"], place, "x", color="black")[0]
        sizes = "{num_aps}, {num_ues}, {ap_antennas}, {ue_antennas}".format(**row)
        labels.append(f"{_short(row['receiver'])}: {sizes}{', i.i.d.' * (row['fading'] == 'iid')}")
    axes.set_yticks(range(len(rows)), labels)
    axes.set(xlabel="gain of I-WMMSE over no precoding (%)", ylabel="receiver: M, K, L, N")
    axes.invert_yaxis()
    axes.grid(alpha=0.25)
    axes.legend([ours, theirs], ["ours, with 95 % interval", "the paper"], loc="upper right")
    return figure


def comparison(rows: list[Row]) -> Figure:
    """The comparison table."""
    lines = {
        "channel knowledge": "{knowledge}",
        "scalars to the central unit, I-WMMSE": "{uplink_with_precoding:,}",
        "scalars to the central unit, no precoding": "{uplink_without_precoding:,}",
        "scalars fed back": "{feedback:,}",
        "sum SE gain in %, the paper": "{paper:.2f}",
        "sum SE gain in %, ours": "{value:.1f} [{low:.1f}, {high:.1f}]",
    }
    figure = Figure((8.4, 2.3), layout="constrained")
    axes = figure.subplots()
    axes.axis("off")
    axes.set_title("M = 20, K = 10, L = 1, N = 4, τ_c = 200; one drop of 1000 blocks", fontsize=10)
    table = axes.table(
        [[name, *(form.format(**row) for row in rows)] for name, form in lines.items()],
        colLabels=["", *(_short(row["receiver"]) for row in rows)],
        colWidths=[0.4, 0.2, 0.2, 0.2],
        cellLoc="center",
        bbox=(0, 0, 1, 1),  # type: ignore[arg-type]
    )
    table.auto_set_font_size(False)
    table.set_fontsize(9)
    return figure
