"""The simple form of a traffic task: the agent sets priorities for a sorted queue of frames."""

from typing import NamedTuple

import numpy as np
from gymnasium import spaces

from cfenv.arrays import Array, Observation
from cfenv.envs.task import Task
from cfenv.simple.uplink import BOUND
from cfenv.traffic.entries import traffic_from_observation
from cfenv.traffic.task import traffic_task_of

# The share of the ordinary action's range that is used: from 1/10 to 10 times the reference's.
_REACH = 0.5


class Queue(NamedTuple):
    """What the agent sees of a slot, and the order in which its answer names the UEs."""

    observation: Array
    order: Array  # the UEs from the easiest frame to the hardest, then those without one, (K,)

    def action(self, simple: Array) -> Array:
        """The ordinary priority action, (2K,), for a simple one, (K,) or with batteries (2K,)."""
        numbers = simple.clip(-1, 1).reshape(len(self.order), -1)
        ordinary = np.zeros((len(self.order), 2), np.float32)
        ordinary[self.order, : numbers.shape[1]] = _REACH * numbers
        return ordinary.ravel()


class SimpleTraffic:
    """The simple spaces of a traffic task, and the way to them from its ordinary observations."""

    # The ordinary interface that `read` needs.
    observation, action = "compact", "priorities"

    def __init__(self, task: Task) -> None:
        self.task = traffic_task_of(task)
        batteries = self.task.battery_slots is not None
        size = task.num_ues * (5 + batteries) + 1
        self.observation_space = spaces.Box(-BOUND, BOUND, (size,), np.float32)
        self.action_space = spaces.Box(-1.0, 1.0, (task.num_ues * (1 + batteries),), np.float32)

    def read(self, observation: Observation) -> Queue:
        """The simple view of an ordinary observation."""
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
        rows = np.column_stack(columns)[order].clip(-BOUND, BOUND)
        time_left = traffic.slots_to_end / task.episode_length
        return Queue(np.append(rows, time_left).astype(np.float32), order)

    def is_unscaled(self, observations: Array) -> bool:
        """Whether observations are as we give them: "has a frame" is 0 or 1. NaN passes."""
        if (observations[..., -1] < -1e-4).any():  # Scaling centres the time that is left.
            return False
        rows = observations[..., :-1].reshape(len(observations), self.task.num_ues, -1)
        is_fraction = np.minimum(abs(rows[..., 0]), abs(rows[..., 0] - 1)) > 1e-4
        return not is_fraction.any() and not (rows[..., :4] < -1e-4).any()
