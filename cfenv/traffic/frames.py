"""The frames of a batch of episodes: how they arrive, and what remains of them."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from cfenv.support.arrays import Array
from cfenv.traffic.task import TrafficTask


@dataclass
class Frames:
    """The state of B episodes. Arrays are (B, K) unless they say otherwise.

    Sizes are in bit/s/Hz × slots. `size`, `remaining` and `slots_left` are zero for a UE without
    a frame.
    """

    size: Array
    remaining: Array
    slots_left: Array
    # The slots until the last frame's deadline, even if it is complete; negative once past it.
    window: Array
    had_frame: Array
    solo_rate: Array
    energy: Array
    last_efficiency: Array
    last_power: Array
    # How many frames each UE has completed and missed.
    completed: Array
    missed: Array
    # The size and the slots of the frame that arrives in each slot, (B, T + 1, K), or zero.
    arriving_size: Array
    arriving_slots: Array

    @classmethod
    def allocate(cls, task: TrafficTask, size: int) -> "Frames":
        """Room for `size` episodes."""
        now, timeline = (size, task.num_ues), (size, task.episode_length + 1, task.num_ues)
        arrays: Any = {
            each.name: np.zeros(timeline if each.name.startswith("arriving") else now)
            for each in fields(cls)
        }
        return cls(**arrays)

    def draw(self, task: TrafficTask, row: int, rng: np.random.Generator) -> None:
        """Fix all of one episode's frames, given its `solo_rate`. No action changes them."""
        length, (fewest, most) = task.episode_length, task.deadline_range
        shape = (length // fewest, task.num_ues)
        first = rng.integers(task.first_arrival_slots, size=task.num_ues)
        slots = rng.integers(fewest, most + 1, shape)
        gaps = (rng.geometric(task.arrival_probability, shape) - 1).clip(0, length)
        sizes = task.load * slots * self.solo_rate[row] * rng.uniform(*task.size_range, shape)
        arrivals = first + (slots + gaps).cumsum(0) - (slots + gaps)
        # Every frame after one that outlasts the episode outlasts it too.
        frames, ues = ((arrivals + slots <= length) & (sizes > 0)).nonzero()
        self.arriving_size[row] = self.arriving_slots[row] = 0
        self.arriving_size[row, arrivals[frames, ues], ues] = sizes[frames, ues]
        self.arriving_slots[row, arrivals[frames, ues], ues] = slots[frames, ues]

    def enter_slot(self, rows: Array, slots: Array, kept: Array, remaining: Array) -> None:
        """Begin `slots`, (R,). The frames marked `kept` go on with `remaining`, both (R, K)."""
        new_size, new_slots = self.arriving_size[rows, slots], self.arriving_slots[rows, slots]
        arrives = new_slots > 0
        self.size[rows] = self.size[rows] * kept + new_size
        self.remaining[rows] = remaining * kept + new_size
        self.slots_left[rows] = (self.slots_left[rows] - 1) * kept + new_slots
        self.window[rows] = np.where(arrives, new_slots, self.window[rows] - 1)
        self.had_frame[rows] = np.maximum(self.had_frame[rows], arrives)
