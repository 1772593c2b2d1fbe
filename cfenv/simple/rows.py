"""CellFreeUeSimple-v0: a vector environment in which each UE is a row."""

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from cfenv.envs.team import by_ue
from cfenv.envs.tensors import Device, checked_device, on_device, speaks_torch
from cfenv.envs.vector import CellFreeVectorEnv, checked_mode
from cfenv.simple.forms import refuse_fixed
from cfenv.simple.one_ue import SimpleUe, own_action
from cfenv.support.arrays import Array
from cfenv.support.validation import finite_array, unknown, whole_number
from cfenv.tasks.actions import is_many, many_actions
from cfenv.tasks.task import Config, load_task

_REWARDS = ("difference", "shared", "individual")


class UeRows(VectorEnv[Array, Array, Array]):
    """Networks whose users (UEs) are the rows, so that a stock agent learns one policy for all.

    A row sees only its own links and frame, in 13 numbers or in traffic 31. Its action is three
    numbers: its power, from silence at −1 to full at 0 and above; how much it favours its stronger
    directions; and how much more its strongest. Zero is no precoding. By default, an episode that
    ends is reset in the same step.

    Args:
        num_envs: the rows, a multiple of the task's UEs. Each run of `num_ues` is one network.
        config: a task's name or TOML file.
        reward: "difference" pays a UE what its own action adds to the team's reward, "shared" pays
            the team's reward, and "individual" the UE's own part. In traffic, progress is paid too.
        num_threads, autoreset_mode, render_mode, device: as for `CellFreeVectorEnv`.
        **changes: fields of the task that differ from it.
    """

    metadata = {"render_modes": ["rgb_array"], "autoreset_mode": AutoresetMode.SAME_STEP}  # noqa: RUF012

    def __init__(
        self,
        num_envs: int,
        config: Config = "local",
        reward: Literal["difference", "shared", "individual"] = "difference",
        num_threads: int | None = None,
        autoreset_mode: AutoresetMode | str | None = None,
        render_mode: str | None = None,
        *,
        device: Device | None = None,
        **changes: object,
    ) -> None:
        self.device = None if device is None else checked_device(device)
        self.metadata = {**self.metadata, "autoreset_mode": checked_mode(autoreset_mode)}
        self.render_mode = render_mode
        refuse_fixed(changes, "observation", "action", "shaping", "decisions")
        if reward not in _REWARDS:
            raise unknown("reward", reward, _REWARDS)
        shaping = {"shaping": True} if "shaping_discount" in changes else {}
        task = load_task(config, **changes, **shaping).replace(observation=SimpleUe.observation)
        self._form, self._reward = SimpleUe(task), reward
        self.task = task.replace(shaping=True) if self._form.has_frames else task
        self.num_envs = whole_number("num_envs", num_envs, 1)
        if num_envs % task.num_ues:
            raise ValueError(f"num_envs is {num_envs}: give a multiple of the {task.num_ues} UEs")
        self.ordinary = CellFreeVectorEnv(
            num_envs // task.num_ues, self.task, "Disabled", num_threads, render_mode
        )
        self.ordinary.form.name = "rows of UEs"
        self.single_observation_space = self._form.observation_space
        self.single_action_space = self._form.action_space
        self.observation_space = batch_space(self.single_observation_space, num_envs)
        self.action_space = batch_space(self.single_action_space, num_envs)

    @speaks_torch
    def reset(
        self,
        *,
        seed: int | Sequence[int | None] | None = None,
        options: dict[str, Any] | None = None,
    ) -> tuple[Array, dict[str, Any]]:
        """Start all episodes. Network i gets `seed + i`. A list has a seed for each network or row.

        Of a network's rows, only the first one's seed counts.
        """
        options = dict(options or {})
        if not np.all(options.pop("reset_mask", True)):
            raise ValueError("reset_mask leaves out some rows, but they start together: omit it")
        if isinstance(seed, Sequence | np.ndarray) and len(seed) == self.num_envs:
            seed = seed[:: self.task.num_ues]
        return self._show(self.ordinary.reset(seed=seed, options=options)[0]), {}

    @speaks_torch
    def step(self, actions: Array) -> tuple[Array, Array, Array, Array, dict[str, Any]]:
        """Play actions (num_envs, 3). `info["team_reward"]` is the task's own reward."""
        playing, mode = self.ordinary.playing, self.metadata["autoreset_mode"]
        if mode == AutoresetMode.NEXT_STEP and not playing.any():
            zeros = np.zeros(self.num_envs)
            return self.reset()[0], zeros, zeros > 0, zeros > 0, {}
        own = self._own(finite_array("actions", actions, (self.num_envs, 3), float))
        without = self._without_each(own) if self._reward == "difference" else 0.0
        observations, team, ended, _, info = self.ordinary.step(own_action(self.task, own))
        rewards, team = self._paid(team, info, without), team.repeat(self.task.num_ues)
        shown, ended = self._show(observations), ended.repeat(self.task.num_ues)
        info = {"team_reward": team, "_team_reward": np.ones_like(ended)}
        if ended.any() and mode == AutoresetMode.SAME_STEP:
            final = np.fromiter(on_device(shown, self.device), object, self.num_envs)
            info = info | {"final_obs": final, "_final_obs": ended, "final_info": info}
            info["_final_info"], shown = ended, self.reset()[0]
        return shown, rewards, ended.copy(), np.zeros_like(ended), info

    @speaks_torch
    def score(self, actions: Array) -> Array:
        """What `step` would pay now, (num_envs, A), if all rows played each of their A actions.

        `actions` is (num_envs, A, 3). One action for each row, (num_envs, 3), gives (num_envs,).
        """
        if not is_many(actions, self.action_space):
            return self.score(finite_array("actions", actions, (self.num_envs, 3), float)[:, None])[
                :, 0
            ]
        many, playing = many_actions(actions, (3,), self.num_envs), self.ordinary.playing
        rewards = np.zeros(many.shape[:2])
        for place, own in enumerate(map(self._own, many.swapaxes(0, 1)) if playing.any() else ()):
            without = self._without_each(own) if self._reward == "difference" else 0.0
            whole = own_action(self.task, own).astype(float)
            outcome = self.ordinary.episodes.score(np.arange(len(own)), whole)
            self.ordinary.rewards_used += len(own)
            rewards[:, place] = self._paid(*outcome, without)
        return rewards

    @property
    def rewards_used(self) -> int:
        """How many of the teams' rewards it has computed, those behind a difference included."""
        return self.ordinary.rewards_used

    def render(self) -> Any:
        """For each row, the frame of its network."""
        frames = self.ordinary.render()
        return frames and tuple(frame for frame in frames for _ in range(self.task.num_ues))

    def close_extras(self, **kwargs: object) -> None:
        """End the threads."""
        if hasattr(self, "ordinary"):
            self.ordinary.close()

    def _show(self, observations: Any) -> Array:
        self._view = self._form.read(by_ue(observations, self.task, batched=True))
        return self._view.observation.reshape(self.num_envs, -1).copy()

    def _own(self, simple: Array) -> Array:
        """Each UE's share of the ordinary action, (networks, K, N²), for the rows' actions."""
        return self._view.action(simple.reshape(-1, self.task.num_ues, 3))

    def _paid(self, team: Array, info: dict[str, Array], without: Array | float) -> Array:
        """The rows' rewards, (num_envs,), from the networks' rewards and infos."""
        if self._reward != "individual":
            return team.repeat(self.task.num_ues) - without
        episodes = self.ordinary.episodes
        by_network = ({key: info[key][row] for key in info} for row in range(len(team)))
        return np.concatenate(
            [episodes.dynamics.rewards_by_ue(episodes, *each) for each in enumerate(by_network)]
        )

    def _without_each(self, own: Array) -> Array:
        """The reward, (num_envs,), that the others' actions would earn without each UE's.

        In traffic, that UE is silent and its own frame does not count. Otherwise it plays no
        precoding, because a fair objective is zero if any UE is silent.
        """
        episodes, (networks, ues, _) = self.ordinary.episodes, own.shape
        plain = self._view.action(np.tile([-self._form.has_frames, 0, 0], (networks, ues, 1)))
        variants = np.where(np.eye(ues, dtype=bool)[..., None], plain[:, None], own[:, None])
        actions = own_action(self.task, variants).reshape(self.num_envs, -1).astype(float)
        outcome = episodes.score(np.arange(networks).repeat(ues), actions)
        self.ordinary.rewards_used += self.num_envs
        if not self._form.has_frames:
            return outcome.rewards
        shares = outcome.info["shaped_reward"].reshape(networks, ues, ues)
        return outcome.rewards - shares.diagonal(0, 1, 2).ravel()
