"""Many networks of one size in shared arrays, so that one kernel call can serve them all."""

import numpy as np

from cfenv.radio.network import Network


class NetworkBatch:
    """B networks. Each array is the `Network` attribute of that name with a leading axis B.

    `positions`, (B, M + K, 2), lists the APs and then the UEs, and is NaN where unknown.
    """

    def __init__(self, size: int, shape: tuple[int, int, int, int]) -> None:
        num_aps, num_ues, ap_antennas, antennas = self.shape = shape
        side = ap_antennas * antennas
        self.correlation = np.empty((size, num_aps, num_ues, side, side), complex)
        self.groups = np.zeros((size, num_ues), np.int64)
        self.max_power = np.ones((size, num_ues))
        self.weights = np.ones((size, num_ues))
        self.coherence_length = np.ones(size)
        self.data_fraction = np.ones(size)
        self.pilot_precoders = np.zeros((size, num_ues, antennas, antennas), complex)
        self.positions = np.zeros((size, num_aps + num_ues, 2))

    def __len__(self) -> int:
        return len(self.groups)

    def __getitem__(self, row: int) -> Network:
        """A copy of one network."""
        positions = self.positions[row].copy()
        placed = not np.isnan(positions).any()
        length = float(self.coherence_length[row])
        return Network.unchecked(
            correlation=self.correlation[row].copy(),
            ap_antennas=self.shape[2],
            pilots=self.groups[row].copy(),
            groups=self.groups[row].copy(),
            max_power=self.max_power[row].copy(),
            weights=self.weights[row].copy(),
            coherence_length=int(length) if length.is_integer() else length,
            pilot_precoders=self.pilot_precoders[row].copy(),
            ap_positions=positions[: self.shape[0]] if placed else None,
            ue_positions=positions[self.shape[0] :] if placed else None,
        )

    def __setitem__(self, row: int, network: Network) -> None:
        if not isinstance(network, Network):
            raise ValueError(f"network is a {type(network).__name__}: give a cfenv.Network")
        if network.shape != self.shape:
            raise ValueError(
                f"network has shape (num_aps, num_ues, ap_antennas, ue_antennas) = "
                f"{network.shape}, not {self.shape}: make the environment with the network's sizes"
            )
        for name in _COPIED:
            getattr(self, name)[row] = getattr(network, name)
        if network.ap_positions is None or network.ue_positions is None:
            self.positions[row] = np.nan
        else:
            self.positions[row] = np.concatenate([network.ap_positions, network.ue_positions])


_COPIED = (
    "correlation",
    "groups",
    "max_power",
    "weights",
    "coherence_length",
    "data_fraction",
    "pilot_precoders",
)
