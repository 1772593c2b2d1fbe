"""Held-out drops, and the scoring of actions on them."""

from typing import Any, Literal, TypeAlias

import numpy as np

from cfenv.arrays import Array, Observation
from cfenv.envs.episodes import Episodes
from cfenv.envs.observer import Observer
from cfenv.envs.task import Task
from cfenv.io.folders import NetworkFolder
from cfenv.validation import finite_array

Split: TypeAlias = Literal["validation", "test", "paper", "quick"]

_KEYS = {"validation": 1, "test": 2, "paper": 3, "quick": 4}
_ROW = np.arange(1)


def drop_generator(split: Split, index: int) -> np.random.Generator:
    """The random numbers of one held-out drop.

    Every seed that a user gives starts PCG64: that is the training stream. Held-out drops use
    Philox, keyed by split and index, so no seed reaches them and they never overlap each other.
    """
    return np.random.Generator(np.random.Philox(key=[_KEYS[split], index]))


class Drop:
    """One held-out drop. Policies get its observations and never the object itself.

    A sampled receiver scores on `scoring_samples` blocks that no policy has seen, the same for
    all. The test drops of a task with a folder of networks are the files, in order.
    """

    def __init__(self, task: Task, split: Split, index: int, scoring_samples: int) -> None:
        self.task = task
        network = None
        if task.networks is not None and split == "test":
            network = NetworkFolder(task.networks)[index]
        self._episodes = Episodes(task.model_copy(update={"samples": scoring_samples}), 1)
        self._episodes.reset(_ROW, [drop_generator(split, index)], network)

    def observation(self, kind: str = "full") -> Observation:
        """A new copy of the observation."""
        return Observer(self.task.model_copy(update={"observation": kind})).one(self._episodes)

    def score(self, action: Any) -> tuple[float, Array]:
        """The weighted sum SE of an action, and each UE's SE, (K,)."""
        checked = finite_array("action", action, (self.task.action_size,), float)
        outcome = self._episodes.score(_ROW, checked[None])
        return float(outcome.rewards[0]), outcome.info["spectral_efficiency"][0]
