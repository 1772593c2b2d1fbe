"""The simple environments that have one agent."""

from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np

from cfenv.envs.arguments import takes_a_dict
from cfenv.envs.single import CellFreeUplinkEnv
from cfenv.episodes.actions import in_chunks, is_many, many_actions
from cfenv.episodes.rendering import Renderer
from cfenv.policies import Policy, PolicySource
from cfenv.simple.episodes import (
    Config,
    PilotEpisodes,
    SimpleEpisodes,
    TrafficEpisodes,
    UplinkEpisodes,
    pilots_task,
    traffic_task,
    uplink_task,
)
from cfenv.simple.teachers import Teacher
from cfenv.support.arrays import Array
from cfenv.support.validation import finite_array, whole_number
from cfenv.traffic.envs import CellFreeTrafficEnv


class SimpleEnv(gym.Env[Array, Array]):
    """An ordinary environment, `self.ordinary`, behind simple spaces."""

    metadata = CellFreeUplinkEnv.metadata
    rewards_used = 0

    def __init__(
        self, ordinary: CellFreeUplinkEnv, simple: SimpleEpisodes, mode: str | None, row: int = 0
    ) -> None:
        self.ordinary, self._simple, self._rows = ordinary, simple, np.array([row])
        self.render_mode, self._renderer = mode, Renderer(mode)
        self.observation_space = simple.form.observation_space
        self.action_space = simple.form.action_space

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, float]]:
        """Start an episode on a new drop, or on `options["network"]`."""
        super().reset(seed=None if seed is None else whole_number("seed", seed, 0))
        if self.ordinary.np_random is not self.np_random:
            self.ordinary.np_random = self.np_random
        self.ordinary.reset(options=options)
        self._simple.begin(self._rows)
        return self._observe(), dict.fromkeys(self._simple.info_keys, 0.0)

    def step(self, action: Array) -> tuple[Array, float, bool, bool, dict[str, float]]:
        """Play an action: then comes a new drop, the next slot or the next UE."""
        self.ordinary.require_reset()
        checked = finite_array("action", action, self.action_space.shape, float)[None]
        outcome, (ended,) = self._simple.step(self._rows, checked, [self.ordinary.np_random])
        self.rewards_used += 1
        info = {key: float(values[0]) for key, values in outcome.info.items()}
        ends = bool(ended and not self._simple.truncates), bool(ended and self._simple.truncates)
        return self._observe(), float(outcome.rewards[0]), *ends, info

    def score(self, action: Array) -> Any:
        """What `step` would pay now, for one action or for many. See `CellFreeUplinkEnv.score`."""
        self.ordinary.require_reset()
        shape, is_one = self.action_space.shape or (), not is_many(action, self.action_space)
        many = finite_array("action", action, shape, float)[None] if is_one else action
        rewards = in_chunks(self._simple.rewards, self._rows, many_actions(many, shape)[None])[0]
        self.rewards_used += len(rewards)
        return float(rewards[0]) if is_one else rewards

    def teacher(self, name: PolicySource) -> Policy:
        """A policy of the ordinary environment as one of this. `cfenv.load_policy` calls it."""
        return Teacher(name, self.ordinary, self._simple, int(self._rows[0]))

    def render(self) -> Any:
        """The ordinary environment's picture of the last step."""
        if self.render_mode is None:
            return None
        self.ordinary.require_reset()
        return self._renderer.show(partial(self._simple.draw, row=int(self._rows[0])))

    def close(self) -> None:
        """Close the window, if there is one."""
        self._renderer.close()

    def _observe(self) -> Array:
        if self.render_mode == "human":
            self.render()
        return self._simple.observe(slice(self._rows[0], self._rows[0] + 1))[0]


class SimpleUplinkEnv(SimpleEnv):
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

    @takes_a_dict
    def __init__(
        self,
        config: Config = "lsfd-mr",
        render_mode: str | None = None,
        drops_per_episode: int = 256,
        **changes: Any,
    ) -> None:
        ordinary = CellFreeUplinkEnv(uplink_task(config, changes), render_mode and "rgb_array")
        simple = UplinkEpisodes(ordinary.episodes, drops_per_episode, render_mode is not None)
        super().__init__(ordinary, simple, render_mode)


class SimpleTrafficEnv(SimpleEnv):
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

    @takes_a_dict
    def __init__(
        self,
        config: Config = "deadlines",
        render_mode: str | None = None,
        **changes: Any,
    ) -> None:
        ordinary = CellFreeTrafficEnv(traffic_task(config, changes), render_mode and "rgb_array")
        super().__init__(ordinary, TrafficEpisodes(ordinary.episodes), render_mode)


class SimplePilotsEnv(SimpleEnv):
    """Pilot assignment for stock agents: each step shows one user, and the action is its pilot.

    Users (UEs) on one of the P pilots spoil each other's channel estimates. An episode starts from
    the network's own pilots, and gives each of the K UEs one turn. For each pilot, the observation
    has the UE's overlap with all its other UEs and with those that have had their turn, their
    number, and whether the UE has it now. The last number is the share of the turns that are over.

    The reward is the change in the objective, in % of the reference's, at the reference's
    precoders. The benchmark solves for new precoders, which mostly adds a little.

    Args:
        config: a task whose `decisions` have "pilots", or its TOML file.
        render_mode: "rgb_array" or "human".
        **changes: fields of `cfenv.Task` that differ from the task's.
    """

    @takes_a_dict
    def __init__(
        self, config: Config = "pilot-choice", render_mode: str | None = None, **changes: Any
    ) -> None:
        ordinary = CellFreeUplinkEnv(pilots_task(config, changes), render_mode and "rgb_array")
        super().__init__(ordinary, PilotEpisodes(ordinary.episodes), render_mode)
