"""A full observation as one of another kind."""

import numpy as np

from cfenv.episodes.state import EpisodeState
from cfenv.episodes.task import Task
from cfenv.knowledge.entries import View
from cfenv.observations.layout import entries_of, is_flat, layout, observed_entries, rebuild
from cfenv.support.arrays import Observation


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
