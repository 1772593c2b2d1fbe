"""The receivers on the compiled kernels."""

import copy
from collections.abc import Sequence
from functools import cached_property, partial

import numpy as np

from cfenv import parts
from cfenv.choices import choice_named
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
from cfenv.radio.network import Network
from cfenv.receivers import readable
from cfenv.receivers.calls import note_calls
from cfenv.receivers.problem import Problem, QuadraticModel
from cfenv.receivers.sampling import Chunks, Noise
from cfenv.support.arrays import Array
from cfenv.support.validation import check_shapes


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


class MrProblem(_Compiled):
    """LSFD over maximum-ratio combining, in closed form."""

    receiver = "lsfd-mr"

    def __init__(self, network: Network, statistics: Statistics | None = None) -> None:
        super().__init__(network)
        self._statistics, self._links, self._direct = mr_links(network, statistics)

    def _on(self, network: Network) -> Problem:
        if type(self) is not MrProblem:
            return type(self)(network)
        return MrProblem(network, _carried_over(self._statistics, self.network, network))

    def _efficiency_under(self, precoders: Array, pilots: Array) -> Array:
        network, own = self.network, choice_named(self.task, "pilots")
        if self._direct is not None or not own.is_built_in or type(self) is not MrProblem:
            return super()._efficiency_under(precoders, pilots)
        network.check_shapes()
        note_calls(len(pilots))
        serving = np.zeros((0, 0), bool) if network.serving is None else network.serving
        given = network.groups, network.num_pilots, serving, network.pilot_precoders
        return self._bits_per_nat * mr_pilots.rates_under(self._links, *given, precoders, pilots)

    def _quantised(self, kept: Array) -> Problem:
        return QuantisedMr(self, kept)

    def _rate_slopes(
        self, precoders: Array, weights: Array, keys: Sequence[str]
    ) -> tuple[Array, dict[str, Array]]:
        if "pilot_precoders" not in keys:
            return super()._rate_slopes(precoders, weights, keys)
        statistics, network = self._statistics, self.network
        rates, quadratic, linear, workings = mr.model_of(
            self._links, precoders, weights, self._direct
        )
        sensitivity = mr.root_sensitivity(statistics, workings, self._links.partners, weights)
        pilots = estimation.pilot_gradient(
            statistics, network.groups, network.pilot_precoders, sensitivity
        )
        return rates, {"precoders": 2 * (linear - quadratic @ precoders), "pilot_precoders": pilots}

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
        note_calls(evaluations)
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
        note_calls(slots)
        arguments = precoders, weights, limits, costs, float(relief)
        return self._bits_per_nat * mr_slots.update_slots(self._links, self._direct, *arguments)


class QuantisedMr(_Compiled):
    """A `MrProblem` under limited fronthaul, with each link's fidelity `kept`, (M, K)."""

    receiver = "lsfd-mr"

    def __init__(self, whole: "MrProblem | QuantisedMr", kept: Array) -> None:
        vars(self).update(vars(whole))
        self._statistics: Statistics = whole._statistics
        self._links: mr.MrLinks = whole._links
        self._direct: Array | None = whole._direct
        self._kept = kept
        vars(self).pop("_split", None)

    @cached_property
    def _split(self) -> tuple[mr.MrLinks, Array]:
        """The `links` and `lost` of `cfenv.kernels.mr_quantised`."""
        coupling, lost = (aligned_copy(self._links.coupling) for _ in range(2))
        lsfd.keep_served(coupling, np.sqrt(self._kept))
        lsfd.keep_served(lost, np.sqrt(1 - self._kept))
        return self._links._replace(coupling=coupling), lost

    def _on(self, network: Network) -> Problem:
        return MrProblem(network, _carried_over(self._statistics, self.network, network))

    def _quantised(self, kept: Array) -> Problem:
        return QuantisedMr(self, kept)

    def _rates(self, precoders: Array) -> Array:
        return mr_quantised.rates(*self._split, precoders, self._direct)

    def _model(self, precoders: Array, weights: Array) -> tuple[Array, Array, Array]:
        return mr_quantised.model(*self._split, precoders, weights, self._direct)[:3]

    def _rate_slopes(
        self, precoders: Array, weights: Array, keys: Sequence[str]
    ) -> tuple[Array, dict[str, Array]]:
        if "bits" not in keys:
            return super()._rate_slopes(precoders, weights, keys)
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
    return np.ascontiguousarray(adjoint(np.linalg.qr(adjoint(precoders), "r")))


