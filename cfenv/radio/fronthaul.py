"""How many complex scalars cross the fronthaul during one drop: Table I of Wang et al. (2023)."""

import math
from typing import Any

from cfenv import parts
from cfenv.radio.scenario import Scenario
from cfenv.validation import whole_number


def fronthaul_uplink(
    scenario: Scenario, receiver: str, blocks: int, precoding: bool = True
) -> float:
    """From the APs to the central unit, over `blocks` coherence blocks.

    Centralized: τ_c M L a block, and M K L² N² / 2 once. LSFD: (τ_c − τ_p) M K N a block, and
    once M K N² plus M² K² N⁴ / 2 with I-WMMSE `precoding` or M² K² N² / 2 without.
    """
    part = _checked(receiver, blocks)
    if scenario.coherence_length == math.inf:
        raise ValueError("coherence_length is inf, so the load is too: give a finite one")
    return part.fronthaul_uplink(scenario, blocks, precoding)


def fronthaul_feedback(scenario: Scenario, receiver: str, blocks: int) -> int:
    """The precoders sent back: K N² for each block if centralized, and once under LSFD."""
    rounds = blocks if _checked(receiver, blocks).knowledge == "block" else 1
    return scenario.num_ues * scenario.ue_antennas**2 * rounds


def _checked(receiver: str, blocks: int) -> Any:
    whole_number("blocks", blocks, 1)
    return parts.find("receivers", receiver)
