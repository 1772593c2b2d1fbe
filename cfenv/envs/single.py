"""CellFreeUplink-v0."""

import os
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from cfenv.envs.arguments import takes_a_dict
from cfenv.envs.infos import Infos
from cfenv.episodes import actions
from cfenv.episodes.actions import checked_actions, in_chunks, is_many, many_actions
from cfenv.episodes.playing import Episodes, chosen_network
from cfenv.episodes.rendering import RENDER_MODES, Renderer
from cfenv.episodes.task import Task, load_task
from cfenv.observations.layout import observation_space
from cfenv.observations.observer import Observer
from cfenv.radio.network import Network
from cfenv.receivers import Problem
from cfenv.support.arrays import Array, Observation
from cfenv.support.validation import whole_number


class CellFreeUplinkEnv(gym.Env[Observation, Array]):
    """Choose each user's precoding matrix to maximise a cell-free network's uplink throughput.

    K users (UEs) of N antennas send to M access points (APs) of L antennas. A precoder says how
    a UE spreads its power over directions; what helps one UE interferes with the others.

    ## Action space
    A float32 Box in [-1, 1] with N² numbers for each UE, and 2N² more with `joint_pilots`.
    Each of the further `decisions` adds numbers for each UE, which at zero change nothing.
    Every action is within the power limit, and zero is no precoding. Values outside the box are
    clipped. `encode` gives the action for given precoders.

    ## Observation space
    A Dict of flat float32 Boxes: the links' "gain" and "correlation", and the UEs' "pilots",
    "pilot_precoders", "pilot_overhead", "power" and "weights". The centralized receiver adds
    "estimates", and longer episodes add "last_action" and "last_spectral_efficiency".
    `cfenv.problem_from_observation` rebuilds the problem from it.

    ## Reward
    The weighted sum spectral efficiency (SE) in bit/s/Hz. `info` holds each UE's
    "spectral_efficiency", the "precoders" and, with `joint_pilots`, the "pilot_precoders".
    After `reset` it has the same keys, with zeros.

    ## Episode end
    `reset` draws a network, or plays `options={"network": network}`. The episode terminates
    after `episode_length` steps and is never truncated. The network stays during an episode; the
    centralized receiver sees a new coherence block at each step.

    ## Arguments
    - `config`: a task's name or TOML file. The other arguments override it.
    - `receiver`: "lsfd-mr", "lsfd-lmmse", "lsfd-mr-monte-carlo" or "centralized".
    - `samples`: the coherence blocks that a sampled receiver's reward averages over.
    - `joint_pilots`: whether the action also sets the pilot precoders (LSFD only).
    - `decisions`: what the action sets: "precoders", "serving", "pilots" or other choices.
    - `episode_length`: steps in an episode, 1 by default.
    - `observation`: "full", "compact", or either as one vector: "flat" or "flat-compact".
    - `networks`: a folder of network files to play instead of drawn ones.
    - `render_mode`: "rgb_array" or "human".
    - `real_info`: give complex values in `info` as pairs of real numbers on a last axis.
    - Any field of `cfenv.Scenario`, such as `num_aps`.
    """

    metadata = {"render_modes": list(RENDER_MODES), "render_fps": 2}  # noqa: RUF012
    # How many rewards `step` and `score` have given, for a `TrainingBudget`.
    rewards_used = 0
    action_space: gym.spaces.Box

    @takes_a_dict
    def __init__(
        self,
        config: str | os.PathLike[str] | Task = "lsfd-mr",
        render_mode: str | None = None,
        *,
        real_info: bool = False,
        **changes: Any,
    ) -> None:
        self.task = load_task(config, **changes)
        self.render_mode = render_mode
        self.action_space = actions.action_space(self.task)
        self.observation_space = observation_space(self.task)
        self.episodes = Episodes(self.task, 1)
        self._rows = np.arange(1)
        self._observer = Observer(self.task)
        self._renderer = Renderer(render_mode)
        self._infos = Infos(real_info)
        self._started = False
        self._last_info: dict[str, Array] = {}

    @property
    def problem(self) -> Problem:
        """The problem that the next action is scored on."""
        self.require_reset()
        return self.episodes.problem(self._rows[0])

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Observation, dict[str, Any]]:
        """Start an episode on a new drop, or on `options["network"]`."""
        network = chosen_network(options)
        super().reset(seed=None if seed is None else whole_number("seed", seed, 0))
        self.episodes.reset(self._rows, [self.np_random], network)
        self._started, self._last_info = True, {}
        if self.render_mode == "human":
            self.render()
        blank = self._infos.blank(self.episodes, self._rows[0], 1)
        observation = self._observer.one(self.episodes, self._rows[0])
        return observation, {key: values[0] for key, values in blank.items()}

    def step(self, action: Array) -> tuple[Observation, float, bool, bool, dict[str, Any]]:
        """Transmit with the action's precoders."""
        outcome, ended = self.episodes.step(self._rows, self._checked(action), [self.np_random])
        self.rewards_used += 1
        info = {key: values[0] for key, values in self._infos.of_step(outcome.info).items()}
        if self.render_mode is not None:
            self._last_info = {key: values[0].copy() for key, values in outcome.info.items()}
            if self.render_mode == "human":
                self.render()
        observation = self._observer.one(self.episodes, self._rows[0])
        return observation, float(outcome.rewards[0]), bool(ended[0]), False, info

    def score(self, action: ArrayLike) -> Any:
        """What `step` would pay now for one action, or for each of many. Nothing moves on.

        It is for training only, and each reward counts in `rewards_used`.

        Args:
            action: (action size,) for a float, or (A, action size) for an array (A,).
        """
        if not is_many(action, self.action_space):
            rewards = self.episodes.score(self._rows, self._checked(action)).rewards
            self.rewards_used += 1
            return float(rewards[0])
        self.require_reset()
        rewards = in_chunks(
            self.episodes.rewards, self._rows, many_actions(action, self.task)[None]
        )[0]
        self.rewards_used += rewards.size
        return rewards

    def encode(
        self,
        precoders: ArrayLike | None = None,
        pilot_precoders: ArrayLike | None = None,
        *,
        network: Network | None = None,
        **choices: ArrayLike | None,
    ) -> Array:
        """The action that makes a decision. Whatever is left out gets its default.

        Args:
            precoders: complex (K, N, N), in √W.
            pilot_precoders: the same for the pilots, under `joint_pilots`.
            network: the one that the policy knows: by default the current drop's, or before the
                first `reset` what all of the task's drops have in common.
            **choices: the task's other `decisions`, by name. `serving`, (M, K), says which APs
                decode each UE, `pilots`, (K,), gives each UE's pilot, `bits`, (M, K), shares each
                AP's fronthaul, and `pilot_matrices`, (K, N, τ_p), are the whole pilots.
        """
        if network is None and self._started:
            network = self.episodes.known_network(int(self._rows[0]))
        return actions.encode(self.task, precoders, pilot_precoders, network, **choices)

    def render(self) -> Any:
        """The map, with each UE's SE, power and streams after the last step."""
        if self.render_mode is None:
            return None
        self.require_reset()
        episodes, row = self.episodes, self._rows[0]
        return self._renderer.show(
            partial(episodes.dynamics.draw, episodes=episodes, row=row, info=self._last_info)
        )

    def close(self) -> None:
        """Close the window, if there is one."""
        self._renderer.close()

    def _checked(self, action: ArrayLike) -> Array:
        self.require_reset()
        return checked_actions("action", action, self.task, size=self.action_space.shape[0])[None]

    def forget_drop(self) -> None:
        """Go back to having no drop, as before the first `reset`."""
        self._started = False

    def require_reset(self) -> None:
        """Raise ResetNeeded if there is no drop yet."""
        if not self._started:
            raise gym.error.ResetNeeded(
                "the environment has no drop: call reset first. A policy should use "
                "cfenv.problem_from_observation(observation, env)"
            )
