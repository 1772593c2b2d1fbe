"""Rules for assigning pilots, and for what it costs two UEs to share one."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from cfenv import Problem
from cfenv.support.arrays import Array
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
