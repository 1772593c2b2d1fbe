"""The trained networks of the UEs as policies. They run in NumPy."""

from collections.abc import Mapping
from typing import Any

import numpy as np

import cfenv
from cfenv.arrays import Array, Observation
from cfenv.envs.observations import rebuild
from cfenv.envs.radio_entries import is_compact
from cfenv.envs.team import by_ue
from cfenv.policies import WrongObservation, require_action
from cfenv.simple.one_ue import SimpleUe, own_action
from cfenv_baselines import local

from .network import corrections, edges_of, own_links


def policy_of(weights: Mapping[str, Array], architecture: dict[str, Any], task: cfenv.Task) -> Any:
    """Each UE plays `local-rule` under the architecture's constants, as the network corrects it."""
    rule = np.array(architecture["rule"])
    if architecture.get("messages"):
        return _Talking(weights, rule, task)
    return local.team_of(
        lambda seen: local.scores_of(rule, seen) + corrections(weights, seen), task
    )


class _Talking:
    """All UEs at once, as their networks hear each other. They see the best guess of the links."""

    def __init__(self, weights: Mapping[str, Array], rule: Array, task: cfenv.Task) -> None:
        self._weights, self._rule, self._form = weights, rule, SimpleUe(task)
        require_action(task, "precoders")
        if is_compact(task):
            raise WrongObservation("full")
        self._seen, self._links = b"", dict[str, Array]()

    def reset(self) -> None:
        self._form.forget()

    def __call__(self, observation: Observation) -> Array:
        shares = by_ue(observation, self._form.task)
        if (seen := shares["gain"].tobytes()) != self._seen:
            self._seen, self._links = seen, own_links(rebuild(observation, self._form.task)[0])
        shares |= self._links
        view = self._form.read(shares)
        scores = local.scores_of(self._rule, view.observation)
        scores += corrections(self._weights, view.observation, edges_of(shares))
        return own_action(self._form.task, view.action_for(local.shapes_of(view, scores)))
