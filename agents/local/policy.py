"""The trained local network as a team of agents. It runs in NumPy."""

from collections.abc import Mapping
from typing import Any

import numpy as np

import cfenv
from cfenv.support.arrays import Array
from cfenv_baselines import local

from .network import corrections


def local_net(weights: Mapping[str, Array], rule: list[list[float]], env: Any) -> cfenv.Policy:
    """Each UE plays `local-rule` under the constants `rule`, as the network corrects it."""
    constants = np.array(rule)
    return local.team_of(
        lambda seen: local.scores_of(constants, seen) + corrections(weights, seen), env
    )
