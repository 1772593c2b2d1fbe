"""The rules that make a problem of a network: the receiver, the objective and what is decided."""

import inspect
from operator import attrgetter
from typing import Annotated, Literal, Self

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field, field_validator, model_validator

from cfenv.channels.network import Network
from cfenv.channels.scenario import Scenario
from cfenv.kernels.jit import uses_kernels
from cfenv.objectives import Objective, WeightedSum
from cfenv.receivers.base import Receiver
from cfenv.receivers.bits import MAX_FRONTHAUL_BITS, checked_budget
from cfenv.receivers.choice import Choice, Limit
from cfenv.receivers.lsfd import Lsfd, MaximumRatio
from cfenv.receivers.precoders import PILOT_PRECODERS, PRECODERS, Precoders
from cfenv.receivers.problem import Problem
from cfenv.receivers.remaking import Draws, replayable
from cfenv.receivers.sampling import MAX_SAMPLES
from cfenv.support import meter
from cfenv.support.arrays import Array, Seed
from cfenv.support.registry import find, held
from cfenv.support.validation import (
    Count,
    Positive,
    UnsupportedTask,
    finite_array,
    unknown,
    whole_number,
)


class Rules(Scenario):
    """A `Scenario`, with what is decided on its networks and what that pays. A `Task` is one."""

    receiver: Annotated[Receiver, held(Receiver)] = MaximumRatio()
    """How the APs decode: "lsfd-mr", "lsfd-lmmse", "centralized" or "lsfd-mr-monte-carlo"."""
    samples: Annotated[Count, Field(le=MAX_SAMPLES)] = 256
    """The coherence blocks that a sampled receiver's reward averages over."""
    joint_pilots: bool = False
    """Whether the action sets the pilot precoders too. The centralized receiver refuses it."""
    objective: Annotated[Objective, held(Objective)] = WeightedSum()
    """What is paid: the weighted "sum" of the SEs, "max-min" or "proportional-fair"."""
    decisions: tuple[Annotated[Choice, held(Choice)], ...] = (PRECODERS,)
    """What is set: any of "precoders", "serving", "pilots", "bits", "pilot_matrices" or yours."""
    fronthaul_bits: Annotated[Positive, Field(le=MAX_FRONTHAUL_BITS)] | None = None
    """The bits that each AP may forward for each symbol. None is no limit."""
    backend: Literal["compiled", "numpy"] = "compiled"
    """What computes: the "compiled" kernels, or the readable formulas in "numpy"."""

    @field_validator("decisions")
    @classmethod
    def _in_the_actions_order(cls, given: tuple[Choice, ...]) -> tuple[Choice, ...]:
        choices = sorted(
            {str(each): each for each in given}.values(), key=attrgetter("place", "key")
        )
        keys = [choice.key for choice in choices]
        if not keys or len(set(keys)) < len(keys):
            raise ValueError(f"it sets {keys}: give at least one choice, and each only once")
        return tuple(choices)

    @model_validator(mode="after")
    def _check_rules(self) -> Self:
        receiver = self.receiver
        if self.joint_pilots and receiver.sees_a_block:
            raise ValueError(
                f"joint_pilots is true, but the {receiver} receiver observes estimates that the "
                "pilots have already made: choose an LSFD receiver"
            )
        if self.joint_pilots and self.precoder_choice is None:
            raise ValueError(
                "decisions lacks 'precoders', so a central solver sets them, which does not suit "
                "joint_pilots: add 'precoders'"
            )
        if self.sent_choice.key != receiver.choice.key:
            raise UnsupportedTask(
                f"{self.stated('decisions')} and {self.stated('receiver')}, which takes "
                f"{receiver.choice.key!r}: change one"
            )
        for feature in sorted(self.features):
            receiver.require(feature)
        if self.fronthaul_bits:
            receiver.require("fronthaul_bits")
        for choice in self.all_choices:
            for feature in choice.needs:
                receiver.require(feature)
            choice.check(self)
            own = "joint_pilots" if choice is PILOT_PRECODERS else f"the decision {choice.key!r}"
            for other in filter(self.chooses, choice.excludes):
                raise ValueError(f"decisions has {other!r}, which replace it: leave out {own}")
        return self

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
        meter.note_use("model")
        count = self.samples if samples is None else samples
        given = count, seed, estimates, self.backend, self.fronthaul_bits, self, known
        problem = _problem(self.within_limit(network), self.receiver, self.objective, *given)
        own = [choice for choice in self.choices if not choice.is_built_in]
        return problem.under({c.key: c.default(self, problem.known_network) for c in own})

    def within_limit(self, network: Network) -> Network:
        """The network with its own pilots under the task's `limit`."""
        if (limit := self.limit) is None:
            return network
        return network.changed(pilot_precoders=limit(network, network.pilot_precoders))

    @property
    def solver(self) -> str:
        """The first of "iwmmse", "gradient" and "no-precoding" that the parts allow."""
        objective, receiver = self.objective, self.receiver
        own = self.sent_choice
        is_plain = own.has_usual_numbers and own.own_limit is None
        if "updates" in receiver.supports and is_plain and not objective.sees_the_decision:
            return "iwmmse"
        # A receiver with a problem of its own names `gradient` in the task's `reference`.
        suits = isinstance(receiver, Lsfd) or receiver.uses_autograd or objective.sees_the_decision
        climbs = "gradient" in receiver.supports and (suits or not is_plain)
        return "gradient" if climbs else "no-precoding"

    @property
    def precoder_choice(self) -> Precoders | None:
        """The choice that sets the precoders, or None if the `solver` does."""
        return first if isinstance(first := self.decisions[0], Precoders) else None

    @property
    def sent_choice(self) -> Precoders:
        """What the UEs send, whether the action or the solver sets it. `info` has it by its key."""
        return self.precoder_choice or PRECODERS

    @property
    def choices(self) -> tuple[Choice, ...]:
        """The choices beside the precoders, in the action's order."""
        return self.decisions[1:] if isinstance(self.decisions[0], Precoders) else self.decisions

    @property
    def all_choices(self) -> tuple[Choice, ...]:
        """All that the action sets, in its order: the precoders, any pilot precoders, the rest."""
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
        """How many numbers each AP has for each of `choices`. They follow all the UEs' numbers."""
        return {choice.key: choice.width(self) for choice in self.choices if choice.owner == "ap"}

    @property
    def choice_size(self) -> int:
        """How many numbers of the action belong to `choices`."""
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


