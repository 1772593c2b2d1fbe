"""The problem of a receiver that gives nothing but the SE."""

import math
from functools import partial
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from cfenv.parts import PartName
from cfenv.radio.network import Network
from cfenv.receivers import readable
from cfenv.receivers.problem import Problem, QuadraticModel, fixed_block_error
from cfenv.receivers.sampling import Noise, draw_block
from cfenv.support.arrays import Array, Seed
from cfenv.support.validation import check_memory, finite_array

_ROUNDING = 1e-9


class PlainProblem(Problem):
    """Calls a receiver's `spectral_efficiency`, with the estimates that it asks for."""

    def __init__(
        self, part: Any, network: Network, noise: Noise | None, block: Array | None
    ) -> None:
        super().__init__(network)
        self.receiver, self.noise, self.estimates = PartName(part.name, part), noise, block
        self._part, self._known = part, block

    @classmethod
    def draw(
        cls, part: Any, network: Network, samples: int, seed: Seed, block: Array | None
    ) -> Self:
        """The problem of the receiver `part`, on samples or a block that `seed` fixes."""
        if part.knowledge == "block" and block is None:
            block = draw_block(
                network, partial(readable.sample_block, network, readable.estimate(network)), seed
            )
        if part.knowledge != "samples":
            return cls(part, network, None, block)
        check_memory(f"samples={samples}", 48 * samples * math.prod(network.shape), "use fewer")
        return cls(part, network, Noise(network, samples, seed), None)

    def _rates(self, precoders: Array) -> Array:
        if self.noise is not None and self._known is None:
            chunks = self.noise.mapped(partial(readable.sample, readable.estimate(self.network)))
            samples = np.concatenate(list(chunks), 3)[0]
            self._known = np.ascontiguousarray(np.moveaxis(samples, 2, 0))
        name = f"the SE of the receiver {self.receiver!r}"
        given = self._part.spectral_efficiency(self.network, precoders.copy(), self._known)
        efficiency = finite_array(name, given, (self.network.num_ues,), float)
        if efficiency.min() < -_ROUNDING:
            raise ValueError(f"{name} holds {efficiency.min():g}: give values of at least 0")
        return efficiency.clip(min=0) / self._bits_per_nat

    def minimize(self, model: QuadraticModel) -> Array:
        raise self._part.refusal("updates")

    def with_pilot_precoders(self, pilot_precoders: ArrayLike) -> Problem:
        if self.estimates is not None:
            raise fixed_block_error()
        network = self.network.replace(pilot_precoders=pilot_precoders)
        return PlainProblem(self._part, network, self.noise, None).made_like(self)

    def _model(self, precoders: Array, weights: Array) -> tuple[Array, Array, Array]:
        raise self._part.refusal("updates")

    def _exact_model(self, precoders: Array, weights: Array) -> tuple[Array, Array, Array]:
        raise self._part.refusal("gradient")
