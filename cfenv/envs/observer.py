"""Writing the observations of a batch of episodes."""

import numpy as np

from cfenv.arrays import Array, Observation
from cfenv.envs.entries import ObservationEntry, View
from cfenv.envs.observations import entries_of, is_flat, layout
from cfenv.envs.radio_entries import is_compact
from cfenv.envs.state import EpisodeState
from cfenv.envs.task import Task
from cfenv.receivers import Problem


class Observer:
    """Turns episodes into observations of one task."""

    def __init__(self, task: Task) -> None:
        self._task, self._flat, self._entries = task, is_flat(task), entries_of(task)
        self._compact = is_compact(task)
        self._lasting = [entry for entry in self._entries if entry.lasts]
        self._changing = [entry for entry in self._entries if not entry.lasts]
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
        if self._task.episode_length == 1:
            _write(self._entries, View(episodes, rows, out))
            return
        kept, written = episodes.lasting_entries.get(self._compact) or self._keep_in(episodes)
        for row in np.flatnonzero(~written[rows]).tolist():
            one = slice(rows.start + row, rows.start + row + 1)
            _write(self._lasting, View(episodes, one, {key: kept[key][one] for key in kept}))
            written[one] = True
        _write(self._changing, View(episodes, rows, {e.key: out[e.key] for e in self._changing}))
        for key, values in kept.items():
            out[key][:] = values[rows]

    def _keep_in(self, episodes: EpisodeState) -> tuple[dict[str, Array], Array]:
        room, count = self.allocate(len(episodes.steps)), len(episodes.steps)
        lasting = {entry.key: room[entry.key] for entry in self._lasting}, np.zeros(count, bool)
        return episodes.lasting_entries.setdefault(self._compact, lasting)  # A thread may be first.

    def __reduce__(self) -> tuple[type, tuple[Task]]:
        # The entries hold functions that cannot be pickled.
        return Observer, (self._task,)


def observation_of(problem: Problem, task: Task) -> Observation:
    """How a one-step `task` would show `problem`."""
    episodes = EpisodeState(task, 1)
    episodes.networks[0] = problem.network
    if problem.estimates is not None:
        episodes.estimates[0] = problem.estimates
    return Observer(task).one(episodes)


def _write(entries: list[ObservationEntry], view: View) -> None:
    for entry in entries:
        target, values = view.out[entry.key], entry.write(view)
        if values is not target:
            target[:] = values.reshape(len(target), -1)
