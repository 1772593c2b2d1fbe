"""A small network on each UE that corrects a classical policy: `model-net`."""

from collections.abc import Sequence
from functools import partial

import numpy as np

import cfenv
from cfenv.simple.one_ue import OwnView
from cfenv.simple.policy import simple_team
from cfenv.support.arrays import Array, Tensor
from cfenv_baselines.bayesian import corrected_policy
from cfenv_baselines.local_model.policies import team_of

from .layers import NEAR_ZERO, Linear, Shapes, Weights, linear

# The terms of a UE's simple observation that the rule of `local_net` weighs, after a constant.
_RULE_TERMS = 0, 1, 8, 9, 14, 15, 16, 17, 18, 19, 22, 25, 26, 27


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
    """The weights that `cfenv train local-net` wrote up to release 0.4, which correct a `rule`."""
    constants = np.array(rule)

    def decide(view: OwnView) -> Array:
        terms = view.observation[list(_RULE_TERMS[: constants.shape[1] - 1])]
        scores = constants[:, 0] + constants[:, 1:] @ terms + corrections(weights, view.observation)
        shapes = view.shapes(-np.logaddexp(0, -4 * scores[0]) / 4, scores[1], scores[2])
        return view.action_for(shapes * (scores[3:] <= 0).all())

    return simple_team(lambda: decide, task)
