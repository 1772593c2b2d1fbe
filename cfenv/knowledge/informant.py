"""What one episode's policy has been told of the network."""

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from cfenv.radio.clusters import user_centric
from cfenv.radio.network import Network
from cfenv.support.arrays import Array

if TYPE_CHECKING:
    from cfenv.episodes.task import Task


class Informant:
    """Runs a task's `Knowledge` through one episode, and holds its memory and random numbers."""

    def __init__(self, task: "Task", network: Network, rng: np.random.Generator) -> None:
        self._task, self._rng = task, np.random.default_rng(rng.integers(2**63))
        self._memory = task.knowledge_part.allocate(task)
        self.measure(network)
        self.shown = self._measured

    @property
    def remembers(self) -> bool:
        """Whether what is shown may change at any step."""
        return self._memory is not None

    @cached_property
    def guess(self) -> Network:
        """The best guess of the true network, from what is `shown`."""
        return self._task.knowledge_part.best_guess(self._task, self.shown)

    def measure(self, network: Network) -> None:
        """Take note of a new true network."""
        self._measured = self._task.knowledge_part.show(self._task, network, self._rng)

    def update(self, true: Network) -> Array | None:
        """Renew what is `shown`, and give the clusters that are played.

        Clusters by the usual rule come from the guessed gains, or they would betray the true ones.
        """
        task, part = self._task, self._task.knowledge_part
        self.shown = part.recall(task, self._memory, self._measured)
        vars(self).pop("guess", None)
        for name in ("max_power", "groups"):
            if not np.array_equal(getattr(self.shown, name), getattr(true, name)):
                raise ValueError(
                    f"the knowledge {part.name!r} changes the power limits or the pilots, which "
                    "actions refer to: keep them as they are"
                )
        serving = true.serving
        if task.clusters == "user-centric":
            if np.all(serving == user_centric(true.gains, true.groups)):
                serving = user_centric(self.guess.gains, true.groups)
            self.shown, self.guess = (
                each.changed(serving=serving) for each in (self.shown, self.guess)
            )
        return serving
