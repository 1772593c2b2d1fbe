"""Knowledge: what a policy is shown of the true network."""

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from cfenv.channels.clusters import user_centric
from cfenv.channels.network import Network
from cfenv.formulas.sounding import sample_correlation, shrink
from cfenv.support.arrays import Array
from cfenv.support.parts import Part
from cfenv.support.registry import register

if TYPE_CHECKING:
    from cfenv.tasks.task import Task


class Knowledge(Part):
    """What a policy is shown of the true network: `show` measures it, and `recall` can delay that.

    Every entry of the observation that describes the network, the simple forms and the traffic's
    priority action use what is shown. The reward and the benchmark's reference use the truth.

    Attributes:
        is_exact: whether what is shown is the truth itself.
        is_local: whether each UE must decide from its own share of the observation alone.
    """

    group = "knowledge"
    claims = dict.fromkeys(["is_exact"], ("best_guess", "is_local"))
    is_exact: bool = False
    is_local: bool = False

    def show(self, task: "Task", network: Network, rng: np.random.Generator) -> Network:
        """A measurement of `network`, with its sizes, pilots and power limits. By default, itself.

        It is called for each new network. Take every random number from `rng`.
        """
        return network

    def allocate(self, task: "Task") -> Any:
        """One new episode's memory for `recall`, such as a list. None means that it has none."""
        return None

    def recall(self, task: "Task", memory: Any, measured: Network) -> Network:
        """The network in the observation, given the latest that `show` has `measured`.

        It is called at an episode's start and after each step, and may change its `memory`.
        """
        return measured

    def best_guess(self, task: "Task", shown: Network) -> Network:
        """The network that solvers work on, given the one that is shown. By default it is that."""
        return shown

    @property
    def is_complete(self) -> bool:
        """Whether one controller knows the whole true network."""
        return self.is_exact and not self.is_local


@register
class Exact(Knowledge):
    """The policy knows the network's statistics."""

    name, is_exact = "exact", True


@register
class Local(Exact):
    """Each UE knows its own links exactly, and decides alone."""

    name, is_local = "local", True


@register
class Sounded(Knowledge):
    """The policy sees each link's sample correlation over the task's few noisy `soundings`.

    In a sounding, all UEs send orthogonal pilots at full power. A line of sight is part of what
    is measured, and is not shown apart.
    """

    name = "sounded"

    def show(self, task: "Task", network: Network, rng: np.random.Generator) -> Network:
        steady, noise = network.line_of_sight, sounding_noise(network.max_power)
        samples = sample_correlation(network.correlation, steady, noise, task.soundings, rng)
        hidden = {"ap_positions": None, "ue_positions": None, "line_of_sight": None}
        return network.changed(correlation=samples, **hidden)

    def best_guess(self, task: "Task", shown: Network) -> Network:
        guess = shrink(shown.correlation, sounding_noise(shown.max_power), task.soundings)
        return shown.changed(correlation=guess, line_of_sight=None)


def sounding_noise(max_power: Array) -> Array:
    """The noise in each UE's sounding, (..., K), as a gain: 1 / (K p)."""
    return 1 / (max_power.shape[-1] * max_power)


class Informant:
    """Runs a task's `Knowledge` through one episode, and holds its memory and random numbers."""

    def __init__(self, task: "Task", network: Network, rng: np.random.Generator) -> None:
        self._task, self._rng = task, np.random.default_rng(rng.integers(2**63))
        self._memory = task.knowledge.allocate(task)
        self.measure(network)
        self.shown = self._measured

    @property
    def remembers(self) -> bool:
        """Whether what is shown may change at any step."""
        return self._memory is not None

    @cached_property
    def guess(self) -> Network:
        """The best guess of the true network, from what is `shown`."""
        return self._task.knowledge.best_guess(self._task, self.shown)

    def measure(self, network: Network) -> None:
        """Take note of a new true network."""
        self._measured = self._task.knowledge.show(self._task, network, self._rng)

    def update(self, true: Network) -> Array | None:
        """Renew what is `shown`, and give the clusters that are played.

        Clusters by the usual rule come from the guessed gains, or they would betray the true ones.
        """
        task, part = self._task, self._task.knowledge
        self.shown = part.recall(task, self._memory, self._measured)
        vars(self).pop("guess", None)
        for name in ("max_power", "groups"):
            if not np.array_equal(getattr(self.shown, name), getattr(true, name)):
                raise ValueError(
                    f"the knowledge {part.name!r} changes the power limits or the pilots, which "
                    "actions refer to: keep them as they are"
                )
        serving = true.serving
        if task.clusters == "user-centric":
            if np.all(serving == user_centric(true.gains, true.groups)):
                serving = user_centric(self.guess.gains, true.groups)
            self.shown, self.guess = (
                each.changed(serving=serving) for each in (self.shown, self.guess)
            )
        return serving
