"""A picture of one slot: each frame's progress against its deadline, and the batteries."""

from typing import TYPE_CHECKING, Any

import numpy as np

from cfenv.tasks.state import EpisodeState

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_ON_COURSE, _BEHIND, _EMPTY, _INK = "#2a7fbf", "#e08a1e", "0.9", "0.15"
_MAX_LABELLED_UES = 20


def draw_traffic(figure: "Figure", episodes: EpisodeState, row: int) -> None:
    """Draw the slot that the episode in `row` is about to play."""
    task: Any = episodes.task
    frames, slot = episodes.memory, min(int(episodes.steps[row]), task.episode_length)
    has_battery, ues = task.battery_slots is not None, np.arange(task.num_ues)
    race, side = figure.subplots(1, 2, width_ratios=(3, 1), sharey=True)
    on_time, missed = frames.completed[row].sum(), frames.missed[row].sum()
    figure.suptitle(
        f"Slot {slot} of {task.episode_length}: {on_time:.0f} frames on time, {missed:.0f} missed"
    )

    size, slots_left = frames.size[row], frames.slots_left[row]
    waiting = size > 0
    sent = waiting * (1 - frames.remaining[row] / np.maximum(size, 1e-300))
    lengths = frames.arriving_slots[row, : slot + 1]
    latest = lengths[slot - (lengths[::-1] > 0).argmax(0), ues]
    elapsed = 1 - slots_left / np.maximum(latest, 1)
    race.barh(ues, waiting, color=_EMPTY)
    for label, colour, chosen in (
        ("sent: on course", _ON_COURSE, sent >= elapsed),
        ("sent: behind", _BEHIND, sent < elapsed),
    ):
        race.barh(ues, sent * chosen, color=colour, label=label)
    race.vlines(
        elapsed[waiting],
        ues[waiting] - 0.45,
        ues[waiting] + 0.45,
        _INK,
        linewidth=2.5,
        label="time used",
    )
    for k in ues[: task.num_ues * (task.num_ues <= _MAX_LABELLED_UES)]:
        left = f"{slots_left[k]:.0f} slot{'s' * int(slots_left[k] != 1)} left"
        race.text(1.02, k, left if waiting[k] else "no frame", va="center", fontsize=9)
    race.set(
        xlim=(0, 1.2), ylim=(task.num_ues - 0.4, -0.6), ylabel="UE", xlabel="share of the frame"
    )
    race.set(xticks=np.linspace(0, 1, 5), yticks=ues[:: -(-task.num_ues // _MAX_LABELLED_UES)])
    race.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False)

    power = episodes.networks.max_power[row]
    shares = (
        frames.energy[row] / (task.battery_slots * power)
        if has_battery
        else frames.last_power[row] / power
    )
    side.barh(ues, 1, color=_EMPTY)
    side.barh(ues, shares, color="#4c9a5f")
    side.set(xlim=(0, 1), xlabel="battery" if has_battery else "power in the last slot")
    for axes in (race, side):
        axes.spines[["top", "right"]].set_visible(False)
