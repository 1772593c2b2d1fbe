"""A model for Rayleigh fading, shown the total correlation of links with a line of sight."""

from dataclasses import replace
from typing import Any

import cfenv
from cfenv.envs.batching import Batching
from cfenv.support.arrays import Array, Observation
from cfenv.tasks.layout import observed_problem
from cfenv.tasks.observer import observation_of


def rayleigh_task(task: cfenv.Task) -> cfenv.Task:
    """The task as such a model is told it is, or UnsupportedTask if it has no line of sight."""
    if "line_of_sight" not in task.features:
        raise cfenv.UnsupportedTask("this task has no line of sight to merge: use gnn")
    return task.replace(rician=False, fading=cfenv.Task.model_fields["fading"].default)


class OnTotalCorrelation(Batching):
    """Plays `policy`, which was built for `rayleigh_task(task)`, on observations of `task`."""

    def __init__(self, policy: Any, task: cfenv.Task) -> None:
        self._policy, self._task, self._told = policy, task, rayleigh_task(task)
        self.training = policy.training
        self.replicas = [OnTotalCorrelation(each, task) for each in getattr(policy, "replicas", ())]

    def __call__(self, observation: Observation) -> Array:
        problem = observed_problem(observation, self._task)
        merged = {"correlation": problem.network.total_correlation, "line_of_sight": None}
        told = replace(problem, network=problem.network.changed(**merged))
        return self._policy(observation_of(told, self._told))
