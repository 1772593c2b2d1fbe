"""Rewards relative to a reference policy."""

from typing import Any, Literal, cast

import gymnasium as gym

from cfenv.arrays import Array
from cfenv.envs.observer import Observer
from cfenv.envs.single import CellFreeUplinkEnv
from cfenv.envs.still import Still
from cfenv.envs.task import task_of
from cfenv.policies import Policy, load_policy
from cfenv.validation import unknown


class RelativeReward(gym.Wrapper[Any, Array, Any, Array], gym.utils.RecordConstructorArgs):
    """Pay the reward relative to what another policy gets on the same problem.

    Drops differ far more than actions do, so this centres the reward for learning. The
    reference runs once for each problem, on the first step that needs it. `info` gains
    "reference_reward" and "absolute_reward".

    Args:
        reference: "no-precoding", "iwmmse", or any other name that `load_policy` takes.
        mode: "difference" pays reward − reference, and "ratio" pays reward / reference, which
            is 1 where both are zero.
    """

    def __init__(
        self,
        env: gym.Env[Any, Array],
        reference: str = "no-precoding",
        mode: Literal["difference", "ratio"] = "difference",
    ) -> None:
        gym.utils.RecordConstructorArgs.__init__(self, reference=reference, mode=mode)
        gym.Wrapper.__init__(self, env)
        if mode not in ("difference", "ratio"):
            raise unknown("mode", mode, ("difference", "ratio"))
        if task_of(env).dynamics != Still.name:
            raise ValueError(
                f"dynamics is {task_of(env).dynamics!r}, where a step's reward depends on earlier "
                "actions, so it has no reference of its own: leave RelativeReward out"
            )
        self._reference, self._mode = reference, mode
        # The reference sees the full observation, whichever the learner gets.
        self._task = task_of(env).replace(observation="full")
        self._observer = Observer(self._task)
        self._policy: Policy | None = None
        self._reference_reward: float | None = None
        self._reference_policy()

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        self._reference_reward = None
        return self.env.reset(seed=seed, options=options)

    def step(self, action: Array) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        core = cast(CellFreeUplinkEnv, self.unwrapped)
        if self._reference_reward is None or self._task.parts.receiver.knowledge == "block":
            core.require_reset()
            observation = self._observer.one(core.episodes)
            self._reference_reward = core.score(self._reference_policy()(observation))
        reference = self._reference_reward
        observation, reward, terminated, truncated, info = self.env.step(action)
        absolute = float(reward)
        if self._mode == "difference":
            relative = absolute - reference
        else:
            relative = absolute / reference if reference > 0 else 1.0
        info = {**info, "reference_reward": reference, "absolute_reward": absolute}
        return observation, relative, terminated, truncated, info

    def _reference_policy(self) -> Policy:
        if self._policy is None:
            self._policy = load_policy(self._reference, CellFreeUplinkEnv(self._task))
        return self._policy

    def __getstate__(self) -> dict[str, Any]:
        # A policy is often a closure, which cannot be pickled.
        return {**vars(self), "_policy": None}
