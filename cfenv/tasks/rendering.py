"""The map of a network. matplotlib loads on the first frame."""

import importlib
import io
import sys
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from cfenv.channels.network import Network
from cfenv.receivers import Problem
from cfenv.support.arrays import Array
from cfenv.support.validation import unknown

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

RENDER_MODES = ("rgb_array", "human")
_HEARD_SE = 0.01
_MAX_LABELLED_UES = 20
_LINKS_SHOWN = 3
_FULL_WIDTH, _LEAST_SHARE_SHOWN = 4.0, 0.02


class Renderer:
    """Draws frames into an array, a window or a notebook."""

    def __init__(self, mode: str | None) -> None:
        if mode is not None and mode not in RENDER_MODES:
            raise unknown("render_mode", mode, RENDER_MODES)
        self._mode = mode
        self._figure: Any = None
        self._shown: tuple[int, Any] | None = None

    def draw(self, problem: Problem, info: dict[str, Array]) -> Array | None:
        """Draw a step's `info`, or no precoding if it is empty; returns (height, width, 3)."""
        return self.show(lambda figure: draw_step(figure, problem, info))

    def show(self, paint: Callable[[Any], None]) -> Array | None:
        """Show what `paint` draws into a matplotlib figure; returns (height, width, 3)."""
        figure = self._figure = self._figure or self._new_figure()
        figure.clear()
        paint(figure)
        figure.canvas.draw()
        if self._mode == "rgb_array":
            return np.array(figure.canvas.buffer_rgba())[..., :3]
        if notebook := _notebook():
            picture = io.BytesIO()
            figure.savefig(picture, format="png")
            # A cell shows one picture, which each frame replaces.
            cell = sys.modules["IPython"].get_ipython().execution_count
            frame = notebook.Image(picture.getvalue())
            if self._shown is None or self._shown[0] != cell:
                self._shown = cell, notebook.display(frame, display_id=True)
            else:
                self._shown[1].update(frame)
        elif figure.canvas.required_interactive_framework:
            figure.show()
            figure.canvas.start_event_loop(0.5)
        return None

    def close(self) -> None:
        """Close the window, if there is one."""
        if self._figure is not None and self._mode == "human":
            from matplotlib import pyplot

            pyplot.close(self._figure)
        self._figure = None

    def _new_figure(self) -> Any:
        style: dict[str, Any] = {"figsize": (9.6, 5.6), "dpi": 100, "layout": "constrained"}
        if self._mode == "human" and not _notebook():
            from matplotlib import pyplot

            return pyplot.figure(**style)
        from matplotlib.backends.backend_agg import FigureCanvasAgg
        from matplotlib.figure import Figure

        return FigureCanvasAgg(Figure(**style)).figure

    def __reduce__(self) -> tuple[object, ...]:
        return Renderer, (self._mode,)


def _notebook() -> Any:
    """IPython's module `display` if this runs in a notebook, and otherwise None."""
    shell = "IPython" in sys.modules and sys.modules["IPython"].get_ipython()
    return importlib.import_module("IPython.display") if hasattr(shell, "kernel") else None


def draw_step(figure: "Figure", problem: Problem, info: dict[str, Array]) -> None:
    """Draw the map and a step's `info` into `figure`, or no precoding if `info` is empty."""
    if problem.task is not None and info:
        problem = problem.under({choice.key: info[choice.key] for choice in problem.task.choices})
    precoders = info.get(problem.receiver.choice.key, problem.default())
    efficiency = info["spectral_efficiency"] if info else problem.spectral_efficiency(precoders)
    _draw_frame(figure, problem, precoders, efficiency)
    goal = problem.goal
    label = "Weighted sum SE" if goal.is_weighted_sum else goal.label or goal.name
    value = problem.value(efficiency, precoders, info.get("pilot_precoders"))
    figure.suptitle(f"{label}: {value:.2f} {goal.unit}", parse_math=False)


