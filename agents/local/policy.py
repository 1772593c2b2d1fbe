"""The trained networks of the UEs as policies. They run in NumPy."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

import cfenv
from cfenv.arrays import Array, Observation
from cfenv.envs.radio_entries import is_compact
from cfenv.envs.team import by_ue
from cfenv.policies import WrongObservation, require_action
from cfenv.simple.one_ue import SimpleUe, own_action
from cfenv_baselines import local

from .controller import Controller
from .network import corrections, second_opinion


def policy_of(weights: Mapping[str, Array], architecture: dict[str, Any], task: cfenv.Task) -> Any:
    """Each UE plays `local-rule` under the architecture's constants, as the network corrects it."""
    rule = np.array(architecture["rule"])

    def score(observations: Array) -> Array:
        return local.scores_of(rule, observations) + corrections(weights, observations)

    return _Team(weights, score, task) if architecture.get("second") else local.team_of(score, task)


class _Team:
    """Each UE makes up its own mind, and a controller then corrects them all."""

    def __init__(
        self, weights: Mapping[str, Array], score: Callable[[Array], Array], task: cfenv.Task
    ) -> None:
        require_action(task, "precoders")
        if is_compact(task):
            raise WrongObservation("full")
        self._weights, self._score, self._task = weights, score, task
        self.reset()

    def reset(self) -> None:
        self._form, self._seen = SimpleUe(self._task), b""

    def __call__(self, observation: Observation) -> Array:
        shares = {key: values[None] for key, values in by_ue(observation, self._task).items()}
        if (seen := shares["gain"].tobytes()) != self._seen or shares["slots_to_end"].min() == 1:
            problem = cfenv.problem_from_observation(observation, self._task)
            self._seen, self._controller = seen, Controller([problem], self._task)
        view = self._form.read(shares := shares | self._controller.links)
        scores = self._score(view.observation)
        nodes = self._controller.nodes(shares, view, scores)
        scores += second_opinion(self._weights, nodes, self._controller.edges)
        actions = view.action_for(local.shapes_of(view, scores))
        self._controller.expect(actions)
        return own_action(self._task, actions[0])
