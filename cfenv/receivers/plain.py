"""The problem of a receiver that gives nothing but the SE."""

import math
from functools import partial
from typing import TYPE_CHECKING, Self

import numpy as np

from cfenv.parts import PartName
from cfenv.radio.network import Network
from cfenv.receivers import autograd, readable
from cfenv.receivers.problem import Problem
from cfenv.receivers.sampling import Noise, draw_block
from cfenv.support.arrays import Array, Seed
from cfenv.support.validation import check_memory, finite_array

if TYPE_CHECKING:
    from cfenv.receivers.base import Receiver

_ROUNDING = 1e-9


class PlainProblem(Problem):
    """Calls a receiver's `spectral_efficiency`, with the estimates that it asks for."""

    def __init__(
        self, part: "Receiver", network: Network, noise: Noise | None, block: Array | None
    ) -> None:
        super().__init__(network)
        self.receiver, self.noise, self.estimates = PartName(part.name, part), noise, block
        self._part, self._given = part, block

    @classmethod
    def draw(
        cls, part: "Receiver", network: Network, samples: int, seed: Seed, block: Array | None
    ) -> Self:
        """The problem of the receiver `part`, on samples or a block that `seed` fixes."""
        if part.sees_a_block and block is None:
            block = draw_block(
                network, partial(readable.sample_block, network, readable.estimate(network)), seed
            )
        if not part.is_sampled:
            return cls(part, network, None, block)
        check_memory(f"samples={samples}", 48 * samples * math.prod(network.shape), "use fewer")
        return cls(part, network, Noise(network, samples, seed), None)

    def _rates(self, precoders: Array) -> Array:
        if self.noise is not None and self._given is None:
            chunks = self.noise.mapped(partial(readable.sample, readable.estimate(self.network)))
            samples = np.concatenate(list(chunks), 3)[0]
            self._given = np.ascontiguousarray(np.moveaxis(samples, 2, 0))
        name = f"the SE of the receiver {self.receiver!r}"
        given = self._part.spectral_efficiency(self.network, precoders.copy(), self._given)
        efficiency = finite_array(name, given, (self.network.num_ues,), float)
        if efficiency.min() < -_ROUNDING:
            raise ValueError(f"{name} holds {efficiency.min():g}: give values of at least 0")
        return efficiency.clip(min=0) / self._bits_per_nat

    def _on(self, network: Network) -> Problem:
        if self.estimates is not None:
            return super()._on(network)
        return PlainProblem(self._part, network, self.noise, None)

    def _exact_model(self, precoders: Array, weights: Array) -> tuple[Array, Array, Array]:
        try:
            return autograd.tangent_model(self, precoders, weights)
        except Exception as error:
            if "gradient" in self._part.supports:
                raise
            raise self._part.refusal("gradient") from error
