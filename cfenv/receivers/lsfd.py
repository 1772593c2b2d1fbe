"""Large-scale fading decoding (LSFD): each AP combines locally, and a central unit weighs them."""

import math
from collections.abc import Iterable
from typing import TYPE_CHECKING

from cfenv.formulas import estimation, lsfd
from cfenv.formulas.algebra import moved
from cfenv.formulas.estimation import Statistics
from cfenv.parts import PartName, register
from cfenv.radio.batch import NetworkBatch
from cfenv.radio.network import Network
from cfenv.receivers import compiled, readable
from cfenv.receivers.base import EXTRAS, FEATURES, Basis, BatchScorer, Receiver
from cfenv.receivers.fronthaul import Load
from cfenv.receivers.mr_batch import MaximumRatioBatch, StoredMaximumRatio
from cfenv.receivers.problem import Problem
from cfenv.receivers.sampling import Noise
from cfenv.support.arrays import Array, Seed, Tensor

if TYPE_CHECKING:
    from cfenv.differentiable import ProblemBatch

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
        coupling: Tensor = None,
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
        return readable.LsfdProblem(network, PartName(self.name, self), noise)

    def under_pilot_matrices(self, problem: Problem, matrices: Array) -> Problem:
        noise = problem.noise
        form = readable.MrProblem if noise is None else readable.Sampled
        kind = form if "updates" in self.supports else readable.LsfdProblem
        return kind(problem.network, problem.receiver, noise, matrices)

    def tensor_rates(
        self, batch: "ProblemBatch", statistics: Statistics, precoders: Tensor
    ) -> Tensor:
        fixed = batch.owns(statistics)
        if not self.is_sampled:
            return self.decoding(
                statistics, None, precoders, batch.coupling if fixed else None
            ).rates
        samples = (
            batch.estimates
            if fixed
            else estimation.sample_estimates(statistics, batch.noise, batch.phases)
        )
        return self.decoding(statistics, [samples], precoders).rates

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
        return (compiled if backend == "compiled" else readable).MrProblem(network)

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
        form = compiled if backend == "compiled" else readable
        return form.Sampled(network, PartName(self.name, self), Noise(network, samples, seed))


@register
class SampledMaximumRatio(LocalMmse):
    """Maximum ratio as a mean over samples, with which the paper checks its closed form."""

    name = "lsfd-mr-monte-carlo"
    suppresses_interference = False
