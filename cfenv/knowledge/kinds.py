"""Knowledge: what a policy is shown of the true network."""

from typing import TYPE_CHECKING, Any

import numpy as np

from cfenv.formulas.sounding import sample_correlation, shrink
from cfenv.parts import Part, register
from cfenv.radio.network import Network
from cfenv.support.arrays import Array

if TYPE_CHECKING:
    from cfenv.episodes.task import Task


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
