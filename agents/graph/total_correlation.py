"""A model for Rayleigh fading, shown the total correlation of links with a line of sight."""

from typing import Any

import cfenv
from cfenv.arrays import Array, Observation
from cfenv.batching import Batching
from cfenv.envs.observer import Observer
from cfenv.envs.radio_entries import is_compact
from cfenv.envs.state import EpisodeState
from cfenv.policies import WrongObservation


def rayleigh_task(task: cfenv.Task) -> cfenv.Task:
    """The task as such a model is told it is, or UnsupportedTask if it has no line of sight."""
    if "line_of_sight" not in task.features:
        raise cfenv.UnsupportedTask("this task has no line of sight to merge: use gnn")
    if is_compact(task):
        raise WrongObservation("full")
    return task.replace(rician=False, fading=cfenv.Task.model_fields["fading"].default)


class OnTotalCorrelation(Batching):
    """Plays `policy`, which was built for `rayleigh_task(task)`, on observations of `task`."""

    def __init__(self, policy: Any, task: cfenv.Task) -> None:
        self._policy, self._task, self._told = policy, task, rayleigh_task(task)
        self.training = policy.training
        self.replicas = [OnTotalCorrelation(each, task) for each in policy.replicas]

    def __call__(self, observation: Observation) -> Array:
        problem = cfenv.problem_from_observation(observation, self._task)
        merged = {"correlation": problem.network.total_correlation, "line_of_sight": None}
        state = EpisodeState(self._told, 1)
        state.networks[0] = cfenv.Network.unchecked(**vars(problem.network) | merged)
        if problem.estimates is not None:
            state.estimates[0] = problem.estimates
        state.memory = self._told.parts.dynamics.allocate(self._told, 1)
        return self._policy(Observer(self._told).one(state))
