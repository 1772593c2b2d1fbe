"""The interface of a choice."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, Literal, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from cfenv.channels.network import Network
from cfenv.support.arrays import Array, Tensor
from cfenv.support.parts import Part
from cfenv.support.validation import finite_array

if TYPE_CHECKING:
    from cfenv.receivers.decoder import Decoder
    from cfenv.receivers.rules import Rules

Limit: TypeAlias = Callable[[Network, Tensor], Tensor]

# The head start of the network's own choice, so that small noise in an action changes nothing.
OWN_LEAD = 0.5
# Actions are in single precision.
_ROUNDING = 1e-4


class Choice(Part, ABC):
    """Something that the action sets. `decode` and `encode` are required.

    Its value changes the network through `apply`. Receivers and objectives also find it in
    `network.choices`, and `info` holds it, both under the choice's name. The feasible values are
    those that `decode` can give.

    Attributes:
        owner: whether each "ue", each "ap" or each "link" has numbers in the action. Their leading
            axes are then (K,), (M,) or (M, K).
        is_smooth: whether gradients flow to those numbers. `decode` and `apply` must then take
            torch tensors too.
        needs: what it needs in the receiver's `supports`.
        excludes: the names of choices that cannot be made beside it.
        entries: the `ObservationEntry` of each thing that it adds to the observation.
    """

    group = "choices"
    claims = dict.fromkeys(
        ["has_usual_numbers", "reads"],
        ("limit", "check", "entries", "needs", "excludes"),
    )
    # Whether the numbers mean what they do in the choice of ours that has the same key.
    has_usual_numbers: bool = False
    # The arrays of the network that `decode` reads, if it takes many networks at once.
    reads: tuple[str, ...] = ()
    owner: Literal["ue", "ap", "link"] = "ue"
    is_smooth: bool = False
    needs: Sequence[str] = ()
    excludes: Sequence[str] = ()
    entries: Sequence[Any] = ()

    @property
    def key(self) -> str:
        """Its name in `info` and in `encode`. A variant of one of ours keeps that one's."""
        return self.name

    @property
    def place(self) -> int:
        """Choices stand in an action, and are applied, by rising place: discrete ones first."""
        return 50 if self.is_smooth else 30

    def shape(self, task: "Rules") -> tuple[int, ...]:
        """The shape of each owner's numbers. By default each has one number."""
        return ()

    def check(self, task: "Rules") -> None:
        """Raise a ValueError for a task in which the choice cannot be made."""

    @abstractmethod
    def decode(self, task: "Rules", network: Network, numbers: Tensor) -> Tensor:
        """The value for `numbers` in [−1, 1]. Zeros must give the default.

        `network` is the one that the policy knows, under the discrete choices before this one.
        """

    @abstractmethod
    def encode(self, task: "Rules", network: Network, value: Array) -> Array:
        """The numbers that `decode` turns into `value`."""

    def apply(self, network: Network, value: Tensor) -> Network:
        """The network under the choice, from `network.changed`. By default it stays as it is."""
        return network

    def finish(self, decoder: "Decoder", value: Array) -> "Decoder":
        """The receiver's decoder under the choice, if more than its network must change."""
        return decoder

    def limited(self, limit: Limit, network: Network, value: Tensor) -> Tensor:
        """The value within the precoders' `limit`, if it is something that the UEs send."""
        return value

    def admit(self, task: "Rules", network: Network) -> Network:
        """A user's own network as the task plays it, or a ValueError."""
        return network

    def default(self, task: "Rules", network: Network) -> Array:
        """The value of the zero action."""
        return self.decode(task, network, np.zeros(self._axes(task, network)))

    def checked(self, task: "Rules", network: Network, value: ArrayLike) -> Array:
        """`value` as an array, or a ValueError if no action gives it."""
        usual = self.default(task, network)
        given = finite_array(
            self.key, value, usual.shape, complex if usual.dtype.kind == "c" else float
        )
        numbers = self.encode(task, network, given.astype(usual.dtype))
        nearest = self.decode(task, network, np.clip(numbers, -1.0, 1.0))
        if (wrong := abs(nearest - given) > _ROUNDING * abs(given).max()).any():
            where = np.argwhere(wrong)[0].tolist()
            raise ValueError(
                f"{self.key} is {given[*where]:g} at {where}, which no action gives: give a "
                f"feasible value, such as {nearest[*where]:g}"
            )
        return given.astype(usual.dtype)

    def width(self, task: "Rules") -> int:
        """How many numbers it takes of each UE's share of the action, or of each AP's."""
        return math.prod(self.shape(task)) * (task.num_aps if self.owner == "link" else 1)

    def shares(self, task: "Rules") -> int:
        """How many of those shares an action has."""
        return task.num_aps if self.owner == "ap" else task.num_ues

    def decode_all(self, task: "Rules", networks: Network, actions: Tensor) -> Tensor:
        """The values, (B, ...), for actions that set nothing else, from what it `reads`."""
        numbers = actions.clip(-1, 1).reshape(len(actions), self.shares(task), -1)
        return self.decode(task, networks, self.shaped(task, numbers))

    def shaped(self, task: "Rules", numbers: Tensor) -> Tensor:
        """Its numbers of an action, (..., K or M, width), as `decode` takes them."""
        lead, shape = numbers.shape[:-1], self.shape(task)
        if self.owner != "link":
            return numbers.reshape(*lead, *shape)
        return numbers.reshape(*lead, -1, *shape).swapaxes(len(lead) - 1, len(lead))

    def numbers_for(self, task: "Rules", network: Network, value: ArrayLike) -> Array:
        """The numbers of an action, (K or M, width), that give a `value`, after checking it."""
        numbers = np.clip(self.encode(task, network, self.checked(task, network, value)), -1, 1)
        numbers = numbers.swapaxes(0, 1) if self.owner == "link" else numbers
        return numbers.reshape(len(numbers), -1)

    def _axes(self, task: "Rules", network: Network) -> tuple[int, ...]:
        aps, ues, _, _ = network.shape
        return *{"ue": [ues], "ap": [aps], "link": [aps, ues]}[self.owner], *self.shape(task)
