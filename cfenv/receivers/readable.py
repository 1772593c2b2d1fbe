"""The receivers on the readable NumPy formulas, against which the kernels are tested and timed."""

from functools import partial

from numpy.typing import ArrayLike

from cfenv.arrays import Array
from cfenv.formulas import centralized, estimation, lsfd, update
from cfenv.formulas.estimation import Sharing, Statistics
from cfenv.radio.network import Network
from cfenv.receivers import compiled
from cfenv.receivers.problem import Problem, QuadraticModel, fixed_block_error
from cfenv.receivers.sampling import Chunks, Noise


def estimate(network: Network) -> Statistics:
    """The statistics of the channel estimates, as a batch of one."""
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


class MrProblem(_Readable):
    """LSFD over maximum-ratio combining, in closed form."""

    receiver = "lsfd-mr"

    def __init__(self, network: Network) -> None:
        super().__init__(network)
        self._statistics = estimate(network)
        self._coupling = lsfd.mr_coupling(self._statistics)

    def with_pilot_precoders(self, pilot_precoders: ArrayLike) -> Problem:
        network = self.network.replace(pilot_precoders=pilot_precoders)
        return MrProblem(network).aiming_at(self.goal)

    def joint_gradient(
        self, precoders: ArrayLike, weights: ArrayLike | None = None
    ) -> tuple[Array, Array, Array]:
        # The readable form of this gradient is autograd, so it is the kernels' here.
        return (
            compiled.MrProblem(self.network).aiming_at(self.goal).joint_gradient(precoders, weights)
        )

    def _rates(self, precoders: Array) -> Array:
        return lsfd.mr_decoding(self._statistics, self._coupling, precoders[None]).rates[0]

    def _model(self, precoders: Array, weights: Array) -> tuple[Array, Array, Array]:
        decoding = lsfd.mr_decoding(self._statistics, self._coupling, precoders[None])
        model = update.mr_model(self._statistics, decoding, self._coupling, weights[None])
        return decoding.rates[0], model[0][0], model[1][0]


class Sampled(_Readable):
    """LSFD over L-MMSE or MR combining, averaged over a fixed set of coherence blocks."""

    def __init__(self, network: Network, receiver: str, noise: Noise) -> None:
        super().__init__(network)
        self.receiver = receiver
        self.noise = noise
        self._mmse = self.receiver_part.suppresses_interference
        self._statistics = estimate(network)
        self._chunks = Chunks(noise, partial(sample, self._statistics))

    def with_pilot_precoders(self, pilot_precoders: ArrayLike) -> Problem:
        network = self.network.replace(pilot_precoders=pilot_precoders)
        return Sampled(network, self.receiver, self.noise).aiming_at(self.goal)

    def _rates(self, precoders: Array) -> Array:
        inputs = self._statistics, self._chunks, precoders[None]
        return lsfd.sampled_decoding(*inputs, self._mmse)[0].rates[0]

    def _model(self, precoders: Array, weights: Array) -> tuple[Array, Array, Array]:
        inputs = self._statistics, self._chunks, precoders[None]
        decoded = lsfd.sampled_decoding(*inputs, self._mmse)
        model = update.sampled_model(*inputs, decoded, weights[None], self._mmse)
        return decoded[0].rates[0], model[0][0], model[1][0]

    def _exact_model(self, precoders: Array, weights: Array) -> tuple[Array, Array, Array]:
        if self._mmse:
            raise ValueError(
                "backend 'numpy' has no L-MMSE gradient: use 'compiled' or cfenv.differentiable"
            )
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
