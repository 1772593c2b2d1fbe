"""WMMSE (Shi et al., 2011) for the weighted sum, on one AP's amplitudes at a time."""

from collections.abc import Iterator

import numpy as np

from cfenv import Problem, UnsupportedTask
from cfenv.downlink import DownlinkProblem
from cfenv.kernels.jit import IS_ON, kernel
from cfenv.support.arrays import Array

from .rules import fractional

UPDATES, _TOLERANCE = 20, 5e-4


def _update(mean: Array, variance: Array, weights: Array, limit: float, sent: Array) -> None:
    """Improve the amplitudes `sent`, (M, K), in place, under the `Gains` mean and variance."""
    num_aps, num_ues = sent.shape
    coherent, noise = np.zeros((num_ues, num_ues), np.complex128), np.ones(num_ues)
    ues, pull, price = range(num_ues), np.zeros(num_ues), np.zeros(num_ues)
    for i in ues:
        for m in range(num_aps):
            for k in range(num_ues if sent[m, i] else 0):
                coherent[i, k] += sent[m, i] * mean[i, m, k]
                noise[k] += sent[m, i] * sent[m, i] * variance[i, m, k]
        for k in ues:
            noise[k] += (k != i) * (coherent[i, k].real ** 2 + coherent[i, k].imag ** 2)
    benefit, harm = np.zeros(num_ues), np.zeros(num_ues)
    for k in ues:
        benefit[k] = weights[k] * coherent[k, k].real / noise[k]
        harm[k] = benefit[k] * coherent[k, k].real / (coherent[k, k].real ** 2 + noise[k])
    for m in range(num_aps):
        for i in ues:
            wanted, cost = benefit[i] * mean[i, m, i].real, 1e-100
            for k in range(num_ues if mean[i, m, i].real else 0):
                gain = mean[i, m, k]
                rest = coherent[i, k] = coherent[i, k] - sent[m, i] * gain
                wanted -= harm[k] * (gain.real * rest.real + gain.imag * rest.imag)
                cost += harm[k] * (gain.real**2 + gain.imag**2 + variance[i, m, k])
            pull[i], price[i] = max(wanted, 0.0), cost
        # Newton's method on 1 / √power, which is concave in the multiplier, never overshoots.
        multiplier, power = 0.0, 0.0
        for _ in range(50):
            power = slope = 0.0
            for i in ues:
                sent[m, i] = pull[i] / (price[i] + multiplier)
                power += sent[m, i] ** 2
                slope += sent[m, i] ** 2 / (price[i] + multiplier)
            if power <= limit * (1 + 1e-10):
                break
            multiplier += power / slope * (np.sqrt(power / limit) - 1)
        for i in ues:
            sent[m, i] *= np.sqrt(limit / max(power, limit))
            for k in range(num_ues if sent[m, i] else 0):
                coherent[i, k] += sent[m, i] * mean[i, m, k]


_compiled = kernel(_update) if IS_ON else _update


def downlink(problem: Problem) -> DownlinkProblem:
    """The problem, or a refusal if it is the uplink's."""
    if not isinstance(problem, DownlinkProblem):
        raise UnsupportedTask("this solver is the downlink's: for the uplink, use iwmmse")
    return problem


def wmmse_iterates(problem: Problem) -> Iterator[Array]:
    """WMMSE from the `fractional` rule. It stops as I-WMMSE does, and never gets worse.

    Args:
        problem: a downlink under the weighted sum.

    Returns:
        The powers at the start and after each update, (M, K), in watts.
    """
    own = downlink(problem)
    if not own.goal.is_weighted_sum:
        raise UnsupportedTask(f"wmmse raises the sum, and not {own.goal.name!r}: use gradient")
    yield (powers := fractional(own.network, own.ap_power))
    sent, value = np.sqrt(powers), own.objective(powers)
    for _ in range(UPDATES):
        _compiled(*own.gains, own.network.weights, own.ap_power, sent)
        before, value = value, own.objective(powers := sent**2)
        if value >= before:
            yield powers
        if value - before <= _TOLERANCE * before:
            return
