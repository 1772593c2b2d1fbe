"""A small network on each UE that corrects a classical policy: `model-net` and `local-net`."""

from collections.abc import Sequence
from functools import partial

import numpy as np

import cfenv
from cfenv.support.arrays import Tensor
from cfenv_baselines import local
from cfenv_baselines.bayesian import corrected_policy
from cfenv_baselines.local_model.policies import team_of

from .layers import NEAR_ZERO, Linear, Shapes, Weights, linear


def weight_shapes(
    terms: int, width: int, layers: int, scores: int = 0, rule: Sequence[object] = (), **_: object
) -> Shapes:
    """The linear maps that correct so many `scores`, or one for each row of a `rule`."""
    hidden = {f"hidden{layer}": Linear(width, width) for layer in range(layers)}
    out = Linear(width, scores or len(rule), start=NEAR_ZERO)
    return {"embed": Linear(terms, width), **hidden, "out": out}


def corrections(weights: Weights, observations: Tensor) -> Tensor:
    """What to add to the scores, (..., scores), for simple observations, (..., terms)."""
    states, layer = linear(weights, "embed", observations).clip(min=0), 0
    while f"hidden{layer}.weight" in weights:
        states = states + linear(weights, f"hidden{layer}", states).clip(min=0)
        layer += 1
    return linear(weights, "out", states)


def model_net(
    weights: Weights, task: cfenv.Task, constants: list[float], **_: object
) -> cfenv.Policy:
    """The local model under `constants`, or without any the solver for soundings, as corrected."""
    correct = partial(corrections, weights)
    if constants:
        return team_of(task, np.array(constants), correct)
    return corrected_policy(task, correct)


def local_net(
    weights: Weights, task: cfenv.Task, rule: list[list[float]], **_: object
) -> cfenv.Policy:
    """Each UE plays `local-rule` under the constants `rule`, as the network corrects it."""
    constants = np.array(rule)
    return local.team_of(
        lambda seen: local.scores_of(constants, seen) + corrections(weights, seen), task
    )
