"""Receding-horizon planning on the frames that are known.

The slots up to the last deadline fall into phases, in each of which the same frames are open.
Each frame has a multiplier, its weight in I-WMMSE. A round makes one update in every phase, and
raises the multipliers of the frames that fall short. A frame whose multiplier far exceeds its
worth is given up. Only the first slot of the plan is played.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

import cfenv
from cfenv.channels.network import no_precoding
from cfenv.envs.policies import require_precoders
from cfenv.solvers.iterations import update_slots
from cfenv.support.arrays import Array, Observation
from cfenv.tasks.actions import encode
from cfenv.tasks.still import SE_SCALE
from cfenv.tasks.task import EnvOrTask
from cfenv.traffic import Traffic
from cfenv.traffic.priorities import even_spending

from .slots import SlotPolicy


@dataclass(frozen=True)
class PlannerSettings:
    """The planner's constants, chosen on training episodes."""

    rounds: int = 45
    # A frame may be given up once its multiplier passes this many times its worth per bit left.
    patience: float = 1.0
    # What full power costs in each slot, as a share of the UE's solo rate.
    price: float = 0.0
    # Whether frames that could wait use up spare rate, to make room for future frames.
    eager: bool = True
    # The last three matter if the network is only an estimate. The plan aims this share above
    # each frame, and so much more above one that ends in this slot.
    margin: float = 0.0
    last_margin: float = 0.02
    # How fast a UE's planned rates follow those that it really gets.
    feedback: float = 0.0


WITHOUT_BATTERY = PlannerSettings()
WITH_BATTERY = PlannerSettings(price=0.3, patience=3.0, eager=False)
ON_AN_ESTIMATE = {"margin": 0.02, "last_margin": 0.14, "feedback": 0.15}

# A frame that needs over this many times its UE's solo rate is not even tried.
_HOPELESS = 1.6
# How strongly a multiplier answers the log of its frame's shortfall, and by how much at most.
_GAIN, _LARGEST_STEP = 0.6, 0.5
# A frame is given up when the mean shortfall passes a tolerance, which shrinks with each round.
_TOLERANCE, _SHRINKING = 0.05, 0.8
# Rounds in which the plan settles: at its start, after giving a frame up, and at its end.
_FIRST_ROUNDS, _SETTLING_ROUNDS, _LAST_ROUNDS = 6, 4, 5
# After giving up, multipliers fall to this many times their worth, and silenced streams revive.
_RELAXED, _REVIVAL = 3.0, 0.1
_CONVERGED = 0.015
_FINISHING_ROUNDS = 12
# A rate under this share of the solo rate says little about the UE's links.
_TELLING = 0.05


def plan(problem: cfenv.Problem, traffic: Traffic, settings: PlannerSettings) -> Array:
    """The precoders of the first slot, (K, N, N), of a plan for all open frames."""
    network, remaining = problem.network, np.maximum(traffic.remaining, 1e-12)
    limits = np.minimum(network.max_power, traffic.energy)
    start = no_precoding(limits, network.ue_antennas)
    alone = traffic.solo_rate * traffic.slots_left
    hopeful = (traffic.size > 0) & (limits > 0) & (network.weights > 0)
    hopeful &= remaining < _HOPELESS * alone
    if not hopeful.any():
        return 0 * start
    ends = np.unique(traffic.slots_left[hopeful])
    is_open, lengths = traffic.slots_left >= ends[:, None], np.diff(ends, prepend=0)
    worth = np.maximum(network.weights * traffic.size / remaining, 1e-300)
    ending = traffic.slots_left == 1
    wanted = remaining * (1 + settings.last_margin * ending)
    prices = settings.price * _worth_of_a_watt(network, traffic)

    multipliers = np.maximum(network.weights, 1e-300) * np.sqrt(wanted / (2 * alone + 1e-12))
    precoders = np.tile(start, (len(ends), 1, 1, 1))
    settled = _FIRST_ROUNDS - 1
    for round_ in range(settings.rounds):
        weights = is_open * (multipliers * hopeful)
        delivered = lengths @ update_slots(problem, precoders, weights, limits, prices, 1.0)
        shortfall = np.log(wanted / np.maximum(delivered, 1e-9 * wanted))
        stakes = multipliers * remaining * hopeful
        if not stakes.any():
            return 0 * start
        overload = stakes @ shortfall / stakes.sum()
        if overload < 0 and settings.eager:
            shortfall -= overload * ~ending
        multipliers *= np.exp((_GAIN * shortfall).clip(-_LARGEST_STEP, _LARGEST_STEP) * hopeful)
        if not settled <= round_ < settings.rounds - _LAST_ROUNDS:
            continue
        excess = multipliers / worth * hopeful
        overloaded = overload > _TOLERANCE * _SHRINKING ** (round_ - settled)
        if overloaded and excess.max() > settings.patience:
            hopeful[excess.argmax()], settled = False, round_ + _SETTLING_ROUNDS
            multipliers = np.minimum(multipliers, _RELAXED * worth)
            precoders += _REVIVAL * start
        elif overload < 0 and settings.eager and abs(shortfall * hopeful).max() < _CONVERGED:
            break
    return _finish_first_slot(
        problem, precoders[:1], multipliers * hopeful, limits, prices, remaining * ending
    )


