"""A task: a scenario, a receiver, and what the agent sees and sets."""

import math
import os
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal, NamedTuple, Self, TypeAlias, get_args

from pydantic import BeforeValidator, Field, field_validator, model_validator

from cfenv import parts
from cfenv.channels.scenario import Scenario
from cfenv.disk import configs
from cfenv.envs.choices import CHOICES
from cfenv.io.folders import NetworkFolder, canonical_options
from cfenv.knowledge.kinds import Exact, Knowledge, Sounded
from cfenv.objectives import Objective
from cfenv.parts import named
from cfenv.radio.budgets import MAX_FRONTHAUL_BITS
from cfenv.radio.limits import check_pilot_matrices, sounding_memory
from cfenv.radio.network import Network
from cfenv.receivers import Receiver
from cfenv.receivers.lsfd import Lsfd
from cfenv.receivers.sampling import MAX_SAMPLES
from cfenv.support.validation import Count, Positive, Share, check_memory

ENVIRONMENT_ID = "CellFreeUplink-v0"

ObservationKind: TypeAlias = Literal["full", "flat", "compact", "flat-compact"]
DecisionName: TypeAlias = Literal["precoders", "serving", "pilots", "bits", "pilot_matrices"]
OBSERVATION_KINDS: tuple[str, ...] = get_args(ObservationKind)
SOUNDINGS, MAX_SOUNDINGS = 4, 1000
SIZE_FIELDS = ("num_aps", "num_ues", "ap_antennas", "ue_antennas")
_OF_NETWORKS = (*SIZE_FIELDS, "num_pilots", "coherence_length")


class TaskParts(NamedTuple):
    """The objects that a task's names stand for."""

    objective: Objective
    receiver: Receiver
    dynamics: Any  # a `cfenv.Dynamics`, which itself builds on `Task`


