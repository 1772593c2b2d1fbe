"""The second kind of action: a priority and a power cap for each UE, which I-WMMSE serves."""

import numpy as np

from cfenv.channels.network import no_precoding
from cfenv.receivers import Problem
from cfenv.solvers.iterations import ACCELERATED, iterate
from cfenv.support import meter
from cfenv.support.arrays import Array

# An action of 1 multiplies the reference's weight or power cap by this. Just above −1 divides.
REACH = 100.0


def priority_action(priorities: Array, power_factors: Array | float = 1.0) -> Array:
    """The action for `action="priorities"`, (..., 2K).

    Args:
        priorities: a factor on each UE's weight in I-WMMSE, (..., K). Only their ratios matter.
            They are kept between 1/100 and 100, except that 0 silences a UE.
        power_factors: each UE's power cap over the reference's, in the same range.

    Returns:
        Numbers in [−1, 1]: each UE's priority and then its power cap.
    """
    factors = np.stack(np.broadcast_arrays(priorities, power_factors), -1)
    numbers = (np.log(np.maximum(factors, 1e-300)) / np.log(REACH)).clip(-0.999, 1)
    return np.where(factors > 0, numbers, -1).astype(np.float32).reshape(*factors.shape[:-2], -1)


def even_spending(max_power: Array, energy: Array, slots_to_end: Array | int) -> Array:
    """The reference's power cap: the power limit, or the energy spread over the slots to come."""
    return np.minimum(max_power, energy / np.maximum(slots_to_end, 1))


def serve_priorities(
    problem: Problem,
    action: Array,
    has_frame: Array,
    energy: Array,
    slots_to_end: int,
    accelerated: bool = True,
) -> Array:
    """The precoders, (K, N, N), that I-WMMSE finds for an action, (2K,), at the paper's settings.

    The `accelerated` form, that of `iwmmse-fast`, gets at least as far in under half of the time.
    """
    meter.note_solver()
    network = problem.network
    numbers = action.clip(-1, 1).reshape(-1, 2).astype(float)
    priorities, power_factors = (REACH**numbers * (numbers > -1)).T
    caps = power_factors * even_spending(network.max_power, energy, slots_to_end)
    caps = np.minimum(caps, np.minimum(network.max_power, energy))
    weights = network.weights * priorities * (has_frame & (caps > 0))
    start = no_precoding(caps * (weights > 0), network.ue_antennas)
    return iterate(
        problem, start, weights, caps, acceleration=ACCELERATED if accelerated else None
    ).precoders
