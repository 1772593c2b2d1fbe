"""The paper's objective."""

from cfenv.objectives.base import Objective
from cfenv.support.arrays import Array, Tensor
from cfenv.support.registry import register


@register
class WeightedSum(Objective):
    """Σ_k μ_k SE_k: the network's throughput, if all priorities μ are 1."""

    name, label, is_weighted_sum = "sum", "sum SE", True

    def value(self, efficiency: Tensor, weights: Tensor) -> Tensor:
        return (efficiency * weights).sum(-1)

    def slope(self, efficiency: Array, weights: Array) -> Array:
        return weights
