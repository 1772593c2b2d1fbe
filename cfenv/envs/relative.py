"""Rewards relative to a reference policy."""

from typing import Any, Literal, TypeAlias, cast

import gymnasium as gym
import numpy as np
from gymnasium.vector import VectorEnv, VectorWrapper

from cfenv.envs.methods import load_policy
from cfenv.envs.policies import Policy
from cfenv.envs.single import CellFreeUplinkEnv
from cfenv.envs.tensors import speaks_torch, to_numpy
from cfenv.envs.vector import CellFreeVectorEnv, masked
from cfenv.support.arrays import Array
from cfenv.support.validation import unknown
from cfenv.tasks.actions import checked_actions
from cfenv.tasks.observer import Observer
from cfenv.tasks.playing import Episodes
from cfenv.tasks.task import task_of

Mode: TypeAlias = Literal["difference", "ratio"]


class _Reference:
    """What another policy earns in each of a batch of episodes, found once for each problem."""

    def __init__(self, env: Any, name: str, mode: Mode) -> None:
        if mode not in ("difference", "ratio"):
            raise unknown("mode", mode, ("difference", "ratio"))
        if not task_of(env).dynamics.is_still:
            raise ValueError(
                f"dynamics is {task_of(env).dynamics.name!r}, where a step's reward depends on "
                "earlier actions, so it has no reference of its own: leave RelativeReward out"
            )
        self._name, self._mode = name, mode
        # The reference sees the full observation, whichever the learner gets.
        self._task = task_of(env).knowing_everything().replace(observation="full")
        if not self._task.has_standard_action:
            self._task = self._task.replace(action=self._task.action_kinds[0])
        self._observer = Observer(self._task)
        self._policy: Policy | None = None
        self._known: dict[int, float] = {}
        self._load()

    def reward(self, episodes: Episodes, row: int) -> float:
        """The reference's reward on the problem that episode `row` is about to play."""
        is_new = episodes.steps[row] == 0 or self._task.receiver.sees_a_block
        if is_new or row not in self._known:
            answer = self._load()(self._observer.one(episodes, row))
            action = checked_actions("action", answer, self._task)
            outcome = episodes.score(np.array([row]), action[None], self._task)
            self._known[row] = float(outcome.rewards[0])
        return self._known[row]

    def relative(self, absolute: float, reference: float) -> float:
        """The reward that is paid."""
        if self._mode == "difference":
            return absolute - reference
        return absolute / reference if reference > 0 else 1.0

    def _load(self) -> Policy:
        if self._policy is None:
            self._policy = load_policy(self._name, CellFreeUplinkEnv(self._task))
        return self._policy

    def __getstate__(self) -> dict[str, object]:
        # A policy is often a closure, which cannot be pickled.
        return {**vars(self), "_policy": None}


class RelativeReward(gym.Wrapper[Any, Array, Any, Array], gym.utils.RecordConstructorArgs):
    """Pay the reward relative to what another policy gets on the same problem.

    Drops differ far more than actions do, so this centres the reward for learning. The
    reference runs once for each problem, on the first step that needs it. `info` gains
    "reference_reward" and "absolute_reward".

    Args:
        env: an environment from `gym.make` or `gym.make_vec`, or a `CellFreeVecEnv`.
        reference: "no-precoding", "iwmmse", or any other name that `load_policy` takes.
        mode: "difference" pays reward − reference, and "ratio" pays reward / reference, which
            is 1 where both are zero.
    """

    def __new__(cls, env: Any = None, *arguments: Any, **options: Any) -> Any:
        if isinstance(env, VectorEnv):
            return VectorRelativeReward(env, *arguments, **options)
        if hasattr(type(env), "wrapped_in"):
            return env.wrapped_in(lambda inner: VectorRelativeReward(inner, *arguments, **options))
        if env is not None and not isinstance(env, gym.Env):
            raise ValueError(
                f"env is a {type(env).__name__}: give one from gym.make or gym.make_vec, "
                "or a CellFreeVecEnv, and put any other wrapper around the result"
            )
        return super().__new__(cls)

    def __init__(
        self, env: gym.Env[Any, Array], reference: str = "no-precoding", mode: Mode = "difference"
    ) -> None:
        gym.utils.RecordConstructorArgs.__init__(self, reference=reference, mode=mode)
        gym.Wrapper.__init__(self, env)
        self._compared = _Reference(env, reference, mode)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        """Start an episode."""
        observation, info = self.env.reset(seed=seed, options=options)
        return observation, {**info, "reference_reward": 0.0, "absolute_reward": 0.0}

    def step(self, action: Array) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        """Play an action, and pay it relative to the reference."""
        core = cast(CellFreeUplinkEnv, self.unwrapped)
        core.require_reset()
        reference = self._compared.reward(core.episodes, core.row)
        observation, reward, terminated, truncated, info = self.env.step(action)
        info = {**info, "reference_reward": reference, "absolute_reward": float(reward)}
        relative = self._compared.relative(float(reward), reference)
        return observation, relative, terminated, truncated, info


class VectorRelativeReward(VectorWrapper):
    """What `RelativeReward` makes of a vector environment. It takes the same arguments."""

    def __init__(
        self,
        env: VectorEnv[Any, Any, Any],
        reference: str = "no-precoding",
        mode: Mode = "difference",
    ) -> None:
        if not isinstance(env.unwrapped, CellFreeVectorEnv):
            raise ValueError(
                f"env is a {type(env.unwrapped).__name__}: wrap each of its environments instead, "
                "or use gym.make_vec without a vectorization_mode. A simple environment's reward "
                "is relative already"
            )
        super().__init__(env)
        self._core, self._compared = env.unwrapped, _Reference(env, reference, mode)
        self.device = self._core.device

    @speaks_torch
    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> tuple[Any, Any]:
        """Start episodes."""
        zeros = np.zeros(self.num_envs)
        mask = np.asarray((options or {}).get("reset_mask", zeros == 0))
        observations, info = self.env.reset(seed=seed, options=options)
        return observations, info | masked(_both(zeros, zeros), mask)

    @speaks_torch
    def step(self, actions: object) -> tuple[Any, Any, Any, Any, dict[str, Any]]:
        """Play actions, (num_envs, action size), and pay them relative to the reference."""
        playing, references = self._core.playing, np.zeros(self.num_envs)
        rows = np.flatnonzero(playing).tolist()
        references[rows] = [self._compared.reward(self._core.episodes, row) for row in rows]
        observations, rewards, terminated, truncated, info = self.env.step(actions)
        relative, rewards = np.zeros(self.num_envs), to_numpy(rewards)
        relative[rows] = [self._compared.relative(rewards[row], references[row]) for row in rows]
        ended = to_numpy(info.get("_final_info", np.zeros_like(playing)))
        if ended.any():
            info["final_info"] |= masked(_both(references, rewards), ended)
        info |= masked(_both(references, rewards), np.ones_like(ended))
        return observations, relative, terminated, truncated, info


def _both(references: Array, rewards: Array) -> dict[str, Array]:
    return {"reference_reward": references, "absolute_reward": rewards}
