"""The downlink's two link models, which differ in the directions that the APs send in."""

import math
from collections.abc import Callable, Sequence
from functools import partial, reduce

import numpy as np
from numpy.typing import ArrayLike

from cfenv.channels.batch import NetworkBatch
from cfenv.channels.fields import Shape
from cfenv.channels.network import Network
from cfenv.downlink import formulas, kernels
from cfenv.downlink.formulas import Gains
from cfenv.downlink.powers import AP_POWER, POWERS, equal_shares, served
from cfenv.downlink.task import DownlinkTask, require_fit
from cfenv.formulas.estimation import Statistics, sample_estimates
from cfenv.receivers import Problem, Receiver
from cfenv.receivers.autograd import statistics_of
from cfenv.receivers.base import FEATURES, TensorBatch
from cfenv.receivers.calls import note_calls
from cfenv.receivers.decoder import Decoder
from cfenv.receivers.sampling import Noise
from cfenv.support.arrays import Array, Seed, Tensor
from cfenv.support.registry import register
from cfenv.support.validation import UnsupportedTask

# The square root has no finite slope at zero.
_LEAST_POWER = 1e-60


class DownlinkProblem(Problem):
    """A `Problem` whose methods take the APs' powers, (M, K), in watts, in place of precoders.

    Attributes:
        gains: the `mean` and the `variance` of the gain with which what AP m sends for UE i reaches
            UE k. Both have the axes i, m, k.
    """

    decoder: "_DownlinkDecoder"

    @property
    def gains(self) -> Gains:
        return self.decoder.gains

    @property
    def is_compiled(self) -> bool:
        """Whether the kernels compute it."""
        return self.decoder.is_compiled

    @property
    def ap_power(self) -> float:
        """Each AP's limit, in watts."""
        return getattr(self.task, "ap_power", AP_POWER)

    def default(self) -> Array:
        """The equal split, (M, K)."""
        return self.ap_power * equal_shares(served(self.network))

    def amplitude_gradient(self, amplitudes: ArrayLike) -> tuple[Array, Array]:
        """The SE, (K,), and the objective's gradient in the `amplitudes`, the powers' square roots.

        Unlike the `gradient` in the powers, it stays bounded where a link is silent.
        """
        note_calls()
        sent, weights, scale = (
            self._checked(amplitudes),
            self.network.weights,
            self.decoder.bits_per_nat,
        )
        form = kernels if self.is_compiled else formulas
        if not self.goal.is_weighted_sum:
            weights = self.goal.slope(scale * form.rates(self.gains, sent), weights)
        rates, slope = form.slopes(self.gains, sent, self._weights(weights))
        return scale * rates, scale * slope


class _DownlinkDecoder(Decoder):
    def __init__(
        self, receiver: Receiver, network: Network, noise: Noise | None, backend: str
    ) -> None:
        require_fit(network.shape, noise is not None)
        network.check_shapes()
        super().__init__(receiver, network, noise)
        self.is_compiled = backend == "compiled"
        self.gains = self._mr_gains() if noise is None else self._mmse_gains(noise)

    def rates(self, precoders: Array) -> Array:
        return (kernels if self.is_compiled else formulas).rates(self.gains, np.sqrt(precoders))

    def slopes(
        self, precoders: Array, weights: Array, keys: Sequence[str]
    ) -> tuple[Array, dict[str, Array]]:
        sent = np.sqrt(precoders + _LEAST_POWER)
        rates, slope = (kernels if self.is_compiled else formulas).slopes(self.gains, sent, weights)
        return rates, {keys[0]: slope / (2 * sent)}

    def checked(self, precoders: ArrayLike) -> Array:
        if (powers := super().checked(precoders)).min() < 0:
            raise ValueError(f"powers holds {powers.min():g}: give values of at least 0")
        return powers

    def _links(self) -> tuple[Array, Array, Array, Array | None, Array]:
        network = self.network
        pilots = network.groups, network.pilot_precoders
        return network.correlation, *pilots, network.line_of_sight, served(network)

    def _mr_gains(self) -> Gains:
        if self.is_compiled:
            kernels.write_mr_gains(gains := _room(self.network.shape, np.zeros), *self._links())
            return gains
        return _first(formulas.mr_gains(statistics_of(self.network)))

    def _mmse_gains(self, noise: Noise) -> Gains:
        power = self.network.max_power

        def compiled(white: Array, phases: Array | None = None) -> list[Array]:
            return [each[None] for each in kernels.mmse_sums(*self._links(), power, white, phases)]

        def readable(statistics: Statistics, *draws: Array) -> list[Array]:
            estimates = sample_estimates(statistics, *(each[None] for each in draws))
            return formulas.mmse_sums(statistics, estimates, power[None])

        sums = compiled if self.is_compiled else partial(readable, statistics_of(self.network))
        total = reduce(lambda old, new: list(map(np.add, old, new)), noise.mapped(sums))
        groups, serving = self.network.groups[None], served(self.network)[None]
        return _first(formulas.sampled_gains(total, noise.count, groups, serving))


