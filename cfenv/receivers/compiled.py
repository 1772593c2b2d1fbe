"""The receivers on the compiled kernels."""

from collections.abc import Sequence
from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np

from cfenv.channels.network import Network
from cfenv.formulas.algebra import adjoint, trace
from cfenv.kernels import (
    centralized,
    clustered,
    estimation,
    lsfd,
    mr,
    mr_pilots,
    mr_quantised,
    mr_slots,
    sampled,
    update,
)
from cfenv.kernels.estimation import Statistics
from cfenv.kernels.jit import uses_kernels
from cfenv.kernels.line_of_sight import add_line_of_sight, add_to_samples
from cfenv.kernels.storage import aligned_copy
from cfenv.receivers import readable
from cfenv.receivers.calls import note_calls
from cfenv.receivers.decoder import Decoder, Model
from cfenv.receivers.sampling import Chunks, Noise
from cfenv.support.arrays import Array
from cfenv.support.validation import check_shapes

if TYPE_CHECKING:
    from cfenv.receivers.base import Receiver
    from cfenv.receivers.lsfd import Lsfd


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


class _Compiled(Decoder):
    def minimize(self, quadratic: Array, linear: Array, limits: Array) -> Array:
        return update.minimize_quadratic(quadratic, linear, limits)


def mr_links(
    network: Network, scattered: Statistics | None = None
) -> tuple[Statistics, mr.MrLinks, Array | None]:
    """The `scattered` part's statistics, and the `links` and `direct` of `cfenv.kernels.mr`."""
    total = scattered = scattered or estimate(network)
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


def _carried_over(statistics: Statistics, old: Network, new: Network) -> Statistics | None:
    """The `statistics` of `old` for `new`, if the two have the same links and pilot precoders."""
    is_same = new.correlation is old.correlation and new.pilot_precoders is old.pilot_precoders
    if not is_same or new.num_pilots != old.num_pilots:
        return None
    new.check_shapes()
    if new.groups is old.groups:
        return statistics
    return estimation.estimate_changes(statistics, old.groups, new.groups, new.pilot_precoders)


class MrDecoder(_Compiled):
    """LSFD over maximum-ratio combining, in closed form. It estimates on first use."""

    def __init__(
        self, receiver: "Receiver", network: Network, statistics: Statistics | None = None
    ) -> None:
        super().__init__(receiver, network)
        network.check_shapes()
        # Copies share this.
        self._prepared = {} if statistics is None else {"links": mr_links(network, statistics)}

    @property
    def prepared(self) -> tuple[Statistics, mr.MrLinks, Array | None]:
        """The `mr_links` of the network."""
        if not self._prepared:
            self._prepared["links"] = mr_links(self.network)
        return self._prepared["links"]

    def carried_to(self, network: Network) -> Decoder:
        known = _carried_over(self.prepared[0], self.network, network) if self._prepared else None
        return MrDecoder(self.receiver, network, known)

    def rates_under(self, precoders: Array, pilots: Array) -> Array | None:
        network, (_, links, direct) = self.network, self.prepared
        if direct is not None:
            return None
        network.check_shapes()
        serving = np.zeros((0, 0), bool) if network.serving is None else network.serving
        given = network.groups, network.num_pilots, serving, network.pilot_precoders
        return mr_pilots.rates_under(links, *given, precoders, pilots)

    def _quantised(self, kept: Array) -> Decoder:
        return QuantisedMr(self, kept)

    def slopes(
        self, precoders: Array, weights: Array, keys: Sequence[str]
    ) -> tuple[Array, dict[str, Array]]:
        if "pilot_precoders" not in keys:
            return super().slopes(precoders, weights, keys)
        network, (statistics, links, direct) = self.network, self.prepared
        rates, quadratic, linear, workings = mr.model_of(links, precoders, weights, direct)
        sensitivity = mr.root_sensitivity(statistics, workings, links.partners, weights)
        pilots = estimation.pilot_gradient(
            statistics, network.groups, network.pilot_precoders, sensitivity
        )
        return rates, {"precoders": 2 * (linear - quadratic @ precoders), "pilot_precoders": pilots}

    def rates(self, precoders: Array) -> Array:
        _, links, direct = self.prepared
        return mr.rates_of(links, precoders, direct)

    def model(self, precoders: Array, weights: Array) -> Model:
        _, links, direct = self.prepared
        return mr.quadratic_model_of(links, precoders, weights, direct)

    def iterate(
        self,
        start: Array,
        weights: Array,
        limits: Array,
        max_iterations: int,
        tolerance: float,
        acceleration: tuple[float, float, float] | None,
    ) -> tuple[Array, Array, int, int]:
        """`cfenv.solvers.iterations.iterate` in one kernel call, with the stop as a number."""
        ues = self.sent_shape[:1]
        check_shapes(
            {"start": (start, self.sent_shape), "weights": (weights, ues), "limits": (limits, ues)}
        )
        settings = max_iterations, tolerance, acceleration
        _, links, direct = self.prepared
        precoders, history, stop, evaluations = mr_slots.iterate(
            links, direct, start, weights, limits, *settings
        )
        note_calls(evaluations)
        return precoders, self.bits_per_nat * history, stop, evaluations

    def update_slots(
        self, precoders: Array, weights: Array, limits: Array, costs: Array, relief: float
    ) -> Array:
        """`cfenv.solvers.iterations.update_slots` in one kernel call, with `costs` in nats."""
        slots, ues = len(weights), self.sent_shape[:1]
        check_shapes(
            {
                "precoders": (precoders, (slots, *self.sent_shape)),
                "weights": (weights, (slots, *ues)),
                "limits": (limits, ues),
                "prices": (costs, ues),
            }
        )
        note_calls(slots)
        arguments = precoders, weights, limits, costs, float(relief)
        _, links, direct = self.prepared
        return self.bits_per_nat * mr_slots.update_slots(links, direct, *arguments)


