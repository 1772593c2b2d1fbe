"""Large-scale fading decoding (LSFD): each AP combines locally, and a central unit weighs them."""

import math
from typing import Any

import numpy as np

from cfenv.formulas import estimation, lsfd
from cfenv.parts import PartName, fall_back, register
from cfenv.radio.batch import NetworkBatch
from cfenv.radio.network import Network
from cfenv.receivers import compiled, readable
from cfenv.receivers.base import FEATURES, Basis, BatchScorer, Receiver
from cfenv.receivers.fronthaul import Load
from cfenv.receivers.mr_batch import MaximumRatioBatch, StoredMaximumRatio
from cfenv.receivers.problem import Problem
from cfenv.receivers.sampling import Noise
from cfenv.support.arrays import Array, Seed, Tensor


class Lsfd(Receiver):
    """The base of a variant of LSFD, which changes what the APs `forward` to the central unit.

    The SE, the reward in torch and the gradients all follow from that one method. The gradients
    need torch. I-WMMSE does not apply, so the reference is `gradient`.

    Attributes:
        suppresses_interference: whether each AP combines by L-MMSE, and not by maximum ratio.
    """

    supports = frozenset(FEATURES) - {"updates", "fronthaul"}
    suppresses_interference: bool = False

    def __init_subclass__(cls, **options: Any) -> None:
        shortcuts = "problem", "batch_scorer", "supports", "knowledge"
        fall_back(cls, ["forward"], {name: getattr(Lsfd, name) for name in shortcuts})
        super().__init_subclass__(**options)

    @property
    def knowledge(self) -> Basis:  # type: ignore[override]
        """L-MMSE needs "samples", and maximum ratio only "statistics"."""
        return "samples" if self.suppresses_interference else "statistics"

    def forward(self, moments: lsfd.Moments) -> lsfd.Moments:
        """What reaches the central unit of the APs' `moments`: by default, all of them.

        Their arrays are NumPy's or torch's, so use only what both libraries have.
        """
        return moments

    def decoding(
        self, statistics: Any, chunks: Any, precoders: Tensor, coupling: Tensor = None
    ) -> lsfd.Decoding:
        forward = None if type(self).forward is Lsfd.forward else self.forward
        if chunks is not None:
            mmse = self.suppresses_interference
            return lsfd.sampled_decoding(statistics, chunks, precoders, mmse, forward)[0]
        coupling = lsfd.mr_coupling(statistics) if coupling is None else coupling
        return lsfd.mr_decoding(statistics, coupling, precoders, forward)

    def spectral_efficiency(self, network: Network, precoders: Array, estimates: Any) -> Array:
        chunks = None if estimates is None else [np.moveaxis(estimates, 0, 2)[None]]
        rates = self.decoding(readable.estimate(network), chunks, precoders[None]).rates[0]
        return network.data_fraction * rates / math.log(2)

    def problem(
        self, network: Network, samples: int, seed: Seed, estimates: Array | None, backend: str
    ) -> Problem:
        noise = Noise(network, samples, seed) if self.knowledge == "samples" else None
        return readable.LsfdProblem(network, PartName(self.name, self), noise)

    def under_pilot_matrices(self, problem: Any, matrices: Array) -> Problem:
        noise = problem.noise if self.knowledge == "samples" else None
        form: Any = readable.MrProblem if noise is None else readable.Sampled
        form = form if "updates" in self.supports else readable.LsfdProblem
        return form(problem.network, problem.receiver, noise, matrices)

    def tensor_rates(self, batch: Any, statistics: Any, precoders: Tensor) -> Tensor:
        fixed = batch.owns(statistics)
        if self.knowledge != "samples":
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

    name, knowledge, supports = "lsfd-mr", "statistics", frozenset(FEATURES)

    def problem(
        self, network: Network, samples: int, seed: Seed, estimates: Array | None, backend: str
    ) -> Problem:
        return (compiled if backend == "compiled" else readable).MrProblem(network)

    def batch_scorer(self, networks: NetworkBatch, repeated: bool) -> BatchScorer | None:
        return (StoredMaximumRatio if repeated else MaximumRatioBatch)(networks)


@register
class LocalMmse(Lsfd):
    """Each AP also suppresses the interference that it hears. The SE is a mean over samples."""

    name, knowledge, supports = "lsfd-lmmse", "samples", frozenset(FEATURES) - {"pilot_gradient"}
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
