"""One copy within a vector environment, with the single environment's interface."""

from typing import Any

import numpy as np

from cfenv.envs.infos import Infos
from cfenv.envs.single import CellFreeUplinkEnv
from cfenv.envs.stepping import EpisodesVectorEnv
from cfenv.episodes.actions import action_space
from cfenv.observations.layout import observation_space
from cfenv.observations.observer import Observer


def kept_by_the_vector(name: str) -> Any:
    """An attribute that lives in the copy's place of a list of the vector environment."""

    def read(copy: Any) -> Any:
        return getattr(copy._vector, name)[copy._rows[0]]

    def write(copy: Any, value: Any) -> None:
        getattr(copy._vector, name)[copy._rows[0]] = value

    return property(read, write)


class EnvCopy(CellFreeUplinkEnv):
    """Episode `row` of `vector`. Resetting or stepping either one moves the other too."""

    _np_random = kept_by_the_vector("_generators")
    _np_random_seed = kept_by_the_vector("_generator_seeds")
    _started = kept_by_the_vector("_started")

    def __init__(self, vector: EpisodesVectorEnv, row: int) -> None:
        self._vector, self._rows = vector, np.array([row])
        self.task, self.episodes = vector.episodes.task, vector.episodes
        self.render_mode, self._renderer = vector.render_mode, vector._renderer
        self.action_space = action_space(self.task)
        self.observation_space = observation_space(self.task)
        self._observer, self._last_info = Observer(self.task), {}
        self._infos = getattr(vector, "_infos", None) or Infos(False)
