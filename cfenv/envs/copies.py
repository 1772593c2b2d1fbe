"""One copy within a vector environment, with the single environment's interface."""

from typing import Any

import numpy as np

from cfenv.envs.single import CellFreeUplinkEnv
from cfenv.envs.vector import CellFreeVectorEnv


def _kept_by_the_vector(name: str) -> Any:
    """An attribute that lives in the copy's place of a list of the vector environment."""

    def read(copy: "EnvCopy") -> Any:
        return getattr(copy._vector, name)[copy._rows[0]]

    def write(copy: "EnvCopy", value: Any) -> None:
        getattr(copy._vector, name)[copy._rows[0]] = value

    return property(read, write)


class EnvCopy(CellFreeUplinkEnv):
    """Episode `row` of `vector`. Resetting or stepping either one moves the other too."""

    _np_random = _kept_by_the_vector("_generators")
    _np_random_seed = _kept_by_the_vector("_generator_seeds")
    _started = _kept_by_the_vector("_started")

    def __init__(self, vector: CellFreeVectorEnv, row: int) -> None:
        self._vector, self._rows = vector, np.array([row])
        self.task, self.episodes = vector.task, vector.episodes
        self.render_mode = vector.render_mode
        self.action_space = vector.single_action_space
        self.observation_space = vector.single_observation_space
        self._observer, self._renderer = vector._observer, vector._renderer
        self._infos, self._last_info = vector._infos, {}
