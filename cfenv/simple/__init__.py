"""Small, flat forms of the environments, on which stock RL agents learn without tuning."""

from cfenv.simple.envs import (
    SimplePilotsEnv,
    SimplePilotsVectorEnv,
    SimpleTrafficEnv,
    SimpleTrafficVectorEnv,
    SimpleUplinkEnv,
    SimpleUplinkVectorEnv,
)
from cfenv.simple.policy import from_simple
from cfenv.simple.rows import UeRows

SIMPLE_UPLINK_ID = "CellFreeUplinkSimple-v0"
SIMPLE_TRAFFIC_ID = "CellFreeTrafficSimple-v0"
SIMPLE_PILOTS_ID = "CellFreePilotsSimple-v0"
SIMPLE_UE_ID = "CellFreeUeSimple-v0"

__all__ = [
    "SIMPLE_TRAFFIC_ID",
    "SIMPLE_UPLINK_ID",
    "SimplePilotsEnv",
    "SimplePilotsVectorEnv",
    "SimpleTrafficEnv",
    "SimpleTrafficVectorEnv",
    "SimpleUplinkEnv",
    "SimpleUplinkVectorEnv",
    "UeRows",
    "from_simple",
]
