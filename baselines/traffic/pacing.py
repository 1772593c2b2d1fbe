"""Serving a rule's priorities at the pace that each frame needs, where the network is known."""

from typing import NamedTuple

import numpy as np

import cfenv
from cfenv.channels.network import no_precoding
from cfenv.solvers.accelerated import UNDER_MOVING_WEIGHTS
from cfenv.solvers.iterations import iterate
from cfenv.support.arrays import Array, Observation
from cfenv.tasks.actions import encode
from cfenv.tasks.task import EnvOrTask
from cfenv.traffic import Traffic
from cfenv.traffic.priorities import even_spending

from .slots import RulePolicy
from .urgency import scores_of, urgency

# A frame's last slot must outlast the rounding of the observation and the action.
_SURE, _TRIMS = 1.01, 3


class Pace(NamedTuple):
    """The constants of `paced`. `make tune-rules` finds them on validation drops."""

    updates: int = 8
    margin: float = 0.3  # the log of the most that a UE sends, over the rate that it needs
    last_margin: float = 0.5  # the log of what its weight aims at in the last slot, over that
    steepness: float = 2.0  # the weight grows with this power of the shortfall
    share: float = 0.3  # of the way to that weight, in each update
    headroom: float = 1.0  # the log of the power cap over the rule's
    patience: float = -0.12  # what the rule's score must pass to give a frame up


ON_BATTERY = Pace(headroom=0, patience=-0.06)


def paced(problem: cfenv.Problem, traffic: Traffic, scores: Array, pace: Pace) -> Array:
    """The precoders, (K, N, N), for a rule's `scores`, (K, 3).

    A weighted sum lets easy frames race ahead at the others' cost. So each weight follows its
    UE's shortfall, and in the end nobody sends more than it aims at.
    """
    network, slots = problem.network, traffic.slots_left.clip(min=1)
    usual = even_spending(network.max_power, traffic.energy, traffic.slots_to_end)
    caps = np.minimum(network.max_power, traffic.energy)
    caps = np.minimum(caps, usual * np.exp(np.minimum(scores[:, 1] + pace.headroom, 50)))
    is_on = (traffic.size > 0) & (scores[:, 2] <= pace.patience) & (caps > 0)
    precoders = no_precoding(caps * is_on, network.ue_antennas)
    most = traffic.remaining * np.minimum(np.exp(pace.margin) / slots, _SURE) + 1e-12
    aim, boost = most * np.exp(pace.last_margin * (slots == 1)), np.zeros(len(most))
    for _ in range(pace.updates if is_on.any() else 0):
        weights = network.weights * np.exp(scores[:, 0].clip(-50, 50) + boost) * is_on
        precoders = iterate(problem, precoders, weights, caps, 1, 0, UNDER_MOVING_WEIGHTS).precoders
        shortfall = np.log(aim / problem.spectral_efficiency(precoders).clip(min=1e-12))
        boost += pace.share * ((pace.steepness * shortfall).clip(-3, 1) - boost)
    # The SE is concave in the power, so this never takes a UE under its aim.
    for _ in range(_TRIMS):
        excess = (problem.spectral_efficiency(precoders) / most).clip(min=1)
        precoders = precoders * excess[:, None, None] ** -0.5
    return precoders


class PacedUrgency(RulePolicy):
    """`urgency` where the action is the precoders, which can say more than priorities."""

    def __init__(self, env: EnvOrTask, pace: Pace | None = None) -> None:
        super().__init__(env, urgency)
        self._pace = pace or (ON_BATTERY if self._task.battery_slots else Pace())
        self.cutoffs = {"priorities alone": RulePolicy(env, urgency)}

    def __call__(self, observation: Observation) -> Array:
        entries = self._reader.entries(observation)
        traffic = cfenv.traffic_from_observation(entries, self._task)
        problem = self._reader.problem(entries)
        precoders = paced(problem, traffic, scores_of(traffic, entries), self._pace)
        return encode(self._task, precoders, network=problem.network)
