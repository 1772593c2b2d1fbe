"""The interface of an objective."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import ClassVar

import numpy as np

from cfenv.support.arrays import Array, Tensor
from cfenv.support.parts import Part
from cfenv.support.validation import finite_array

_RELATIVE_STEP = 1e-6
# What helps solvers, and leaves the objective itself as it is.
SLOPES = "slope", "reference_weights", "smooth_stages", "efficiency_slope", "precoder_slope"


class Objective(Part, ABC):
    """Turns the UEs' spectral efficiencies (SE) into the reward. Only `value` is required.

    Attributes:
        label: the score's heading on a leaderboard; `name` by default.
        unit: the value's unit.
        is_weighted_sum: whether it is Σ μ_k SE_k, which I-WMMSE maximises as it stands.
        is_max_min: whether it is the least SE_k / μ_k, whose best powers a fixed point finds.
    """

    group = "objectives"
    claims = dict.fromkeys(("is_weighted_sum", "is_max_min", *SLOPES[:3]), SLOPES)
    label: str = ""
    unit: str = "bit/s/Hz"
    is_weighted_sum: bool = False
    is_max_min: bool = False
    sees_the_decision: ClassVar[bool] = False

    @abstractmethod
    def value(self, efficiency: Tensor, weights: Tensor) -> Tensor:
        """The objective, (...), of the SEs (..., K) in bit/s/Hz under the priorities μ, (..., K).

        It must be finite, even where an SE is zero, and may be negative. The arguments are NumPy
        arrays, or torch tensors if you use `cfenv.differentiable.reward`.
        """

    def checked_value(self, efficiency: Array, weights: Array) -> Array:
        """`value`, or a ValueError if that is not finite or has the wrong shape."""
        values = self.value(efficiency, weights)
        if self.is_built_in:
            return values
        return finite_array(f"the objective {self.name!r}", values, efficiency.shape[:-1], float)

    def slope(self, efficiency: Array, weights: Array) -> Array:
        """The derivative of `value` in each UE's SE, (K,). By default it is found numerically."""
        above, below = nudged(efficiency)
        weights = np.broadcast_to(weights, above.shape)
        return (self.value(above, weights) - self.value(below, weights)) / (
            above - below
        ).diagonal()

    def reference_weights(self, efficiency: Array, weights: Array, previous: Array | None) -> Array:
        """The weights, (K,), of the sum that I-WMMSE's next update raises: by default the slope.

        `previous` is what this method gave for the last update, and None before the first.
        """
        return self.slope(efficiency, weights).clip(min=0)

    def smooth_stages(self) -> Sequence["Objective"]:
        """What a gradient method climbs in turn: smooth stand-ins, if this has kinks."""
        return [self]


def nudged(efficiency: Array) -> tuple[Array, Array]:
    """The SEs, (K,), with each in turn a little higher, and a little lower: both (K, K)."""
    steps = np.diag(_RELATIVE_STEP * (efficiency + _RELATIVE_STEP * max(efficiency.max(), 1e-6)))
    return efficiency + steps, (efficiency - steps).clip(min=0)
