"""The vector environment with Stable-Baselines3's interface."""

import time
from typing import Any

import gymnasium as gym
import numpy as np

from cfenv.arrays import Array
from cfenv.envs.copies import EnvCopy
from cfenv.envs.infos import info_of
from cfenv.envs.vector import CellFreeVectorEnv
from cfenv.validation import missing_extra

try:
    from stable_baselines3.common.vec_env import VecEnv
    from stable_baselines3.common.vec_env.base_vec_env import VecEnvIndices, VecEnvStepReturn
except ModuleNotFoundError:
    raise missing_extra("cfenv.envs.sb3", "agents") from None

__all__ = ["CellFreeVecEnv", "SimpleVecEnv"]


class CellFreeVecEnv(VecEnv):
    """A faster `DummyVecEnv` of `CellFreeUplink-v0`, which gives the same results.

    It takes the environment's arguments and `num_threads`. `get_attr`, `set_attr` and
    `env_method` reach each copy as a single environment. A name that only the vector environment
    has, such as "problems", reaches `self.vector`. Episodes' returns are logged, as by `Monitor`.
    """

    def __init__(self, num_envs: int = 1, **arguments: Any) -> None:
        self.vector = CellFreeVectorEnv(num_envs, autoreset_mode="SameStep", **arguments)
        self.task = self.vector.task
        self._actions = np.empty(0)
        self._returns = np.zeros(self.vector.num_envs)
        self._start_time = time.time()
        self.envs = [EnvCopy(self.vector, row) for row in range(self.vector.num_envs)]
        spaces = self.vector.single_observation_space, self.vector.single_action_space
        super().__init__(self.vector.num_envs, *spaces)

    def reset(self) -> Any:
        """Start all episodes, with the seeds and options set since the last reset."""
        plain = np.array([not options for options in self._options])
        for row in np.flatnonzero(~plain).tolist():
            self.envs[row].reset(seed=self._seeds[row], options=self._options[row])
        observation, _ = self.vector.reset(seed=self._seeds, options={"reset_mask": plain})
        self._returns[:] = 0
        self._reset_seeds()
        self._reset_options()
        return observation

    def step_async(self, actions: Array) -> None:
        self._actions = actions

    def step_wait(self) -> VecEnvStepReturn:
        observation, rewards, ended, _, info = self.vector.step(self._actions)
        self._returns += rewards
        infos = []
        for row in range(self.num_envs):
            if ended[row]:
                own = info_of(info["final_info"], row)
                own["terminal_observation"] = info["final_obs"][row]
                own["episode"] = {
                    "r": float(self._returns[row]),
                    "l": self.task.episode_length,
                    "t": round(time.time() - self._start_time, 6),
                }
            else:
                own = info_of({key: info[key] for key in info if "final" not in key}, row)
            infos.append({**own, "TimeLimit.truncated": False})
        self._returns[ended] = 0
        return observation, rewards.astype(np.float32), ended, infos

    def close(self) -> None:
        self.vector.close()

    def get_images(self) -> list[Array | None]:
        return list(self.vector.render() or [None] * self.num_envs)

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        owners = self._owners(attr_name, indices)
        return [getattr(owner, attr_name) for owner in owners]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        for owner in self._owners(attr_name, indices):
            setattr(owner, attr_name, value)

    def env_method(
        self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any
    ) -> list[Any]:
        return [method(*args, **kwargs) for method in self.get_attr(method_name, indices)]

    def env_is_wrapped(
        self, wrapper_class: type[gym.Wrapper[Any, Any, Any, Any]], indices: VecEnvIndices = None
    ) -> list[bool]:
        return [False for _ in self._get_indices(indices)]

    def _owners(self, name: str, indices: VecEnvIndices) -> list[Any]:
        shared = name not in dir(self.envs[0]) and name in dir(self.vector)
        return [self.vector if shared else self.envs[row] for row in self._get_indices(indices)]


class SimpleVecEnv(VecEnv):
    """A simple environment from `gym.make_vec`, with Stable-Baselines3's interface.

    Episodes' returns are logged, as by `Monitor`.

    Args:
        envs: such as `gym.make_vec("CellFreeUeSimple-v0", 320)`. It must reset in the same step.
    """

    def __init__(self, envs: gym.vector.VectorEnv[Any, Any, Any]) -> None:
        mode = getattr(envs, "metadata", {}).get("autoreset_mode")
        if mode != gym.vector.AutoresetMode.SAME_STEP:
            raise ValueError(
                f"envs has the autoreset mode {mode}: give a vector environment from "
                'gym.make_vec(..., autoreset_mode="SameStep")'
            )
        self.vector, self._actions, self._start_time = envs, np.empty(0), time.time()
        self._returns, self._lengths = np.zeros(envs.num_envs), np.zeros(envs.num_envs, int)
        super().__init__(envs.num_envs, envs.single_observation_space, envs.single_action_space)

    def reset(self) -> Any:
        """Start all episodes, with the seed and options set since the last reset."""
        observations, _ = self.vector.reset(seed=self._seeds[0], options=self._options[0])
        self._returns[:] = self._lengths[:] = 0
        self._reset_seeds()
        self._reset_options()
        return observations

    def step_async(self, actions: Array) -> None:
        self._actions = actions

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, terminated, truncated, info = self.vector.step(self._actions)
        ended, seconds = terminated | truncated, round(time.time() - self._start_time, 6)
        self._returns += rewards
        self._lengths += 1
        going_on = {key: values for key, values in info.items() if "final" not in key}
        infos = []
        for row in range(self.num_envs):
            own = info_of(info["final_info"] if ended[row] else going_on, row)
            own["TimeLimit.truncated"] = bool(truncated[row] and not terminated[row])
            if ended[row]:
                own["terminal_observation"] = info["final_obs"][row]
                totals = float(self._returns[row]), int(self._lengths[row]), seconds
                own["episode"] = dict(zip("rlt", totals, strict=True))
            infos.append(own)
        self._returns[ended] = self._lengths[ended] = 0
        return observations, rewards.astype(np.float32), ended, infos

    def close(self) -> None:
        self.vector.close()

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        return [getattr(self.vector.unwrapped, attr_name) for _ in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        setattr(self.vector.unwrapped, attr_name, value)

    def env_method(
        self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any
    ) -> list[Any]:
        answer = getattr(self.vector, method_name)(*args, **kwargs)
        return [answer for _ in self._get_indices(indices)]

    def env_is_wrapped(
        self, wrapper_class: type[gym.Wrapper[Any, Any, Any, Any]], indices: VecEnvIndices = None
    ) -> list[bool]:
        return [False for _ in self._get_indices(indices)]
