"""The receivers on the compiled kernels."""

from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from cfenv.arrays import Array
from cfenv.formulas.algebra import adjoint, trace
from cfenv.kernels import centralized, clustered, estimation, lsfd, mr, mr_slots, sampled, update
from cfenv.kernels.estimation import Statistics
from cfenv.kernels.jit import uses_kernels
from cfenv.kernels.line_of_sight import add_line_of_sight, add_to_samples
from cfenv.kernels.storage import aligned_copy
from cfenv.radio.network import Network
from cfenv.receivers import readable
from cfenv.receivers.problem import Problem, QuadraticModel, fixed_block_error
from cfenv.receivers.sampling import Chunks, Noise
from cfenv.validation import check_shapes


def estimate(network: Network) -> Statistics:
    """The statistics of the channel estimates."""
    network.check_shapes()
    return estimation.estimate(network.correlation, network.groups, network.pilot_precoders)


def sample_block(network: Network, statistics: Statistics, noise: Array) -> Array:
    """The scattered part of the estimates, (M, K, L, N), from one draw of white noise."""
    packed = sampled.sample_estimates(statistics.root, network.groups, noise, network.ue_antennas)
    num_aps, num_ues, rows, antennas = network.shape
    wide = np.empty((num_aps, 1, rows, num_ues * antennas), complex)
    estimation.unpack(wide, packed)
    return np.ascontiguousarray(wide.reshape(num_aps, rows, num_ues, antennas).swapaxes(1, 2))


def estimate_covariance(network: Network) -> Array:
    """The covariance R̂ of each link's channel estimate.

    The covariance of the estimation error is `network.correlation` less this.

    Args:
        network: the links, pilots and power limits.

    Returns:
        Complex (M, K, NL, NL), relative to the noise power.
    """
    if not uses_kernels():
        root = readable.estimate(network).root[0]
        return root @ adjoint(root)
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
        return update.minimize_quadratic(*self._checked_model(model))


def mr_links(network: Network) -> tuple[Statistics, mr.MrLinks, Array | None]:
    """The scattered part's statistics, and the `links` and `direct` of `cfenv.kernels.mr`."""
    total = scattered = estimate(network)
    partners, direct = lsfd.list_partners(network.groups), None
    if network.line_of_sight is not None:
        total = total._replace(
            channel=aligned_copy(total.channel), estimated=aligned_copy(total.estimated)
        )
        direct = add_line_of_sight(total.channel, total.estimated, network.line_of_sight)
    coupling = mr.mean_coupling(total, partners, network.ue_antennas)
    if network.serving is not None:
        lsfd.keep_served(coupling, network.serving)
    return scattered, mr.all_links(total, coupling, partners), direct