def _worth_of_a_watt(network: cfenv.Network, traffic: Traffic) -> Array:
    """(K,). It rises as the battery runs low, and is 1 solo rate per full power at a quarter."""
    spending = even_spending(network.max_power, traffic.energy, traffic.slots_to_end)
    plenty = 4 * np.maximum(spending / network.max_power, 1e-3)
    return network.weights * traffic.solo_rate / network.max_power / plenty


def _finish_first_slot(
    problem: cfenv.Problem,
    precoders: Array,
    weights: Array,
    limits: Array,
    prices: Array,
    needed: Array,
) -> Array:
    """Raise the weights of the frames that end in this slot, until they are sure to complete."""
    sending = weights > 0
    for _ in range(_FINISHING_ROUNDS):
        played = precoders[0] * sending[:, None, None]
        efficiency = update_slots(problem, precoders, weights[None], limits, prices, 0.0)[0]
        short = sending & (efficiency < needed * (1 + 1e-4))
        if not short.any():
            break
        weights = weights * (1 + 0.3 * short)
    return played


class Planner(SlotPolicy):
    """Plans anew in each slot."""

    def __init__(self, env: EnvOrTask, settings: PlannerSettings | None = None) -> None:
        super().__init__(env)
        task = self._task
        require_precoders(task)
        usual: Any = WITH_BATTERY if task.battery_slots else WITHOUT_BATTERY
        doubts = {} if task.knowledge.is_exact else ON_AN_ESTIMATE
        self.settings = settings or replace(usual, **doubts)
        # Each UE's real rate over the planned one, and the rates planned for the last slot, (K,).
        self._yields = self._planned = np.ones(task.num_ues)
        self.cutoffs: dict[str, Planner] = {}

    def __call__(self, observation: Observation) -> Array:
        entries = self._reader.entries(observation)
        problem = self._reader.problem(entries)
        traffic = cfenv.traffic_from_observation(entries, self._task)
        if self.settings.feedback:
            self._learn(traffic, SE_SCALE * entries["last_spectral_efficiency"])
        scale = (1 + self.settings.margin) / self._yields
        scaled = traffic._replace(remaining=scale * traffic.remaining)
        precoders = plan(problem, scaled, self.settings)
        if self.settings.feedback:
            self._planned = problem.spectral_efficiency(precoders)
        return encode(self._task, precoders, network=problem.network)

    def _learn(self, traffic: Traffic, achieved: Array) -> None:
        if traffic.slots_to_end == self._task.episode_length:
            self._yields = np.ones(len(achieved))
            return
        is_telling = (self._planned > _TELLING * traffic.solo_rate) & (achieved > 0)
        surprise = np.where(is_telling, achieved / (self._yields * self._planned + 1e-30), 1)
        self._yields = self._yields * surprise.clip(0.5, 2) ** self.settings.feedback