class Task(Scenario):
    """Every argument of CellFreeUplink-v0: a `Scenario`, and the rules of the game on it."""

    # The fields that say how an agent meets the task. They do not change what a score means.
    INTERFACE: ClassVar[tuple[str, ...]] = ("observation", "backend")

    description: str = ""
    """Free text that says what the task is."""
    receiver: Annotated[str, named("receivers")] = "lsfd-mr"
    """How the APs decode: "lsfd-mr", "lsfd-lmmse", "centralized" or "lsfd-mr-monte-carlo"."""
    samples: Annotated[Count, Field(le=MAX_SAMPLES)] = 256
    """The coherence blocks that a sampled receiver's reward averages over."""
    joint_pilots: bool = False
    """Whether the action sets the pilot precoders too. The centralized receiver refuses it."""
    episode_length: Count = 1
    """The steps in an episode."""
    observation: ObservationKind = "full"
    """What the agent sees: "full", "compact", or as one vector "flat" or "flat-compact"."""
    networks: Path | None = None
    """A folder or file of networks to play instead of drawn ones."""
    reading: Annotated[str, BeforeValidator(canonical_options)] = ""
    """How to read those: a dict of the options of `cfenv.load_networks`."""
    held_out: Annotated[Share, Field(lt=1)] = 0.0
    """The share of those networks, at the end, that only the benchmark plays."""
    objective: Annotated[str, named("objectives")] = "sum"
    """What is paid: the weighted "sum" of the SEs, "max-min" or "proportional-fair"."""
    dynamics: Annotated[str, named("dynamics")] = "still"
    """The rules of an episode: a "still" network, or "traffic"."""
    reference: str | None = None
    """The policy that the benchmark scores as 100 %; I-WMMSE by default."""
    decisions: tuple[DecisionName, ...] = ("precoders",)
    """What is set: "precoders", and any of "serving", "pilots", "bits", "pilot_matrices"."""
    fronthaul_bits: Annotated[Positive, Field(le=MAX_FRONTHAUL_BITS)] | None = None
    """The bits that each AP may forward for each symbol. None is no limit."""
    knowledge: Annotated[str, named("knowledge")] = "exact"
    """What the policy knows: "exact" statistics, "sounded" ones, or each UE its "local" links."""
    soundings: Annotated[Count, Field(le=MAX_SOUNDINGS)] = SOUNDINGS
    """How many noisy measurements of each link a "sounded" policy gets."""
    backend: Literal["compiled", "numpy"] = "compiled"
    """What computes: the "compiled" kernels, or the readable formulas in "numpy"."""

    @field_validator("decisions")
    @classmethod
    def _in_the_actions_order(cls, given: tuple[str, ...]) -> tuple[str, ...]:
        if "precoders" not in given:
            raise ValueError("it lacks 'precoders', which every action sets: add them")
        return tuple(name for name in ("precoders", *CHOICES) if name in given)

    @model_validator(mode="after")
    def _check_parts(self) -> Self:
        receiver, dynamics = self.parts.receiver, self.parts.dynamics
        if self.joint_pilots and receiver.knowledge == "block":
            raise ValueError(
                f"joint_pilots is true, but the {self.receiver} receiver observes estimates that "
                "the pilots have already made: choose an LSFD receiver"
            )
        if not type(self).model_fields.keys() >= dynamics.task_type.model_fields.keys():
            raise ValueError(
                f"dynamics is {self.dynamics!r}, which has fields that a "
                f"{type(self).__name__} lacks: make the task with cfenv.load_task"
            )
        if self.soundings != SOUNDINGS and not isinstance(self.knowledge_part, Sounded):
            raise ValueError(
                f"soundings is {self.soundings}, but knowledge is {self.knowledge!r}, which has "
                "none: add knowledge='sounded'"
            )
        if isinstance(self.knowledge_part, Sounded):
            size = sounding_memory(self.shape, self.soundings)
            check_memory(f"soundings={self.soundings}", size, "use fewer, or a smaller network")
        for feature in sorted(
            self.features | {"clusters" for d in self.decisions if d == "serving"}
        ):
            receiver.require(feature)
        self._check_choices(receiver)
        if self.networks is None and (self.reading or self.held_out):
            raise ValueError("reading or held_out is set, but there is no file: give networks")
        return self

    def _check_choices(self, receiver: Receiver) -> None:
        if self.fronthaul_bits is not None:
            receiver.require("fronthaul_bits")
        if "bits" in self.decisions and self.fronthaul_bits is None:
            raise ValueError("decisions has 'bits', but there is no limit: set fronthaul_bits")
        if "bits" in self.decisions and receiver.knowledge == "block":
            raise ValueError(
                f"decisions has 'bits', but under the {self.receiver} receiver an AP spends all "
                "its bits on its antennas' data: leave 'bits' out"
            )
        if "pilot_matrices" in self.decisions:
            receiver.require("pilot_matrices")
            check_pilot_matrices(self.shape, self.pilot_count * self.ue_antennas)
            if self.joint_pilots or "pilots" in self.decisions:
                raise ValueError(
                    "decisions has 'pilot_matrices', which are the whole pilots: leave out "
                    "joint_pilots and the decision 'pilots'"
                )

    @property
    def parts(self) -> TaskParts:
        """The objective, the receiver and the dynamics."""
        return TaskParts(
            parts.find("objectives", self.objective),
            parts.find("receivers", self.receiver),
            parts.find("dynamics", self.dynamics),
        )

    @property
    def knowledge_part(self) -> Knowledge:
        """The part that `knowledge` names."""
        return parts.find("knowledge", self.knowledge)

    def own_networks(self, testing: bool = False) -> NetworkFolder | None:
        """The user's `networks` for training, or for `testing`, if the task has any."""
        if self.networks is None:
            return None
        return NetworkFolder(self.networks, self.reading, self.held_out, testing)

    def knowing_everything(self) -> Self:
        """The task as its reference plays it: with the true network in the observation."""
        if self.knowledge_part.is_complete:
            return self
        return self.replace(knowledge=Exact.name, soundings=SOUNDINGS)

    @property
    def reference_policy(self) -> str:
        """The policy that scores 100 %: `reference`, or else the first that the parts allow.

        The order is I-WMMSE, `gradient`, and no precoding.
        """
        objective, receiver, _ = self.parts
        if self.reference or ("updates" in receiver.supports and not objective.sees_the_decision):
            return self.reference or "iwmmse"
        # A receiver with gradients of its own making has always had no precoding as its reference.
        climbs = "gradient" in receiver.supports and (
            objective.sees_the_decision or isinstance(receiver, Lsfd)
        )
        return "gradient" if climbs else "no-precoding"

    def _part_names(self) -> dict[Any, str]:
        own = {"objectives": self.objective, "receivers": self.receiver, "dynamics": self.dynamics}
        return super()._part_names() | own | {"knowledge": self.knowledge}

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
        return fields | {"dynamics": parts.stored(self.dynamics)}

    def with_standard_interface(self) -> Self:
        """The same task with the full observation and precoders as the action."""
        defaults = {name: type(self).model_fields[name].default for name in self.INTERFACE}
        return self.model_copy(update=defaults)

    @property
    def sets_pilots(self) -> bool:
        """Whether the action shapes the pilots, by pilot precoders or by whole matrices."""
        return self.joint_pilots or "pilot_matrices" in self.decisions

    @property
    def choice_widths(self) -> dict[str, int]:
        """How many numbers each UE's action has for each decision beside the precoders."""
        return {name: CHOICES[name].width(self) for name in self.decisions[1:]}

    @property
    def choice_size(self) -> int:
        """How many numbers of the action those are in all."""
        return self.num_ues * sum(self.choice_widths.values()) if len(self.decisions) > 1 else 0

    @property
    def action_size(self) -> int:
        """For each UE, N² numbers for its precoder, 2N² for any pilot precoder, and its choices."""
        return (
            self.num_ues * self.ue_antennas**2 * (3 if self.joint_pilots else 1) + self.choice_size
        )


