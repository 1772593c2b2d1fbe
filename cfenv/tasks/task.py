"""A task: a scenario, a receiver, and what the agent sees and sets."""

import contextlib
import math
import os
from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import (
    Annotated,
    Any,
    ClassVar,
    Literal,
    Self,
    TypeAlias,
    cast,
    get_args,
)

from gymnasium.vector import VectorEnv
from pydantic import BeforeValidator, Field, ValidationInfo, field_validator, model_validator

from cfenv.channels.limits import sounding_memory
from cfenv.channels.network import Network
from cfenv.channels.scenario import Scenario
from cfenv.io.folders import NetworkFolder, Portion, canonical_options
from cfenv.receivers import Receiver
from cfenv.receivers.precoders import PRECODERS
from cfenv.receivers.rules import Rules
from cfenv.support import configs
from cfenv.support.arrays import Env
from cfenv.support.parts import stored
from cfenv.support.registry import find, held
from cfenv.support.validation import Count, Share, UnsupportedTask, check_memory
from cfenv.tasks.dynamics import Dynamics
from cfenv.tasks.knowledge import Exact, Knowledge, Sounded
from cfenv.tasks.still import Still

ENVIRONMENT_ID = "CellFreeUplink-v0"

ObservationKind: TypeAlias = Literal["full", "flat", "compact", "flat-compact"]
OBSERVATION_KINDS: tuple[str, ...] = get_args(ObservationKind)
SOUNDINGS, MAX_SOUNDINGS = 4, 1000
# A longer file is a run's record of its task, which lists the unused fields too.
_MOST_WRITTEN_BY_HAND = 25
SIZE_FIELDS = ("num_aps", "num_ues", "ap_antennas", "ue_antennas")
_OF_NETWORKS = (*SIZE_FIELDS, "num_pilots", "coherence_length")


class Task(Rules):
    """Every argument of CellFreeUplink-v0: a `Scenario`, and the rules of the game on it."""

    # The fields that say how an agent meets the task. They do not change what a score means.
    INTERFACE: ClassVar[tuple[str, ...]] = ("observation", "backend", "fast_samples")

    description: str = ""
    """Free text that says what the task is."""
    fast_samples: bool = False
    """Whether those come from a quicker stream of the same distribution. It is for training."""
    episode_length: Count = 1
    """The steps in an episode."""
    observation: ObservationKind = "full"
    """What the agent sees: "full", "compact", or as one vector "flat" or "flat-compact"."""
    networks: Path | None = None
    """A folder or file of networks to play instead of drawn ones."""
    reading: Annotated[str, BeforeValidator(canonical_options)] = ""
    """How to read those: a dict of the options of `cfenv.load_networks`."""
    held_out: Annotated[Share, Field(lt=1)] | None = None
    """The share of those for testing: a fifth of ten or more by default. With 0, none is split."""
    dynamics: Annotated[Dynamics, held(Dynamics)] = Still()
    """The rules of an episode: a "still" network, or "traffic"."""
    reference: str | None = None
    """The policy that the benchmark scores as 100 %; I-WMMSE by default."""
    knowledge: Annotated[Knowledge, held(Knowledge)] = Exact()
    """What the policy knows: "exact" statistics, "sounded" ones, or each UE its "local" links."""
    soundings: Annotated[Count, Field(le=MAX_SOUNDINGS)] = SOUNDINGS
    """How many noisy measurements of each link a "sounded" policy gets."""

    @field_validator("held_out")
    @classmethod
    def _none_without_networks(cls, given: float | None, info: ValidationInfo) -> float | None:
        return given if given or info.data.get("networks") else None

    @model_validator(mode="after")
    def _check_episodes(self) -> Self:
        for field in ("dynamics", "receiver"):
            kind = getattr(self, field).task_type
            if kind and not type(self).model_fields.keys() >= kind.model_fields.keys():
                raise ValueError(
                    f"{self.stated(field)}, which has fields that a {type(self).__name__} lacks: "
                    "make the task with cfenv.load_task"
                )
        if isinstance(self.knowledge, Sounded):
            size = sounding_memory(self.shape, self.soundings)
            check_memory(f"soundings={self.soundings}", size, "use fewer, or a smaller network")
        elif self.soundings != SOUNDINGS:
            raise ValueError(
                f"soundings is {self.soundings}, but {self.stated('knowledge')}, which has none: "
                "add knowledge='sounded'"
            )
        if self.networks is None and (self.reading or self.held_out):
            raise ValueError("reading or held_out is set, but there is no file: give networks")
        if self.knowledge.is_local:
            self._check_that_ues_decide()
        return self

    def _check_that_ues_decide(self) -> None:
        for choice in self.all_choices:
            if choice.owner == "ap":
                raise UnsupportedTask(
                    f"decisions has {choice.key!r}, which belongs to the APs, but "
                    f"{self.stated('knowledge')}, under which only the UEs decide: change one"
                )
        if self.precoder_choice is None:
            raise ValueError(
                "decisions lacks 'precoders', so a central solver sets them, which does not suit "
                "local knowledge: add 'precoders'"
            )

    def own_networks(self, portion: Portion = "training") -> NetworkFolder | None:
        """The "training", "validation" or "test" portion of the user's `networks`, if any."""
        if self.networks is None:
            return None
        return NetworkFolder(self.networks, self.reading, self.held_out, portion)

    @property
    def cities(self) -> tuple[str, ...]:
        return super().cities if self.networks is None else ()

    def knowing_everything(self) -> Self:
        """The task as its reference plays it: with the true network in the observation."""
        if self.knowledge.is_complete:
            return self
        return self.replace(knowledge=Exact.name, soundings=SOUNDINGS)

    @property
    def reference_policy(self) -> str:
        """The policy that scores 100 %: `reference`, or else the `solver`."""
        return self.reference or self.solver

    @property
    def state_bytes(self) -> int:
        """What an episode holds besides its network and receiver."""
        return 0

    def as_table(self) -> dict[str, Any]:
        """The arguments of `load_task` that give this task, as plain values."""
        fields = self.model_dump(mode="json", exclude_defaults=True)
        if self.coherence_length == math.inf:
            fields["coherence_length"] = "inf"
        if self.networks is not None:  # These come with the networks.
            fields = {name: fields[name] for name in fields.keys() - _OF_NETWORKS}
        return fields | {"dynamics": stored(self.dynamics)}

    def with_standard_interface(self) -> Self:
        """The same task with the full observation and precoders as the action."""
        defaults = {name: type(self).model_fields[name].default for name in self.INTERFACE}
        return self.model_copy(update=defaults | {"backend": self.backend})

    @property
    def action_kinds(self) -> tuple[str, ...]:
        """What a field `action` may be, the standard kind first."""
        field = type(self).model_fields.get("action")
        return (PRECODERS.key,) if field is None else get_args(field.annotation)

    @property
    def has_standard_action(self) -> bool:
        """Whether the action is of the kind that results keep."""
        return "action" not in self.INTERFACE or vars(self)["action"] == _standard_action(
            type(self)
        )


