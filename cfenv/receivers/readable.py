"""The receivers on the readable NumPy formulas, against which the kernels are tested and timed."""

import copy
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cfenv.arrays import Array
from cfenv.formulas import centralized, estimation, lsfd, update
from cfenv.formulas.estimation import Sharing, Statistics
from cfenv.plugins import needing_agents
from cfenv.radio.network import Network
from cfenv.receivers.problem import Problem, QuadraticModel, fixed_block_error
from cfenv.receivers.sampling import Chunks, Noise


def estimate(network: Network) -> Statistics:
    """The statistics of the channel estimates, as a batch of one."""
    network.check_shapes()
    sharing = Sharing.of(network.groups[None])
    optional = (
        None if each is None else each[None] for each in (network.line_of_sight, network.serving)
    )
    return estimation.estimate(
        network.correlation[None], sharing, network.pilot_precoders[None], *optional
    )


def sample(statistics: Statistics, noise: Array, phases: Array | None = None) -> Array:
    """Estimates (1, M, K, S, L, N) from a chunk of white noise and its phases."""
    return estimation.sample_estimates(
        statistics, noise[None], None if phases is None else phases[None]
    ).copy()


def sample_block(network: Network, statistics: Statistics, noise: Array) -> Array:
    """The scattered part of the estimates, (M, K, L, N), from one draw of white noise."""
    return sample(statistics._replace(line_of_sight=None), noise).reshape(network.shape)


class _Readable(Problem):
    def minimize(self, model: QuadraticModel) -> Array:
        return update.minimize_quadratic(*self._checked_model(model))


class LsfdProblem(_Readable):
    """LSFD under any `Lsfd` receiver, in closed form or, with `noise`, over fixed coherence blocks.

    The gradients are torch's, through the same formulas.
    """

    def __init__(self, network: Network, receiver: str, noise: Noise | None) -> None:
        super().__init__(network)
        self.receiver, self.noise, self._statistics = receiver, noise, estimate(network)
        self._chunks = None if noise is None else Chunks(noise, partial(sample, self._statistics))
        self._coupling = lsfd.mr_coupling(self._statistics) if noise is None else None

    def with_pilot_precoders(self, pilot_precoders: ArrayLike) -> Problem:
        twin, network = copy.copy(self), self.network.replace(pilot_precoders=pilot_precoders)
        LsfdProblem.__init__(twin, network, self.receiver, self.noise)
        return twin

    def joint_gradient(
        self, precoders: ArrayLike, weights: ArrayLike | None = None
    ) -> tuple[Array, Array, Array]:
        self.receiver_part.require("pilot_gradient")
        matrices = self._checked(precoders)
        rates, data, pilots = self._autograd(matrices, self._slopes(matrices, weights), True)
        efficiency = self._bits_per_nat * rates
        direct = partial(self._direct_slope, efficiency, matrices, weights)
        data = self._bits_per_nat * data + direct("precoders")
        return efficiency, data, self._bits_per_nat * pilots + direct("pilot_precoders")

    def _rates(self, precoders: Array) -> Array:
        given = self._statistics, self._chunks, precoders[None], self._coupling
        return self.receiver_part.decoding(*given).rates[0]

    def _model(self, precoders: Array, weights: Array) -> tuple[Array, Array, Array]:
        raise self.receiver_part.refusal("updates")

    def _exact_model(self, precoders: Array, weights: Array) -> tuple[Array, Array, Array]:
        rates, slope, _ = self._autograd(precoders, weights, False)
        return rates, np.zeros_like(slope), slope / 2

    def _autograd(
        self, precoders: Array, weights: Array, in_pilots: bool
    ) -> tuple[Array, Array, Any]:
        """The rates, and the gradients of their weighted sum in the data and pilot precoders."""
        with needing_agents("this receiver's gradient"):
            import torch

        def tensor(array: Array | None) -> Any:
            return None if array is None else torch.from_numpy(np.array(array[None]))

        network, noise = self.network, self.noise
        with torch.inference_mode(False), torch.enable_grad():
            data = tensor(precoders).requires_grad_()
            pilots = tensor(network.pilot_precoders).requires_grad_(in_pilots)
            sharing = Sharing(*(tensor(table[0]) for table in self._statistics.sharing))
            optional = tensor(network.line_of_sight), tensor(network.serving)
            statistics = estimation.estimate(
                tensor(network.correlation), sharing, pilots, *optional
            )
            chunks = noise and noise.mapped(
                lambda *drawn: estimation.sample_estimates(statistics, *map(tensor, drawn))
            )
            rates = self.receiver_part.decoding(statistics, chunks, data).rates[0]
            (rates @ tensor(weights)[0]).backward()
        return (
            rates.numpy(force=True),
            data.grad[0].numpy(force=True),
            pilots.grad[0].numpy(force=True) if in_pilots else None,
        )


class MrProblem(LsfdProblem):
    """LSFD over maximum-ratio combining, in closed form, with I-WMMSE's model."""

    def __init__(self, network: Network) -> None:
        super().__init__(network, "lsfd-mr", None)

    def _model(self, precoders: Array, weights: Array) -> tuple[Array, Array, Array]:
        decoding = lsfd.mr_decoding(self._statistics, self._coupling, precoders[None])
        model = update.mr_model(self._statistics, decoding, self._coupling, weights[None])
        return decoding.rates[0], model[0][0], model[1][0]

    _exact_model = _model


class Sampled(LsfdProblem):
    """LSFD over L-MMSE or MR combining, over fixed coherence blocks, with I-WMMSE's model."""

    _chunks: Chunks

    def _model(self, precoders: Array, weights: Array) -> tuple[Array, Array, Array]:
        inputs = self._statistics, self._chunks, precoders[None]
        mmse = self.receiver_part.suppresses_interference
        decoded = lsfd.sampled_decoding(*inputs, mmse)
        model = update.sampled_model(*inputs, decoded, weights[None], mmse)
        return decoded[0].rates[0], model[0][0], model[1][0]

    def _exact_model(self, precoders: Array, weights: Array) -> tuple[Array, Array, Array]:
        if self.receiver_part.suppresses_interference:
            return super()._exact_model(precoders, weights)
        return self._model(precoders, weights)


class Centralized(_Readable):
    """MMSE combining over all APs' antennas, for one coherence block."""

    receiver = "centralized"

    def __init__(self, network: Network, statistics: Statistics, estimates: Array) -> None:
        super().__init__(network)
        self.estimates = estimates
        self._fixed = statistics, estimates[None]

    def with_pilot_precoders(self, pilot_precoders: ArrayLike) -> Problem:
        raise fixed_block_error()

    def _rates(self, precoders: Array) -> Array:
        return centralized.combine(*self._fixed, precoders[None]).rates[0]

    def _model(self, precoders: Array, weights: Array) -> tuple[Array, Array, Array]:
        combining = centralized.combine(*self._fixed, precoders[None])
        model = update.centralized_model(*self._fixed, combining, weights[None])
        return combining.rates[0], model[0][0], model[1][0]
