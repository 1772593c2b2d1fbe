"""The downlink: each AP shares its power among the UEs that it serves."""

from cfenv.downlink.directions import DownlinkProblem
from cfenv.downlink.envs import CellFreeDownlinkEnv, CellFreeDownlinkVectorEnv
from cfenv.downlink.task import DOWNLINK_ID as DOWNLINK_ID
from cfenv.downlink.task import DownlinkTask

__all__ = ["CellFreeDownlinkEnv", "CellFreeDownlinkVectorEnv", "DownlinkProblem", "DownlinkTask"]
