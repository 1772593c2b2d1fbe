"""The actor of Stable-Baselines3's stock PPO policy, free of pickles."""

from itertools import pairwise

import numpy as np

import cfenv
from cfenv.envs.batching import FunctionPolicy
from cfenv.support.arrays import Array, Observation
from cfenv.tasks.actions import widened
from cfenv.tasks.observer import converted

from .layers import Linear, Shapes, Weights, linear


def weight_shapes(sizes: list[int]) -> Shapes:
    """The linear maps, numbered as in a torch Sequential with a tanh between them."""
    return {f"layers.{2 * place}": Linear(*pair) for place, pair in enumerate(pairwise(sizes))}


def mlp_policy(weights: Weights, task: cfenv.Task, sizes: list[int]) -> cfenv.Policy:
    """The deterministic actions."""
    *hidden, last = weight_shapes(sizes)
    # Training has one-step episodes and no further choices.
    trained = task.replace(observation="flat-compact", episode_length=1, decisions=("precoders",))

    def decide(observation: Observation) -> Array:
        states = np.asarray(converted(observation, task, trained))
        for name in hidden:
            states = np.tanh(linear(weights, name, states))
        return widened(task, linear(weights, last, states).clip(-1, 1))

    return FunctionPolicy(decide)
