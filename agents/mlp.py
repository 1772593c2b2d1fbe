"""The actor of Stable-Baselines3's stock policies, free of pickles."""

from functools import partial
from itertools import pairwise

import numpy as np

import cfenv
from cfenv.envs.batching import FunctionPolicy
from cfenv.simple.policy import SimplePolicy, team_of_copies
from cfenv.simple.uplink import SimpleUplink
from cfenv.support.arrays import Array, Observation
from cfenv.tasks.actions import widened
from cfenv.tasks.observer import converted

from .layers import Linear, Shapes, Weights, linear


def weight_shapes(sizes: list[int], **_: object) -> Shapes:
    """The linear maps, numbered as in a torch Sequential with a tanh between them."""
    return {f"layers.{2 * place}": Linear(*pair) for place, pair in enumerate(pairwise(sizes))}


def _actions(weights: Weights, states: Array, is_squashed: bool = False) -> Array:
    *hidden, last = (f"layers.{place}" for place in range(0, len(weights), 2))
    for name in hidden:
        states = np.tanh(linear(weights, name, states))
    actions = linear(weights, last, states)
    return np.tanh(actions) if is_squashed else actions.clip(-1, 1)


def mlp_policy(weights: Weights, task: cfenv.Task, **_: object) -> cfenv.Policy:
    """The deterministic actions, on the ordinary environment's compact observation."""
    # Training has one-step episodes and no further choices.
    trained = task.replace(observation="flat-compact", episode_length=1, decisions=("precoders",))

    def decide(observation: Observation) -> Array:
        return widened(task, _actions(weights, np.asarray(converted(observation, task, trained))))

    return FunctionPolicy(decide)


def simple_policy(
    weights: Weights, task: cfenv.Task, is_squashed: bool = False, **_: object
) -> cfenv.Policy:
    """The same on the simple uplink."""
    return SimplePolicy(partial(_actions, weights, is_squashed=is_squashed), SimpleUplink(task))


def simple_ue_policy(
    weights: Weights, task: cfenv.Task, is_squashed: bool = False, **_: object
) -> cfenv.Policy:
    """The same on each UE's own simple form."""
    return team_of_copies(lambda: partial(_actions, weights, is_squashed=is_squashed), task)
