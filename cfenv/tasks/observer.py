"""Writing observations: of a batch of episodes, of a problem, or from another observation."""

import numpy as np

from cfenv.receivers import Problem
from cfenv.support.arrays import Array, Observation
from cfenv.tasks.entries import ObservationEntry, View
from cfenv.tasks.layout import entries_of, is_flat, layout, observed_entries, rebuild
from cfenv.tasks.radio_entries import is_compact
from cfenv.tasks.state import EpisodeState
from cfenv.tasks.task import Task


class Observer:
    """Turns episodes into observations of one task."""

    def __init__(self, task: Task) -> None:
        self._task, self._flat, self._entries = task, is_flat(task), entries_of(task)
        self._truth = task.knowledge.is_exact
        self._kind = is_compact(task), self._truth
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
        kept, written = episodes.lasting_entries.get(self._kind) or self._keep_in(episodes)
        if not written[rows].all():
            edges = rows.start + np.flatnonzero(np.diff(written[rows], prepend=True, append=True))
            for run in map(slice, edges[::2], edges[1::2]):
                room = {key: kept[key][run] for key in kept}
                _write(self._lasting, View(episodes, run, room, self._truth))
                written[run] = True
        room = {entry.key: out[entry.key] for entry in self._changing}
        _write(self._changing, View(episodes, rows, room, self._truth))
        for key, values in kept.items():
            out[key][:] = values[rows]

    def _keep_in(self, episodes: EpisodeState) -> tuple[dict[str, Array], Array]:
        room, count = self.allocate(len(episodes.steps)), len(episodes.steps)
        lasting = {entry.key: room[entry.key] for entry in self._lasting}, np.zeros(count, bool)
        return episodes.lasting_entries.setdefault(self._kind, lasting)  # A thread may be first.

    def __reduce__(self) -> tuple[type, tuple[Task]]:
        # The entries hold functions that cannot be pickled.
        return Observer, (self._task,)


def observation_of(problem: Problem, task: Task) -> Observation:
    """How `task` would show `problem` at the start of an episode, if it showed everything."""
    task = task.knowing_everything()
    episodes = EpisodeState(task, 1)
    episodes.store(0, problem.network)
    episodes.memory = task.dynamics.allocate(task, 1)
    if problem.estimates is not None:
        episodes.estimates[0] = problem.estimates
    return Observer(task).one(episodes)


def _write(entries: list[ObservationEntry], view: View) -> None:
    for entry in entries:
        target, values = view.out[entry.key], entry.write(view)
        if values is not target:
            target[:] = values.reshape(len(target), -1)


def converted(observation: Observation, task: Task, other: Task) -> Observation:
    """A full observation of `task`, as `other` shows it, which differs only in that kind."""
    values = observed_entries(observation, task)
    if missing := [entry for entry in entries_of(other) if entry.key not in values]:
        network, estimates = rebuild(observation, task, guessed=False)
        episodes = EpisodeState(other, 1)
        episodes.store(0, network)
        if estimates is not None:
            episodes.estimates[0] = estimates
        view = View(episodes, slice(0, 1), {}, truth=True)
        values |= {entry.key: entry.write(view) for entry in missing}
    kept = {key: values[key].ravel().astype(np.float32) for key in layout(other)}
    return np.concatenate(list(kept.values())) if is_flat(other) else kept
