"""How many complex scalars cross the fronthaul during one drop: Table I of Wang et al. (2023)."""

import math
from typing import Any

import numpy as np

from cfenv.channels.network import Network
from cfenv.channels.scenario import Scenario
from cfenv.receivers.base import Load, Receiver
from cfenv.support.registry import find
from cfenv.support.validation import whole_number


def fronthaul_uplink(
    scenario: Scenario | Network, receiver: str, blocks: int, precoding: bool = True
) -> float:
    """From the APs to the central unit, over `blocks` coherence blocks.

    Centralized: τ_c M L a block, and M K L² N² / 2 once. LSFD: (τ_c − τ_p) M K N a block, and
    once M K N² plus M² K² N⁴ / 2 with I-WMMSE `precoding` or M² K² N² / 2 without.

    With clusters, give a network instead of a scenario. The centralized M then counts the APs that
    serve any UE. Under LSFD, M K counts the served links, and M² K sums each cluster's size
    squared. A line of sight adds M K L N once to the centralized count.

    Args:
        scenario: a scenario, or a network if it has clusters.
        receiver: the receiver's name.
        blocks: how many coherence blocks the count covers.
        precoding: whether the statistics that I-WMMSE needs are sent too.

    Returns:
        The number of complex values that the APs send.
    """
    part = _checked(receiver, blocks)
    if scenario.coherence_length == math.inf:
        raise ValueError("coherence_length is inf, so the load is too: give a finite one")
    if isinstance(scenario, Network):
        serving, pilots = scenario.serving, scenario.num_pilots
    elif scenario.clusters == "all":
        serving, pilots = None, scenario.pilot_count
    else:
        raise ValueError(
            f"clusters is {scenario.clusters!r}, so the load differs between drops: "
            "give one network, such as scenario.draw(seed)"
        )
    num_aps, num_ues, ap_antennas, ue_antennas = scenario.shape
    load = Load(
        np.ones((num_aps, num_ues), bool) if serving is None else serving,
        ap_antennas,
        ue_antennas,
        scenario.coherence_length,
        pilots * ue_antennas,
        "line_of_sight" in scenario.features,
    )
    return part.fronthaul_uplink(load, blocks, precoding)


def fronthaul_feedback(scenario: Scenario | Network, receiver: str, blocks: int) -> int:
    """The precoders sent back: K N² for each block if centralized, and once under LSFD.

    A network's UEs that no AP serves get none.

    Args:
        scenario: a scenario, or a network if it has clusters.
        receiver: the receiver's name.
        blocks: how many coherence blocks the count covers.

    Returns:
        The number of complex values that the central unit sends.
    """
    rounds = blocks if _checked(receiver, blocks).sees_a_block else 1
    serving = getattr(scenario, "serving", None)
    served = scenario.num_ues if serving is None else int(serving.any(0).sum())
    return served * scenario.ue_antennas**2 * rounds


def _checked(receiver: str, blocks: int) -> Any:
    whole_number("blocks", blocks, 1)
    return find(Receiver, receiver)
