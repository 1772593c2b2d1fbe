"""The rules of a slot: what is sent, what is paid, and what remains."""

from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from cfenv.channels.network import no_precoding
from cfenv.formulas.algebra import squared_norm
from cfenv.support.arrays import Array
from cfenv.support.registry import register
from cfenv.tasks.dynamics import Dynamics, Generators, Outcome
from cfenv.tasks.state import EpisodeState
from cfenv.tasks.task import Task
from cfenv.traffic.entries import TRAFFIC_ENTRIES
from cfenv.traffic.priorities import serve_priorities
from cfenv.traffic.rendering import draw_traffic
from cfenv.traffic.task import TrafficTask, traffic_task_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure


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

    def draw(self, task: TrafficTask, rows: Array, generators: Generators) -> None:
        """Fix all of some episodes' frames, given their `solo_rate`. No action changes them."""
        length, (fewest, most) = task.episode_length, task.deadline_range
        shape = (length // fewest, task.num_ues)
        drawn = [
            (
                rng.integers(task.first_arrival_slots, size=(1, task.num_ues)),
                rng.integers(fewest, most + 1, shape),
                rng.geometric(task.arrival_probability, shape),
                rng.uniform(*task.size_range, shape),
            )
            for rng in generators
        ]
        first, slots, waits, factors = map(np.array, zip(*drawn, strict=True))
        sizes = task.load * slots * self.solo_rate[rows, None] * factors
        periods = slots + (waits - 1).clip(0, length)
        arrivals = first + periods.cumsum(1) - periods
        # Every frame after one that outlasts the episode outlasts it too.
        frames = ((arrivals + slots <= length) & (sizes > 0)).nonzero()
        places = rows[frames[0]], arrivals[frames], frames[2]
        self.arriving_size[rows] = self.arriving_slots[rows] = 0
        self.arriving_size[places], self.arriving_slots[places] = sizes[frames], slots[frames]

    def enter_slot(self, rows: Array, slots: Array, kept: Array, remaining: Array) -> None:
        """Begin `slots`, (R,). The frames marked `kept` go on with `remaining`, both (R, K)."""
        new_size, new_slots = self.arriving_size[rows, slots], self.arriving_slots[rows, slots]
        arrives = new_slots > 0
        self.size[rows] = self.size[rows] * kept + new_size
        self.remaining[rows] = remaining * kept + new_size
        self.slots_left[rows] = (self.slots_left[rows] - 1) * kept + new_slots
        self.window[rows] = np.where(arrives, new_slots, self.window[rows] - 1)
        self.had_frame[rows] = np.maximum(self.had_frame[rows], arrives)


# The worst-served UEs are this share of all, and at least one.
WORST_SHARE = 0.1


@register
class FrameTraffic(Dynamics):
    """Each UE's SE is taken off its frame, which pays its weighted size once it is complete."""

    name, task_type, entries = "traffic", TrafficTask, TRAFFIC_ENTRIES

    def allocate(self, task: Task, size: int) -> Frames:
        return Frames.allocate(traffic_task_of(task), size)

    def reset(self, episodes: EpisodeState, rows: Array, generators: Generators) -> None:
        task = cast(TrafficTask, episodes.task)
        frames, power = episodes.memory, episodes.networks.max_power[rows]
        frames.solo_rate[rows] = _solo_rates(episodes, rows)
        frames.draw(task, rows, generators)
        frames.energy[rows] = power * (task.battery_slots or np.inf)
        frames.window[rows] = 1
        frames.completed[rows] = frames.missed[rows] = 0
        frames.had_frame[rows] = frames.last_efficiency[rows] = frames.last_power[rows] = 0
        frames.enter_slot(rows, episodes.steps[rows], False, 0.0)

    def decode(
        self, episodes: EpisodeState, rows: Array, actions: Array, task: Any
    ) -> tuple[Array, Array | None]:
        if cast(TrafficTask, task).action == "precoders":
            return super().decode(episodes, rows, actions, task)
        frames, slots_to_end = episodes.memory, task.episode_length - episodes.steps[rows, None]
        state = frames.size[rows] > 0, frames.energy[rows], slots_to_end
        problems = list(map(episodes.known_problem, rows.tolist()))
        return serve_priorities(problems, actions, *state), None

    def constrain(self, episodes: EpisodeState, rows: Array, precoders: Array) -> Array:
        task = cast(TrafficTask, episodes.task)
        scale = episodes.memory.size[rows] > 0
        if task.battery_slots is not None:
            power = np.maximum(squared_norm(precoders), 1e-300)
            scale = scale * np.sqrt(np.minimum(episodes.memory.energy[rows], power) / power)
        return precoders * scale[..., None, None]

    def outcome(self, episodes: EpisodeState, rows: Array, info: dict[str, Array]) -> Outcome:
        frames, weights = episodes.memory, episodes.networks.weights[rows]
        size = frames.size[rows]
        completed = (size > 0) & (info["spectral_efficiency"] >= frames.remaining[rows])
        info = {
            **info,
            "completed": completed,
            "missed": (frames.slots_left[rows] == 1) & ~completed,
            "goodput": weights * size * completed,
            "energy_used": np.minimum(squared_norm(info["precoders"]), frames.energy[rows]),
        }
        task = cast(TrafficTask, episodes.task)
        if not task.shaping:
            return Outcome(info["goodput"].sum(-1), info)
        # The potential is what the open frames have delivered. It is zero at both ends.
        before = weights * (size - frames.remaining[rows])
        after = (before + weights * info["spectral_efficiency"]) * _still_open(size, info)
        info["shaped_reward"] = info["goodput"] + task.shaping_discount * after - before
        return Outcome(info["shaped_reward"].sum(-1), info)

    def advance(
        self,
        episodes: EpisodeState,
        rows: Array,
        actions: Array,
        outcome: Outcome,
        generators: Generators,
    ) -> None:
        frames, info = episodes.memory, outcome.info
        frames.energy[rows] -= info["energy_used"]
        frames.last_efficiency[rows] = np.maximum(info["spectral_efficiency"], 0)
        frames.last_power[rows] = info["energy_used"]
        frames.completed[rows] += info["completed"]
        frames.missed[rows] += info["missed"]
        slots = np.minimum(episodes.steps[rows], episodes.task.episode_length)
        remaining = frames.remaining[rows] - frames.last_efficiency[rows]
        frames.enter_slot(rows, slots, _still_open(frames.size[rows], info), remaining)

    def rewards_by_ue(self, episodes: EpisodeState, row: int, info: dict[str, Array]) -> Array:
        return info.get("shaped_reward", info["goodput"])

    def draw(
        self, figure: "Figure", episodes: EpisodeState, row: int, info: dict[str, Array]
    ) -> None:
        draw_traffic(figure, episodes, row)

    def score_label(self, task: Task) -> tuple[str, str]:
        return "goodput", "bit/s/Hz"

    def score(self, task: Task, rewards: Array, infos: dict[str, Array]) -> float:
        return float(infos["goodput"].sum() / task.episode_length)

    def metrics(self, task: Task, infos: dict[str, Array]) -> dict[str, float]:
        on_time = infos["completed"].sum(0)
        frames = on_time + infos["missed"].sum(0)
        shares = np.sort(on_time[frames > 0] / frames[frames > 0])
        worst = shares[: max(1, round(WORST_SHARE * len(shares)))]
        return {
            "on time %": 100 * on_time.sum() / frames.sum() if len(shares) else 100.0,
            "worst UEs' on time %": 100 * worst.mean() if len(shares) else 100.0,
            "energy (W·slots)": float(infos["energy_used"].sum()),
        }


def _still_open(size: Array, info: dict[str, Array]) -> Array:
    return (size > 0) & ~(info["completed"] | info["missed"])


def _solo_rates(episodes: EpisodeState, rows: Array) -> Array:
    """Each UE's SE, (R, K), without precoding and at full power while all others are silent."""
    full = no_precoding(episodes.networks.max_power[rows], episodes.task.ue_antennas)
    alone, rates = np.zeros_like(full), np.empty(full.shape[:2])
    for ue in range(episodes.task.num_ues):
        alone[:, ue] = full[:, ue]
        rates[:, ue] = episodes.spectral_efficiency(rows, alone)[:, ue]
        alone[:, ue] = 0
    return rates.clip(min=0)
