"""Rules that assign pilots, and the colouring of a graph of overlaps."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from cfenv import Problem
from cfenv.kernels.jit import IS_ON, kernel
from cfenv.support.arrays import Array
from cfenv.support.validation import finite_array
from cfenv.tasks.radio_entries import from_decibels


def greedy_pilots(problem: Problem, start: Array, steps: int) -> Array:
    """The rule of Ngo et al. (2017), "Cell-free massive MIMO versus small cells", from `start`.

    In each step, the UE with the least SE takes the pilot whose other UEs have the least gain.
    """
    network, pilots = problem.network, start.copy()
    totals, precoders = network.gains.sum(0), network.no_precoding()
    for _ in range(steps):
        worst = problem.try_pilots(precoders, pilots[None])[0].argmin()
        loads = np.bincount(pilots, totals, network.num_pilots)
        loads[pilots[worst]] -= totals[worst]
        if loads.argmin() == pilots[worst]:
            break
        pilots[worst] = loads.argmin()
    return pilots


class Contamination(NamedTuple):
    """A model of how much of a UE's channel estimates would be another UE's channel.

    `benchmarks/tune_colouring.py` gives the constants.
    """

    reliance: float = 1.01  # a UE relies on an AP by this power of its useful share there
    estimation_noise: float = 1.76
    likeness: float = 0.46  # the power of the likeness of two links' correlations
    own_weight: float = 3.7
    noise: float = 0.5
    softness: float = 0.43
    exponent: float = 2.24

    def costs(self, seen: Mapping[str, Array]) -> Array:
        """What each UE loses to each other on its pilot, (K, K), from a full observation."""
        heard = from_decibels((seen["gain"] + seen["power"]).clip(min=-4))
        useful = heard / (1 + heard.sum(1, keepdims=True)) * heard / (heard + self.estimation_noise)
        relied = (useful / useful.max(0)) ** self.reliance
        shapes = seen["correlation"].reshape(*heard.shape, -1)
        leaked = (shapes @ shapes.mT).clip(min=1e-9) ** self.likeness * heard[:, None]
        shares = leaked / (leaked + (self.own_weight * heard + self.noise)[..., None])
        lost = np.einsum("mk,mkl->kl", relied / relied.sum(0), shares**self.softness)
        return lost**self.exponent


# More starts than these add nothing on training drops.
STARTS, _ROUNDING = 8, 1e-12


def _descend(costs: Array, pilots: Array, count: int) -> float:
    """Move and swap UEs in `pilots`, (K,), while that pays. Gives twice the cost that is left."""
    loads, ues = np.zeros((len(pilots), count)), range(len(pilots))
    for k in ues:
        for other in ues:
            loads[k, pilots[other]] += costs[k, other]
    unchanged, k = 0, 0
    while unchanged < len(pilots):
        own, gain, target, partner = pilots[k], _ROUNDING, -1, -1
        for pilot in range(count):
            if loads[k, own] - loads[k, pilot] > gain:
                gain, target = loads[k, own] - loads[k, pilot], pilot
        for other in ues:
            pilot = pilots[other]
            saved = loads[k, own] - loads[k, pilot] + loads[other, pilot] - loads[other, own]
            if pilot != own and saved + 2 * costs[k, other] > gain:
                gain, target, partner = saved + 2 * costs[k, other], pilot, other
        unchanged = 0 if target >= 0 else unchanged + 1
        for moved, pilot in ((k, target), (partner, own)):
            if moved >= 0 and target >= 0:
                for other in ues:
                    loads[other, pilots[moved]] -= costs[moved, other]
                    loads[other, pilot] += costs[moved, other]
                pilots[moved] = pilot
        k = (k + 1) % len(pilots)
    left = 0.0
    for k in ues:
        left += loads[k, pilots[k]]
    return left


_compiled = kernel(_descend) if IS_ON else _descend


def colour(costs: Array, count: int, starts: int = 1) -> Array:
    """Each UE's pilot, (K,), from what each pair costs on one of `count` pilots, (K, K).

    It is the best of several descents by moves and swaps, from fixed random `starts`.
    """
    pairs = finite_array("costs", costs, (len(costs), len(costs)), float)
    pairs = (pairs + pairs.T) * (1 - np.eye(len(pairs))) / max(abs(pairs).max(), 1e-300)
    found = np.random.default_rng(0).integers(count, size=(starts, len(pairs)))
    return found[np.argmin([_compiled(pairs, pilots, count) for pilots in found])]