def _room(sizes: Shape, allocate: Callable[..., Array]) -> Gains:
    shape = sizes[1], sizes[0], sizes[1]
    return Gains(allocate(shape, complex), allocate(shape))


def _first(gains: Gains) -> Gains:
    return Gains(*(np.ascontiguousarray(each[0]) for each in gains))


class _Downlink(Receiver):
    choice, task_type = POWERS, DownlinkTask
    supports = frozenset({"gradient", "torch", "clusters", "line_of_sight"})

    def problem(
        self, network: Network, samples: int, seed: Seed, estimates: Array | None, backend: str
    ) -> Problem:
        noise = Noise(network, samples, seed) if self.is_sampled else None
        return DownlinkProblem(network, _DownlinkDecoder(self, network, noise, backend))

    def tensor_rates(self, batch: TensorBatch, statistics: Statistics, precoders: Tensor) -> Tensor:
        amplitudes = (precoders.real + _LEAST_POWER) ** 0.5
        if not self.is_sampled:
            return formulas.rates(formulas.mr_gains(statistics), amplitudes)
        estimates = batch.estimates_of(statistics)
        sums = formulas.mmse_sums(statistics, estimates, batch.max_power)
        count, groups = estimates.shape[3], statistics.sharing.groups
        gains = formulas.sampled_gains(sums, count, groups, statistics.serving)
        return formulas.rates(gains, amplitudes)

    def refusal(self, feature: str) -> UnsupportedTask:
        return UnsupportedTask(
            f"the downlink does not support {FEATURES[feature]}: use the uplink for that. Its own "
            "solvers are wmmse and gradient"
        )


@register
class DownlinkMr(_Downlink):
    """Each AP sends along its estimate of the UE's channel: maximum ratio (MR), in closed form."""

    name = "downlink-mr"

    def batch_scorer(self, networks: NetworkBatch, repeated: bool) -> "_MrBatch | None":
        return None if repeated else _MrBatch(networks)


@register
class DownlinkMmse(_Downlink):
    """Each AP also steers away from the other UEs that it serves: local MMSE, from samples."""

    name, basis = "downlink-mmse", "samples"


class _MrBatch:
    """Estimates and scores each network anew, in one call."""

    def __init__(self, networks: NetworkBatch) -> None:
        self._networks, self._serving = networks, networks.serving
        if networks.serving is None:
            self._serving = np.ones((len(networks), *networks.shape[:2]), bool)

    def forget(self, rows: Array) -> None:
        """Nothing is kept between calls."""

    def spectral_efficiency(self, rows: Array, precoders: Array, pilots: Array | None) -> Array:
        """The SE, (R, K), of R `rows` under their powers, (R, M, K)."""
        own, amplitudes = self._networks, np.sqrt(precoders, order="C")
        if own.serving is not None:
            amplitudes *= own.serving[rows]
        links = own.correlation, own.groups, own.pilot_precoders, own.line_of_sight, self._serving
        rates = kernels.batch_rates(_room(own.shape, np.empty), *links, rows, amplitudes)
        return rates * (own.data_fraction[rows, None] / math.log(2))