class MrProblem(_Compiled):
    """LSFD over maximum-ratio combining, in closed form."""

    receiver = "lsfd-mr"

    def __init__(self, network: Network) -> None:
        super().__init__(network)
        self._statistics, self._links, self._direct = mr_links(network)

    def with_pilot_precoders(self, pilot_precoders: ArrayLike) -> "MrProblem":
        network = self.network.replace(pilot_precoders=pilot_precoders)
        return MrProblem(network).made_like(self)

    def joint_gradient(
        self, precoders: ArrayLike, weights: ArrayLike | None = None
    ) -> tuple[Array, Array, Array]:
        matrices = self._checked(precoders)
        priorities = self._slopes(matrices, weights)
        statistics, partners = self._statistics, self._links.partners
        rates, quadratic, linear, workings = mr.model_of(
            self._links, matrices, priorities, self._direct
        )
        sensitivity = mr.root_sensitivity(statistics, workings, partners, priorities)
        pilot_slope = estimation.pilot_gradient(
            statistics, self.network.groups, self.network.pilot_precoders, sensitivity
        )
        efficiency = self._bits_per_nat * rates
        direct = partial(self._direct_slope, efficiency, matrices, weights)
        data_slope = self._slope(quadratic, linear, matrices) + direct("precoders")
        return efficiency, data_slope, self._bits_per_nat * pilot_slope + direct("pilot_precoders")

    def _rates(self, precoders: Array) -> Array:
        return mr.rates_of(self._links, precoders, self._direct)

    def _model(self, precoders: Array, weights: Array) -> tuple[Array, Array, Array]:
        return mr.quadratic_model_of(self._links, precoders, weights, self._direct)

    def iterate(
        self,
        start: Array,
        weights: Array,
        limits: Array,
        max_iterations: int,
        tolerance: float,
        acceleration: tuple[float, float, float] | None,
    ) -> tuple[Array, Array, int, int]:
        """`cfenv.receivers.iterations.iterate` in one kernel call, with the stop as a number."""
        ues = self._shape[:1]
        check_shapes(
            {"start": (start, self._shape), "weights": (weights, ues), "limits": (limits, ues)}
        )
        settings = max_iterations, tolerance, acceleration
        precoders, history, stop, evaluations = mr_slots.iterate(
            self._links, self._direct, start, weights, limits, *settings
        )
        return precoders, self._bits_per_nat * history, stop, evaluations

    def update_slots(
        self, precoders: Array, weights: Array, limits: Array, costs: Array, relief: float
    ) -> Array:
        """`cfenv.receivers.iterations.update_slots` in one kernel call, with `costs` in nats."""
        slots, ues = len(weights), self._shape[:1]
        check_shapes(
            {
                "precoders": (precoders, (slots, *self._shape)),
                "weights": (weights, (slots, *ues)),
                "limits": (limits, ues),
                "prices": (costs, ues),
            }
        )
        arguments = precoders, weights, limits, costs, float(relief)
        return self._bits_per_nat * mr_slots.update_slots(self._links, self._direct, *arguments)


def _sample(network: Network, root: Array, noise: Array, phases: Array | None = None) -> Array:
    chunk = sampled.sample_estimates(root, network.groups, noise, network.ue_antennas)
    if network.line_of_sight is not None and phases is not None:
        add_to_samples(chunk, network.line_of_sight, phases)
    return chunk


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
        self._chunks = Chunks(noise, partial(_sample, network, root))
        # A model is often wanted where the SE has just been computed. Copies share this.
        self._last: dict[bytes, tuple[sampled.Moments, lsfd.Decoded]] = {}

    def with_pilot_precoders(self, pilot_precoders: ArrayLike) -> "Sampled":
        network = self.network.replace(pilot_precoders=pilot_precoders)
        return Sampled(network, self.receiver, self.noise).made_like(self)

    def _decode(self, precoders: Array) -> tuple[sampled.Moments, lsfd.Decoded]:
        roots = _triangular(precoders)
        moments = sampled.start_moments(self._error, self._partners, precoders)
        for chunk in self._chunks:
            sampled.add_moments(moments, chunk, self._partners, roots, self._mmse)
        count = self.noise.count
        return moments, sampled.finish_moments(
            moments, count, self._partners, precoders, self._mmse, self.network.serving
        )

    def _rates(self, precoders: Array) -> Array:
        self._last.clear()
        _, decoded = self._last[precoders.tobytes()] = self._decode(precoders)
        return decoded.rates

    def _model(
        self, precoders: Array, weights: Array, exact: bool = False
    ) -> tuple[Array, Array, Array]:
        kept = self._last.get(precoders.tobytes())
        moments, decoded = kept or self._decode(precoders)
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
        check_shapes({"estimates": (estimates, network.shape)})
        self.estimates = estimates
        self._fixed = (
            statistics.channel - statistics.estimated,
            centralized.pack_estimates(estimates),
        )

    def with_pilot_precoders(self, pilot_precoders: ArrayLike) -> Problem:
        raise fixed_block_error()

    def _rates(self, precoders: Array) -> Array:
        if self.network.serving is not None:
            return clustered.rates(*self._fixed, self.network.serving, precoders)
        return centralized.rates(*self._fixed, precoders)

    def _model(self, precoders: Array, weights: Array) -> tuple[Array, Array, Array]:
        if self.network.serving is not None:
            return clustered.quadratic_model(*self._fixed, self.network.serving, precoders, weights)
        return centralized.quadratic_model(*self._fixed, precoders, weights)
