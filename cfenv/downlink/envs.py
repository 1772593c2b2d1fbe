"""CellFreeDownlink-v0 and its vector form."""

from typing import Any

from cfenv.downlink.directions import DownlinkMmse, DownlinkMr
from cfenv.downlink.task import DownlinkTask
from cfenv.envs.single import CellFreeUplinkEnv, takes_a_dict
from cfenv.envs.vector import CellFreeVectorEnv, GymnasiumVector
from cfenv.receivers import LocalMmse, MaximumRatio
from cfenv.support.validation import UnsupportedTask
from cfenv.tasks.task import Config, Task, load_task

_COUNTERPARTS = {MaximumRatio.name: DownlinkMr.name, LocalMmse.name: DownlinkMmse.name}


def _downlink(config: Config, changes: dict[str, Any]) -> dict[str, Any]:
    """The `changes`, with the downlink's counterpart of an uplink task's receiver."""
    receiver = changes.get("receiver") or load_task(config).receiver
    return changes | {"receiver": _COUNTERPARTS.get(str(receiver), receiver)}


def _require_downlink(task: Task) -> None:
    if not isinstance(task, DownlinkTask):
        raise UnsupportedTask(
            f"receiver is {task.receiver.name!r}, which the downlink lacks: choose "
            f"{DownlinkMr.name!r} or {DownlinkMmse.name!r}"
        )


class CellFreeDownlinkEnv(CellFreeUplinkEnv):
    """Share each access point's power among the users that it sends to.

    M access points (APs) of L antennas send to K users (UEs) of one. The directions are fixed,
    and power for one UE is interference for the others.

    ## Action space
    A float32 Box in [-1, 1] with M numbers for each UE in turn. Zero is the equal split, and -1
    silences a link. Every action is within the APs' limits. `encode(powers=...)` gives the action
    for powers (M, K) in watts. With `action="ranked"`, each AP has four numbers instead.

    ## Observation space
    That of `CellFreeUplink-v0`.

    ## Reward
    The objective of the UEs' spectral efficiencies (SE), by the hardening bound. `info` holds each
    UE's "spectral_efficiency", and the "powers".

    ## Arguments
    `config` is "downlink", "downlink-max-min", "downlink-textbook", or an uplink task with
    `ue_antennas=1`, whose networks it then plays. `receiver` is "downlink-mr" or "downlink-mmse".
    The rest are the fields of `cfenv.downlink.DownlinkTask`.
    """

    @takes_a_dict
    def __init__(
        self,
        config: Config = "downlink",
        render_mode: str | None = None,
        **changes: object,
    ) -> None:
        super().__init__(config, render_mode, **_downlink(config, changes))
        _require_downlink(self.task)


class CellFreeDownlinkVectorEnv(CellFreeVectorEnv, GymnasiumVector):
    """`num_envs` copies of `CellFreeDownlink-v0`, with the arguments of `CellFreeVectorEnv`."""

    def __init__(
        self,
        num_envs: int = 1,
        config: Config = "downlink",
        *arguments: Any,
        **changes: Any,
    ) -> None:
        super().__init__(num_envs, config, *arguments, **_downlink(config, changes))
        _require_downlink(self.task)
