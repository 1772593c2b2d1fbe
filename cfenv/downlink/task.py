"""The constants of a downlink task, and what does not fit one."""

from typing import Annotated, ClassVar, Literal, Self

from pydantic import Field, model_validator

from cfenv.channels.fields import Shape
from cfenv.downlink.powers import AP_POWER, POWERS, RANKS, Powers, RankedPowers
from cfenv.receivers.choice import Choice
from cfenv.receivers.precoders import Precoders
from cfenv.support.registry import held
from cfenv.support.validation import Positive, UnsupportedTask, check_memory
from cfenv.tasks.task import Task

DOWNLINK_ID = "CellFreeDownlink-v0"

_RANKED = RankedPowers()


def gains_bytes(sizes: Shape, is_sampled: bool) -> int:
    """What the gains between all links and all UEs take, while they are computed."""
    return (160 if is_sampled else 48) * sizes[0] * sizes[1] ** 2


def require_fit(sizes: Shape, is_sampled: bool) -> None:
    """Refuse UEs with several antennas, and a network that is too large."""
    if sizes[3] != 1:
        raise UnsupportedTask(
            f"ue_antennas is {sizes[3]}, but the downlink is for UEs with one antenna: give 1"
        )
    size = gains_bytes(sizes, is_sampled)
    check_memory(f"the downlink of num_ues={sizes[1]}", size, "use fewer APs or UEs")


class DownlinkTask(Task):
    """Every argument of CellFreeDownlink-v0: those of `cfenv.Task`, and these."""

    INTERFACE: ClassVar[tuple[str, ...]] = (*Task.INTERFACE, "action")

    decisions: tuple[Annotated[Choice, held(Choice)], ...] = (POWERS,)
    """What is set, which is the "powers"."""
    ap_power: Annotated[Positive, Field(ge=1e-10, le=1e10)] = AP_POWER
    """Each AP's power limit, in watts. `max_power` is that of the UEs' pilots."""
    action: Literal["powers", "ranked"] = "powers"
    """A number for each link, or four for each AP, which go to its UEs "ranked" by gain."""

    @model_validator(mode="after")
    def _check_downlink(self) -> Self:
        objective, receiver = self.objective, self.receiver
        require_fit(self.shape, receiver.is_sampled)
        if not isinstance(receiver.choice, Powers):
            raise UnsupportedTask(
                f"receiver is {self.receiver.name!r}, which is the uplink's: choose 'downlink-mr' "
                "or 'downlink-mmse'"
            )
        obstacles = {
            "decisions": bool(self.choices),
            "joint_pilots": self.joint_pilots,
            "knowledge": self.knowledge.is_local,
            "objective": objective.sees_the_decision,
        }
        for field in filter(obstacles.get, obstacles):
            raise UnsupportedTask(
                f"{self.stated(field)}, but in the downlink one controller sets "
                "only the powers, for an objective of the SEs: leave it out"
            )
        if not self.has_standard_action and (self.num_ues <= RANKS or not self.knowledge.is_exact):
            raise UnsupportedTask(
                f"action is 'ranked', which needs exact knowledge and over {RANKS} UEs: omit it"
            )
        return self

    @property
    def precoder_choice(self) -> Precoders | None:
        return super().precoder_choice if self.has_standard_action else _RANKED

    @property
    def state_bytes(self) -> int:
        return gains_bytes(self.shape, False) // 2

    @property
    def solver(self) -> str:
        """ "wmmse" for the weighted sum, and otherwise "gradient"."""
        return "wmmse" if self.objective.is_weighted_sum else "gradient"
