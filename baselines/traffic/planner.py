"""Receding-horizon planning on the frames that are known.

The slots up to the last deadline fall into phases, in each of which the same frames are open.
Each frame has a multiplier, its weight in I-WMMSE. A round makes one update in every phase, and
raises the multipliers of the frames that fall short. A frame whose multiplier far exceeds its
worth is given up. Only the first slot of the plan is played.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

import cfenv
from cfenv.arrays import Array, Observation
from cfenv.envs.actions import encode
from cfenv.envs.observations import is_compact
from cfenv.policies import WrongObservation, require_action
from cfenv.radio.network import no_precoding
from cfenv.receivers.iterations import update_slots
from cfenv.traffic import Traffic
from cfenv.traffic.priorities import even_spending

from .slots import SlotReader


@dataclass(frozen=True)
class PlannerSettings:
    """The planner's constants, chosen on training episodes."""

    rounds: int = 45
    # A slot h steps ahead counts for this to the power h, as new frames will crowd it.
    foresight: float = 1.0
    # How strongly a multiplier answers the log of its frame's shortfall, and by how much at most.
    gain: float = 0.6
    largest_step: float = 0.5
    # A frame is given up once its multiplier passes this many times its worth for each bit left.
    patience: float = 1.0
    first_multiplier: float = 0.5
    # The plan aims this much above a frame that ends in this slot.
    margin: float = 0.02
    # What full power costs in each slot, over the UE's solo rate, and how much spare rate is used.
    price: float = 0.0
    eagerness: float = 1.0
    scarcity: float = 1.0
    relief: float = 1.0
    wait: int = 4
    overload: float = 0.05
    calm: float = 0.8
    done: float = 0.015
    after: float = 3.0


WITHOUT_BATTERY = PlannerSettings()
WITH_BATTERY = PlannerSettings(price=0.1, eagerness=0.0)

_ROUNDS_BETWEEN_GIVING_UP = 3
_FINAL_ROUNDS = 12
_REVIVAL = 0.1


def plan(problem: cfenv.Problem, traffic: Traffic, settings: PlannerSettings) -> Array:
    """The precoders of the first slot, (K, N, N), of a plan for all open frames."""
    network, remaining = problem.network, np.maximum(traffic.remaining, 1e-12)
    limits = np.minimum(network.max_power, traffic.energy)
    start = no_precoding(limits, network.ue_antennas)
    hopeful = (traffic.size > 0) & (limits > 0) & (network.weights > 0)
    hopeful &= remaining < 1.6 * traffic.solo_rate * traffic.slots_left
    if not hopeful.any():
        return 0 * start
    ends = np.unique(traffic.slots_left[hopeful])
    is_open = traffic.slots_left >= ends[:, None]
    lengths = np.diff(np.cumsum(settings.foresight ** np.arange(ends[-1]))[ends - 1], prepend=0)
    worth = np.maximum(network.weights * traffic.size / remaining, 1e-300)
    ending = traffic.slots_left == 1
    wanted = remaining * (1 + settings.margin * ending)
    spending = even_spending(network.max_power, traffic.energy, traffic.slots_to_end)
    scarcity = (4 * np.maximum(spending / network.max_power, 1e-3)) ** -settings.scarcity
    prices = settings.price * network.weights * traffic.solo_rate / network.max_power * scarcity

    multipliers = (
        settings.first_multiplier
        * np.maximum(network.weights, 1e-300)
        * (wanted / np.maximum(traffic.solo_rate * traffic.slots_left, 1e-12) * 2) ** 0.5
    )
    precoders = np.tile(start, (len(ends), 1, 1, 1))
    since = -2
    for round_ in range(settings.rounds):
        weights = is_open * (multipliers * hopeful)
        delivered = lengths @ update_slots(
            problem, precoders, weights, limits, prices, settings.relief
        )
        shortfall = np.log(wanted / np.maximum(delivered, 1e-9 * wanted))
        stakes = multipliers * remaining * hopeful
        if not stakes.any():
            return 0 * start
        overload = stakes @ shortfall / stakes.sum()
        if overload < 0:
            # With rate to spare, frames that can wait share it, to make room for future ones.
            shortfall -= settings.eagerness * overload * ~ending
        steps = (settings.gain * shortfall).clip(-settings.largest_step, settings.largest_step)
        multipliers *= np.exp(steps * hopeful)
        since += 1
        if since >= settings.wait and round_ < settings.rounds - 5:
            excess = multipliers / worth * hopeful
            if (
                overload > settings.overload * settings.calm ** (since - settings.wait)
                and excess.max() > settings.patience
            ):
                hopeful[excess.argmax()], since = False, 0
                multipliers = np.minimum(multipliers, settings.after * worth)
                precoders += _REVIVAL * start
            elif (
                overload < 0
                and abs(shortfall * hopeful).max() < settings.done
                and settings.eagerness
            ):
                break
    return _finish_first_slot(
        problem,
        precoders[:1],
        multipliers * hopeful,
        limits,
        prices,
        wanted * ending,
        remaining * ending,
    )


def _finish_first_slot(
    problem: cfenv.Problem,
    precoders: Array,
    weights: Array,
    limits: Array,
    prices: Array,
    wanted: Array,
    needed: Array,
) -> Array:
    """Raise the weights of the frames that end in this slot, until they are sure to complete."""
    sending = weights > 0
    for _ in range(_FINAL_ROUNDS):
        played = precoders[0] * sending[:, None, None]
        efficiency = update_slots(problem, precoders, weights[None], limits, prices, 0.0)[0]
        short = sending & (efficiency < needed * (1 + 1e-4))
        if not short.any():
            break
        weights = weights * (1 + 0.3 * short)
    return played


class Planner:
    """Plans anew in each slot."""

    def __init__(self, env: Any, settings: PlannerSettings | None = None) -> None:
        self._reader = SlotReader(env)
        task = self._task = self._reader.task
        require_action(task, "precoders")
        if is_compact(task):
            raise WrongObservation("full")
        self._settings = settings or (WITH_BATTERY if task.battery_slots else WITHOUT_BATTERY)

    def __call__(self, observation: Observation) -> Array:
        entries = self._reader.entries(observation)
        problem = self._reader.problem(entries)
        precoders = plan(
            problem, cfenv.traffic_from_observation(entries, self._task), self._settings
        )
        return encode(self._task, precoders, network=problem.network)
