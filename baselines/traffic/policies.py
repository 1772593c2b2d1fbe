"""The traffic baselines as policies."""

from typing import Any

import gymnasium as gym
import numpy as np

import cfenv
from cfenv.arrays import Array
from cfenv.traffic import Traffic, priority_action

from .planner import Planner
from .slots import RulePolicy, relative
from .urgency import urgency

Env = gym.Env[Any, Any]


def reference_policy(env: Env) -> cfenv.Policy:
    """I-WMMSE on the UEs that have a frame, each of which spends its battery evenly."""
    return RulePolicy(env, _equal_priorities, accelerated=False)


def max_weight_policy(env: Env) -> cfenv.Policy:
    """I-WMMSE with each UE weighted by its backlog: the classic rule for queues."""
    return RulePolicy(env, _by_backlog)


def urgency_policy(env: Env) -> cfenv.Policy:
    """I-WMMSE under a tuned myopic rule for priorities, power caps and giving frames up."""
    return RulePolicy(env, urgency)


def planner_policy(env: Env) -> cfenv.Policy:
    """Receding-horizon planning on the frames that are known."""
    return Planner(env)


def _equal_priorities(traffic: Traffic, _: dict[str, Array]) -> Array:
    return priority_action(np.ones_like(traffic.size))


def _by_backlog(traffic: Traffic, _: dict[str, Array]) -> Array:
    return priority_action(relative(traffic.remaining))
