"""How many complex scalars cross the fronthaul during one drop: Table I of Wang et al. (2023)."""

import math

from cfenv.radio.scenario import Scenario
from cfenv.receivers import RECEIVERS
from cfenv.validation import unknown, whole_number


def fronthaul_uplink(
    scenario: Scenario, receiver: str, blocks: int, precoding: bool = True
) -> float:
    """From the APs to the central unit, over `blocks` coherence blocks.

    Centralized: τ_c M L a block, and M K L² N² / 2 once. LSFD: (τ_c − τ_p) M K N a block, and
    once M K N² plus M² K² N⁴ / 2 with I-WMMSE `precoding` or M² K² N² / 2 without.
    """
    _check(receiver, blocks)
    if scenario.coherence_length == math.inf:
        raise ValueError("coherence_length is inf, so the load is too: give a finite one")
    num_aps, num_ues, rows, antennas = scenario.shape
    links = num_aps * num_ues
    if receiver == "centralized":
        return (
            scenario.coherence_length * num_aps * rows * blocks + links * (rows * antennas) ** 2 / 2
        )
    data_length = scenario.coherence_length - scenario.pilot_count * antennas
    moments = links**2 * antennas ** (4 if precoding else 2) / 2
    return data_length * links * antennas * blocks + links * antennas**2 + moments


def fronthaul_feedback(scenario: Scenario, receiver: str, blocks: int) -> int:
    """The precoders sent back: K N² for each block if centralized, and once under LSFD."""
    _check(receiver, blocks)
    return scenario.num_ues * scenario.ue_antennas**2 * (blocks if receiver == "centralized" else 1)


def _check(receiver: str, blocks: int) -> None:
    if receiver not in RECEIVERS:
        raise unknown("receiver", receiver, RECEIVERS)
    whole_number("blocks", blocks, 1)
