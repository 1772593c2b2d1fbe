"""The trained networks of the UEs as policies. They run in NumPy."""

from collections.abc import Mapping
from typing import Any

import numpy as np

import cfenv
from cfenv.arrays import Array, Observation
from cfenv.envs.team import by_ue
from cfenv.simple.one_ue import SimpleUe, own_action
from cfenv.simple.policy import require_interface
from cfenv_baselines import local

from .network import corrections, edges_of


def policy_of(weights: Mapping[str, Array], architecture: dict[str, Any], task: cfenv.Task) -> Any:
    """Each UE plays `local-rule` under the architecture's constants, as the network corrects it."""
    rule = np.array(architecture["rule"])
    if architecture.get("messages"):
        return _Talking(weights, rule, task)
    return local.team_of(
        lambda seen: local.scores_of(rule, seen) + corrections(weights, seen), task
    )


class _Talking:
    """All UEs at once, as their networks hear each other."""

    def __init__(self, weights: Mapping[str, Array], rule: Array, task: cfenv.Task) -> None:
        self._weights, self._rule, self._form = weights, rule, SimpleUe(task)
        require_interface(self._form)

    def reset(self) -> None:
        self._form.forget()

    def __call__(self, observation: Observation) -> Array:
        shares = by_ue(observation, self._form.task)
        view = self._form.read(shares)
        scores = local.scores_of(self._rule, view.observation)
        scores += corrections(self._weights, view.observation, edges_of(shares))
        return own_action(self._form.task, view.action_for(local.shapes_of(view, scores)))
