"""The constants of a traffic task."""

from typing import Annotated, ClassVar, Literal, Self

from pydantic import Field, model_validator

from cfenv.support.registry import held
from cfenv.support.validation import Count, Positive, Share, UnsupportedTask, check_memory
from cfenv.tasks.dynamics import Dynamics
from cfenv.tasks.task import EnvOrTask, Task, task_of

TRAFFIC_ID = "CellFreeTraffic-v0"

_Factor = Annotated[Positive, Field(le=1000)]


class TrafficTask(Task):
    """Every argument of CellFreeTraffic-v0: those of `cfenv.Task`, and the traffic's."""

    INTERFACE: ClassVar[tuple[str, ...]] = (
        *Task.INTERFACE,
        "action",
        "shaping",
        "shaping_discount",
    )

    dynamics: Annotated[Dynamics, held(Dynamics)] = Field("traffic", validate_default=True)
    """The rules of an episode, which are those of "traffic"."""
    episode_length: Annotated[Count, Field(le=100_000)] = 64
    """The time slots in an episode."""
    load: _Factor = 0.8
    """A frame's mean size, as a share of what its UE could send alone before the deadline."""
    size_range: tuple[_Factor, _Factor] = (0.5, 1.5)
    """The range of a uniform random factor on each frame's size."""
    deadline_range: tuple[Count, Count] = (4, 12)
    """The fewest and the most slots that a frame has, counting the one in which it arrives."""
    first_arrival_slots: Count = 8
    """A UE's first frame arrives in one of this many first slots."""
    arrival_probability: Annotated[Share, Field(gt=0)] = 0.4
    """The chance in each slot, once the last frame's time is over, that the next arrives."""
    battery_slots: Positive | None = None
    """Each UE's energy, in slots at full power. None is no limit."""

    action: Literal["precoders", "priorities"] = "precoders"
    """What the agent sets: the "precoders", or "priorities" and power caps for I-WMMSE."""
    shaping: bool = False
    """Whether progress is paid too, in a way that cannot change the best policy."""
    shaping_discount: Share = 1.0
    """The learner's discount, for which that promise holds."""

    @model_validator(mode="after")
    def _check_traffic(self) -> Self:
        for name in ("size_range", "deadline_range"):
            if (value := getattr(self, name))[0] > value[1]:
                raise ValueError(f"{name} is {value}: give the lower end first")
        if self.episode_length < self.deadline_range[0]:
            raise ValueError(
                f"episode_length is {self.episode_length}, so no frame fits: give at least the "
                f"{self.deadline_range[0]} slots of the shortest frame"
            )
        if not self.objective.is_weighted_sum:
            raise ValueError(
                f"objective is {self.objective.name!r}, but traffic pays for frames: leave it out"
            )
        if not (own := self.precoder_choice) or not own.has_usual_numbers:
            raise ValueError("decisions lacks the usual 'precoders', which traffic needs: add them")
        if self.action == "priorities":
            self.receiver.require("updates")
            if self.knowledge.is_local:
                raise ValueError(
                    f"action is 'priorities', which a central solver serves, but knowledge is "
                    f"{self.knowledge.name!r}: leave the action out"
                )
            if self.joint_pilots:
                raise ValueError("action is 'priorities', which sets no pilots: drop joint_pilots")
        check_memory(f"episode_length={self.episode_length}", self.state_bytes, "shorten it")
        return self

    def unused_fields(self) -> dict[str, str]:
        unshaped = {} if self.shaping else {"shaping_discount": "shaping is false"}
        return super().unused_fields() | unshaped

    @property
    def action_size(self) -> int:
        """The numbers of the UEs' precoders, or a priority and a power cap for each UE."""
        if self.action == "priorities":
            return 2 * self.num_ues + self.choice_size
        return super().action_size

    @property
    def state_bytes(self) -> int:
        """What an episode holds besides its network and receiver: all its frames."""
        return 64 * self.episode_length * self.num_ues


def traffic_task_of(env: EnvOrTask) -> TrafficTask:
    """The task of a traffic environment, or UnsupportedTask for any other environment."""
    task = task_of(env)
    if not isinstance(task, TrafficTask):
        raise UnsupportedTask(
            f"this task has no traffic: use one of {TRAFFIC_ID}, such as deadlines"
        )
    return task
