"""CellFreeUplinkSimple-v0 and CellFreeTrafficSimple-v0."""

import os
from typing import Any

import gymnasium as gym
import numpy as np

from cfenv.arrays import Array
from cfenv.envs.single import CellFreeUplinkEnv
from cfenv.envs.task import Task, load_task
from cfenv.simple.traffic import Queue, SimpleTraffic
from cfenv.simple.uplink import Directions, SimpleUplink
from cfenv.traffic.envs import CellFreeTrafficEnv
from cfenv.validation import UnsupportedTask, finite_array, whole_number

_TRAFFIC_TOTALS = ("goodput", "completed", "missed", "energy_used")
# The share of the offered traffic that is paid as zero. The reference delivers about as much.
_PAR = 0.4


class _SimpleEnv(gym.Env[Array, Array]):
    """An ordinary environment, `self.ordinary`, behind simple spaces."""

    metadata = CellFreeUplinkEnv.metadata
    ordinary: CellFreeUplinkEnv
    action_space: gym.spaces.Box
    _view: Directions | Queue

    def _start(self, seed: int | None, options: dict[str, Any] | None) -> Any:
        super().reset(seed=None if seed is None else whole_number("seed", seed, 0))
        self.ordinary.np_random = self.np_random
        return self.ordinary.reset(options=options)[0]

    def _play(self, action: Array) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        self.ordinary.require_reset()
        checked = finite_array("action", action, self.action_space.shape, float)
        return self.ordinary.step(self._view.action(checked))

    def render(self) -> Any:
        """The ordinary environment's picture."""
        return self.ordinary.render()

    def close(self) -> None:
        """Close the window, if there is one."""
        self.ordinary.close()


def refuse_fixed(changes: dict[str, Any], *fixed: str) -> None:
    """Refuse changes to the fields that a simple environment sets itself."""
    for name in changes.keys() & fixed:
        raise ValueError(
            f"{name} is {changes[name]!r}, but a simple environment has its own: drop it"
        )


def _central(task: Task) -> Task:
    if task.knowledge_part.is_local:
        raise UnsupportedTask(
            f"knowledge is {task.knowledge!r}, so each UE decides alone, but this environment has "
            'one agent for all: use gym.make_vec("CellFreeUeSimple-v0", ...)'
        )
    return task


class SimpleUplinkEnv(_SimpleEnv):
    """`CellFreeUplink-v0` for stock agents: set how loudly each user sends in each direction.

    Each step shows a new random network. Its K users (UEs) are sorted from the highest spectral
    efficiency (SE) down, and each UE's N directions from the strongest down. The observation has,
    for each UE, the share of its channel in each direction and the log of its SE without precoding.
    The action has one amplitude for each UE and direction: −1 is silence, 0 is no precoding, and 1
    is full power. The reward is the gain over no precoding, in bit/s/Hz for each UE.

    Args:
        config: a task's name or TOML file.
        render_mode: "rgb_array" or "human".
        drops_per_episode: the steps after which an episode is truncated.
        **changes: fields of `cfenv.Task` that differ from the task's.
    """

    def __init__(
        self,
        config: str | os.PathLike[str] | Task = "lsfd-mr",
        render_mode: str | None = None,
        drops_per_episode: int = 256,
        **changes: Any,
    ) -> None:
        refuse_fixed(changes, "observation", "episode_length", "decisions")
        self._length = whole_number("drops_per_episode", drops_per_episode, 1)
        task = _central(load_task(config, **changes))
        self._form, self.render_mode = SimpleUplink(task), render_mode
        self.ordinary = CellFreeUplinkEnv(
            self._form.task, render_mode, observation="compact", episode_length=1
        )
        self.observation_space = self._form.observation_space
        self.action_space = self._form.action_space
        self._steps, self._reference = 0, 0.0

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, float]]:
        """Start an episode on a new drop, or on `options["network"]`."""
        self._steps = 0
        observation = self._show(self._start(seed, options))
        return observation, {"absolute_reward": 0.0, "reference_reward": 0.0}

    def step(self, action: Array) -> tuple[Array, float, bool, bool, dict[str, float]]:
        """Transmit with the action's amplitudes, and move on to a new drop."""
        _, reward, *_ = self._play(action)
        info = {"absolute_reward": reward, "reference_reward": self._reference}
        gain = (reward - self._reference) / self.ordinary.task.num_ues
        self._steps += 1
        return self._show(self.ordinary.reset()[0]), gain, False, self._steps >= self._length, info

    def _show(self, compact: Any) -> Array:
        nothing = np.zeros((1, self.ordinary.task.action_size))
        plain = self.ordinary.episodes.score(np.arange(1), nothing)
        efficiency = plain.info["spectral_efficiency"][0]
        if not self.ordinary.task.knowledge_part.is_exact:
            known = self.ordinary.episodes.known_problem(0)
            efficiency = known.spectral_efficiency(known.network.no_precoding())
        self._view = self._form.view(compact, efficiency)
        self._reference = float(plain.rewards[0])
        return self._view.observation.copy()