class QuantisedMr(_Compiled):
    """A `whole` MR decoder under limited fronthaul, with each link's fidelity `kept`, (M, K)."""

    def __init__(self, whole: MrDecoder, kept: Array) -> None:
        super().__init__(whole.receiver, whole.network)
        self._whole, self._kept, self._direct = whole, kept, whole.prepared[2]

    @cached_property
    def _split(self) -> tuple[mr.MrLinks, Array]:
        """The `links` and `lost` of `cfenv.kernels.mr_quantised`."""
        links = self._whole.prepared[1]
        coupling, lost = (aligned_copy(links.coupling) for _ in range(2))
        lsfd.keep_served(coupling, np.sqrt(self._kept))
        lsfd.keep_served(lost, np.sqrt(1 - self._kept))
        return links._replace(coupling=coupling), lost

    def carried_to(self, network: Network) -> Decoder:
        return self._whole.carried_to(network)

    def _quantised(self, kept: Array) -> Decoder:
        return QuantisedMr(self._whole.changed(network=self.network), kept)

    def rates(self, precoders: Array) -> Array:
        return mr_quantised.rates(*self._split, precoders, self._direct)

    def model(self, precoders: Array, weights: Array) -> Model:
        return mr_quantised.model(*self._split, precoders, weights, self._direct)[:3]

    def slopes(
        self, precoders: Array, weights: Array, keys: Sequence[str]
    ) -> tuple[Array, dict[str, Array]]:
        if "bits" not in keys:
            return super().slopes(precoders, weights, keys)
        links, lost = self._split
        rates, quadratic, linear, *weighed = mr_quantised.model(
            links, lost, precoders, weights, self._direct
        )
        bits = _bit_slopes(self._kept, links.coupling, *weighed, links.partners, precoders)
        return rates, {"precoders": 2 * (linear - quadratic @ precoders), "bits": weights * bits}


def _bit_slopes(kept: Array, *arguments: Array) -> Array:
    """Each UE's rate's slope in its links' bits, (M, K). See `lsfd.fidelity_slopes`."""
    coupling, combiners, mixing, partners, precoders = arguments
    scaled = lsfd.fidelity_slopes(coupling, combiners, mixing, partners, precoders, len(kept))
    return scaled * (1 / kept - 1) * (np.log(2) / precoders.shape[-1])


def _sample(network: Network, root: Array, noise: Array, phases: Array | None = None) -> Array:
    chunk = sampled.sample_estimates(root, network.groups, noise, network.ue_antennas)
    if network.line_of_sight is not None and phases is not None:
        add_to_samples(chunk, network.line_of_sight, phases)
    return chunk


def _triangular(precoders: Array) -> Array:
    """Lower triangular matrices with the same F Fᴴ, (K, N, N)."""
    return np.ascontiguousarray(adjoint(np.asarray(np.linalg.qr(adjoint(precoders), "r"))))


