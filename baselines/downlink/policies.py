"""The downlink's baselines as policies."""

from collections.abc import Iterator
from functools import partial
from itertools import islice

import numpy as np

import cfenv
from cfenv.downlink import DownlinkTask
from cfenv.envs.batching import FunctionPolicy
from cfenv.envs.policies import STANDARD, declares
from cfenv.envs.solvers import Solver, SolverPolicy, require_one_problem
from cfenv.support.arrays import Array, Env, Observation
from cfenv.tasks.actions import encode
from cfenv.tasks.layout import observed_entries
from cfenv.tasks.radio_entries import from_decibels
from cfenv.tasks.task import EnvOrTask, task_of

from .ascent import gradient_iterates
from .rules import gain_shares
from .wmmse import wmmse_iterates

# By whether the objective is the sum, and the directions are sampled. From `tune_fractional.py`.
EXPONENTS = {(True, False): 1.2, (False, False): 0.25, (True, True): 0.8, (False, True): 0.15}
# The cut-offs: WMMSE's updates, then its samples and updates, then the stages and their gradients.
_UPDATES, _SAMPLED = (1, 2, 3, 5, 8, 12), ((8, 3), (8, 8), (16, 8), (32, 20), (64, 20))
_SHORTER = ((0, 0), (1, 5), (1, 10), (1, 20), (2, 20), (2, 50))


def downlink_task(env: EnvOrTask) -> DownlinkTask:
    """The task of a downlink environment, or UnsupportedTask for any other."""
    if not isinstance(task := task_of(env), DownlinkTask):
        raise cfenv.UnsupportedTask("this policy sets the APs' powers: use a task of downlink-v1")
    return task


@declares({"action": STANDARD})
def fractional_policy(env: Env, exponent: float | None = None) -> cfenv.Policy:
    """Each AP shares its power by a tuned power of its links' gains."""
    task = downlink_task(env)
    if exponent is None:
        exponent = EXPONENTS[task.objective.is_weighted_sum, task.receiver.is_sampled]

    def policy(observation: Observation) -> Array:
        seen = observed_entries(observation, task)
        gains = from_decibels(seen["gain"].astype(float))
        serving = seen["serving"] > 0.5 if "serving" in seen else np.ones(gains.shape, bool)
        powers = task.ap_power * gain_shares(gains, serving, exponent)
        return encode(task, powers, network=cfenv.Network.unchecked(serving=serving))

    return FunctionPolicy(policy)


def _playing(task: DownlinkTask, solver: Solver, samples: int | None = None) -> SolverPolicy:
    require_one_problem(task)
    return SolverPolicy(task, solver, samples)


def _first_updates(updates: int, problem: cfenv.Problem) -> Iterator[Array]:
    return islice(wmmse_iterates(problem), 1 + updates)


@declares()
def wmmse_policy(env: Env) -> cfenv.Policy:
    """The reference for the sum."""
    task = downlink_task(env)
    if not task.objective.is_weighted_sum:
        raise cfenv.UnsupportedTask(
            f"wmmse raises the sum, and not {task.objective.name!r}: use gradient"
        )
    policy = _playing(task, wmmse_iterates)
    policy.cutoffs = {str(n): _playing(task, partial(_first_updates, n)) for n in _UPDATES}
    if task.receiver.is_sampled:
        for samples, n in _SAMPLED:
            cheaper = _playing(task, partial(_first_updates, n), samples)
            policy.cutoffs[f"{n} on {samples} samples"] = cheaper
    return policy


@declares()
def gradient_policy(env: Env) -> cfenv.Policy:
    """The reference for any other objective."""
    policy = _playing(task := downlink_task(env), gradient_iterates)
    policy.cutoffs = {
        f"{stages} × {count}": _playing(
            task, partial(gradient_iterates, evaluations=count, stages=stages)
        )
        for stages, count in _SHORTER
        if task.objective.is_max_min
    }
    return policy
