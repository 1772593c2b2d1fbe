"""A task: a scenario, a receiver, and what the agent sees and sets."""

import contextlib
import math
import os
from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import (
    TYPE_CHECKING,
    Annotated,
    Any,
    ClassVar,
    Literal,
    NamedTuple,
    Self,
    TypeAlias,
    get_args,
)

from gymnasium.vector import VectorEnv
from pydantic import BeforeValidator, Field, ValidationInfo, field_validator, model_validator

from cfenv import parts
from cfenv.channels.cities import RayTraced
from cfenv.channels.scenario import Scenario
from cfenv.choices import PILOT_PRECODERS, PRECODERS, Choice, Decisions, Limit, Precoders
from cfenv.choices.bits import MAX_FRONTHAUL_BITS
from cfenv.disk import configs
from cfenv.io.folders import NetworkFolder, Portion, canonical_options
from cfenv.knowledge.kinds import Exact, Knowledge, Sounded
from cfenv.objectives import Objective
from cfenv.parts import named
from cfenv.radio.limits import sounding_memory
from cfenv.radio.network import Network
from cfenv.receivers import Problem, Receiver, make_problem
from cfenv.receivers.lsfd import Lsfd
from cfenv.receivers.sampling import MAX_SAMPLES
from cfenv.support import plugins
from cfenv.support.arrays import Array, Env, Seed
from cfenv.support.validation import Count, Positive, Share, UnsupportedTask, check_memory

if TYPE_CHECKING:
    from cfenv.episodes.dynamics import Dynamics

ENVIRONMENT_ID = "CellFreeUplink-v0"

ObservationKind: TypeAlias = Literal["full", "flat", "compact", "flat-compact"]
OBSERVATION_KINDS: tuple[str, ...] = get_args(ObservationKind)
SOUNDINGS, MAX_SOUNDINGS = 4, 1000
# The samples of the solver that sets the precoders, where the action leaves them out.
_SOLVERS_SAMPLES = 256
# A longer file is a run's record of its task, which lists the unused fields too.
_MOST_WRITTEN_BY_HAND = 25
SIZE_FIELDS = ("num_aps", "num_ues", "ap_antennas", "ue_antennas")
_OF_NETWORKS = (*SIZE_FIELDS, "num_pilots", "coherence_length")


class TaskParts(NamedTuple):
    """The objects that a task's names stand for."""

    objective: Objective
    receiver: Receiver
    dynamics: "Dynamics"