def _draw_frame(figure: "Figure", problem: Problem, precoders: Array, efficiency: Array) -> None:
    network = problem.network
    area, bars = figure.subplots(1, 2, width_ratios=(3, 2))
    colours = [f"C{group % 10}" for group in network.groups]
    _draw_map(area, network, colours, problem.bits)

    power = 1000 * problem.receiver.choice.ue_powers(precoders)
    # Under a fair objective, a UE near an AP is heard at a tiny share of its power limit.
    streams = problem.receiver.choice.streams(
        precoders, np.where(efficiency > _HEARD_SE, power / 1000, network.max_power)
    )
    labels = [
        f"{milliwatts:.{0 if milliwatts > 9.5 else 2}f} mW, {count} "
        f"stream{'' if count == 1 else 's'}"
        for milliwatts, count in zip(power, streams, strict=True)
    ]
    drawn = bars.barh(range(network.num_ues), efficiency, color=colours)
    size = 9 * min(1, _MAX_LABELLED_UES / network.num_ues) ** 0.5
    bars.bar_label(drawn, labels, padding=3, fontsize=size)
    bars.set(xlabel="SE (bit/s/Hz)", ylabel="UE", xlim=(0, 1.7 * max(efficiency.max(), 1e-3)))
    bars.set_yticks(range(0, network.num_ues, -(-network.num_ues // _MAX_LABELLED_UES)))
    bars.invert_yaxis()
    bars.spines[["top", "right"]].set_visible(False)


def _draw_map(
    axes: "Axes", network: Network, colours: list[str], bits: Array | None = None
) -> None:
    aps, ues = network.ap_positions, network.ue_positions
    if aps is None or ues is None:
        aps, ues = _ring(network.num_aps), 0.6 * _ring(network.num_ues)
        axes.set(xticks=[], yticks=[], xlabel="positions unknown")
    else:
        axes.set(xlabel="x (m)", ylabel="y (m)")
    if bits is None:
        _draw_links(axes, network, aps, ues, colours)
    else:
        _draw_bits(axes, bits, aps, ues, colours)
    axes.scatter(aps[:, 0], aps[:, 1], marker="^", s=50, color="0.35", label="AP")
    axes.scatter(ues[:, 0], ues[:, 1], s=170, color=colours, label="UE (colour: pilot)")
    for k, (x, y) in enumerate(ues):
        axes.text(x, y, str(k), ha="center", va="center", color="white", fontsize=8, weight="bold")
    axes.set_aspect("equal", adjustable="datalim")
    axes.legend(
        loc="lower center",
        bbox_to_anchor=(0.5, 1),
        ncols=4,
        fontsize=9,
        columnspacing=1,
        frameon=False,
    )


def _draw_links(axes: "Axes", network: Network, aps: Array, ues: Array, colours: list[str]) -> None:
    """Join each UE to the strongest of the APs that serve it, and of those in line of sight."""
    gains, kinds = network.gains, []
    if network.serving is not None:
        kinds.append(("strongest serving APs", "-", gains * network.serving))
    if network.line_of_sight is not None:
        steady = (abs(network.line_of_sight) ** 2).mean((2, 3))
        kinds.append(("mostly line of sight", ":", gains * (steady > gains / 2)))
    for label, style, strengths in kinds:
        axes.plot([], [], style, color="0.35", linewidth=1, label=label)
        for k, strongest in enumerate(np.argsort(-strengths, 0)[:_LINKS_SHOWN].T):
            for m in strongest[strengths[strongest, k] > 0]:
                axes.plot(
                    *np.transpose([aps[m], ues[k]]),
                    style,
                    color=colours[k],
                    linewidth=0.9,
                    zorder=0,
                )


def _draw_bits(axes: "Axes", bits: Array, aps: Array, ues: Array, colours: list[str]) -> None:
    """Join each AP to the UEs that it spends bits on, the more thickly the more it spends."""
    most = max(bits.sum(1).max(), 1e-300)
    axes.plot([], [], color="0.35", linewidth=_FULL_WIDTH, label=f"{most:.3g} bits")
    for m, k in np.argwhere(bits > _LEAST_SHARE_SHOWN * most):
        ends, width = np.transpose([aps[m], ues[k]]), _FULL_WIDTH * bits[m, k] / most
        axes.plot(*ends, color=colours[k], linewidth=width, alpha=0.7, zorder=0)


def _ring(count: int) -> Array:
    angles = 2 * np.pi * np.arange(count) / count
    return np.stack([np.cos(angles), np.sin(angles)], -1)