def make_problem(
    network: Network,
    receiver: str | Receiver | type[Receiver] = "lsfd-mr",
    *,
    samples: int = 256,
    seed: Seed = None,
    estimates: ArrayLike | None = None,
    backend: str = "compiled",
    objective: str | Objective | type[Objective] = "sum",
    fronthaul_bits: float | None = None,
    **misspelt: object,
) -> Problem:
    """The problem of choosing precoders for `network` under one receiver.

    Args:
        network: the links, pilots and power limits.
        receiver: "lsfd-mr" (exact), "lsfd-lmmse", "lsfd-mr-monte-carlo", "centralized", or yours.
        samples: how many coherence blocks a sampled receiver averages over.
        seed: fixes those blocks, or the centralized receiver's one block.
        estimates: the centralized receiver's channel estimates, (M, K, L, N), in place of a draw.
        backend: "compiled", or "numpy" for the readable formulas.
        objective: what `Problem.objective` makes of the UEs' SE.
        fronthaul_bits: the bits that each AP may forward for each symbol; no limit by default.

    Returns:
        The map from precoders, (K, N, N), to each UE's spectral efficiency.
    """
    meter.note_use("model")
    for name in misspelt:
        raise unknown("argument", name, list(inspect.signature(make_problem).parameters)[:-1])
    if not isinstance(network, Network):
        raise ValueError(f"network is a {type(network).__name__}: give a cfenv.Network")
    budget = None if fronthaul_bits is None else checked_budget(fronthaul_bits)
    parts = find(Receiver, receiver), find(Objective, objective)
    return _problem(network, *parts, samples, seed, estimates, backend, budget)


def _problem(
    network: Network,
    receiver: Receiver,
    goal: Objective,
    samples: int,
    seed: Seed,
    estimates: ArrayLike | None,
    backend: str,
    budget: float | None,
    task: Rules | None = None,
    guess: Network | None = None,
) -> Problem:
    backend, block = "compiled" if uses_kernels(backend) else "numpy", None
    for feature in network.features:
        receiver.require(feature)
    if receiver.is_sampled:
        samples = whole_number("samples", samples, 1)
    if estimates is not None:
        if not receiver.sees_a_block:
            raise ValueError(
                f"estimates were given, but {receiver.name!r} uses none: choose 'centralized'"
            )
        block = finite_array("estimates", estimates, network.shape, complex).copy()
    if seed is None and (receiver.is_sampled or receiver.sees_a_block):
        seed = np.random.default_rng()
    draws = Draws(samples, replayable(seed), backend, block is None)
    made = receiver.problem(network, samples, seed, block, backend)
    limit = None if task is None else task.limit
    return type(made)(network, made.decoder.within(budget), goal, draws, task, limit, guess=guess)
