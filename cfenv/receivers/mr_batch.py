"""The maximum-ratio receiver on many networks in one kernel call."""

import math

import numpy as np

from cfenv.channels.batch import NetworkBatch
from cfenv.kernels import mr, mr_slots
from cfenv.kernels.packs import WIDTH
from cfenv.kernels.storage import aligned_empty
from cfenv.receivers.compiled import mr_links
from cfenv.support.arrays import Array

# Room is kept for pilot groups of this size. A network with larger ones is estimated at each step.
_LARGEST_GROUP = 8
_NOT_ESTIMATED, _TOO_WIDE = 0, -1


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
        links, side = (len(networks), -(-num_aps // WIDTH), num_ues), ap_antennas * antennas
        self._channel = aligned_empty((*links, side, side, 2 * WIDTH))
        self._estimated = aligned_empty(self._channel.shape)
        blocks = (*links, antennas, antennas, 2 * WIDTH)
        self._direct = None if networks.line_of_sight is None else aligned_empty(blocks)
        places = min(num_ues, _LARGEST_GROUP)
        self._coupling = aligned_empty((len(networks), places * math.prod(blocks[1:])))
        self._partners = np.zeros((len(networks), num_ues * places), np.int64)
        self._widths = np.full(len(networks), _NOT_ESTIMATED)

    def forget(self, rows: Array) -> None:
        self._widths[rows] = _NOT_ESTIMATED

    def spectral_efficiency(self, rows: Array, precoders: Array, pilots: Array | None) -> Array:
        if pilots is not None:
            return super().spectral_efficiency(rows, precoders, pilots)
        if min(self._widths[rows].tolist(), default=1) <= _NOT_ESTIMATED:
            for row in set(rows[self._widths[rows] == _NOT_ESTIMATED].tolist()):
                self._estimate(row)
            if (wide := self._widths[rows] == _TOO_WIDE).any():
                efficiency = np.empty(precoders.shape[:2])
                efficiency[wide] = super().spectral_efficiency(rows[wide], precoders[wide], None)
                efficiency[~wide] = self._from_store(rows[~wide], precoders[~wide])
                return efficiency
        return self._from_store(rows, precoders)

    def _from_store(self, rows: Array, precoders: Array) -> Array:
        stored = self._channel, self._estimated, self._coupling, self._partners, self._widths
        rates = mr_slots.stored_rates(*stored, self._direct, rows, precoders)
        return rates * (self._networks.data_fraction[rows, None] / math.log(2))

    def _estimate(self, row: int) -> None:
        _, links, direct = mr_links(self._networks[row])
        if links.partners.size > self._partners.shape[1]:
            self._widths[row] = _TOO_WIDE
            return
        self._channel[row], self._estimated[row] = links.channel, links.estimated
        self._coupling[row, : links.coupling.size] = links.coupling.ravel()
        self._partners[row, : links.partners.size] = links.partners.ravel()
        if self._direct is not None:
            self._direct[row] = direct
        self._widths[row] = links.partners.shape[1]

    def __reduce__(self) -> tuple[object, ...]:
        # A copy estimates again, into memory of its own that starts on a cache line.
        return StoredMaximumRatio, (self._networks,)
