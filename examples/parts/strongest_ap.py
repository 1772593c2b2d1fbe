"""A receiver of your own: small cells, where each UE is decoded by its strongest AP alone."""

import numpy as np

import cfenv
from cfenv import Array


@cfenv.register
class StrongestAp(cfenv.Receiver):
    """MMSE combining at one AP, on the channel estimates of one coherence block."""

    name = "strongest-ap"
    basis = "block"

    def spectral_efficiency(
        self, network: cfenv.Network, precoders: Array, estimates: Array
    ) -> Array:
        """Each UE's SE, (K,), from precoders (K, N, N) and estimates (M, K, L, N)."""
        num_aps, num_ues, rows, antennas = network.shape
        signals = estimates @ precoders
        each = signals @ signals.conj().mT
        # What the estimates miss acts as more noise.
        errors = network.correlation - cfenv.estimate_covariance(network)
        errors = errors.reshape(num_aps, num_ues, antennas, rows, antennas, rows)
        missed = np.einsum("kab,mkaibj->mij", precoders @ precoders.conj().mT, errors)
        received = each.sum(1) + missed + np.eye(rows)

        aps, ues = network.gains.argmax(0), np.arange(num_ues)
        with_ue, without = received[aps], received[aps] - each[aps, ues]
        nats = np.linalg.slogdet(with_ue).logabsdet - np.linalg.slogdet(without).logabsdet
        return network.data_fraction * nats / np.log(2)
