"""The traffic baselines as policies."""

from dataclasses import replace
from functools import partial

import numpy as np

import cfenv
from cfenv.envs.policies import declares
from cfenv.support.arrays import Array, Env
from cfenv.traffic import Traffic, priority_action
from cfenv.traffic.task import traffic_task_of

from .pacing import PacedUrgency
from .planner import Planner
from .slots import RulePolicy, relative, rule_needs
from .urgency import ON_AN_ESTIMATE, urgency

# The rounds of the planner's cheaper versions. With fewer, its plans do not settle.
_FEWER_ROUNDS = (16, 20, 24)


def reference_policy(env: Env) -> cfenv.Policy:
    """I-WMMSE on the UEs that have a frame, each of which spends its battery evenly."""
    return RulePolicy(env, _equal_priorities, accelerated=False)


@declares(rule_needs)
def max_weight_policy(env: Env) -> cfenv.Policy:
    """I-WMMSE with each UE weighted by its backlog: the classic rule for queues."""
    return RulePolicy(env, _by_backlog)


@declares(rule_needs)
def triage_policy(env: Env) -> cfenv.Policy:
    """I-WMMSE on only those frames that their UEs could still finish at the solo rate."""
    return RulePolicy(env, triage)


@declares(rule_needs, version=3)
def urgency_policy(env: Env) -> cfenv.Policy:
    """I-WMMSE under a tuned myopic rule for priorities, power caps and giving frames up."""
    task = traffic_task_of(env)
    if task.knowledge.is_exact and task.action == "precoders":
        return PacedUrgency(env)
    if task.knowledge.is_exact or task.battery_slots is not None:
        return RulePolicy(env, urgency)
    return RulePolicy(env, partial(urgency, constants=ON_AN_ESTIMATE))


@declares()
def planner_policy(env: Env) -> cfenv.Policy:
    """Receding-horizon planning on the frames that are known."""
    planner = Planner(env)
    planner.cutoffs = {
        f"{n} rounds": Planner(env, replace(planner.settings, rounds=n)) for n in _FEWER_ROUNDS
    }
    return planner


def triage(traffic: Traffic, _: dict[str, Array], factor: float = 1.0) -> Array:
    """The priority action that gives up each frame which needs over `factor` solo rates."""
    in_reach = traffic.remaining <= factor * traffic.slots_left * traffic.solo_rate
    return priority_action(1.0 * in_reach)


def _equal_priorities(traffic: Traffic, _: dict[str, Array]) -> Array:
    return priority_action(np.ones_like(traffic.size))


def _by_backlog(traffic: Traffic, _: dict[str, Array]) -> Array:
    return priority_action(relative(traffic.remaining))
