"""The vector forms of the simple environments that have one agent."""

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from gymnasium.vector import AutoresetMode

from cfenv.envs.copies import EnvCopy, kept_by_the_vector
from cfenv.envs.stepping import EpisodesVectorEnv, GymnasiumVector
from cfenv.episodes.actions import many_actions
from cfenv.episodes.dynamics import Outcome
from cfenv.policies import Policy, PolicySource
from cfenv.policies.batching import split
from cfenv.radio.network import Network
from cfenv.simple.envs import SimpleEnv
from cfenv.simple.episodes import (
    Config,
    PilotEpisodes,
    SimpleEpisodes,
    TrafficEpisodes,
    UplinkEpisodes,
    pilots_task,
    traffic_task,
    uplink_task,
)
from cfenv.support.arrays import Array
from cfenv.support.validation import check_shapes, finite_array

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class _Copy(SimpleEnv):
    """Episode `row` of `vector`. Resetting or stepping either one moves the other too."""

    _np_random = kept_by_the_vector("_generators")
    _np_random_seed = kept_by_the_vector("_generator_seeds")

    def __init__(self, vector: "SimpleVectorEnv", row: int) -> None:
        self._vector = vector
        super().__init__(EnvCopy(vector, row), vector._simple, vector.render_mode, row)


class SimpleVectorEnv(EpisodesVectorEnv):
    """Copies of a simple environment, stepped together on all cores."""

    metadata = {  # noqa: RUF012
        "render_modes": ["rgb_array"],
        "render_fps": 2,
        "autoreset_mode": AutoresetMode.NEXT_STEP,
    }

    @cached_property
    def envs(self) -> list[SimpleEnv]:  # type: ignore[override]
        """Each copy with the single environment's interface."""
        return [_Copy(self, row) for row in range(self.num_envs)]

    def teacher(self, name: PolicySource) -> Policy:
        """A policy of the ordinary environment, from this one's observations to its actions."""
        teachers = [env.teacher(name) for env in self.envs]

        def decide(observations: Array) -> Array:
            check_shapes({"observations": (observations, self.observation_space.shape or ())})
            pairs = zip(teachers, split(observations), strict=True)
            return np.array([teacher(observation) for teacher, observation in pairs])

        return decide

    def _play_by(self, simple: SimpleEpisodes) -> None:
        self._simple, self._truncates = simple, simple.truncates
        self._set_spaces(simple.form.observation_space, simple.form.action_space)

    def _checked(self, actions: Any) -> Array:
        return finite_array("actions", actions, self.action_space.shape, float)

    def _checked_many(self, actions: Array) -> Array:
        return many_actions(actions, self.single_action_space.shape or (), self.num_envs)

    def _rewards(self, rows: Array, actions: Array) -> Array:
        return self._simple.rewards(rows, actions)

    def _allocate(self, count: int) -> dict[str, Array]:
        return {"": np.empty((count, *self._simple.form.observation_space.shape), np.float32)}

    def _observe(self, entries: dict[str, Array], chunk: slice) -> None:
        entries[""][chunk] = self._simple.observe(chunk)

    def _present(self, entries: dict[str, Array]) -> Array:
        return entries[""]

    def _blank_info(self) -> dict[str, Array]:
        return {key: np.zeros(self.num_envs) for key in self._simple.info_keys}

    def _start(self, rows: Array, network: Network | None) -> None:
        super()._start(rows, network)
        self._simple.begin(rows)

    def _play(self, rows: Array, actions: Array) -> tuple[Outcome, Array]:
        return self._simple.step(rows, actions, self._generators_of(rows))

    def _draw(self, figure: "Figure", row: int) -> None:
        self._simple.draw(figure, row)


class SimpleUplinkVectorEnv(SimpleVectorEnv, GymnasiumVector):
    """`num_envs` copies of `CellFreeUplinkSimple-v0`, which give what `SyncVectorEnv` gives.

    Args:
        autoreset_mode: an `AutoresetMode`, or its value such as "SameStep".
        num_threads: all available cores by default. Results do not depend on it.
        config, drops_per_episode, **changes: as for `SimpleUplinkEnv`.
    """

    def __init__(
        self,
        num_envs: int = 1,
        config: Config = "lsfd-mr",
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        num_threads: int | None = None,
        render_mode: str | None = None,
        drops_per_episode: int = 256,
        **changes: Any,
    ) -> None:
        task = uplink_task(config, changes)
        super().__init__(num_envs, task, autoreset_mode, num_threads, render_mode)
        self._play_by(UplinkEpisodes(self.episodes, drops_per_episode, render_mode is not None))


class SimpleTrafficVectorEnv(SimpleVectorEnv, GymnasiumVector):
    """`num_envs` copies of `CellFreeTrafficSimple-v0`, which give what `SyncVectorEnv` gives.

    Args:
        autoreset_mode, num_threads: as for `SimpleUplinkVectorEnv`.
        config, **changes: as for `SimpleTrafficEnv`.
    """

    def __init__(
        self,
        num_envs: int = 1,
        config: Config = "deadlines",
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        num_threads: int | None = None,
        render_mode: str | None = None,
        **changes: Any,
    ) -> None:
        task = traffic_task(config, changes)
        super().__init__(num_envs, task, autoreset_mode, num_threads, render_mode)
        self._play_by(TrafficEpisodes(self.episodes))


class SimplePilotsVectorEnv(SimpleVectorEnv, GymnasiumVector):
    """`num_envs` copies of `CellFreePilotsSimple-v0`, which give what `SyncVectorEnv` gives.

    Args:
        autoreset_mode, num_threads: as for `SimpleUplinkVectorEnv`.
        config, **changes: as for `SimplePilotsEnv`.
    """

    def __init__(
        self,
        num_envs: int = 1,
        config: Config = "pilot-choice",
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        num_threads: int | None = None,
        render_mode: str | None = None,
        **changes: Any,
    ) -> None:
        task = pilots_task(config, changes)
        super().__init__(num_envs, task, autoreset_mode, num_threads, render_mode)
        self._play_by(PilotEpisodes(self.episodes))