def load_task(config: "str | os.PathLike[str] | Task" = "lsfd-mr", /, **changes: Any) -> Task:
    """Make a task from its name or file.

    Args:
        config: a name from `cfenv list`, a TOML file, or a task.
        **changes: fields of `Task` that differ from it.

    Returns:
        The validated task, which `gym.make` takes as `config`.
    """
    if isinstance(config, Task):
        if not changes:
            return config
        if not changes.keys() & {"networks", "reading", "dynamics", *Scenario.model_fields}:
            return config.replace(**changes)
        # Defaults stay out, as other dynamics may have others.
        changed = config.model_dump(exclude_defaults=True)
        fields = {name: getattr(config, name) for name in ("dynamics", *changed)}
    else:
        path = configs.find("tasks", config)
        fields = configs.read(path)
        if isinstance(fields.get("networks"), str):
            fields["networks"] = path.parent / Path(fields["networks"]).expanduser()
    fields |= changes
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
    if "dynamics" not in fields:
        return Task(**fields)
    dynamics = parts.hold("dynamics", fields["dynamics"])
    return dynamics.part.task_type(**fields | {"dynamics": dynamics})


def fields_of(network: Network, clusters: str = "all") -> dict[str, Any]:
    """The fields with which a task can play `network`. It keeps a rule for `clusters`."""
    fields = {name: getattr(network, name) for name in _OF_NETWORKS}
    if network.serving is not None or clusters != "all":
        fields["clusters"] = "given" if clusters == "all" else clusters
    return fields | ({} if network.line_of_sight is None else {"rician": True})


def task_of(env: Any) -> Task:
    """The task of an environment, wrapped or not; a task passes through."""
    task = env if isinstance(env, Task) else getattr(getattr(env, "unwrapped", env), "task", None)
    if not isinstance(task, Task):
        raise ValueError(f"env is {env!r}: give an environment from gym.make({ENVIRONMENT_ID!r})")
    return task
