"""The trained network as a policy. It runs in NumPy."""

from collections.abc import Mapping

import cfenv
from cfenv.support.arrays import Array
from cfenv_baselines.assignment.colouring import STARTS, colour
from cfenv_baselines.assignment.policies import RulePolicy

from .network import pair_costs, read


def pilot_net(weights: Mapping[str, Array], task: cfenv.Task) -> cfenv.Policy:
    """Colours the graph whose edges cost what the network of `weights` says."""
    return RulePolicy(
        task, lambda seen: colour(pair_costs(weights, *read(seen, task)), task.pilot_count, STARTS)
    )
