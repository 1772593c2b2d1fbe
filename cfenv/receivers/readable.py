"""The receivers on the readable NumPy formulas, against which the kernels are tested and timed."""

import copy
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cfenv.formulas import centralized, estimation, lsfd, update
from cfenv.formulas.actions import Decision
from cfenv.formulas.estimation import Sharing, Statistics
from cfenv.formulas.quantisation import fidelity
from cfenv.radio.network import Network
from cfenv.receivers.problem import Problem, QuadraticModel, fixed_block_error
from cfenv.receivers.sampling import Chunks, Noise
from cfenv.support.arrays import Array
from cfenv.support.plugins import needing_agents
from cfenv.support.validation import check_memory


def estimate(network: Network, pilot_matrices: Array | None = None) -> Statistics:
    """The statistics of the channel estimates, as a batch of one."""
    network.check_shapes()
    links = network.correlation[None]
    optional = (
        None if each is None else each[None] for each in (network.line_of_sight, network.serving)
    )
    if pilot_matrices is not None:
        return estimation.estimate_from_matrices(links, pilot_matrices[None], *optional)
    sharing = Sharing.of(network.groups[None])
    return estimation.estimate(links, sharing, network.pilot_precoders[None], *optional)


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

    def with_pilot_precoders(self, pilot_precoders: ArrayLike) -> Problem:
        self._require_own_pilots()
        twin, network = copy.copy(self), self.network.replace(pilot_precoders=pilot_precoders)
        LsfdProblem.__init__(twin, network, self.receiver, self.noise)
        return twin.made_like(self)

    def joint_gradient(
        self, precoders: ArrayLike, weights: ArrayLike | None = None
    ) -> tuple[Array, Array, Array]:
        self.receiver_part.require("pilot_gradient")
        self._require_own_pilots()
        matrices, names = self._checked(precoders), ("precoders", "pilot_precoders")
        rates, slopes = self._autograd(matrices, self._slopes(matrices, weights), *names)
        efficiency = self._bits_per_nat * rates
        direct = partial(self._direct_slope, efficiency, matrices, weights)
        data, pilots = (self._bits_per_nat * slopes[name] + direct(name) for name in names)
        return efficiency, data, pilots

    def _require_own_pilots(self) -> None:
        if self.pilot_matrices is not None:
            raise ValueError(
                "this problem has pilot_matrices, which replace the pilot precoders: change those"
            )

    def _quantised(self, kept: Array) -> Problem:
        twin = copy.copy(self)
        twin._fidelity = kept[None]
        return twin

    def _choice_slopes(self, precoders: Array, weights: Array) -> tuple[Array, dict[str, Array]]:
        chosen = [name for name in ("bits", "pilot_matrices") if getattr(self, name) is not None]
        return self._autograd(precoders, weights, "precoders", *chosen)

    def _rates(self, precoders: Array) -> Array:
        given = self._statistics, self._chunks, precoders[None], self._coupling
        return self.receiver_part.decoding(*given).rates[0]

    def _model(self, precoders: Array, weights: Array) -> tuple[Array, Array, Array]:
        raise self.receiver_part.refusal("updates")

    def _exact_model(self, precoders: Array, weights: Array) -> tuple[Array, Array, Array]:
        rates, slopes = self._autograd(precoders, weights, "precoders")
        return rates, np.zeros_like(precoders), slopes["precoders"] / 2

    def _autograd(
        self, precoders: Array, weights: Array, *names: str
    ) -> tuple[Array, dict[str, Array]]:
        """The rates, and the gradients of their weighted sum in the decision's fields `names`."""
        with needing_agents("this gradient"):
            import torch

        def tensor(array: Array | None) -> Any:
            return None if array is None else torch.from_numpy(np.array(array[None]))

        network, noise = self.network, self.noise
        with torch.inference_mode(False), torch.enable_grad():
            decision = Decision(*map(tensor, self.decision(precoders)))
            leaves = [getattr(decision, name).requires_grad_() for name in names]
            links, optional = tensor(network.correlation), (network.line_of_sight, network.serving)
            if decision.pilot_matrices is None:
                sharing = Sharing(*(tensor(table[0]) for table in Sharing.of(network.groups[None])))
                given = sharing, decision.pilot_precoders, *map(tensor, optional)
                statistics = estimation.estimate(links, *given)
            else:
                given = decision.pilot_matrices, *map(tensor, optional)
                statistics = estimation.estimate_from_matrices(links, *given)
            if decision.bits is not None:
                kept = fidelity(decision.bits, network.ue_antennas)
                statistics = statistics._replace(fidelity=kept)
            chunks = noise and noise.mapped(
                lambda *drawn: estimation.sample_estimates(statistics, *map(tensor, drawn))
            )
            rates = self.receiver_part.decoding(statistics, chunks, decision.precoders).rates[0]
            slopes = torch.autograd.grad(rates @ tensor(weights)[0], leaves)
        by_name = {
            name: each[0].numpy(force=True) for name, each in zip(names, slopes, strict=True)
        }
        return rates.numpy(force=True), by_name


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
        if network.serving is not None:
            size = 64 * sum(network.shape[:2]) * (network.num_ues * network.ue_antennas) ** 2
            check_memory("clusters under backend='numpy'", size, "use the compiled backend")
        self.estimates = estimates
        self._fixed = self._whole = statistics, estimates[None]

    def _quantised(self, kept: Array) -> Problem:
        twin = copy.copy(self)
        twin._fixed = centralized.quantised(*self._whole, kept)
        return twin

    def with_pilot_precoders(self, pilot_precoders: ArrayLike) -> Problem:
        raise fixed_block_error()

    def _rates(self, precoders: Array) -> Array:
        return centralized.combine(*self._fixed, precoders[None]).rates[0]

    def _model(self, precoders: Array, weights: Array) -> tuple[Array, Array, Array]:
        combining = centralized.combine(*self._fixed, precoders[None])
        model = update.centralized_model(*self._fixed, combining, weights[None])
        return combining.rates[0], model[0][0], model[1][0]
