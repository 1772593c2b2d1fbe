"""Colouring a weighted graph: pilots under which the cost within the groups is least."""

import numpy as np

from cfenv.kernels.jit import IS_ON, kernel
from cfenv.support.arrays import Array
from cfenv.support.validation import finite_array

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
