"""The trained network as a policy. It runs in NumPy."""

from collections.abc import Mapping

import cfenv
from cfenv.downlink.powers import within_limits
from cfenv.envs.batching import FunctionPolicy
from cfenv.support.arrays import Array, Observation
from cfenv.tasks.actions import encode
from cfenv.tasks.layout import rebuild
from cfenv_baselines.downlink.policies import downlink_task

from .network import by_round, read, shares


def power_net(weights: Mapping[str, Array], given: cfenv.Task) -> cfenv.Policy:
    """Plays the powers of the network of `weights`."""
    task, rounds = downlink_task(given), by_round(weights)

    def policy(observation: Observation) -> Array:
        network = rebuild(observation, task, filter_rounding=False)[0]
        found = shares(rounds, read([network], task), task)[0].astype(float)
        return encode(task, task.ap_power * within_limits(found), network=network)

    return FunctionPolicy(policy)


def rules_of(task: cfenv.Task) -> list[str]:
    """What a task must share with one of training."""
    return [str(task.receiver), str(task.objective)]
