"""The receivers on the readable NumPy formulas, against which the kernels are tested and timed."""

import copy
from functools import partial
from typing import TYPE_CHECKING, Any, cast

from cfenv.formulas import centralized, estimation, lsfd, update
from cfenv.formulas.estimation import Statistics
from cfenv.radio.network import Network
from cfenv.receivers import autograd
from cfenv.receivers.problem import Problem, QuadraticModel
from cfenv.receivers.sampling import Chunks, Noise
from cfenv.support.arrays import Array
from cfenv.support.validation import check_memory

if TYPE_CHECKING:
    from cfenv.receivers.lsfd import Lsfd

estimate = autograd.statistics_of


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

    def __init__(
        self,
        network: Network,
        receiver: str = "lsfd-mr",
        noise: Noise | None = None,
        pilot_matrices: Array | None = None,
    ) -> None:
        super().__init__(network)
        self.receiver, self.noise, self.pilot_matrices = receiver, noise, pilot_matrices
        self._fidelity: Array | None = None
        # Copies share this. A gradient does not need it, so it is filled on first use.
        self._prepared: dict[str, Any] = {}

    def _prepare(self) -> dict[str, Any]:
        if not self._prepared:
            statistics, noise = estimate(self.network, self.pilot_matrices), self.noise
            self._prepared.update(
                statistics=statistics,
                chunks=None if noise is None else Chunks(noise, partial(sample, statistics)),
                coupling=lsfd.mr_coupling(statistics) if noise is None else None,
            )
        return self._prepared

    @property
    def _statistics(self) -> Statistics:
        return self._prepare()["statistics"]._replace(fidelity=self._fidelity)

    @property
    def _chunks(self) -> Any:
        return self._prepare()["chunks"]

    @property
    def _coupling(self) -> Any:
        return self._prepare()["coupling"]

    def _on(self, network: Network) -> Problem:
        twin = copy.copy(self)
        LsfdProblem.__init__(twin, network, self.receiver, self.noise)
        return twin

    def _quantised(self, kept: Array) -> Problem:
        twin = copy.copy(self)
        twin._fidelity = kept[None]
        return twin

    def _rates(self, precoders: Array) -> Array:
        given = self._statistics, self._chunks, precoders[None], self._coupling
        return self._lsfd.decoding(*given).rates[0]

    def _exact_model(self, precoders: Array, weights: Array) -> tuple[Array, Array, Array]:
        return autograd.tangent_model(self, precoders, weights)

    @property
    def _lsfd(self) -> "Lsfd":
        return cast("Lsfd", self.receiver_part)


class MrProblem(LsfdProblem):
    """LSFD over maximum-ratio combining, in closed form, with I-WMMSE's model."""

    def _model(self, precoders: Array, weights: Array) -> tuple[Array, Array, Array]:
        decoding = lsfd.mr_decoding(self._statistics, self._coupling, precoders[None])
        model = update.mr_model(self._statistics, decoding, self._coupling, weights[None])
        return decoding.rates[0], model[0][0], model[1][0]

    _exact_model = _model


class Sampled(LsfdProblem):
    """LSFD over L-MMSE or MR combining, over fixed coherence blocks, with I-WMMSE's model."""

    def _model(self, precoders: Array, weights: Array) -> tuple[Array, Array, Array]:
        inputs = self._statistics, self._chunks, precoders[None]
        mmse = self._lsfd.suppresses_interference
        decoded = lsfd.sampled_decoding(*inputs, mmse)
        model = update.sampled_model(*inputs, decoded, weights[None], mmse)
        return decoded[0].rates[0], model[0][0], model[1][0]

    def _exact_model(self, precoders: Array, weights: Array) -> tuple[Array, Array, Array]:
        if self._lsfd.suppresses_interference:
            return super()._exact_model(precoders, weights)
        return self._model(precoders, weights)


class Centralized(_Readable):
    """MMSE combining over all APs' antennas, for one coherence block."""

    receiver = "centralized"

    def __init__(self, network: Network, statistics: Statistics, estimates: Array) -> None:
        super().__init__(network)
        if network.serving is not None:
            size = 64 * sum(network.shape[:2]) * (network.num_ues * network.ue_antennas) ** 2
            check_memory("clusters under backend='numpy'", size, "use the compiled backend")
        self.estimates = estimates
        self._fixed = self._whole = statistics, estimates[None]

    def _quantised(self, kept: Array) -> Problem:
        twin = copy.copy(self)
        twin._fixed = centralized.quantised(*self._whole, kept)
        return twin

    def _rates(self, precoders: Array) -> Array:
        return centralized.combine(*self._fixed, precoders[None]).rates[0]

    def _model(self, precoders: Array, weights: Array) -> tuple[Array, Array, Array]:
        combining = centralized.combine(*self._fixed, precoders[None])
        model = update.centralized_model(*self._fixed, combining, weights[None])
        return combining.rates[0], model[0][0], model[1][0]
