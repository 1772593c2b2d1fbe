"""The receivers on the readable NumPy formulas, against which the kernels are tested and timed."""

import math
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from cfenv.channels.network import Network
from cfenv.formulas import centralized, estimation, lsfd, update
from cfenv.formulas.estimation import Statistics
from cfenv.receivers import autograd
from cfenv.receivers.decoder import Decoder, Model
from cfenv.receivers.sampling import Chunks, Noise, draw_block
from cfenv.support.arrays import Array, Seed
from cfenv.support.validation import check_memory, finite_array

if TYPE_CHECKING:
    from cfenv.receivers.base import Receiver
    from cfenv.receivers.lsfd import Lsfd

_ROUNDING = 1e-9

estimate = autograd.statistics_of


def sample(statistics: Statistics, noise: Array, phases: Array | None = None) -> Array:
    """Estimates (1, M, K, S, L, N) from a chunk of white noise and its phases."""
    return estimation.sample_estimates(
        statistics, noise[None], None if phases is None else phases[None]
    ).copy()


def sample_block(network: Network, statistics: Statistics, noise: Array) -> Array:
    """The scattered part of the estimates, (M, K, L, N), from one draw of white noise."""
    return sample(statistics._replace(line_of_sight=None), noise).reshape(network.shape)


class LsfdDecoder(Decoder):
    """LSFD under any `Lsfd` receiver, in closed form or, with `noise`, over fixed coherence blocks.

    Without a closed form, the gradients are torch's, through the same formulas.
    """

    receiver: "Lsfd"
    _fidelity: Array | None = None

    def __init__(
        self,
        receiver: "Lsfd",
        network: Network,
        noise: Noise | None = None,
        pilot_matrices: Array | None = None,
    ) -> None:
        super().__init__(receiver, network, noise)
        self.pilot_matrices = pilot_matrices
        # Copies share this. A gradient does not need it, so it is filled on first use.
        self._prepared: list[tuple[Statistics, Chunks | None, Array | None]] = []

    def _inputs(self) -> tuple[Statistics, Any, Any]:
        """The statistics, and then either the samples' chunks or MR's coupling."""
        if not self._prepared:
            statistics, noise = estimate(self.network, self.pilot_matrices), self.noise
            chunks = None if noise is None else Chunks(noise, partial(sample, statistics))
            coupling = lsfd.mr_coupling(statistics) if noise is None else None
            self._prepared.append((statistics, chunks, coupling))
        statistics, chunks, coupling = self._prepared[0]
        return statistics._replace(fidelity=self._fidelity), chunks, coupling

    def _quantised(self, kept: Array) -> Decoder:
        return self.changed(_fidelity=kept[None])

    def rates(self, precoders: Array) -> Array:
        statistics, chunks, coupling = self._inputs()
        return self.receiver.decoding(statistics, chunks, precoders[None], coupling).rates[0]

    def model(self, precoders: Array, weights: Array) -> Model:
        self.receiver.require("updates")
        (statistics, chunks, coupling), sent = self._inputs(), precoders[None]
        if chunks is None:
            decoding = lsfd.mr_decoding(statistics, coupling, sent)
            quadratic, linear = update.mr_model(statistics, decoding, coupling, weights[None])
            return decoding.rates[0], quadratic[0], linear[0]
        mmse = self.receiver.suppresses_interference
        decoded = lsfd.sampled_decoding(statistics, chunks, sent, mmse)
        quadratic, linear = update.sampled_model(
            statistics, chunks, sent, decoded, weights[None], mmse
        )
        return decoded[0].rates[0], quadratic[0], linear[0]

    def tangent_model(self, precoders: Array, weights: Array) -> Model:
        if "updates" in self.receiver.supports and not self.receiver.suppresses_interference:
            return self.model(precoders, weights)
        return autograd.tangent_model(self, precoders, weights)


class Centralized(Decoder):
    """MMSE combining over all APs' antennas, for one coherence block."""

    def __init__(
        self, receiver: "Receiver", network: Network, statistics: Statistics, estimates: Array
    ) -> None:
        super().__init__(receiver, network, estimates=estimates)
        if network.serving is not None:
            size = 64 * sum(network.shape[:2]) * (network.num_ues * network.ue_antennas) ** 2
            check_memory("clusters under backend='numpy'", size, "use the compiled backend")
        self._fixed = self._whole = statistics, estimates[None]

    def _quantised(self, kept: Array) -> Decoder:
        return self.changed(_fixed=centralized.quantised(*self._whole, kept))

    def rates(self, precoders: Array) -> Array:
        return centralized.combine(*self._fixed, precoders[None]).rates[0]

    def model(self, precoders: Array, weights: Array) -> Model:
        combining = centralized.combine(*self._fixed, precoders[None])
        model = update.centralized_model(*self._fixed, combining, weights[None])
        return combining.rates[0], model[0][0], model[1][0]


class PlainDecoder(Decoder):
    """Calls a receiver's `spectral_efficiency`, on samples or a block that `seed` fixes."""

    def __init__(
        self, receiver: "Receiver", network: Network, samples: int, seed: Seed, block: Array | None
    ) -> None:
        noise = None
        if receiver.is_sampled:
            check_memory(f"samples={samples}", 48 * samples * math.prod(network.shape), "use fewer")
            noise = Noise(network, samples, seed)
        elif receiver.sees_a_block and block is None:
            block = draw_block(network, partial(sample_block, network, estimate(network)), seed)
        super().__init__(receiver, network, noise, block)

    @cached_property
    def _given(self) -> Array | None:
        """The estimates that the receiver's `basis` asks for."""
        if self.noise is None:
            return self.estimates
        chunks = self.noise.mapped(partial(sample, estimate(self.network)))
        return np.ascontiguousarray(np.moveaxis(np.concatenate(list(chunks), 3)[0], 2, 0))

    def rates(self, precoders: Array) -> Array:
        name = f"the SE of the receiver {self.receiver.name!r}"
        given = self.receiver.spectral_efficiency(
            self.network, precoders.copy(), cast(Array, self._given)
        )
        efficiency = finite_array(name, given, (self.network.num_ues,), float)
        if efficiency.min() < -_ROUNDING:
            raise ValueError(f"{name} holds {efficiency.min():g}: give values of at least 0")
        return efficiency.clip(min=0) / self.bits_per_nat

    def tangent_model(self, precoders: Array, weights: Array) -> Model:
        try:
            return autograd.tangent_model(self, precoders, weights)
        except Exception as error:
            if "gradient" in self.receiver.supports:
                raise
            raise self.receiver.refusal("gradient") from error