class Sampled(_Compiled):
    """LSFD over L-MMSE or MR combining, averaged over a fixed set of coherence blocks."""

    noise: Noise
    # Under limited fronthaul: each link's fidelity g, and √g where the AP serves the UE.
    _kept: Array | None = None
    _amplitudes: Array | None = None

    def __init__(self, network: Network, receiver: str, noise: Noise) -> None:
        super().__init__(network)
        self.receiver = receiver
        self.noise = noise
        self._mmse: bool = parts.find("receivers", receiver).suppresses_interference
        channel, root, estimated, _ = estimate(network)
        self._error = channel - estimated
        self._partners = lsfd.list_partners(network.groups)
        self._chunks = Chunks(noise, partial(_sample, network, root))
        # A model is often wanted where the SE has just been computed. Copies share this.
        self._last: dict[bytes, tuple[sampled.Moments, lsfd.Decoded]] = {}

    def _quantised(self, kept: Array) -> Problem:
        twin, serving = copy.copy(self), self.network.serving
        twin._kept, twin._last = kept, {}
        twin._amplitudes = np.sqrt(kept) * (1 if serving is None else serving)
        return twin

    def _rate_slopes(
        self, precoders: Array, weights: Array, keys: Sequence[str]
    ) -> tuple[Array, dict[str, Array]]:
        if self._kept is None or "bits" not in keys:
            return super()._rate_slopes(precoders, weights, keys)
        self._rates(precoders)
        rates, slopes = super()._rate_slopes(precoders, weights, ["precoders"])
        moments, decoded = self._last.get(precoders.tobytes()) or self._decode(precoders)
        weighed = sampled.lsfd_weights(moments, decoded, self._partners, weights)
        bits = _bit_slopes(self._kept, moments.coupling, *weighed, self._partners, precoders)
        return rates, slopes | {"bits": weights * bits}

    def _on(self, network: Network) -> Problem:
        return type(self)(network, self.receiver, self.noise)

    def _decode(self, precoders: Array) -> tuple[sampled.Moments, lsfd.Decoded]:
        roots = _triangular(precoders)
        moments = sampled.start_moments(self._error, self._partners, precoders)
        for chunk in self._chunks:
            sampled.add_moments(moments, chunk, self._partners, roots, self._mmse)
        links = self.network.serving if self._amplitudes is None else self._amplitudes
        return moments, sampled.finish_moments(
            moments, self.noise.count, self._partners, precoders, self._mmse, links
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
            moments, decoded, self._partners, precoders, weights, exact, self._amplitudes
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

    def _quantised(self, kept: Array) -> Problem:
        """As `cfenv.formulas.centralized.quantised` does."""
        twin, statistics = copy.copy(self), estimate(self.network)
        error = statistics.channel - statistics.estimated
        if self.network.line_of_sight is not None:
            add_line_of_sight(statistics.channel, statistics.estimated, self.network.line_of_sight)
        estimates = centralized.pack_estimates(kept**0.5 * np.asarray(self.estimates))
        twin._fixed = aligned_copy(kept * error + (1 - kept) * statistics.channel), estimates
        return twin

    def _rates(self, precoders: Array) -> Array:
        if self.network.serving is not None:
            return clustered.rates(*self._fixed, self.network.serving, precoders)
        return centralized.rates(*self._fixed, precoders)

    def _model(self, precoders: Array, weights: Array) -> tuple[Array, Array, Array]:
        if self.network.serving is not None:
            return clustered.quadratic_model(*self._fixed, self.network.serving, precoders, weights)
        return centralized.quadratic_model(*self._fixed, precoders, weights)
