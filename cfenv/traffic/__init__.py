"""CellFreeTraffic-v0: users send frames that count only if they arrive whole and on time."""

from cfenv.traffic.dynamics import FrameTraffic
from cfenv.traffic.entries import Traffic, traffic_from_observation
from cfenv.traffic.envs import CellFreeTrafficEnv, CellFreeTrafficVectorEnv
from cfenv.traffic.priorities import priority_action
from cfenv.traffic.task import TRAFFIC_ID, TrafficTask

__all__ = [
    "TRAFFIC_ID",
    "CellFreeTrafficEnv",
    "CellFreeTrafficVectorEnv",
    "FrameTraffic",
    "Traffic",
    "TrafficTask",
    "priority_action",
    "traffic_from_observation",
]
