"""The single environment, and its ordinary use as CellFreeUplink-v0."""

import copy
from collections.abc import Callable, Mapping
from functools import partial, wraps
from typing import Any, Self, TypeVar, cast

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from cfenv.channels.network import Network
from cfenv.envs.form import Form, OrdinaryForm
from cfenv.receivers import Problem
from cfenv.support import meter
from cfenv.support.arrays import Array, Observation
from cfenv.support.validation import whole_number
from cfenv.tasks import actions
from cfenv.tasks.actions import in_chunks, is_many
from cfenv.tasks.playing import chosen_network
from cfenv.tasks.rendering import RENDER_MODES, Renderer
from cfenv.tasks.task import Config, Task, load_task

Constructor = TypeVar("Constructor", bound=Callable[..., None])


def takes_a_dict(constructor: Constructor) -> Constructor:
    """Let a dict as the only argument stand for keyword arguments, as RLlib needs."""

    @wraps(constructor)
    def unpacking(self: object, *given: object, **named: object) -> None:
        if len(given) == 1 and isinstance(given[0], Mapping):
            return constructor(self, **given[0], **named)
        return constructor(self, *given, **named)

    return cast(Constructor, unpacking)


class SingleEnv(gym.Env[Observation, Array]):
    """One `row` of a `form`'s episodes, with Gymnasium's interface."""

    metadata = {"render_modes": list(RENDER_MODES), "render_fps": 2}  # noqa: RUF012
    # How many rewards `step` and `score` have given, for a `TrainingBudget`.
    rewards_used = 0

    def __init__(self, form: Form, render_mode: str | None, row: int = 0) -> None:
        self.form, self.episodes, self.row, self._rows = form, form.episodes, row, np.array([row])
        self.observation_space, self.action_space = form.observation_space, form.action_space
        self.render_mode, self._renderer = render_mode, Renderer(render_mode)

    @classmethod
    def viewing(cls, form: Form, render_mode: str | None, row: int) -> Self:
        """One episode of another environment's form. Resetting or stepping either moves both."""
        env = cls.__new__(cls)
        SingleEnv.__init__(env, form, render_mode, row)
        # Each has a generator, which sampling moves on.
        env.observation_space, env.action_space = map(
            copy.copy, (form.observation_space, form.action_space)
        )
        return env

    # Gymnasium keeps an environment's generator under these two names.
    @property
    def _np_random(self) -> np.random.Generator | None:
        return self.form.streams.generators[self.row]

    @_np_random.setter  # type: ignore[override]
    def _np_random(self, generator: np.random.Generator) -> None:
        self.form.streams.generators[self.row] = generator

    @property
    def _np_random_seed(self) -> int | None:
        return self.form.streams.seeds[self.row]

    @_np_random_seed.setter  # type: ignore[override]
    def _np_random_seed(self, seed: int) -> None:
        self.form.streams.seeds[self.row] = seed

    @property
    def has_drop(self) -> bool:
        """Whether an episode has been started."""
        return bool(self.form.streams.started[self.row])

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Observation, dict[str, Any]]:
        """Start an episode on a new drop, or on `options["network"]`."""
        network = chosen_network(options)
        super().reset(seed=None if seed is None else meter.own_seed(whole_number("seed", seed, 0)))
        self.form.start(self._rows, network)
        return self._observe(), self._own_info(self.form.blank_info(self.row, 1))

    def step(self, action: Array) -> tuple[Observation, float, bool, bool, dict[str, Any]]:
        """Play an action."""
        self.require_reset()
        (rewards, info), ended = self.form.play(
            self._rows, self.form.checked("action", action)[None]
        )
        self.rewards_used += 1
        ends = bool(ended[0] and not self.form.truncates), bool(ended[0] and self.form.truncates)
        return self._observe(), float(rewards[0]), *ends, self._own_info(info)

    def score(self, action: ArrayLike) -> Any:
        """What `step` would pay now for one action, or for each of many. Nothing moves on.

        It is for training only, and each reward counts in `rewards_used`.

        Args:
            action: (action size,) for a float, or (A, action size) for an array (A,).
        """
        self.require_reset()
        if not is_many(action, self.action_space):
            paid = self.form.rewards(self._rows, self.form.checked("action", action)[None, None])
            self.rewards_used += 1
            return float(paid[0, 0])
        rewards = in_chunks(self.form.rewards, self._rows, self.form.checked_many(action)[None])[0]
        self.rewards_used += len(rewards)
        return rewards

    def render(self) -> Any:
        """The map, with each UE's SE, power and streams after the last step."""
        if self.render_mode is None:
            return None
        self.require_reset()
        return self._renderer.show(partial(self.form.draw, row=self.row))

    def close(self) -> None:
        """Close the window, if there is one."""
        self._renderer.close()

    def forget_drop(self) -> None:
        """Go back to having no drop, as before the first `reset`."""
        self.form.streams.started[self.row] = False

    def require_reset(self) -> None:
        """Raise ResetNeeded if there is no drop yet."""
        if not self.form.streams.started[self.row]:
            raise gym.error.ResetNeeded(
                "the environment has no drop: call reset first. A policy should use "
                "cfenv.problem_from_observation(observation, env)"
            )

    def _observe(self) -> Observation:
        if self.render_mode == "human":
            self.render()
        entries = self.form.allocate(1)
        self.form.observe(entries, slice(self.row, self.row + 1))
        return self.form.present({key: values[0] for key, values in entries.items()})

    def _own_info(self, info: dict[str, Array]) -> dict[str, Any]:
        return {key: values[0] for key, values in info.items()}


class CellFreeUplinkEnv(SingleEnv):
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

    action_space: gym.spaces.Box

    @takes_a_dict
    def __init__(
        self,
        config: Config = "lsfd-mr",
        render_mode: str | None = None,
        *,
        real_info: bool = False,
        **changes: object,
    ) -> None:
        form = OrdinaryForm(load_task(config, **changes), 1, render_mode is not None, real_info)
        super().__init__(form, render_mode)

    @property
    def task(self) -> Task:
        """The task that it plays."""
        return self.episodes.task

    @property
    def problem(self) -> Problem:
        """The problem that the next action is scored on."""
        self.require_reset()
        meter.note_use("model")
        return self.episodes.problem(self.row)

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
        if network is None and self.has_drop:
            network = self.episodes.known_network(self.row)
        return actions.encode(self.task, precoders, pilot_precoders, network, **choices)
