"""Writing the observations of a batch of episodes."""

import numpy as np

from cfenv.arrays import Array, Observation
from cfenv.envs.entries import View
from cfenv.envs.observations import entries_of, is_flat, layout
from cfenv.envs.state import EpisodeState
from cfenv.envs.task import Task


class Observer:
    """Turns episodes into observations of one task."""

    def __init__(self, task: Task) -> None:
        self._task, self._flat, self._entries = task, is_flat(task), entries_of(task)
        self._sizes = {key: entry.size for key, entry in layout(task).items()}

    def allocate(self, count: int) -> dict[str, Array]:
        """Room for `count` observations, (count, size) under each key."""
        return {key: np.empty((count, size), np.float32) for key, size in self._sizes.items()}

    def present(self, entries: dict[str, Array]) -> Observation:
        """The entries as the agent gets them: as they are, or joined if the task is flat."""
        return np.concatenate(list(entries.values()), -1) if self._flat else entries

    def one(self, episodes: EpisodeState, row: int = 0) -> Observation:
        """One episode's observation."""
        entries = self.allocate(1)
        self.write(entries, episodes, slice(row, row + 1))
        return self.present({key: values[0] for key, values in entries.items()})

    def write(self, out: dict[str, Array], episodes: EpisodeState, rows: slice) -> None:
        """Fill `out` with the observations of the episodes `rows`."""
        view = View(episodes, rows, out)
        for entry in self._entries:
            target, values = out[entry.key], entry.write(view)
            if values is not target:
                target[:] = values.reshape(len(target), -1)

    def __reduce__(self) -> tuple[type, tuple[Task]]:
        # The entries hold functions that cannot be pickled.
        return Observer, (self._task,)