class Sampled(_Compiled):
    """LSFD over L-MMSE or MR combining, averaged over a fixed set of coherence blocks."""

    noise: Noise
    # Under limited fronthaul: each link's fidelity g, and √g where the AP serves the UE.
    _kept: Array | None = None
    _amplitudes: Array | None = None

    def __init__(self, receiver: "Lsfd", network: Network, noise: Noise) -> None:
        super().__init__(receiver, network, noise)
        self._mmse = receiver.suppresses_interference
        channel, root, estimated, _ = estimate(network)
        self._error = channel - estimated
        self._partners = lsfd.list_partners(network.groups)
        self._chunks = Chunks(noise, partial(_sample, network, root))
        # A model is often wanted where the SE has just been computed. Copies share this.
        self._last: dict[bytes, tuple[sampled.Moments, lsfd.Decoded]] = {}

    def _quantised(self, kept: Array) -> Decoder:
        amplitudes = np.sqrt(kept) * (1 if self.network.serving is None else self.network.serving)
        return self.changed(_kept=kept, _amplitudes=amplitudes, _last={})

    def slopes(
        self, precoders: Array, weights: Array, keys: Sequence[str]
    ) -> tuple[Array, dict[str, Array]]:
        if self._kept is None or "bits" not in keys:
            return super().slopes(precoders, weights, keys)
        self.rates(precoders)
        rates, slopes = super().slopes(precoders, weights, ["precoders"])
        moments, decoded = self._last.get(precoders.tobytes()) or self._decode(precoders)
        weighed = sampled.lsfd_weights(moments, decoded, self._partners, weights)
        bits = _bit_slopes(self._kept, moments.coupling, *weighed, self._partners, precoders)
        return rates, slopes | {"bits": weights * bits}

    def _decode(self, precoders: Array) -> tuple[sampled.Moments, lsfd.Decoded]:
        roots = _triangular(precoders)
        moments = sampled.start_moments(self._error, self._partners, precoders)
        for chunk in self._chunks:
            sampled.add_moments(moments, chunk, self._partners, roots, self._mmse)
        links = self.network.serving if self._amplitudes is None else self._amplitudes
        return moments, sampled.finish_moments(
            moments, self.noise.count, self._partners, precoders, self._mmse, links
        )

    def rates(self, precoders: Array) -> Array:
        self._last.clear()
        _, decoded = self._last[precoders.tobytes()] = self._decode(precoders)
        return decoded.rates

    def model(self, precoders: Array, weights: Array, exact: bool = False) -> Model:
        kept = self._last.get(precoders.tobytes())
        moments, decoded = kept or self._decode(precoders)
        quadratic, linear, theta = sampled.start_model(
            moments, decoded, self._partners, precoders, weights, exact, self._amplitudes
        )
        common = self.noise.count, self._partners, _triangular(precoders), self._mmse, exact
        for chunk in self._chunks:
            sampled.add_model(quadratic, moments, theta, self._error, chunk, *common)
        return decoded.rates, quadratic, linear

    def tangent_model(self, precoders: Array, weights: Array) -> Model:
        return self.model(precoders, weights, exact=self._mmse)


class Centralized(_Compiled):
    """MMSE combining over all APs' antennas, for one coherence block."""

    def __init__(
        self, receiver: "Receiver", network: Network, statistics: Statistics, estimates: Array
    ) -> None:
        super().__init__(receiver, network, estimates=estimates)
        check_shapes({"estimates": (estimates, network.shape)})
        self._fixed = (
            statistics.channel - statistics.estimated,
            centralized.pack_estimates(estimates),
        )

    def _quantised(self, kept: Array) -> Decoder:
        """As `cfenv.formulas.centralized.quantised` does."""
        statistics = estimate(self.network)
        error = statistics.channel - statistics.estimated
        if self.network.line_of_sight is not None:
            add_line_of_sight(statistics.channel, statistics.estimated, self.network.line_of_sight)
        estimates = centralized.pack_estimates(kept**0.5 * np.asarray(self.estimates))
        return self.changed(
            _fixed=(aligned_copy(kept * error + (1 - kept) * statistics.channel), estimates)
        )

    def rates(self, precoders: Array) -> Array:
        if self.network.serving is not None:
            return clustered.rates(*self._fixed, self.network.serving, precoders)
        return centralized.rates(*self._fixed, precoders)

    def model(self, precoders: Array, weights: Array) -> Model:
        if self.network.serving is not None:
            return clustered.quadratic_model(*self._fixed, self.network.serving, precoders, weights)
        return centralized.quadratic_model(*self._fixed, precoders, weights)