class SimpleTrafficEnv(_SimpleEnv):
    """`CellFreeTraffic-v0` for stock agents: set a priority for each user's frame.

    The K users (UEs) are sorted from the easiest frame to the hardest. The observation says, for
    each, whether it has a frame, the rate that the frame needs, how much of it remains, the time
    to its deadline and the UE's own rate; then comes the time left in the episode. The action is
    one priority for each UE, from which I-WMMSE makes the precoders; zero is about the reference.
    Batteries add each UE's charge to the observation, and its power cap to the action.

    The reward pays for progress, takes it back if a frame misses its deadline, and is centred by a
    constant of the network. An episode's return ranks policies exactly as their goodput does.

    Args:
        config: "deadlines", "battery", "crowd", or a TOML file.
        render_mode: "rgb_array" or "human".
        **changes: fields of `cfenv.traffic.TrafficTask` that differ from the task's.
    """

    def __init__(
        self,
        config: str | os.PathLike[str] | Task = "deadlines",
        render_mode: str | None = None,
        **changes: Any,
    ) -> None:
        interface: dict[str, Any] = {
            "observation": "compact",
            "action": "priorities",
            "shaping": True,
        }
        refuse_fixed(changes, *interface, "decisions")
        task = _central(load_task(config, **{"dynamics": "traffic", **changes}))
        self.ordinary = CellFreeTrafficEnv(task, render_mode, **interface)
        self._form, self.render_mode = SimpleTraffic(self.ordinary.task), render_mode
        self.observation_space = self._form.observation_space
        self.action_space = self._form.action_space
        self._par = 0.0

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, float]]:
        """Start an episode on a new drop, or on `options["network"]`."""
        self._view = self._form.read(self._start(seed, options))
        self._par = _PAR * self._offered_rate()
        return self._view.observation.copy(), dict.fromkeys(_TRAFFIC_TOTALS, 0.0)

    def step(self, action: Array) -> tuple[Array, float, bool, bool, dict[str, float]]:
        """Play one time slot."""
        observation, reward, terminated, truncated, info = self._play(action)
        self._view = self._form.read(observation)
        centred = (reward - self._par) / self._form.task.num_ues
        totals = {key: float(info[key].sum()) for key in _TRAFFIC_TOTALS}
        return self._view.observation.copy(), centred, terminated, truncated, totals

    def _offered_rate(self) -> float:
        """About how much weighted traffic arrives in a slot, in bit/s/Hz."""
        task, episodes = self._form.task, self.ordinary.episodes
        slots = np.mean(task.deadline_range)
        busy = slots / (slots + 1 / task.arrival_probability - 1)
        alone = episodes.networks.weights[0] @ episodes.memory.solo_rate[0]
        return float(task.load * np.mean(task.size_range) * busy * alone)
