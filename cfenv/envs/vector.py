"""The vector environment, and its ordinary use behind `gym.make_vec`."""

from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any, TypeAlias

import gymnasium as gym
import numpy as np
from gymnasium.utils import seeding
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from cfenv.envs.form import Form, OrdinaryForm
from cfenv.envs.single import CellFreeUplinkEnv, SingleEnv
from cfenv.envs.tensors import Device, checked_device, on_device, speaks_torch
from cfenv.receivers import Problem
from cfenv.support import meter
from cfenv.support.arrays import Array, Observation
from cfenv.support.threads import Threads, available_cores
from cfenv.support.validation import unknown, whole_number
from cfenv.tasks.actions import in_chunks, is_many
from cfenv.tasks.playing import chosen_network
from cfenv.tasks.rendering import Renderer
from cfenv.tasks.task import Config, load_task

__all__ = ["CellFreeVectorEnv"]

# Each chunk of episodes costs the same calls from Python, so a thread takes few and large ones.
_CHUNK_SIZE = 256
_SCORED_AT_ONCE = 256
_LOGS_SAME_STEP_SINCE = 1, 4

# Each public vector form names this base again, as skrl looks only at a class's direct bases.
GymnasiumVector: TypeAlias = VectorEnv[Observation, Array, Array]


