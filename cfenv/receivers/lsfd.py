"""Large-scale fading decoding (LSFD): each AP combines locally, and a central unit weighs them."""

from typing import Any

from cfenv.arrays import Array, Seed, Tensor
from cfenv.formulas import estimation, lsfd
from cfenv.parts import register
from cfenv.radio.batch import NetworkBatch
from cfenv.radio.fronthaul import Load
from cfenv.radio.network import Network
from cfenv.receivers import compiled, readable
from cfenv.receivers.base import FEATURES, BatchScorer, Receiver
from cfenv.receivers.mr_batch import MaximumRatioBatch, StoredMaximumRatio
from cfenv.receivers.problem import Problem
from cfenv.receivers.sampling import Noise


class _Lsfd(Receiver):
    def fronthaul_uplink(self, load: Load, blocks: int, precoding: bool) -> float:
        clusters, antennas = load.serving.sum(0).tolist(), load.ue_antennas
        links, data_length = sum(clusters), load.coherence_length - load.pilot_length
        pairs = len(clusters) * sum(size**2 for size in clusters)
        moments = pairs * antennas ** (4 if precoding else 2) / 2
        return data_length * links * antennas * blocks + links * antennas**2 + moments


@register
class MaximumRatio(_Lsfd):
    """Each AP correlates with its channel estimates. The SE has a closed form."""

    name, supports = "lsfd-mr", frozenset(FEATURES)

    def problem(
        self, network: Network, samples: int, seed: Seed, estimates: Array | None, backend: str
    ) -> Problem:
        return (compiled if backend == "compiled" else readable).MrProblem(network)

    def batch_scorer(self, networks: NetworkBatch, repeated: bool) -> BatchScorer | None:
        return (StoredMaximumRatio if repeated else MaximumRatioBatch)(networks)

    def tensor_rates(self, batch: Any, statistics: Any, precoders: Tensor) -> Tensor:
        coupling = batch.coupling if batch.owns(statistics) else lsfd.mr_coupling(statistics)
        return lsfd.mr_decoding(statistics, coupling, precoders).rates


@register
class LocalMmse(_Lsfd):
    """Each AP also suppresses the interference that it hears. The SE is a mean over samples."""

    name, knowledge, supports = "lsfd-lmmse", "samples", frozenset(FEATURES) - {"pilot_gradient"}
    suppresses_interference = True

    def problem(
        self, network: Network, samples: int, seed: Seed, estimates: Array | None, backend: str
    ) -> Problem:
        form = compiled if backend == "compiled" else readable
        return form.Sampled(network, self.name, Noise(network, samples, seed))

    def tensor_rates(self, batch: Any, statistics: Any, precoders: Tensor) -> Tensor:
        fixed, mmse = batch.owns(statistics), self.suppresses_interference
        samples = (
            batch.estimates
            if fixed
            else estimation.sample_estimates(statistics, batch.noise, batch.phases)
        )
        return lsfd.sampled_decoding(statistics, [samples], precoders, mmse)[0].rates


@register
class SampledMaximumRatio(LocalMmse):
    """Maximum ratio as a mean over samples, with which the paper checks its closed form."""

    name = "lsfd-mr-monte-carlo"
    suppresses_interference = False
