"""The receivers on the compiled kernels."""

from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from cfenv.arrays import Array
from cfenv.formulas.algebra import adjoint, trace
from cfenv.kernels import centralized, estimation, lsfd, mr, sampled, update
from cfenv.kernels.estimation import Statistics as Statistics
from cfenv.radio.network import Network
from cfenv.receivers.problem import Problem, QuadraticModel, fixed_block_error
from cfenv.receivers.sampling import Chunks, Noise


def estimate(network: Network) -> Statistics:
    """The statistics of the channel estimates."""
    return estimation.estimate(network.correlation, network.groups, network.pilot_precoders)


def sample_block(network: Network, statistics: Statistics, noise: Array) -> Array:
    """Estimates (M, K, L, N) from one draw of white noise."""
    packed = sampled.sample_estimates(statistics.root, network.groups, noise, network.ue_antennas)
    num_aps, num_ues, rows, antennas = network.shape
    wide = np.empty((num_aps, 1, rows, num_ues * antennas), complex)
    estimation.unpack(wide, packed)
    return np.ascontiguousarray(wide.reshape(num_aps, rows, num_ues, antennas).swapaxes(1, 2))


def estimate_covariance(network: Network) -> Array:
    """R̂, (M, K, NL, NL). The estimation error's covariance is `network.correlation` less this."""
    out = np.empty_like(network.correlation)
    estimation.unpack(out, estimate(network).estimated)
    return out


def estimation_error(network: Network) -> tuple[float, Array]:
    """The total estimation error Σ tr C, and its gradient in the pilot precoders, (K, N, N)."""
    statistics = estimate(network)
    root = statistics.root
    slope = estimation.pilot_gradient(statistics, network.groups, network.pilot_precoders, root)
    return float(trace(network.correlation).sum() - np.square(root).sum()), -slope


class _Compiled(Problem):
    def minimize(self, model: QuadraticModel) -> Array:
        return update.minimize_quadratic(model.quadratic, model.linear, self.network.max_power)


class MaximumRatio(_Compiled):
    """LSFD over maximum-ratio combining, in closed form."""

    receiver = "lsfd-mr"

    def __init__(self, network: Network) -> None:
        super().__init__(network)
        statistics, partners = estimate(network), lsfd.list_partners(network.groups)
        coupling = mr.mean_coupling(statistics, partners, network.ue_antennas)
        self._fixed = statistics, coupling, partners

    def with_pilot_precoders(self, pilot_precoders: ArrayLike) -> "MaximumRatio":
        network = self.network.replace(pilot_precoders=pilot_precoders)
        return MaximumRatio(network).aiming_at(self.goal)

    def joint_gradient(
        self, precoders: ArrayLike, weights: ArrayLike | None = None
    ) -> tuple[Array, Array, Array]:
        matrices = self._checked(precoders)
        priorities = self._slopes(matrices, weights)
        statistics, _, partners = self._fixed
        rates, quadratic, linear, workings = mr.model_with_workings(
            *self._fixed, matrices, priorities
        )
        sensitivity = mr.root_sensitivity(statistics, workings, partners, priorities)
        pilot_slope = estimation.pilot_gradient(
            statistics, self.network.groups, self.network.pilot_precoders, sensitivity
        )
        data_slope = self._slope(quadratic, linear, matrices)
        return self._bits_per_nat * rates, data_slope, self._bits_per_nat * pilot_slope

    def _rates(self, precoders: Array) -> Array:
        return mr.rates(*self._fixed, precoders)

    def _model(self, precoders: Array, weights: Array) -> tuple[Array, Array, Array]:
        return mr.quadratic_model(*self._fixed, precoders, weights)


def _sample(root: Array, groups: Array, antennas: int, noise: Array) -> Array:
    return sampled.sample_estimates(root, groups, noise, antennas)


def _triangular(precoders: Array) -> Array:
    """Lower triangular matrices with the same F Fᴴ, (K, N, N)."""
    return np.ascontiguousarray(adjoint(np.linalg.qr(adjoint(precoders), "r")))


class Sampled(_Compiled):
    """LSFD over L-MMSE or MR combining, averaged over a fixed set of coherence blocks."""

    def __init__(self, network: Network, receiver: str, noise: Noise) -> None:
        super().__init__(network)
        self.receiver = receiver
        self.noise = noise
        self._mmse = self.receiver_part.suppresses_interference
        channel, root, estimated, _ = estimate(network)
        self._error = channel - estimated
        self._partners = lsfd.list_partners(network.groups)
        self._chunks = Chunks(noise, partial(_sample, root, network.groups, network.ue_antennas))

    def with_pilot_precoders(self, pilot_precoders: ArrayLike) -> "Sampled":
        network = self.network.replace(pilot_precoders=pilot_precoders)
        return Sampled(network, self.receiver, self.noise).aiming_at(self.goal)

    def _decode(self, precoders: Array) -> tuple[sampled.Moments, lsfd.Decoded]:
        roots = _triangular(precoders)
        moments = sampled.start_moments(self._error, self._partners, precoders)
        for chunk in self._chunks:
            sampled.add_moments(moments, chunk, self._partners, roots, self._mmse)
        count = self.noise.count
        return moments, sampled.finish_moments(
            moments, count, self._partners, precoders, self._mmse
        )

    def _rates(self, precoders: Array) -> Array:
        _, decoded = self._decode(precoders)
        return decoded.rates

    def _model(
        self, precoders: Array, weights: Array, exact: bool = False
    ) -> tuple[Array, Array, Array]:
        moments, decoded = self._decode(precoders)
        quadratic, linear, theta = sampled.start_model(
            moments, decoded, self._partners, precoders, weights, exact
        )
        common = self.noise.count, self._partners, _triangular(precoders), self._mmse, exact
        for chunk in self._chunks:
            sampled.add_model(quadratic, moments, theta, self._error, chunk, *common)
        return decoded.rates, quadratic, linear

    def _exact_model(self, precoders: Array, weights: Array) -> tuple[Array, Array, Array]:
        return self._model(precoders, weights, exact=self._mmse)


class Centralized(_Compiled):
    """MMSE combining over all APs' antennas, for one coherence block."""

    receiver = "centralized"

    def __init__(self, network: Network, statistics: Statistics, estimates: Array) -> None:
        super().__init__(network)
        self.estimates = estimates
        self._fixed = (
            statistics.channel - statistics.estimated,
            centralized.pack_estimates(estimates),
        )

    def with_pilot_precoders(self, pilot_precoders: ArrayLike) -> Problem:
        raise fixed_block_error()

    def _rates(self, precoders: Array) -> Array:
        return centralized.rates(*self._fixed, precoders)

    def _model(self, precoders: Array, weights: Array) -> tuple[Array, Array, Array]:
        return centralized.quadratic_model(*self._fixed, precoders, weights)
