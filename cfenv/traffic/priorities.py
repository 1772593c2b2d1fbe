"""The second kind of action: a priority and a power cap for each UE, which I-WMMSE serves."""

from collections.abc import Sequence
from functools import partial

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
    problems: Sequence[Problem],
    actions: Array,
    has_frame: Array,
    energy: Array,
    slots_to_end: Array | int,
    accelerated: bool = True,
) -> Array:
    """The precoders, (R, K, N, N), that I-WMMSE finds for actions (R, 2K), at the paper's settings.

    The `accelerated` form, that of `iwmmse-fast`, gets at least as far in under half of the time.
    """
    meter.note_solver()
    limits = np.array([each.network.max_power for each in problems])
    numbers = actions.clip(-1, 1).reshape(*limits.shape, 2).astype(float)
    factors = REACH**numbers * (numbers > -1)
    caps = factors[..., 1] * even_spending(limits, energy, slots_to_end)
    caps = np.minimum(caps, np.minimum(limits, energy))
    weights = np.array([each.network.weights for each in problems]) * factors[..., 0]
    weights *= has_frame & (caps > 0)
    starts = no_precoding(caps * (weights > 0), problems[0].network.ue_antennas)
    solve = partial(iterate, acceleration=ACCELERATED if accelerated else None)
    return np.array([each.precoders for each in map(solve, problems, starts, weights, caps)])
