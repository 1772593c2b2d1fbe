"""The loops of I-WMMSE, on which the solvers and the traffic's priority action build.

They check the shapes of their arguments, but not the values. A UE whose start is zero stays
silent, and costs the MR receiver's compiled loops nothing.
"""

import itertools
import time
from collections.abc import Generator
from dataclasses import replace
from typing import Literal, NamedTuple, TypeAlias, TypeVar

import numpy as np

from cfenv.formulas.actions import within_power
from cfenv.formulas.algebra import adjoint
from cfenv.receivers.calls import note_values
from cfenv.receivers.compiled import MrDecoder
from cfenv.receivers.problem import Problem, QuadraticModel
from cfenv.support.arrays import Array

StopReason: TypeAlias = Literal["converged", "decreased", "max_iterations"]
Coefficients: TypeAlias = tuple[float, float, float]
Ending = TypeVar("Ending")

# The step, relief and momentum of `extrapolate`, chosen on training drops for all receivers.
ACCELERATED = (1.8, 1.0, 0.2)
_STOP_REASONS: tuple[StopReason, ...] = ("converged", "decreased", "max_iterations")


class Iterates(NamedTuple):
    """Where a loop ended."""

    precoders: Array  # (K, N, N)
    history: Array  # the weighted sum SE at the start and at each accepted iterate
    stop_reason: StopReason
    evaluations: int


def iterate(
    problem: Problem,
    start: Array,
    weights: Array,
    limits: Array,
    max_iterations: int = 20,
    tolerance: float = 5e-4,
    acceleration: Coefficients | None = None,
) -> Iterates:
    """Raise the sum of the SEs under `weights`, (K,), from `start`, within the power `limits`.

    It stops at a relative change of at most `tolerance`, after `max_iterations` steps, or when a
    plain update decreases the sum, which keeps the iterate before it. With `acceleration`, a step
    that decreases the sum is retried at half the length without momentum, and then as the plain
    update.
    """
    if isinstance(decoder := problem.decoder, MrDecoder) and problem.limit is None:
        arguments = start, weights, limits, max_iterations, float(tolerance), acceleration
        began = time.perf_counter()
        precoders, history, stop, evaluations = decoder.iterate(*arguments)
        # A kernel has no clock, but all its updates cost the same.
        each = (time.perf_counter() - began) / len(history)
        note_values(history.tolist(), itertools.count(began + each, each))
        return Iterates(precoders, history, _STOP_REASONS[stop], evaluations)
    return finished(steps(problem, start, weights, limits, max_iterations, tolerance, acceleration))


def finished(run: Generator[object, None, Ending]) -> Ending:
    """What a generator returns."""
    while True:
        try:
            next(run)
        except StopIteration as end:
            return end.value


def steps(
    problem: Problem,
    start: Array,
    weights: Array,
    limits: Array,
    max_iterations: int = 20,
    tolerance: float = 5e-4,
    acceleration: Coefficients | None = None,
) -> Generator[Array, None, Iterates]:
    """`iterate`, one accepted update at a time."""
    problem = _with(problem, weights, limits)
    previous = precoders = problem.limited(start)
    model, failures = problem.quadratic_model(precoders), 0
    values = [float(weights @ model.spectral_efficiency)]
    note_values(values)
    for tried in range(1, max_iterations + 1):
        if acceleration is None or failures == 2:
            candidate = problem.minimize(model)
        else:
            step, relief, momentum = acceleration
            retry = step * 0.5**failures, relief, momentum * (not failures)
            candidate = extrapolate(problem, model, precoders, previous, retry)
        candidate = problem.limited(candidate)
        if tried < max_iterations:
            trial = problem.quadratic_model(candidate)
        else:
            trial = model._replace(spectral_efficiency=problem.spectral_efficiency(candidate))
        value = float(weights @ trial.spectral_efficiency)
        if value < values[-1]:
            if acceleration is None or failures == 2:
                return Iterates(precoders, np.array(values), "decreased", tried + 1)
            failures += 1
            continue
        previous, precoders, model, failures = precoders, candidate, trial, 0
        values.append(value)
        note_values([value])
        yield precoders
        if value - values[-2] <= tolerance * values[-2]:
            return Iterates(precoders, np.array(values), "converged", tried + 1)
    return Iterates(precoders, np.array(values), "max_iterations", max_iterations + 1)


def update_slots(
    problem: Problem, precoders: Array, weights: Array, limits: Array, prices: Array, relief: float
) -> Array:
    """Make one update in each of S time slots, in place, and give the SE before it, (S, K).

    Args:
        problem: the same in every slot.
        precoders: complex (S, K, N, N).
        weights: those of the SEs, (S, K). A UE of weight 0 is silent, and its precoder is kept.
        limits: the power limits in watts, (K,).
        prices: what a watt costs each UE, (K,), in weighted SE.
        relief: that of `extrapolate`; 0 gives the plain update.
    """
    costs = prices * np.log(2) / problem.network.data_fraction
    if isinstance(decoder := problem.decoder, MrDecoder) and problem.limit is None:
        return decoder.update_slots(precoders, weights, limits, costs, relief)
    efficiency, eye = np.zeros(weights.shape), np.eye(precoders.shape[-1])
    for slot, own in enumerate(weights):
        weighted, sent = _with(problem, own, limits), precoders[slot] * (own > 0)[:, None, None]
        model = weighted.quadratic_model(sent)
        priced = model._replace(quadratic=model.quadratic + costs[:, None, None] * eye)
        precoders[slot, own > 0] = extrapolate(weighted, priced, sent, sent, (1, relief, 0))[
            own > 0
        ]
        efficiency[slot] = model.spectral_efficiency
    return efficiency


def _with(problem: Problem, weights: Array, limits: Array) -> Problem:
    """The problem under other weights and data power limits, with its pilots as they were."""
    network = problem.network.changed(weights=weights, max_power=np.maximum(limits, 1e-300))
    return replace(problem, network=network)


def extrapolate(
    problem: Problem,
    model: QuadraticModel,
    precoders: Array,
    previous: Array,
    coefficients: tuple[float, float, float],
    weights: Array | None = None,
) -> Array:
    """F + step · (F⁺ − F) + momentum · (F − previous), within the power limit.

    F⁺ is an I-WMMSE update from F, (K, N, N), with less damping. The UE's own signal adds
    B E Bᴴ / μ to T, which is 1 + SINR times the objective's curvature and makes strong streams
    crawl. A share `relief` of the excess is taken out, keeping the model's slope at F.
    `weights` are the μ that `model` was built with, (K,): by default the network's own.
    """
    step, relief, momentum = coefficients
    network = problem.network
    weights = network.weights if weights is None else weights
    scaled = model.linear / weights.clip(min=1e-300)[:, None, None]
    error = np.linalg.inv(np.eye(network.ue_antennas) + adjoint(precoders) @ scaled)
    excess = relief * scaled @ (error - error @ error) @ adjoint(model.linear)
    relieved = model._replace(
        quadratic=model.quadratic - excess, linear=model.linear - excess @ precoders
    )
    moved = precoders + step * (problem.minimize(relieved) - precoders)
    moved += momentum * (precoders - previous)
    return limit_power(moved, network.max_power)


def limit_power(precoders: Array, max_power: Array) -> Array:
    """Precoders (K, N, N), scaled down where they pass their limits, (K,)."""
    return within_power(precoders / np.sqrt(max_power)[:, None, None], max_power)
