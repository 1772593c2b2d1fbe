"""The vector environments with Stable-Baselines3's interface."""

import copy
import secrets
import time
from collections.abc import Callable, Sequence
from typing import Any, Self

import gymnasium as gym
import numpy as np

from cfenv.envs.vector import CellFreeVectorEnv, info_of
from cfenv.support.arrays import Array
from cfenv.support.validation import missing_extra, whole_number

try:
    from stable_baselines3.common.monitor import Monitor
    from stable_baselines3.common.vec_env import VecEnv
    from stable_baselines3.common.vec_env.base_vec_env import VecEnvIndices, VecEnvStepReturn
except ModuleNotFoundError:
    raise missing_extra("cfenv.envs.sb3", "agents") from None

__all__ = ["CellFreeVecEnv", "SimpleVecEnv"]


def first_seed(seed: int | None) -> int:
    """The first of the seeds that belong to one training run alone. None takes fresh entropy."""
    return (secrets.randbits(63) if seed is None else whole_number("seed", seed, 0)) << 32


class _Adapter(VecEnv):
    """A Gymnasium vector environment that resets in the same step, as `self.vector`."""

    def __init__(self, vector: Any) -> None:
        if getattr(vector, "device", None) is not None:
            raise ValueError(
                f"device is {vector.device}, but Stable-Baselines3 takes arrays: give the device "
                "to the algorithm, as in PPO(..., device=...)"
            )
        self.vector, self._actions, self._start_time = vector, np.empty(0), time.time()
        # Rows of UEs have no environments of their own.
        self.envs = list(getattr(vector, "envs", [vector] * vector.num_envs))
        self._returns, self._lengths = np.zeros(vector.num_envs), np.zeros(vector.num_envs, int)
        spaces = vector.single_observation_space, vector.single_action_space
        super().__init__(vector.num_envs, *spaces)

    def wrapped_in(self, wrapper: Callable[[Any], gym.vector.VectorWrapper]) -> Self:
        """The same environments behind a Gymnasium vector wrapper that keeps their spaces."""
        twin = copy.copy(self)
        twin.vector = wrapper(self.vector)
        return twin

    def seed(self, seed: int | None = None) -> Sequence[int | None]:
        """Give copy i the seed `seed · 2³² + i` at the next reset.

        Under SB3's usual `seed + i`, runs with the seeds 0 and 1 would share nearly all drops.
        """
        return super().seed(first_seed(seed))

    def reset(self) -> Any:
        """Start all episodes, with the seeds and options set since the last reset."""
        if self.envs[0] is self.vector.unwrapped:
            observations, _ = self.vector.reset(seed=self._seeds[0], options=self._options[0])
        else:
            plain = np.array([not options for options in self._options])
            for row in np.flatnonzero(~plain).tolist():
                self.envs[row].reset(seed=self._seeds[row], options=self._options[row])
            observations, _ = self.vector.reset(seed=self._seeds, options={"reset_mask": plain})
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
        going_on = {key: info[key] for key in info if key not in ("final_obs", "final_info")}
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

    def get_images(self) -> list[Array | None]:
        return list((self.render_mode and self.vector.render()) or [None] * self.num_envs)

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        return [getattr(owner, attr_name) for owner in self._owners(attr_name, indices)]

    def set_attr(self, attr_name: str, value: object, indices: VecEnvIndices = None) -> None:
        for owner in self._owners(attr_name, indices):
            setattr(owner, attr_name, value)

    def env_method(
        self, method_name: str, *args: object, indices: VecEnvIndices = None, **kwargs: object
    ) -> list[Any]:
        return [method(*args, **kwargs) for method in self.get_attr(method_name, indices)]

    def env_is_wrapped(
        self, wrapper_class: type[gym.Wrapper[Any, Any, Any, Any]], indices: VecEnvIndices = None
    ) -> list[bool]:
        # SB3 trusts the "episode" entries of the infos only behind a Monitor.
        return [wrapper_class is Monitor for _ in self._get_indices(indices)]

    def _owners(self, name: str, indices: VecEnvIndices) -> list[Any]:
        core = self.vector.unwrapped
        shared = name not in dir(self.envs[0]) and name in dir(core)
        return [core if shared else self.envs[row] for row in self._get_indices(indices)]


class CellFreeVecEnv(_Adapter):
    """A faster `DummyVecEnv` of `CellFreeUplink-v0`, which logs like a `Monitor`.

    It takes the environment's arguments and `num_threads`. `get_attr`, `set_attr` and
    `env_method` reach each copy as a single environment. A name that only the vector environment
    has, such as "problems", reaches `self.vector`.
    """

    def __init__(self, num_envs: int = 1, **arguments: Any) -> None:
        super().__init__(CellFreeVectorEnv(num_envs, autoreset_mode="SameStep", **arguments))
        self.task = self.vector.task


class SimpleVecEnv(_Adapter):
    """A faster `DummyVecEnv` of a simple environment, which works as `CellFreeVecEnv` does.

    Args:
        env_id: that of any simple environment, such as "CellFreeUplinkSimple-v0".
        num_envs: the number of copies, or of rows.
        **arguments: those of the environment, and `num_threads`.
    """

    def __init__(self, env_id: str, num_envs: int = 1, **arguments: Any) -> None:
        if not isinstance(env_id, str):
            raise ValueError(f"env_id is {env_id!r}: give an id such as 'CellFreeUplinkSimple-v0'")
        mode = "vector_entry_point"
        super().__init__(
            gym.make_vec(env_id, num_envs, mode, autoreset_mode="SameStep", **arguments)
        )
