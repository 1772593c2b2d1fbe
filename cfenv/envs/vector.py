"""The vector environment behind `gym.make_vec`."""

import os
from collections.abc import Sequence
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.utils import seeding
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from cfenv.arrays import Array, Observation
from cfenv.envs.actions import action_space
from cfenv.envs.choices import checked_actions
from cfenv.envs.episodes import Episodes, chosen_network
from cfenv.envs.infos import Infos, info_of, masked
from cfenv.envs.observations import observation_space
from cfenv.envs.observer import Observer
from cfenv.envs.rendering import Renderer
from cfenv.envs.task import Task, load_task
from cfenv.envs.threads import Threads, available_cores
from cfenv.receivers import Problem
from cfenv.receivers.sampling import KEPT_BYTES
from cfenv.validation import check_memory, unknown, whole_number

__all__ = ["CellFreeVectorEnv"]

# A thread takes at most this many episodes at a time, which keeps their arrays in cache.
# One episode's samples fill the cache alone.
_PART_SIZE = 16
# A step within a longer episode is so quick that the calls from Python count for more.
_LONG_PART_SIZE = 128


class CellFreeVectorEnv(VectorEnv[Observation, Array, Array]):
    """`num_envs` copies of `CellFreeUplink-v0`, stepped together on all cores.

    For the same seeds and autoreset mode it gives what `SyncVectorEnv` gives. The default mode
    is SAME_STEP, not Gymnasium's usual NEXT_STEP: with one-step episodes that one spends every
    second step on a reset that ignores the action and pays zero.

    Args:
        autoreset_mode: an `AutoresetMode`, or its value such as "NextStep".
        num_threads: all available cores by default. Results do not depend on it.
        config, real_info, **changes: as for `CellFreeUplinkEnv`.
    """

    metadata = {  # noqa: RUF012
        "render_modes": ["rgb_array"],
        "render_fps": 2,
        "autoreset_mode": AutoresetMode.SAME_STEP,
    }

    def __init__(
        self,
        num_envs: int = 1,
        config: str | os.PathLike[str] | Task = "lsfd-mr",
        autoreset_mode: AutoresetMode | str = AutoresetMode.SAME_STEP,
        num_threads: int | None = None,
        render_mode: str | None = None,
        *,
        real_info: bool = False,
        **changes: Any,
    ) -> None:
        self.task = load_task(config, **changes)
        self.num_envs = whole_number("num_envs", num_envs, 1)
        check_memory(f"num_envs={num_envs}", self.num_envs * _bytes(self.task), "use fewer")
        modes = [mode.value for mode in AutoresetMode]
        if not isinstance(autoreset_mode, AutoresetMode) and autoreset_mode not in modes:
            raise unknown("autoreset_mode", autoreset_mode, modes)
        if render_mode not in (None, "rgb_array"):
            raise unknown("render_mode", render_mode, ["rgb_array"])
        self.autoreset_mode = AutoresetMode(autoreset_mode)
        self.metadata = {**self.metadata, "autoreset_mode": self.autoreset_mode}
        self.render_mode = render_mode
        self.single_action_space = action_space(self.task)
        self.single_observation_space = observation_space(self.task)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.episodes = Episodes(self.task, self.num_envs)

        wanted = available_cores() if num_threads is None else num_threads
        threads = min(whole_number("num_threads", wanted, 1), self.num_envs)
        sampled = self.task.parts.receiver.knowledge == "samples"
        most = _PART_SIZE if self.task.episode_length == 1 else _LONG_PART_SIZE
        size = 1 if sampled else min(most, -(-self.num_envs // threads))
        self._parts = [slice(start, start + size) for start in range(0, self.num_envs, size)]
        self._threads = Threads(threads)
        self._observer = Observer(self.task)
        self._renderer = Renderer(render_mode)
        self._infos = Infos(real_info)
        streams = [seeding.np_random() for _ in range(self.num_envs)]
        self._generators = [generator for generator, _ in streams]
        self._generator_seeds = [seed for _, seed in streams]
        self._started = np.zeros(self.num_envs, bool)
        self._ended = np.zeros(self.num_envs, bool)
        self._last_info: dict[str, Any] = {}

    @property  # type: ignore[override]
    def np_random(self) -> tuple[np.random.Generator, ...]:
        """Each copy's random generator."""
        return tuple(self._generators)

    @np_random.setter
    def np_random(self, value: np.random.Generator) -> None:
        self._generators = value.spawn(self.num_envs)
        self._generator_seeds = [-1] * self.num_envs  # Gymnasium's mark for an unknown seed

    @property
    def np_random_seed(self) -> tuple[int, ...]:  # type: ignore[override]
        """The seed of each copy's random generator."""
        return tuple(self._generator_seeds)

    @property
    def problems(self) -> list[Problem]:
        """The problems that the next actions are scored on, for `cfenv.differentiable`."""
        self._require_reset()
        return [self.episodes.problem(row) for row in range(self.num_envs)]

    @property
    def playing(self) -> Array:
        """Which episodes the next `step` plays, (num_envs,). It resets the others."""
        self._require_reset()
        return ~self._ended

    def reset(
        self,
        *,
        seed: int | Sequence[int | None] | None = None,
        options: dict[str, Any] | None = None,
    ) -> tuple[Observation, dict[str, Any]]:
        """Start all episodes, or those in `options["reset_mask"]`. Copy i gets `seed + i`."""
        options = dict(options or {})
        mask = np.asarray(options.pop("reset_mask", np.ones(self.num_envs, bool)))
        if mask.shape != (self.num_envs,) or mask.dtype != bool:
            raise ValueError(f"reset_mask is {mask!r}: give {self.num_envs} booleans")
        if not (mask | self._started).all():
            raise gym.error.ResetNeeded("the first reset must start every episode: omit reset_mask")
        network = chosen_network(options)
        for row, value in enumerate(self._seeds(seed)):
            if mask[row] and value is not None:
                stream = seeding.np_random(whole_number("seed", value, 0))
                self._generators[row], self._generator_seeds[row] = stream
        entries = self._observer.allocate(self.num_envs)

        def work(part: slice) -> None:
            rows = _rows(mask, part)
            if len(rows):
                self.episodes.reset(rows, self._generators_of(rows), network)
            self._observe(entries, part)

        self._threads.run(work, self._parts)
        self._started |= mask
        self._ended &= ~mask
        self._last_info = {}
        blank = self._infos.blank(self.episodes, 0, self.num_envs)
        return self._observer.present(entries), masked(blank, mask)

    def step(self, actions: Array) -> tuple[Observation, Array, Array, Array, dict[str, Any]]:
        """Play actions (num_envs, action size)."""
        self._require_reset()
        if self.autoreset_mode == AutoresetMode.DISABLED and self._ended.any():
            raise gym.error.ResetNeeded("some episodes have ended: reset them with a reset_mask")
        actions = checked_actions("actions", actions, self.task, self.num_envs)
        same_step = self.autoreset_mode == AutoresetMode.SAME_STEP
        playing = ~self._ended
        rewards, ended = np.zeros(self.num_envs), np.zeros(self.num_envs, bool)
        played: dict[str, Array] = {}
        entries = self._observer.allocate(self.num_envs)
        final = self._observer.allocate(self.num_envs * same_step)

        def work(part: slice) -> None:
            rows = _rows(playing, part)
            if len(rows):
                generators = self._generators_of(rows)
                outcome, ended[rows] = self.episodes.step(rows, actions[rows], generators)
                rewards[rows] = outcome.rewards
                for key, values in outcome.info.items():
                    room = np.zeros((self.num_envs, *values.shape[1:]), values.dtype)
                    played.setdefault(key, room)[rows] = values  # Another thread may come first.
            rows = _rows(ended if same_step else self._ended, part)
            if len(rows):
                if same_step:
                    self._observe(final, part)
                self.episodes.reset(rows, self._generators_of(rows))
            self._observe(entries, part)

        self._threads.run(work, self._parts)
        self._ended = ended & (not same_step)
        going_on = playing & ~(ended & same_step)
        if self.render_mode is not None:
            self._last_info = masked(played, going_on)
        played = self._infos.of_step(played)
        # An episode that has just been reset reports zeros, as `reset` does.
        info = masked(played, going_on) or self._infos.blank(self.episodes, 0, self.num_envs)
        info |= {f"_{key}": np.ones(self.num_envs, bool) for key in info if key[0] != "_"}
        if same_step and ended.any():
            info |= self._final_info(final, played, ended)
        return self._observer.present(entries), rewards, ended, np.zeros_like(ended), info

    def render(self) -> Any:
        """One frame for each episode."""
        if self.render_mode is None:
            return None
        self._require_reset()
        draw = partial(self.episodes.dynamics.draw, episodes=self.episodes)
        return tuple(
            self._renderer.show(partial(draw, row=row, info=info_of(self._last_info, row)))
            for row in range(self.num_envs)
        )

    def close_extras(self, **kwargs: Any) -> None:
        """End the threads."""
        # Gymnasium 1.2 also closes an environment whose arguments were refused.
        if hasattr(self, "_threads"):
            self._threads.close()

    def _require_reset(self) -> None:
        if not self._started.all():
            raise gym.error.ResetNeeded("the environments have no drops: call reset first")

    def _seeds(self, seed: Any) -> Sequence[int | None]:
        if seed is None:
            return [None] * self.num_envs
        if np.ndim(seed) == 0:
            return [whole_number("seed", seed, 0) + row for row in range(self.num_envs)]
        if len(seed) != self.num_envs:
            raise ValueError(f"seed has {len(seed)} values: give one, or {self.num_envs}")
        return seed

    def _generators_of(self, rows: Array) -> list[np.random.Generator]:
        return [self._generators[row] for row in rows.tolist()]

    def _observe(self, entries: dict[str, Array], part: slice) -> None:
        self._observer.write({key: out[part] for key, out in entries.items()}, self.episodes, part)

    def _final_info(
        self, final: dict[str, Array], played: dict[str, Array], ended: Array
    ) -> dict[str, Any]:
        observations = np.full(self.num_envs, None, object)
        for row in np.flatnonzero(ended).tolist():
            observations[row] = self._observer.present({key: final[key][row] for key in final})
        return {
            "final_obs": observations,
            "_final_obs": ended.copy(),
            "final_info": masked(played, ended),
            "_final_info": ended.copy(),
        }


def _rows(mask: Array, part: slice) -> Array:
    return mask[part].nonzero()[0] + part.start


def _bytes(task: Task) -> int:
    """What one episode holds: its network, observations and spaces, and a receiver if kept."""
    links, size = task.num_aps * task.num_ues, task.ap_antennas * task.ue_antennas
    held = 40 * links * size**2 + task.state_bytes
    knowledge = task.parts.receiver.knowledge
    if knowledge != "statistics" or task.episode_length > 1:
        held += 110 * links * size**2
    if knowledge == "samples":
        held += min(KEPT_BYTES, 16 * links * size * task.samples)
    return held
