"""The downlink's baselines as policies."""

from collections.abc import Iterator
from functools import partial
from itertools import islice

import numpy as np

import cfenv
from cfenv.downlink import DownlinkTask
from cfenv.envs.batching import FunctionPolicy
from cfenv.envs.policies import WrongAction, WrongObservation, variant_of
from cfenv.envs.solvers import Solver, last_action, require_one_problem
from cfenv.support.arrays import Array, Env, Observation
from cfenv.tasks.actions import encode
from cfenv.tasks.layout import observed_entries
from cfenv.tasks.radio_entries import from_decibels, is_compact
from cfenv.tasks.task import task_of

from .. import policies as uplink
from .ascent import gradient_iterates
from .rules import gain_shares
from .wmmse import wmmse_iterates

# By whether the objective is the sum, and the directions are sampled. From `tune_fractional.py`.
EXPONENTS = {(True, False): 1.2, (False, False): 0.25, (True, True): 0.8, (False, True): 0.15}
# The cut-offs: WMMSE's updates, then its samples and updates, then the stages and their gradients.
_UPDATES, _SAMPLED = (1, 2, 3, 5, 8, 12), ((8, 3), (8, 8), (16, 8), (32, 20), (64, 20))
_SHORTER = ((0, 0), (1, 5), (1, 10), (1, 20), (2, 20), (2, 50))


def downlink_task(env: Env | cfenv.Task, is_full: bool = True) -> DownlinkTask:
    """The task, if it is a downlink with the standard action and a fitting observation."""
    if not isinstance(task := task_of(env), DownlinkTask):
        raise cfenv.UnsupportedTask("this policy sets the APs' powers: use a task of downlink-v1")
    if not task.has_standard_action:
        raise WrongAction(task.action_kinds[0])
    if is_full and is_compact(task):
        raise WrongObservation("full")
    return task


def equal_split_policy(env: Env) -> cfenv.Policy:
    """Each AP gives all the UEs that it serves the same power: the zero action."""
    return uplink.no_precoding_policy(downlink_task(env, False))  # type: ignore[arg-type]


def fractional_policy(env: Env, exponent: float | None = None) -> cfenv.Policy:
    """Each AP shares its power by a tuned power of its links' gains."""
    task = downlink_task(env, False)
    if exponent is None:
        exponent = EXPONENTS[task.objective.is_weighted_sum, task.receiver.is_sampled]

    def policy(observation: Observation) -> Array:
        seen = observed_entries(observation, task)
        gains = from_decibels(seen["gain"].astype(float))
        serving = seen["serving"] > 0.5 if "serving" in seen else np.ones(gains.shape, bool)
        powers = task.ap_power * gain_shares(gains, serving, exponent)
        return encode(task, powers, network=cfenv.Network.unchecked(serving=serving))

    return FunctionPolicy(policy)


def _playing(task: DownlinkTask, solver: Solver, samples: int | None = None) -> FunctionPolicy:
    require_one_problem(task)
    return FunctionPolicy(partial(last_action, solver, task, samples=samples))


def _first_updates(updates: int, problem: cfenv.Problem) -> Iterator[Array]:
    return islice(wmmse_iterates(problem), 1 + updates)


@variant_of(uplink.wmmse_policy, DownlinkTask)
def wmmse_policy(env: Env) -> cfenv.Policy:
    """The reference for the sum."""
    task = downlink_task(env)
    if not task.objective.is_weighted_sum:
        raise cfenv.UnsupportedTask(
            f"wmmse raises the sum, and not {task.objective.name!r}: use gradient"
        )
    cutoffs = {str(n): _playing(task, partial(_first_updates, n)) for n in _UPDATES}
    for samples, n in _SAMPLED if task.receiver.is_sampled else ():
        cutoffs[f"{n} on {samples} samples"] = _playing(task, partial(_first_updates, n), samples)
    vars(policy := _playing(task, wmmse_iterates))["cutoffs"] = cutoffs
    return policy


@variant_of(uplink.gradient_policy, DownlinkTask)
def gradient_policy(env: Env) -> cfenv.Policy:
    """The reference for any other objective."""
    policy = _playing(task := downlink_task(env), gradient_iterates)
    vars(policy)["cutoffs"] = {
        f"{stages} × {count}": _playing(
            task, partial(gradient_iterates, evaluations=count, stages=stages)
        )
        for stages, count in _SHORTER
        if task.objective.is_max_min
    }
    return policy
