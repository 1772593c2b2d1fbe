"""Pilot precoders from simple rules."""

from dataclasses import replace

import numpy as np

from cfenv import Network
from cfenv.channels.scenario import generator
from cfenv.formulas.algebra import adjoint, squared_norm
from cfenv.receivers.calls import counting_calls
from cfenv.receivers.compiled import estimation_error
from cfenv.receivers.problem import Problem
from cfenv.solvers import quasi_newton
from cfenv.solvers.ascent import (
    _EXPLORING_EVALUATIONS,
    _REFINING_EVALUATIONS,
    NUDGE,
    _frame_around,
    ascend,
    rough_solution,
    through_stages,
)
from cfenv.solvers.heuristics import random_precoders, transmit_directions
from cfenv.solvers.iterations import StopReason
from cfenv.solvers.wmmse import Solution, counted
from cfenv.support.arrays import Array, Seed, Tensor
from cfenv.support.validation import whole_number

# A stream's pilot has its share of the data's power to this exponent. One under the least share
# leaves its sequence to a partner. These were chosen on validation drops.
_EXPONENT, _LEAST_SHARE = 0.6, 0.01
# MR combines with the estimates of unused directions too, however faint their pilots are.
_FAINT = 1e-8


def separated_pilots(network: Network) -> Array:
    """Pilots that favour strong directions, and put partners' on different sequences."""
    amplitudes = 0.7 ** np.arange(network.ue_antennas)
    pilots = transmit_directions(network) * (amplitudes / np.linalg.norm(amplitudes))
    placed = np.take_along_axis(pilots, pilot_places(network)[:, None], -1)
    return placed * np.sqrt(network.max_power)[:, None, None]


def pilot_places(network: Network) -> Array:
    """Which of a UE's directions goes on each pilot sequence, (K, N). Partners' orders differ."""
    places = np.tril(network.groups[:, None] == network.groups, -1).sum(-1)[:, None]
    sequences = np.arange(network.ue_antennas)
    return (np.where(places % 2, sequences[::-1], sequences) - places // 2) % len(sequences)


def matched_pilots(network: Network, precoders: Array) -> Array:
    """Pilots, (K, N, N), that follow the data `precoders`. Partners' take different sequences."""
    directions = np.linalg.eigh(precoders @ adjoint(precoders)).eigenvectors[..., ::-1]
    placed = np.take_along_axis(directions, pilot_places(network)[:, None], -1)
    return follow(precoders, placed, network.max_power)


def follow(precoders: Tensor, directions: Tensor, max_power: Tensor) -> Tensor:
    """Pilots at full power along the columns of `directions`, in NumPy or in torch."""
    parts = adjoint(precoders) @ directions
    powers = (parts.real**2 + parts.imag**2).sum(-2)
    shares = powers / (powers.sum(-1)[..., None] + 1e-300)
    wanted = shares ** (4 + _EXPONENT) / (shares**4 + _LEAST_SHARE**4) + _FAINT
    pilots = directions * wanted[..., None, :] ** 0.5
    return pilots * (max_power / squared_norm(pilots))[..., None, None] ** 0.5


@counted
def joint_ascent(problem: Problem, restarts: int = 2, rounds: int = 3, seed: Seed = 0) -> Solution:
    """L-BFGS on the data and pilot precoders together, for the MR receiver.

    Short runs from separated pilots and from `restarts` random ones choose a start, which
    `rounds` more runs refine. Good pilots are nearly singular, yet their faint directions
    matter, so each of those runs rescales its steps to the pilots' singular values.

    Args:
        problem: a network under a receiver, from `cfenv.make_problem`.
        restarts: how many random starts.
        rounds: how many runs refine the best start.
        seed: fixes the random starts.

    Returns:
        The data and pilot precoders.
    """
    problem.receiver.require("pilot_gradient")
    network, rng = problem.network, generator(seed)
    amplitude = np.sqrt(network.max_power)[:, None, None]

    def climb(stage: Problem, start: Array, continued: bool) -> Solution:
        def value_and_slope(shapes: Array) -> tuple[float, Array]:
            data, pilots = amplitude * shapes.reshape(start.shape)
            efficiency, *slopes = stage.with_pilot_precoders(pilots).joint_gradient(data)
            value = stage.value(efficiency, data, pilots)
            return value, (amplitude * np.array(slopes)).reshape(shapes.shape)

        frame = _frame_around(start / amplitude, continued)
        settings = (0.0, _REFINING_EVALUATIONS) if continued else (NUDGE, _EXPLORING_EVALUATIONS)
        with counting_calls() as calls:
            shapes, history = quasi_newton.climb(value_and_slope, frame, *settings)
        stop: StopReason = "max_iterations" if calls.count == settings[1] else "converged"
        return Solution(amplitude * shapes.reshape(start.shape), np.array(history), stop)

    def explore(pilots: Array) -> Solution:
        data = rough_solution(problem.with_pilot_precoders(pilots))
        start = np.stack([data + NUDGE * network.no_precoding(), pilots])
        return through_stages(problem, start, climb, objective)

    def objective(both: Array) -> float:
        return problem.with_pilot_precoders(both[1]).objective(both[0])

    others = (random_precoders(network, rng) for _ in range(whole_number("restarts", restarts, 0)))
    best = max(map(explore, [separated_pilots(network), *others]), key=lambda s: s.objective)
    history, sharpest = list(best.history), replace(problem, goal=problem.goal.smooth_stages()[-1])
    for _ in range(whole_number("rounds", rounds, 0)):
        refined = climb(sharpest, best.precoders, True)
        if (value := objective(refined.precoders)) > history[-1]:
            best = refined
            history.append(value)
    data, pilots = best.precoders
    return Solution(data, np.array(history), best.stop_reason, pilot_precoders=pilots)


def least_error_pilots(network: Network, max_iterations: int = 100) -> Array:
    """The pilots of locally least total estimation error: Remark 2 of the paper.

    Args:
        network: the links, pilots and power limits.
        max_iterations: the most steps of L-BFGS.

    Returns:
        Complex pilot precoders, (K, N, N), in √W.
    """

    def value_and_slope(pilots: Array) -> tuple[float, Array]:
        error, slope = estimation_error(network.replace(pilot_precoders=pilots))
        # On a log scale the tolerance is relative, whatever the gains.
        error = max(error, 1e-300)
        return -float(np.log(error)), -slope / error

    start = separated_pilots(network)
    return ascend(value_and_slope, start, network.max_power, max_iterations, 1e-6).precoders
