"""The maximum-ratio receiver on many networks in one kernel call."""

import math

import numpy as np

from cfenv.channels.batch import NetworkBatch
from cfenv.kernels import mr, mr_stored
from cfenv.kernels.packs import WIDTH
from cfenv.kernels.storage import aligned_empty
from cfenv.support.arrays import Array

# Room is kept for pilot groups of this size. A network with larger ones is estimated at each step.
_LARGEST_GROUP = 8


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
        rates = mr.batch_rates(
            networks.correlation,
            networks.groups,
            rows,
            sent,
            precoders,
            networks.line_of_sight,
            networks.serving,
        )
        return rates * (networks.data_fraction[rows, None] / math.log(2))


class StoredMaximumRatio(MaximumRatioBatch):
    """Keeps each network's estimates from its first step, for episodes of many steps."""

    def __init__(self, networks: NetworkBatch) -> None:
        super().__init__(networks)
        num_aps, num_ues, ap_antennas, antennas = networks.shape
        links, places = (len(networks), -(-num_aps // WIDTH), num_ues), min(num_ues, _LARGEST_GROUP)
        blocks = (*links, antennas, antennas, 2 * WIDTH)
        self._direct = None if networks.line_of_sight is None else aligned_empty(blocks)
        self._store = mr_stored.Store(
            aligned_empty((*links, antennas**2, ap_antennas**2, 2 * WIDTH)),
            aligned_empty((len(networks), places * math.prod(blocks[1:]))),
            np.zeros((len(networks), num_ues * places), np.int64),
            np.full(len(networks), mr_stored.NOT_ESTIMATED),
        )

    def forget(self, rows: Array) -> None:
        self._store.widths[rows] = mr_stored.NOT_ESTIMATED

    def spectral_efficiency(self, rows: Array, precoders: Array, pilots: Array | None) -> Array:
        if pilots is not None:
            return super().spectral_efficiency(rows, precoders, pilots)
        networks, store = self._networks, self._store
        if not store.widths[rows].all():
            arrays = networks.correlation, networks.groups, networks.pilot_precoders
            mr_stored.keep(
                store, self._direct, rows, *arrays, networks.line_of_sight, networks.serving
            )
        rates = mr_stored.stored_rates(store, self._direct, rows, precoders)
        efficiency = rates * (networks.data_fraction[rows, None] / math.log(2))
        if (wide := store.widths[rows] == mr_stored.TOO_WIDE).any():
            efficiency[wide] = super().spectral_efficiency(rows[wide], precoders[wide], None)
        return efficiency

    def __reduce__(self) -> tuple[object, ...]:
        # A copy estimates again, into memory of its own that starts on a cache line.
        return StoredMaximumRatio, (self._networks,)
