"""CellFreeTraffic-v0 and its vector form."""

from typing import Any

from cfenv.envs.single import CellFreeUplinkEnv, takes_a_dict
from cfenv.envs.vector import CellFreeVectorEnv, GymnasiumVector
from cfenv.tasks.task import Config
from cfenv.traffic.dynamics import FrameTraffic


class CellFreeTrafficEnv(CellFreeUplinkEnv):
    """Get users' frames through a cell-free network before their deadlines.

    An episode is 64 time slots on one network. Users (UEs) get frames, as in a video call, and a
    frame counts only if all of it arrives in time. There is not enough capacity for all, so a
    good policy plans which frames to serve when, and which to give up.

    ## Action space
    Each UE's precoder, as in `CellFreeUplink-v0`. With `action="priorities"`, it is instead two
    numbers in [-1, 1] for each UE, a priority and a power cap, from which I-WMMSE makes the
    precoders; zero then plays the reference, and -1 silences a UE.

    ## Observation space
    That of `CellFreeUplink-v0`, with each UE's frame and battery. It hides future frames.
    `cfenv.traffic_from_observation` gives the traffic in its own units.

    ## Reward
    The weighted size of the frames completed in the slot. `info` adds, for each UE, whether its
    frame was "completed" or "missed", the "goodput" that it earned and the "energy_used".

    ## Episode end
    The last slot is `terminated`, not `truncated`: the observation counts down to it and no frame
    outlasts it, so there is no value after it to bootstrap from.

    ## Arguments
    `config` is "deadlines", "battery", "crowd", or any other task, to which it adds traffic. The
    rest are the fields of `cfenv.traffic.TrafficTask`.
    """

    @takes_a_dict
    def __init__(
        self,
        config: Config = "deadlines",
        render_mode: str | None = None,
        **changes: Any,
    ) -> None:
        super().__init__(config, render_mode, **{"dynamics": FrameTraffic.name, **changes})


class CellFreeTrafficVectorEnv(CellFreeVectorEnv, GymnasiumVector):
    """`num_envs` copies of `CellFreeTraffic-v0`, with the arguments of `CellFreeVectorEnv`."""

    def __init__(
        self,
        num_envs: int = 1,
        config: Config = "deadlines",
        *arguments: Any,
        **changes: Any,
    ) -> None:
        super().__init__(num_envs, config, *arguments, **{"dynamics": FrameTraffic.name, **changes})