class Task(Scenario):
    """Every argument of CellFreeUplink-v0: a `Scenario`, and the rules of the game on it."""

    # The fields that say how an agent meets the task. They do not change what a score means.
    INTERFACE: ClassVar[tuple[str, ...]] = ("observation", "backend", "fast_samples")

    description: str = ""
    """Free text that says what the task is."""
    receiver: Annotated[str, named("receivers")] = "lsfd-mr"
    """How the APs decode: "lsfd-mr", "lsfd-lmmse", "centralized" or "lsfd-mr-monte-carlo"."""
    samples: Annotated[Count, Field(le=MAX_SAMPLES)] = 256
    """The coherence blocks that a sampled receiver's reward averages over."""
    fast_samples: bool = False
    """Whether those come from a quicker stream of the same distribution. It is for training."""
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
    held_out: Annotated[Share, Field(lt=1)] | None = None
    """The share of those for testing: a fifth of ten or more by default. With 0, none is split."""
    objective: Annotated[str, named("objectives")] = "sum"
    """What is paid: the weighted "sum" of the SEs, "max-min" or "proportional-fair"."""
    dynamics: Annotated[str, named("dynamics")] = "still"
    """The rules of an episode: a "still" network, or "traffic"."""
    reference: str | None = None
    """The policy that the benchmark scores as 100 %; I-WMMSE by default."""
    decisions: tuple[Annotated[str, named("choices")], ...] = Decisions(["precoders"])
    """What is set: any of "precoders", "serving", "pilots", "bits", "pilot_matrices" or yours."""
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
        return Decisions(given)

    @field_validator("held_out")
    @classmethod
    def _none_without_networks(cls, given: float | None, info: ValidationInfo) -> float | None:
        return given if given or info.data.get("networks") else None

    @model_validator(mode="after")
    def _check_parts(self) -> Self:
        receiver, dynamics = self.parts.receiver, self.parts.dynamics
        if self.joint_pilots and receiver.sees_a_block:
            raise ValueError(
                f"joint_pilots is true, but the {self.receiver} receiver observes estimates that "
                "the pilots have already made: choose an LSFD receiver"
            )
        if receiver.task_type and dynamics.task_type is not Task:
            raise UnsupportedTask(
                f"dynamics is {self.dynamics!r}, which does not go with the receiver "
                f"{self.receiver!r}: leave one out"
            )
        for field, kind in (("dynamics", dynamics.task_type), ("receiver", receiver.task_type)):
            if kind and not type(self).model_fields.keys() >= kind.model_fields.keys():
                raise ValueError(
                    f"{field} is {getattr(self, field)!r}, which has fields that a "
                    f"{type(self).__name__} lacks: make the task with cfenv.load_task"
                )
        if self.sent_choice.key != receiver.choice.key:
            raise UnsupportedTask(
                f"decisions is {tuple(map(str, self.decisions))} and receiver is "
                f"{self.receiver!r}, which takes {receiver.choice.key!r}: change one"
            )
        if self.soundings != SOUNDINGS and not isinstance(self.knowledge_part, Sounded):
            raise ValueError(
                f"soundings is {self.soundings}, but knowledge is {self.knowledge!r}, which has "
                "none: add knowledge='sounded'"
            )
        if isinstance(self.knowledge_part, Sounded):
            size = sounding_memory(self.shape, self.soundings)
            check_memory(f"soundings={self.soundings}", size, "use fewer, or a smaller network")
        for feature in sorted(self.features) + ["fronthaul_bits"] * bool(self.fronthaul_bits):
            receiver.require(feature)
        self._check_choices()
        if self.networks is None and (self.reading or self.held_out):
            raise ValueError("reading or held_out is set, but there is no file: give networks")
        return self

    def _check_choices(self) -> None:
        for choice in self.all_choices:
            for feature in choice.needs:
                self.parts.receiver.require(feature)
            choice.check(self)
            for other in filter(self.chooses, choice.excludes):
                own = (
                    "joint_pilots" if choice is PILOT_PRECODERS else f"the decision {choice.key!r}"
                )
                raise ValueError(f"decisions has {other!r}, which replace it: leave out {own}")
            if choice.owner == "ap" and self.knowledge_part.is_local:
                raise UnsupportedTask(
                    f"decisions has {choice.key!r}, which belongs to the APs, but knowledge is "
                    f"{self.knowledge!r}, under which only the UEs decide: change one"
                )
        if self.precoder_choice is None and (self.joint_pilots or self.knowledge_part.is_local):
            raise ValueError(
                "decisions lacks 'precoders', so a central solver sets them, which suits neither "
                "joint_pilots nor local knowledge: add 'precoders'"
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

    def own_networks(self, portion: Portion = "training") -> NetworkFolder | None:
        """The "training", "validation" or "test" portion of the user's `networks`, if any."""
        if self.networks is None:
            return None
        return NetworkFolder(self.networks, self.reading, self.held_out, portion)

    @property
    def cities(self) -> tuple[str, ...]:
        """The cities that its drops lie in, if any."""
        is_traced = isinstance(parts.find("channels", self.fading), RayTraced)
        return self.scenes if is_traced and self.networks is None else ()

    def knowing_everything(self) -> Self:
        """The task as its reference plays it: with the true network in the observation."""
        if self.knowledge_part.is_complete:
            return self
        return self.replace(knowledge=Exact.name, soundings=SOUNDINGS)

    @property
    def reference_policy(self) -> str:
        """The policy that scores 100 %: `reference`, or else the `solver`."""
        return self.reference or self.solver

    @property
    def solver(self) -> str:
        """The first of "iwmmse", "gradient" and "no-precoding" that the parts allow."""
        objective, receiver, _ = self.parts
        own = self.sent_choice
        is_plain = own.has_usual_numbers and own.own_limit is None
        if "updates" in receiver.supports and is_plain and not objective.sees_the_decision:
            return "iwmmse"
        # A receiver with a problem of its own names `gradient` in the task's `reference`.
        suits = isinstance(receiver, Lsfd) or receiver.uses_autograd or objective.sees_the_decision
        climbs = "gradient" in receiver.supports and (suits or not is_plain)
        return "gradient" if climbs else "no-precoding"

    def problem(
        self,
        network: Network,
        seed: Seed = 0,
        estimates: Array | None = None,
        samples: int | None = None,
        known: Network | None = None,
    ) -> Problem:
        """The problem of a network under this task's rules, with every choice at its default.

        Args:
            network: one of the task's size.
            seed: fixes a sampled receiver's blocks, or the centralized receiver's one.
            estimates: that one block's channel estimates, (M, K, L, N), in place of a draw.
            samples: how many blocks a sampled receiver draws; the task's number by default.
            known: the policy's best guess of the network, if it does not know the truth.
        """
        problem = make_problem(
            self.within_limit(network),
            self.receiver,
            samples=self.samples if samples is None else samples,
            seed=seed,
            estimates=estimates,
            backend=self.backend,
            objective=self.objective,
            fronthaul_bits=self.fronthaul_bits,
        ).played_in(self, known)
        own = [choice for choice in self.choices if not choice.is_built_in]
        return problem.under({c.key: c.default(self, problem.known_network) for c in own})

    def solved(self, problem: Problem) -> Array:
        """The `solver`'s precoders, (K, N, N). It never sees the samples behind the reward."""
        if self.solver == "no-precoding":
            return problem.network.no_precoding()
        if problem.noise is not None:
            own = self.problem(problem.own_network, samples=_SOLVERS_SAMPLES)
            problem = own.under(problem.chosen)
        return plugins.load("solvers", self.solver).solve(problem).precoders

    def within_limit(self, network: Network) -> Network:
        """The network with its own pilots under the task's `limit`."""
        if (limit := self.limit) is None:
            return network
        return network.changed(pilot_precoders=limit(network, network.pilot_precoders))

    def _part_names(self) -> list[tuple[plugins.Group, str]]:
        return [
            *super()._part_names(),
            ("objectives", self.objective),
            ("receivers", self.receiver),
            ("dynamics", self.dynamics),
            ("knowledge", self.knowledge),
            *(("choices", name) for name in self.decisions),
        ]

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
        return self.model_copy(update=defaults | {"backend": self.backend})

    @property
    def precoder_choice(self) -> Precoders | None:
        """The choice that sets the precoders, or None if the `solver` does."""
        return Decisions.of(self.decisions).precoders

    @property
    def sent_choice(self) -> Precoders:
        """The same, whoever sets it. Its key names what is sent in `info`."""
        return self.precoder_choice or PRECODERS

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

    @property
    def choices(self) -> tuple[Choice, ...]:
        """The choices beside the precoders, in the action's order."""
        return Decisions.of(self.decisions).others

    @property
    def all_choices(self) -> tuple[Choice, ...]:
        """The same with the precoders, and any pilot precoders, which come before them."""
        first = *filter(None, [self.precoder_choice]), *[PILOT_PRECODERS] * self.joint_pilots
        return *first, *self.choices

    def chooses(self, key: str) -> bool:
        """Whether one of `choices` has this key."""
        return any(choice.key == key for choice in self.choices)

    @property
    def limit(self) -> Limit | None:
        """The constraint on all that the UEs send, if there is one beside the power limits."""
        return own.own_limit if (own := self.precoder_choice) else None

    @property
    def sets_pilots(self) -> bool:
        """Whether the action shapes the pilots, by pilot precoders or by whole matrices."""
        return self.joint_pilots or self.chooses("pilot_matrices")

    @property
    def choice_widths(self) -> dict[str, int]:
        """How many numbers each UE's share of the action has for each of `choices`."""
        return {choice.key: choice.width(self) for choice in self.choices if choice.owner != "ap"}

    @property
    def ap_widths(self) -> dict[str, int]:
        """The same for each AP. The APs' shares follow all the UEs'."""
        return {choice.key: choice.width(self) for choice in self.choices if choice.owner == "ap"}

    @property
    def choice_size(self) -> int:
        """How many numbers of the action those are in all."""
        size = 0
        for choice in self.choices:
            size += choice.width(self) * choice.shares(self)
        return size

    @property
    def action_size(self) -> int:
        """For each UE, N² numbers for its precoder and 2N² for any pilot precoder; and choices."""
        own, pilots = self.precoder_choice, 2 * self.ue_antennas**2 * self.joint_pilots
        size = own.width(self) * own.shares(self) if own else 0
        return size + self.num_ues * pilots + self.choice_size


@cache
def _standard_action(kind: type[Task]) -> str:
    return str(kind.model_fields["action"].default)


# What gives a task: an environment of any form, wrapped or not, or the task itself.
EnvOrTask: TypeAlias = Env | VectorEnv[Any, Any, Any] | Task


def load_task(config: "str | os.PathLike[str] | Task" = "lsfd-mr", /, **changes: Any) -> Task:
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


def restored_task(fields: dict[str, Any], changes: Mapping[str, Any] = {}) -> Task:
    """The task with these `fields`, used or not. The caller's `changes` must fit any networks."""
    fields = dict(fields)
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
    kinds = []
    if "dynamics" in fields:
        fields["dynamics"] = parts.hold("dynamics", fields["dynamics"])
        kinds.append(fields["dynamics"].part.task_type)
    with contextlib.suppress(ValueError, KeyError):  # The task says what is wrong with it.
        kinds.append(parts.find("receivers", fields["receiver"]).task_type)
    return next((kind for kind in kinds if kind not in (Task, None)), Task).inheriting(**fields)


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