class VectorOfEpisodes(GymnasiumVector):
    """All of a `form`'s episodes, stepped together on threads."""

    metadata = {"render_modes": ["rgb_array"], "render_fps": 2}  # noqa: RUF012
    # The single environment that each of `envs` is.
    _single: type[SingleEnv] = SingleEnv
    # How many rewards `step` and `score` have given, for a `TrainingBudget`.
    rewards_used = 0

    def __init__(
        self,
        form: Form,
        autoreset_mode: AutoresetMode | str | None,
        num_threads: int | None,
        render_mode: str | None,
        device: Device | None,
    ) -> None:
        self.device = None if device is None else checked_device(device)
        if render_mode not in (None, "rgb_array"):
            raise unknown("render_mode", render_mode, ["rgb_array"])
        self.form, self.episodes, self.render_mode = form, form.episodes, render_mode
        self.num_envs, task = len(form.episodes.steps), form.episodes.task
        self.autoreset_mode = checked_mode(autoreset_mode)
        self.metadata = {**self.metadata, "autoreset_mode": self.autoreset_mode}
        self.single_observation_space = form.observation_space
        self.single_action_space = form.action_space
        self.observation_space = batch_space(form.observation_space, self.num_envs)
        self.action_space = batch_space(form.action_space, self.num_envs)
        wanted = available_cores() if num_threads is None else num_threads
        threads = min(whole_number("num_threads", wanted, 1), self.num_envs)
        # One episode's samples fill the cache alone.
        size = 1 if task.receiver.is_sampled else min(_CHUNK_SIZE, -(-self.num_envs // threads))
        self._chunks = [slice(start, start + size) for start in range(0, self.num_envs, size)]
        self._threads = Threads(threads)
        self._renderer = Renderer(render_mode)
        self._streams, self._ended = form.streams, np.zeros(self.num_envs, bool)

    @cached_property
    def envs(self) -> list[Any]:
        """Each copy with the single environment's interface."""
        rows = range(self.num_envs)
        return [self._single.viewing(self.form, self.render_mode, row) for row in rows]

    @property  # type: ignore[override]
    def np_random(self) -> tuple[np.random.Generator, ...]:
        """Each copy's random generator."""
        return tuple(self._streams.generators)

    @np_random.setter
    def np_random(self, value: np.random.Generator) -> None:
        self._streams.generators = value.spawn(self.num_envs)
        self._streams.seeds = [-1] * self.num_envs  # Gymnasium's mark for an unknown seed

    @property
    def np_random_seed(self) -> tuple[int, ...]:  # type: ignore[override]
        """The seed of each copy's random generator."""
        return tuple(self._streams.seeds)

    @property
    def problems(self) -> list[Problem]:
        """The problems that the next actions are scored on, for `cfenv.differentiable`."""
        self._require_reset()
        meter.note_use("problems")
        return [self.episodes.problem(row) for row in range(self.num_envs)]

    @property
    def playing(self) -> Array:
        """Which episodes the next `step` plays, (num_envs,). It resets the others."""
        self._require_reset()
        return ~self._ended

    @speaks_torch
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
        if not (mask | self._streams.started).all():
            raise gym.error.ResetNeeded("the first reset must start every episode: omit reset_mask")
        network = chosen_network(options)
        for row, value in enumerate(self._seeds(seed)):
            if mask[row] and value is not None:
                stream = seeding.np_random(meter.own_seed(whole_number("seed", value, 0)))
                self._streams.generators[row], self._streams.seeds[row] = stream
        entries = self.form.allocate(self.num_envs)

        def work(chunk: slice) -> None:
            rows = _rows(mask, chunk)
            if len(rows):
                self.form.start(rows, network)
            self._observe(entries, chunk)

        self._threads.run(work, self._chunks)
        self._ended &= ~mask
        return self.form.present(entries), masked(self.form.blank_info(0, self.num_envs), mask)

    @speaks_torch
    def step(self, actions: Array) -> tuple[Observation, Array, Array, Array, dict[str, Any]]:
        """Play actions (num_envs, action size)."""
        self._require_reset()
        if self.autoreset_mode == AutoresetMode.DISABLED and self._ended.any():
            raise gym.error.ResetNeeded("some episodes have ended: reset them with a reset_mask")
        actions = self.form.checked("actions", actions, self.num_envs)
        same_step = self.autoreset_mode == AutoresetMode.SAME_STEP
        playing = ~self._ended
        rewards, ended = np.zeros(self.num_envs), np.zeros(self.num_envs, bool)
        played: dict[str, Array] = {}
        entries = self.form.allocate(self.num_envs)
        final = self.form.allocate(self.num_envs * same_step)

        def work(chunk: slice) -> None:
            rows = _rows(playing, chunk)
            if len(rows):
                outcome, ended[rows] = self.form.play(rows, actions[rows])
                rewards[rows] = outcome.rewards
                for key, values in outcome.info.items():
                    room = np.zeros((self.num_envs, *values.shape[1:]), values.dtype)
                    played.setdefault(key, room)[rows] = values  # Another thread may come first.
            rows = _rows(ended if same_step else self._ended, chunk)
            if len(rows):
                if same_step:
                    self._observe(final, chunk)
                self.form.start(rows, None)
            self._observe(entries, chunk)

        self._threads.run(work, self._chunks)
        self.rewards_used += int(playing.sum())
        self._ended = ended & (not same_step)
        # An episode that this step only resets reports zeros, as `reset` does.
        info = masked(played, playing) or self.form.blank_info(0, self.num_envs)
        info |= {f"_{key}": np.ones(self.num_envs, bool) for key in info if key[0] != "_"}
        if same_step and ended.any():
            info |= self._final_info(final, played, ended)
        truncated = ended & self.form.truncates
        return self.form.present(entries), rewards, ended & ~truncated, truncated, info

    @speaks_torch
    def score(self, actions: Array) -> Array:
        """What `step` would pay now for each of A actions in each episode. Nothing moves on.

        It is for training only, and each reward counts in `rewards_used`.

        Args:
            actions: (num_envs, A, action size), or one for each episode, (num_envs, action size).

        Returns:
            The rewards, (num_envs, A) or (num_envs,). An episode that `step` would reset pays zero.
        """
        playing = self.playing
        is_one = not is_many(actions, self.action_space)
        many = (
            self.form.checked("actions", actions, self.num_envs)[:, None]
            if is_one
            else self.form.checked_many(actions, self.num_envs)
        )
        rewards = np.zeros(many.shape[:2])

        def work(chunk: slice) -> None:
            if len(rows := _rows(playing, chunk)):
                rewards[rows] = in_chunks(self.form.rewards, rows, many[rows])

        size = max(1, min(self._chunks[0].stop, _SCORED_AT_ONCE // many.shape[1]))
        self._threads.run(work, [slice(i, i + size) for i in range(0, self.num_envs, size)])
        self.rewards_used += int(playing.sum()) * many.shape[1]
        return rewards[:, 0] if is_one else rewards

    def render(self) -> Any:
        """One frame for each episode."""
        if self.render_mode is None:
            return None
        self._require_reset()
        rows = range(self.num_envs)
        return tuple(self._renderer.show(partial(self.form.draw, row=row)) for row in rows)

    def call(self, name: str, *arguments: object, **options: object) -> tuple[Any, ...]:
        """Each copy's attribute `name`, or what that method gives, as in `SyncVectorEnv`."""
        found = (getattr(env, name) for env in self.envs)
        return tuple(each(*arguments, **options) if callable(each) else each for each in found)

    get_attr = call

    def set_attr(self, name: str, values: object) -> None:
        """Set each copy's attribute to its place in a list or tuple of `values`, or to the one."""
        each = values if isinstance(values, list | tuple) else [values] * self.num_envs
        if len(each) != self.num_envs:
            raise ValueError(f"values has {len(each)} items: give one, or {self.num_envs}")
        for env, value in zip(self.envs, each, strict=True):
            setattr(env, name, value)

    def close_extras(self, **kwargs: object) -> None:
        """End the threads."""
        # Gymnasium 1.2 also closes an environment whose arguments were refused.
        if hasattr(self, "_threads"):
            self._threads.close()

    def _observe(self, entries: dict[str, Array], chunk: slice) -> None:
        self.form.observe({key: out[chunk] for key, out in entries.items()}, chunk)

    def _require_reset(self) -> None:
        if not self._streams.started.all():
            raise gym.error.ResetNeeded("the environments have no drops: call reset first")

    def _seeds(self, seed: Any) -> Sequence[int | None]:
        if seed is None:
            return [None] * self.num_envs
        if getattr(seed, "ndim", None) == 0 or not hasattr(seed, "__len__"):
            return [whole_number("seed", seed, 0) + row for row in range(self.num_envs)]
        if len(seed) != self.num_envs:
            raise ValueError(f"seed has {len(seed)} values: give one, or {self.num_envs}")
        return seed

    def _final_info(
        self, final: dict[str, Array], played: dict[str, Array], ended: Array
    ) -> dict[str, Any]:
        shown = on_device(self.form.present(final), self.device)
        if isinstance(shown, dict):
            shown = [
                dict(zip(shown, own, strict=True)) for own in zip(*shown.values(), strict=True)
            ]
        observations = np.fromiter(shown, object, self.num_envs)
        observations[~ended] = None
        return {
            "final_obs": observations,
            "_final_obs": ended.copy(),
            "final_info": masked(played, ended),
            "_final_info": ended.copy(),
        }


class CellFreeVectorEnv(VectorOfEpisodes, GymnasiumVector):
    """`num_envs` copies of `CellFreeUplink-v0`, stepped together on all cores.

    For the same seeds and autoreset mode it gives what `SyncVectorEnv` gives. The default mode
    is SAME_STEP, not Gymnasium's usual NEXT_STEP: with one-step episodes that one spends every
    second step on a reset that ignores the action and pays zero. Unlike `SyncVectorEnv`'s, its
    `info` is then still that of the step, and not that of the reset.

    Args:
        autoreset_mode: an `AutoresetMode`, or its value such as "NextStep". Before Gymnasium 1.4
            it must be given, as `RecordEpisodeStatistics` is wrong there under SAME_STEP.
        num_threads: all available cores by default. Results do not depend on it.
        device: a torch device, such as "cuda" or "cpu". `reset`, `step` and `score` then take and
            give tensors on it, with the types and in the places of NumPy's arrays.
        config, real_info, **changes: as for `CellFreeUplinkEnv`.
    """

    _single = CellFreeUplinkEnv

    def __init__(
        self,
        num_envs: int = 1,
        config: Config = "lsfd-mr",
        autoreset_mode: AutoresetMode | str | None = None,
        num_threads: int | None = None,
        render_mode: str | None = None,
        *,
        real_info: bool = False,
        device: Device | None = None,
        **changes: object,
    ) -> None:
        self.task, size = load_task(config, **changes), whole_number("num_envs", num_envs, 1)
        form = OrdinaryForm(self.task, size, render_mode is not None, real_info)
        super().__init__(form, autoreset_mode, num_threads, render_mode, device)


def checked_mode(mode: AutoresetMode | str | None) -> AutoresetMode:
    """An autoreset mode, from itself or from its value. None is SAME_STEP, where that is safe."""
    if mode is None:
        if tuple(map(int, gym.__version__.split(".")[:2])) < _LOGS_SAME_STEP_SINCE:
            raise ValueError(
                f"autoreset_mode is not given, and in Gymnasium {gym.__version__} the wrapper "
                "RecordEpisodeStatistics logs wrong returns under our usual 'SameStep': pass "
                "autoreset_mode='NextStep', or 'SameStep' without that wrapper, or upgrade to 1.4"
            )
        return AutoresetMode.SAME_STEP
    values = [each.value for each in AutoresetMode]
    if not isinstance(mode, AutoresetMode) and mode not in values:
        raise unknown("autoreset_mode", mode, values)
    return AutoresetMode(mode)


def _rows(mask: Array, chunk: slice) -> Array:
    return mask[chunk].nonzero()[0] + chunk.start


def masked(info: dict[str, Array], mask: Array) -> dict[str, Any]:
    """Gymnasium's form of the info that only the episodes in `mask` have."""
    out: dict[str, Any] = {}
    if mask.any():
        for key, values in info.items():
            out[key], out[f"_{key}"] = values.copy(), mask.copy()
            out[key][~mask] = 0
    return out


def info_of(info: dict[str, Any], row: int) -> dict[str, Any]:
    """One episode's share of a vector environment's info."""
    return {key: info[key][row] for key in info if f"_{key}" in info and info[f"_{key}"][row]}
