"""The vector environment behind `gym.make_vec`."""

import os
from functools import cached_property
from typing import Any

from gymnasium.vector import AutoresetMode

from cfenv.envs.copies import EnvCopy
from cfenv.envs.infos import Infos
from cfenv.envs.stepping import EpisodesVectorEnv, GymnasiumVector
from cfenv.episodes.actions import action_space, checked_actions
from cfenv.episodes.task import Task, load_task
from cfenv.observations.layout import observation_space
from cfenv.observations.observer import Observer
from cfenv.support.arrays import Array, Observation

__all__ = ["CellFreeVectorEnv"]


class CellFreeVectorEnv(EpisodesVectorEnv, GymnasiumVector):
    """`num_envs` copies of `CellFreeUplink-v0`, stepped together on all cores.

    For the same seeds and autoreset mode it gives what `SyncVectorEnv` gives. The default mode
    is SAME_STEP, not Gymnasium's usual NEXT_STEP: with one-step episodes that one spends every
    second step on a reset that ignores the action and pays zero. Unlike `SyncVectorEnv`'s, its
    `info` is then still that of the step, and not that of the reset.

    Args:
        autoreset_mode: an `AutoresetMode`, or its value such as "NextStep". Before Gymnasium 1.4
            it must be given, as `RecordEpisodeStatistics` is wrong there under SAME_STEP.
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
        autoreset_mode: AutoresetMode | str | None = None,
        num_threads: int | None = None,
        render_mode: str | None = None,
        *,
        real_info: bool = False,
        **changes: Any,
    ) -> None:
        self.task = load_task(config, **changes)
        super().__init__(num_envs, self.task, autoreset_mode, num_threads, render_mode)
        self._set_spaces(observation_space(self.task), action_space(self.task))
        self._observer, self._infos = Observer(self.task), Infos(real_info)

    @cached_property
    def envs(self) -> list[EnvCopy]:  # type: ignore[override]
        """Each copy with the single environment's interface."""
        return [EnvCopy(self, row) for row in range(self.num_envs)]

    def _checked(self, actions: Any) -> Array:
        return checked_actions("actions", actions, self.task, self.num_envs)

    def _allocate(self, count: int) -> dict[str, Array]:
        return self._observer.allocate(count)

    def _observe(self, entries: dict[str, Array], chunk: slice) -> None:
        self._observer.write(
            {key: out[chunk] for key, out in entries.items()}, self.episodes, chunk
        )

    def _present(self, entries: dict[str, Array]) -> Observation:
        return self._observer.present(entries)

    def _blank_info(self) -> dict[str, Array]:
        return self._infos.blank(self.episodes, 0, self.num_envs)

    def _shown_info(self, info: dict[str, Array]) -> dict[str, Array]:
        return self._infos.of_step(info)
