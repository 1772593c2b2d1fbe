"""The objectives of the UEs' SE alone: the paper's weighted sum, and the fair ones."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cfenv.formulas.algebra import library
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


_TINY = 1e-30


def _normalised(weights: Array) -> Array:
    # I-WMMSE does not mind the scale of its weights, but double precision would in the end.
    return weights / max(weights.max(), _TINY)


@register
class ProportionalFair(Objective):
    """The geometric mean of the SEs under the priorities μ: a gain of 1 % counts alike for all."""

    name, label = "proportional-fair", "geometric mean SE"

    def value(self, efficiency: Tensor, weights: Tensor) -> Tensor:
        xp, total = library(efficiency), weights.sum(-1)
        logarithms = xp.log(xp.where(efficiency > 0, efficiency, 1.0))
        mean = xp.exp((weights * logarithms).sum(-1) / total.clip(min=_TINY))
        return mean * (((efficiency > 0) | (weights == 0)).all(-1) & (total > 0))

    def slope(self, efficiency: Array, weights: Array) -> Array:
        shares = weights / max(weights.sum(), _TINY)
        return self.value(efficiency, weights) * shares / efficiency.clip(min=_TINY)

    def reference_weights(self, efficiency: Array, weights: Array, previous: Array | None) -> Array:
        """μ / SE. A UE of zero SE is past I-WMMSE's help, so the others are served without it."""
        return _normalised(weights * (efficiency > 0) / efficiency.clip(min=_TINY))


@register
class MaxMin(Objective):
    """The least SE_k / μ_k over the UEs with a priority μ_k above zero."""

    name, label, is_max_min = "max-min", "least SE", True

    def value(self, efficiency: Tensor, weights: Tensor) -> Tensor:
        xp, counted = library(efficiency), weights > 0
        ratios = xp.where(counted, efficiency / xp.where(counted, weights, 1.0), xp.inf)
        return xp.where(counted.any(-1), xp.amin(ratios, -1), 0.0)

    def slope(self, efficiency: Array, weights: Array) -> Array:
        ratios = np.where(weights > 0, efficiency / weights.clip(min=_TINY), np.inf)
        least = (ratios == ratios.min()) & (weights > 0)
        return least / (max(least.sum(), 1) * weights.clip(min=_TINY))

    def reference_weights(self, efficiency: Array, weights: Array, previous: Array | None) -> Array:
        """w ← w · (x / the geometric mean of x)^(−½) with x = SE / μ, from w = 1."""
        served = (weights > 0) & (efficiency > 0)
        factors = served * np.sqrt(weights / efficiency.clip(min=_TINY))
        return _normalised(factors if previous is None else previous * factors)

    def smooth_stages(self) -> Sequence[Objective]:
        return [_SoftMinimum(sharpness) for sharpness in (8, 40, 250, 2000)]


@dataclass(frozen=True)
class _SoftMinimum(Objective):
    """(Σ x^−β)^(−1/β) of x = SE / μ, which rises to their minimum as the sharpness β grows."""

    name = "soft minimum"
    sharpness: float

    def value(self, efficiency: Array, weights: Array) -> Array:
        least, terms = self._terms(efficiency, weights)
        return least * terms.sum(-1).clip(min=1) ** (-1 / self.sharpness)

    def slope(self, efficiency: Array, weights: Array) -> Array:
        least, terms = self._terms(efficiency, weights)
        total = terms.sum().clip(min=1)
        return least * total ** (-1 / self.sharpness) * (terms / total) / efficiency.clip(min=_TINY)

    def _terms(self, efficiency: Array, weights: Array) -> tuple[Array, Array]:
        least = MaxMin().value(efficiency, weights)
        closeness = least[..., None] * weights / efficiency.clip(min=_TINY)
        return least, closeness.clip(0, 1) ** self.sharpness
