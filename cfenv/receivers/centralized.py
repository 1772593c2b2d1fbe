"""The centralized receiver."""

from typing import Any

from cfenv.arrays import Array, Seed, Tensor
from cfenv.formulas import centralized
from cfenv.parts import register
from cfenv.radio.network import Network
from cfenv.radio.parameters import Parameters
from cfenv.radio.scenario import generator
from cfenv.receivers import compiled, readable
from cfenv.receivers.base import FEATURES, Receiver
from cfenv.receivers.problem import Problem
from cfenv.receivers.sampling import white_noise


@register
class CentralizedMmse(Receiver):
    """One MMSE filter over all antennas of all APs. The SE is exact for one coherence block."""

    name, knowledge, supports = "centralized", "block", frozenset(FEATURES) - {"pilot_gradient"}

    def problem(
        self, network: Network, samples: int, seed: Seed, estimates: Array | None, backend: str
    ) -> Problem:
        form: Any = compiled if backend == "compiled" else readable
        statistics = form.estimate(network)
        if estimates is None:
            estimates = form.sample_block(
                network, statistics, white_noise(network, 1, generator(seed))
            )
        return form.Centralized(network, statistics, estimates)

    def tensor_rates(self, batch: Any, statistics: Any, precoders: Tensor) -> Tensor:
        return centralized.combine(statistics, batch.estimates, precoders).rates

    def fronthaul_uplink(self, sizes: Parameters, blocks: int, precoding: bool) -> float:
        num_aps, num_ues, ap_antennas, ue_antennas = sizes.shape
        signals = sizes.coherence_length * num_aps * ap_antennas * blocks
        return signals + num_aps * num_ues * (ap_antennas * ue_antennas) ** 2 / 2