@cache
def _standard_action(kind: type[Task]) -> str:
    return str(kind.model_fields["action"].default)


# What `load_task` takes: a shipped task's name, a TOML file, or a task.
Config: TypeAlias = str | os.PathLike[str] | Task
# What gives a task: an environment of any form, wrapped or not, or the task itself.
EnvOrTask: TypeAlias = Env | VectorEnv[Any, Any, Any] | Task


def load_task(config: Config = "lsfd-mr", /, **changes: object) -> Task:
    """Make a task from its name or file.

    Args:
        config: a name from `cfenv list`, a TOML file, or a task.
        **changes: fields of `Task` that differ from it.

    Returns:
        The validated task, which `gym.make` takes as `config`.
    """
    own: list[str] = []
    if isinstance(config, Task):
        if not changes:
            return config
        if not changes.keys() & {
            "networks",
            "reading",
            "dynamics",
            "receiver",
            *Scenario.model_fields,
        }:
            return config.replace(**changes)
        # Defaults stay out, as other dynamics may have others.
        changed = config.model_dump(exclude_defaults=True)
        fields = {name: getattr(config, name) for name in ("dynamics", *changed)}
    else:
        path = configs.find("tasks", config)
        fields = configs.read(path)
        if isinstance(fields.get("networks"), str):
            fields["networks"] = path.parent / Path(fields["networks"]).expanduser()
        if len(fields) <= _MOST_WRITTEN_BY_HAND:
            own = list(fields)
    task = restored_task(fields | changes, changes)
    task.refuse_unused(changes)
    if task.unused_fields().keys() & own:  # The changes may have made them idle, which is no fault.
        restored_task(fields).refuse_unused(own)
    return task


def restored_task(fields: dict[str, Any], changes: Mapping[str, object] = {}) -> Task:
    """The task with these `fields`, used or not. The caller's `changes` must fit any networks."""
    fields, folder = dict(fields), None
    if isinstance(fields.get("networks"), str | os.PathLike):
        try:
            reading = canonical_options(fields.get("reading"))
        except ValueError as error:
            raise ValueError(f"reading is {fields['reading']!r}: {error}") from None
        folder = NetworkFolder(fields["networks"], reading)
        fields |= {"networks": folder.path, **fields_of(folder[0], fields.get("clusters", "all"))}
        for name in changes.keys() & Scenario.model_fields.keys() - {"clusters", "rician"}:
            if name not in SIZE_FIELDS or changes[name] != fields[name]:
                raise ValueError(
                    f"{name} is {changes[name]!r}, but the networks in {folder.path} have their "
                    "own: leave it out, or put it into reading"
                )
    kinds: list[type[Rules] | None] = []
    if "dynamics" in fields:
        fields["dynamics"] = find(Dynamics, fields["dynamics"])
        kinds.append(fields["dynamics"].task_type)
    with contextlib.suppress(ValueError, KeyError):  # The task says what is wrong with it.
        kinds.append(find(Receiver, fields["receiver"]).task_type)
    own = [kind for kind in kinds if kind not in (Task, None)]
    if len(own) > 1:
        raise UnsupportedTask(
            f"dynamics is {fields['dynamics'].name!r}, which does not go with the receiver "
            f"{str(fields['receiver'])!r}: leave one out"
        )
    kind = cast(type[Task], own[0] if own else Task)
    if folder and "ap_power" in kind.model_fields.keys() - fields.keys():
        fields |= {"ap_power": limit} if (limit := folder.ap_power()) else {}
    return kind.inheriting(**fields)


def fields_of(network: Network, clusters: str = "all") -> dict[str, Any]:
    """The fields with which a task can play `network`. It keeps a rule for `clusters`."""
    fields = {name: getattr(network, name) for name in _OF_NETWORKS}
    if network.serving is not None or clusters != "all":
        fields["clusters"] = "given" if clusters == "all" else clusters
    return fields | ({} if network.line_of_sight is None else {"rician": True})


def task_of(env: EnvOrTask) -> Task:
    """The task of an environment, wrapped or not; a task passes through."""
    task = env if isinstance(env, Task) else getattr(getattr(env, "unwrapped", env), "task", None)
    if not isinstance(task, Task):
        raise ValueError(f"env is {env!r}: give an environment from gym.make({ENVIRONMENT_ID!r})")
    return task
