"""The traffic in the observation, and the way back to its own units."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from cfenv.support.arrays import Array, Observation
from cfenv.tasks.entries import ObservationEntry, View
from cfenv.tasks.layout import refuse_other_tasks, unflatten
from cfenv.tasks.radio_entries import from_decibels
from cfenv.tasks.still import SE_BOUND, SE_SCALE
from cfenv.tasks.task import EnvOrTask, Task
from cfenv.traffic.task import traffic_task_of


class Traffic(NamedTuple):
    """What the UEs have to send in one slot. A batch of observations adds a leading axis to each.

    Attributes:
        size: each UE's frame in bit/s/Hz × slots, (K,). This and the next two are zero for a UE
            without a frame.
        remaining: how much of the frame is still to be sent, (K,).
        slots_left: the slots until its deadline, counting this one, (K,).
        solo_rate: each UE's SE without precoding while all others are silent, in bit/s/Hz, (K,).
        energy: what is left in its battery in watt-slots, (K,); inf without a battery.
        slots_to_end: the slots left in the episode, counting this one.
        max_power: its power limit in watts, (K,).
        weights: its priority μ, (K,).
    """

    size: Array
    remaining: Array
    slots_left: Array
    solo_rate: Array
    energy: Array
    slots_to_end: Any
    max_power: Array
    weights: Array


def traffic_from_observation(observation: Observation, env: EnvOrTask) -> Traffic:
    """The frames and batteries that an observation of any kind shows, to single precision.

    Args:
        observation: one from CellFreeTraffic-v0, or a batch from its vector form.
        env: the environment or its task, which gives only the constants.

    Returns:
        Each UE's frame, rate and energy, in their own units.
    """
    task = traffic_task_of(env)
    wanted = isinstance(observation, Mapping) and observation.keys() >= {"solo_rate", "power"}
    entries: Any = observation if wanted else unflatten(observation, task)
    refuse_other_tasks(entries, task)
    solo_rate, power = (
        SE_SCALE * entries["solo_rate"].astype(float),
        from_decibels(entries["power"].astype(float)),
    )
    unit = _largest_frame(task) * solo_rate
    slots_to_end = np.rint(task.episode_length * entries["slots_to_end"][..., 0]).astype(int)
    charge = (
        np.inf
        if task.battery_slots is None
        else task.battery_slots * entries["energy"].astype(float)
    )
    return Traffic(
        size=unit * entries["frame_size"],
        remaining=unit * entries["frame_remaining"],
        slots_left=np.rint(task.deadline_range[1] * entries["slots_left"]).astype(int),
        solo_rate=solo_rate,
        energy=charge * power,
        slots_to_end=slots_to_end if slots_to_end.ndim else int(slots_to_end),
        max_power=power,
        weights=np.expm1(entries["weights"] * np.log(2)),
    )


def _largest_frame(task: Task) -> float:
    """In slots at the solo rate."""
    traffic = traffic_task_of(task)
    return traffic.load * traffic.deadline_range[1] * traffic.size_range[1]


def _scaled(name: str, unit: Callable[[View], Any], most: float = 1.0) -> Callable[[View], Array]:
    return lambda view: np.minimum(
        getattr(view.episodes.memory, name)[view.rows] / unit(view), most
    )


def _frame_unit(view: View) -> Array:
    solo_rate = view.episodes.memory.solo_rate[view.rows]
    return _largest_frame(view.episodes.task) * np.maximum(solo_rate, 1e-300)


def _longest_deadline(view: Any) -> int:
    return view.episodes.task.deadline_range[1]


def _full_battery(view: Any) -> Array:
    return view.episodes.task.battery_slots * view.field("max_power")


def _write_window(view: View) -> Array:
    length = view.episodes.task.episode_length
    return np.maximum(view.episodes.memory.window[view.rows] / length, -1)


def _write_slots_to_end(view: View) -> Array:
    return np.maximum(1 - view.episodes.steps[view.rows] / view.episodes.task.episode_length, 0)


def _has_battery(task: Task) -> bool:
    return getattr(task, "battery_slots", None) is not None


_SHARE, _RATE = (0.0, 1.0), (0.0, SE_BOUND)

TRAFFIC_ENTRIES = (
    ObservationEntry("frame_size", "K", _scaled("size", _frame_unit), _SHARE),
    ObservationEntry("frame_remaining", "K", _scaled("remaining", _frame_unit), _SHARE),
    ObservationEntry("slots_left", "K", _scaled("slots_left", _longest_deadline), _SHARE),
    ObservationEntry(
        "solo_rate", "K", _scaled("solo_rate", lambda _: SE_SCALE, SE_BOUND), _RATE, lasts=True
    ),
    ObservationEntry(
        "energy", "K", _scaled("energy", _full_battery), _SHARE, _has_battery, shows="batteries"
    ),
    ObservationEntry("slots_to_end", "1", _write_slots_to_end, _SHARE),
    # The next arrival depends on these two, so without them the observation would not be Markov.
    ObservationEntry("frame_window", "K", _write_window),
    ObservationEntry("had_frame", "K", _scaled("had_frame", lambda _: 1), _SHARE),
    ObservationEntry(
        "last_spectral_efficiency",
        "K",
        _scaled("last_efficiency", lambda _: SE_SCALE, SE_BOUND),
        _RATE,
    ),
    ObservationEntry(
        "last_power", "K", _scaled("last_power", lambda view: view.field("max_power")), _SHARE
    ),
)
