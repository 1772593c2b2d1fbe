"""The simple form of a traffic task: the agent sets priorities for a sorted queue of frames."""

from typing import NamedTuple

import numpy as np
from gymnasium import spaces

from cfenv.simple.uplink import BOUND, in_order
from cfenv.support.arrays import Array, Observation
from cfenv.tasks.task import Task
from cfenv.traffic.entries import traffic_from_observation
from cfenv.traffic.task import traffic_task_of

# The share of the ordinary action's range that is used: from 1/10 to 10 times the reference's.
_REACH = 0.5
# What each UE shows, besides any battery.
_FRAME_TERMS = 5


class Queue(NamedTuple):
    """What the agent sees of a slot, and the order in which its answer names the UEs."""

    observation: Array
    order: Array  # the UEs from the easiest frame to the hardest, then those without, (..., K)

    def action(self, simple: Array) -> Array:
        """The ordinary priority action, (..., 2K), for a simple one, (..., K or 2K)."""
        numbers = in_order(simple.clip(-1, 1).reshape(*self.order.shape, -1), self.order.argsort())
        ordinary = np.zeros((*self.order.shape, 2), np.float32)
        ordinary[..., : numbers.shape[-1]] = _REACH * numbers
        return ordinary.reshape(*self.order.shape[:-1], -1)

    def nearest(self, ordinary: Array) -> Array:
        """The simple action, (K or 2K,), whose priorities have the ratios of an ordinary one's.

        A frame that is given up, or whose priority is out of reach, gets the lowest.
        """
        rows = self.observation[:-1].reshape(len(self.order), -1)
        numbers, has_frame = ordinary.reshape(-1, 2)[self.order].astype(float), rows[:, 0] > 0
        numbers[(numbers <= -1).any(-1), 0] = -np.inf
        if (asked := numbers[has_frame, 0]).max(initial=-np.inf) > -np.inf:
            numbers[:, 0] -= max((asked.max() + asked.min()) / 2, asked.max() - _REACH)
        simple = np.where(has_frame[:, None], numbers / _REACH, 0).clip(-1, 1)
        return simple[:, : rows.shape[1] - _FRAME_TERMS + 1].astype(np.float32).ravel()


class SimpleTraffic:
    """The simple spaces of a traffic task, and the way to them from its ordinary observations."""

    # The ordinary interface that `read` needs.
    observation, action = "compact", "priorities"

    def __init__(self, task: Task) -> None:
        self.task = traffic_task_of(task)
        batteries = self.task.battery_slots is not None
        size = task.num_ues * (_FRAME_TERMS + batteries) + 1
        self.observation_space = spaces.Box(-BOUND, BOUND, (size,), np.float32)
        self.action_space = spaces.Box(-1.0, 1.0, (task.num_ues * (1 + batteries),), np.float32)

    def read(self, observation: Observation) -> Queue:
        """The simple view of an ordinary observation, or of a batch."""
        task = self.task
        traffic = traffic_from_observation(observation, task)
        has_frame = traffic.size > 0
        need = traffic.remaining / np.maximum(traffic.solo_rate * traffic.slots_left, 1e-12)
        columns = [
            has_frame,
            np.minimum(need, 3),
            traffic.remaining / np.maximum(traffic.size, 1e-12),
            traffic.slots_left / task.deadline_range[1],
            np.log(np.maximum(traffic.solo_rate, 1e-4)) / 2,
        ]
        if task.battery_slots is not None:
            columns.append(traffic.energy / (task.battery_slots * traffic.max_power))
        order = np.argsort(np.where(has_frame, need, np.inf), kind="stable")
        rows = in_order(np.stack(columns, -1), order).reshape(*order.shape[:-1], -1)
        time_left = np.expand_dims(traffic.slots_to_end / task.episode_length, -1)
        observation = np.concatenate([rows.clip(-BOUND, BOUND), time_left], -1)
        return Queue(observation.astype(np.float32), order)

    def is_unscaled(self, observations: Array) -> bool:
        """Whether observations are as we give them: "has a frame" is 0 or 1. NaN passes."""
        if (observations[..., -1] < -1e-4).any():  # Scaling centres the time that is left.
            return False
        rows = observations[..., :-1].reshape(len(observations), self.task.num_ues, -1)
        is_fraction = np.minimum(abs(rows[..., 0]), abs(rows[..., 0] - 1)) > 1e-4
        return not is_fraction.any() and not (rows[..., :4] < -1e-4).any()
