"""Large-scale fading decoding (LSFD): each AP combines locally, and a central unit weighs them."""

import math
from collections.abc import Iterable

from cfenv.channels.batch import NetworkBatch
from cfenv.channels.network import Network
from cfenv.formulas import lsfd
from cfenv.formulas.algebra import moved
from cfenv.formulas.estimation import Statistics
from cfenv.receivers import compiled, readable
from cfenv.receivers.base import EXTRAS, FEATURES, Basis, BatchScorer, Load, Receiver, TensorBatch
from cfenv.receivers.decoder import Decoder
from cfenv.receivers.mr_batch import MaximumRatioBatch, StoredMaximumRatio
from cfenv.receivers.problem import Problem
from cfenv.receivers.sampling import Noise
from cfenv.support.arrays import Array, Seed, Tensor
from cfenv.support.registry import register

# What every method of `Lsfd` takes into account.
_VARIED = "forward", "decoding", "suppresses_interference", "basis", "knowledge"


class Lsfd(Receiver):
    """The base of a variant of LSFD, which changes what the APs `forward` to the central unit.

    The SE, the reward in torch and the gradients all follow from that one method. The gradients
    need torch. I-WMMSE does not apply, so the reference is `gradient`.

    Attributes:
        suppresses_interference: whether each AP combines by L-MMSE, and not by maximum ratio.
    """

    claims = dict.fromkeys(Receiver.claims, (*EXTRAS, *_VARIED))
    supports = frozenset(FEATURES) - {"updates", "fronthaul"}
    suppresses_interference: bool = False

    @property
    def basis(self) -> Basis:
        """L-MMSE needs "samples", and maximum ratio only "statistics"."""
        return "samples" if self.suppresses_interference else "statistics"

    def forward(self, moments: lsfd.Moments) -> lsfd.Moments:
        """What reaches the central unit of the APs' `moments`: by default, all of them.

        Their arrays are NumPy's or torch's, so use only what both libraries have.
        """
        return moments

    def decoding(
        self,
        statistics: Statistics,
        chunks: Iterable[Tensor] | None,
        precoders: Tensor,
        coupling: Tensor | None = None,
    ) -> lsfd.Decoding:
        forward = None if type(self).forward is Lsfd.forward else self.forward
        if chunks is not None:
            mmse = self.suppresses_interference
            return lsfd.sampled_decoding(statistics, chunks, precoders, mmse, forward)[0]
        coupling = lsfd.mr_coupling(statistics) if coupling is None else coupling
        return lsfd.mr_decoding(statistics, coupling, precoders, forward)

    def spectral_efficiency(self, network: Network, precoders: Tensor, estimates: Tensor) -> Tensor:
        chunks = None if estimates is None else [moved(estimates, 0, 2)[None]]
        rates = self.decoding(readable.estimate(network), chunks, precoders[None]).rates[0]
        return network.data_fraction * rates / math.log(2)

    def problem(
        self, network: Network, samples: int, seed: Seed, estimates: Array | None, backend: str
    ) -> Problem:
        noise = Noise(network, samples, seed) if self.is_sampled else None
        return Problem(network, readable.LsfdDecoder(self, network, noise))

    def under_pilot_matrices(self, decoder: Decoder, matrices: Array) -> Decoder:
        return readable.LsfdDecoder(self, decoder.network, decoder.noise, matrices)

    def tensor_rates(self, batch: TensorBatch, statistics: Statistics, precoders: Tensor) -> Tensor:
        if self.is_sampled:
            return self.decoding(statistics, [batch.estimates_of(statistics)], precoders).rates
        return self.decoding(statistics, None, precoders, batch.coupling_of(statistics)).rates

    def fronthaul_uplink(self, load: Load, blocks: int, precoding: bool) -> float:
        clusters, antennas = load.serving.sum(0).tolist(), load.ue_antennas
        links, data_length = sum(clusters), load.coherence_length - load.pilot_length
        pairs = len(clusters) * sum(size**2 for size in clusters)
        moments = pairs * antennas ** (4 if precoding else 2) / 2
        return data_length * links * antennas * blocks + links * antennas**2 + moments


@register
class MaximumRatio(Lsfd):
    """Each AP correlates with its channel estimates. The SE has a closed form."""

    name, supports = "lsfd-mr", frozenset(FEATURES)

    def problem(
        self, network: Network, samples: int, seed: Seed, estimates: Array | None, backend: str
    ) -> Problem:
        kind = compiled.MrDecoder if backend == "compiled" else readable.LsfdDecoder
        return Problem(network, kind(self, network))

    def batch_scorer(self, networks: NetworkBatch, repeated: bool) -> BatchScorer | None:
        return (StoredMaximumRatio if repeated else MaximumRatioBatch)(networks)


@register
class LocalMmse(Lsfd):
    """Each AP also suppresses the interference that it hears. The SE is a mean over samples."""

    claims = dict.fromkeys(Receiver.claims, (*EXTRAS, "suppresses_interference"))
    name, basis, supports = "lsfd-lmmse", "samples", frozenset(FEATURES) - {"pilot_gradient"}
    suppresses_interference = True

    def problem(
        self, network: Network, samples: int, seed: Seed, estimates: Array | None, backend: str
    ) -> Problem:
        kind = compiled.Sampled if backend == "compiled" else readable.LsfdDecoder
        return Problem(network, kind(self, network, Noise(network, samples, seed)))


@register
class SampledMaximumRatio(LocalMmse):
    """Maximum ratio as a mean over samples, with which the paper checks its closed form."""

    name = "lsfd-mr-monte-carlo"
    suppresses_interference = False
