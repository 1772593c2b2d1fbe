"""The maximum-ratio receiver on many networks in one kernel call."""

import math

from cfenv.arrays import Array
from cfenv.kernels import mr
from cfenv.radio.batch import NetworkBatch


class MaximumRatioBatch:
    """Estimates and scores each network anew, which is quickest if it is played only once."""

    def __init__(self, networks: NetworkBatch) -> None:
        self._networks = networks

    def forget(self, rows: Array) -> None:
        """Nothing is kept between calls."""

    def spectral_efficiency(self, rows: Array, precoders: Array, pilots: Array | None) -> Array:
        """The SE, (B, K), of B `rows` under data and perhaps pilot precoders, (B, K, N, N)."""
        networks = self._networks
        sent = networks.pilot_precoders[rows] if pilots is None else pilots
        rates = mr.batch_rates(networks.correlation, networks.groups, rows, sent, precoders)
        return rates * (networks.data_fraction[rows, None] / math.log(2))
