"""`model-net`: a small network that corrects the answers of a model-based policy."""

from collections.abc import Mapping
from functools import partial

import numpy as np

import cfenv
from cfenv.support.arrays import Array
from cfenv_baselines.bayesian import corrected_policy
from cfenv_baselines.local_model.policies import team_of

from . import network


def weight_shapes(
    terms: int, width: int, layers: int, scores: int, constants: list[float]
) -> dict[str, tuple[int, int]]:
    """The inputs and outputs of each linear map. The `constants` are those of its model."""
    return network.weight_shapes(terms, width, layers, [[]] * scores)


def model_net(
    weights: Mapping[str, Array], constants: list[float], task: cfenv.Task
) -> cfenv.Policy:
    """The local model under `constants`, or without any the solver for soundings, as corrected."""
    correct = partial(network.corrections, weights)
    return (
        team_of(task, np.array(constants), correct)
        if constants
        else corrected_policy(task, correct)
    )
