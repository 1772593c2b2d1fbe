"""The interface of an objective that depends on more than the spectral efficiencies."""

from abc import abstractmethod

import numpy as np

from cfenv.channels.network import Network
from cfenv.formulas.actions import Decision
from cfenv.objectives.base import SLOPES, Objective, nudged
from cfenv.support.arrays import Array, Tensor
from cfenv.support.validation import UnsupportedTask, finite_array

_RELATIVE_STEP = 1e-6


class DecisionObjective(Objective):
    """An objective that also sees the decision and the network. Only `reward` is required.

    `gradient` climbs it, and is its reference. I-WMMSE raises only sums of the SEs, and refuses it.
    """

    claims = {**Objective.claims, **dict.fromkeys(SLOPES, SLOPES)}  # noqa: RUF012
    sees_the_decision = True

    @abstractmethod
    def reward(self, efficiency: Tensor, decision: Decision, network: Network) -> Tensor:
        """One finite number, from the UEs' SE in bit/s/Hz, (K,), on one `cfenv.Network`.

        All arrays, also those of `decision` and `network`, are NumPy's, or torch tensors if you
        use `cfenv.differentiable.reward`.
        """

    def value(self, efficiency: Tensor, weights: Tensor) -> Tensor:
        """Refuses: the SEs alone do not give this objective."""
        raise self.refusal()

    def refusal(self) -> UnsupportedTask:
        """The error for a solver that knows only objectives of the SEs."""
        return UnsupportedTask(
            f"the objective {self.name!r} depends on the decision, and not on the SEs alone: "
            "use the solver gradient, or problem.objective(precoders)"
        )

    def checked_reward(self, efficiency: Array, decision: Decision, network: Network) -> float:
        """`reward`, or a ValueError if that is not one finite number."""
        reward = self.reward(efficiency, decision, network)
        return float(finite_array(f"the objective {self.name!r}", reward, (), float))

    def efficiency_slope(self, efficiency: Array, decision: Decision, network: Network) -> Array:
        """The derivative of `reward` in each UE's SE, (K,). By default it is found numerically."""
        above, below = nudged(efficiency)
        up, down = ([self.reward(se, decision, network) for se in each] for each in (above, below))
        return np.subtract(up, down) / (above - below).diagonal()

    def precoder_slope(
        self, efficiency: Array, decision: Decision, network: Network, field: str
    ) -> Array:
        """∂/∂Re + i ∂/∂Im of `reward` in a `field` of the decision, at fixed SEs.

        By default it is found numerically, with 4 K N² calls for the "precoders". Override it to
        speed up `gradient`.
        """
        matrices = np.array(getattr(decision, field), float if field == "bits" else complex)
        moved, numbers = (
            decision._replace(**{field: matrices}),
            matrices.view(float).reshape(len(matrices), -1),
        )
        sizes = np.ones(len(numbers)) if field == "bits" else np.sqrt(network.max_power)
        slope, steps = np.zeros(numbers.shape), _RELATIVE_STEP * sizes
        for k, i in np.ndindex(numbers.shape):
            here = numbers[k, i]
            for sign in (1, -1):
                numbers[k, i] = here + sign * steps[k]
                slope[k, i] += sign * self.reward(efficiency, moved, network) / (2 * steps[k])
            numbers[k, i] = here
        return slope.view(matrices.dtype).reshape(matrices.shape)
