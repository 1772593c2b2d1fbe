"""The centralized receiver."""

import math
from functools import partial
from typing import Any

from cfenv.channels.network import Network
from cfenv.formulas import centralized
from cfenv.formulas.estimation import Statistics
from cfenv.formulas.quantisation import fidelity
from cfenv.receivers import compiled, readable
from cfenv.receivers.base import FEATURES, Load, Receiver, TensorBatch
from cfenv.receivers.problem import Problem
from cfenv.receivers.sampling import draw_block
from cfenv.support.arrays import Array, Seed, Tensor
from cfenv.support.registry import register


@register
class CentralizedMmse(Receiver):
    """One MMSE filter over all antennas of all APs. The SE is exact for one coherence block."""

    name, basis = "centralized", "block"
    supports = frozenset(FEATURES) - {"pilot_gradient", "pilot_matrices"}

    def problem(
        self, network: Network, samples: int, seed: Seed, estimates: Array | None, backend: str
    ) -> Problem:
        form: Any = compiled if backend == "compiled" else readable
        statistics = form.estimate(network)
        if estimates is None:
            estimates = draw_block(network, partial(form.sample_block, network, statistics), seed)
        return Problem(network, form.Centralized(self, network, statistics, estimates))

    def spectral_efficiency(self, network: Network, precoders: Tensor, estimates: Tensor) -> Tensor:
        given = readable.estimate(network), estimates[None], precoders[None]
        return network.data_fraction * centralized.combine(*given).rates[0] / math.log(2)

    def tensor_rates(self, batch: TensorBatch, statistics: Statistics, precoders: Tensor) -> Tensor:
        fixed = statistics, batch.estimates_of(statistics)
        if batch.fronthaul_bits is not None:
            kept = float(fidelity(batch.fronthaul_bits, fixed[1].shape[3]))
            fixed = centralized.quantised(*fixed, kept)
        return centralized.combine(*fixed, precoders).rates

    def fronthaul_uplink(self, load: Load, blocks: int, precoding: bool) -> float:
        num_ues, busy_aps = load.serving.shape[1], int(load.serving.any(1).sum())
        size = load.ap_antennas * load.ue_antennas
        statistics = size**2 / 2 + size * load.has_line_of_sight
        return busy_aps * (load.coherence_length * load.ap_antennas * blocks + num_ues * statistics)
