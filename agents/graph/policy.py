"""The graph network as a policy."""

import numpy as np

import cfenv
from cfenv.envs.batching import FunctionPolicy
from cfenv.support.arrays import Array, Observation
from cfenv.tasks.actions import widened
from cfenv.tasks.layout import observed_entries

from ..layers import Weights
from .network import actions


def graph_action(weights: Weights, observation: Observation, task: cfenv.Task) -> Array:
    """The numbers of the precoders, and of any pilot precoders, for one full observation."""
    entries = observed_entries(observation, task)
    batch = {key: np.asarray(values, float).reshape(1, -1) for key, values in entries.items()}
    return actions(weights, batch)[0].astype(np.float32).clip(-1, 1)


def graph_policy(weights: Weights, task: cfenv.Task, **_: object) -> cfenv.Policy:
    """The network of `weights`, which leaves any further choices at their defaults."""
    return FunctionPolicy(
        lambda observation: widened(task, graph_action(weights, observation, task))
    )
