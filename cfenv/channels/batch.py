"""Many networks of one size in shared arrays, so that one kernel call can serve them all."""

from collections.abc import Callable, Collection, Sequence
from typing import Any

import numpy as np

from cfenv.channels.fields import FIELDS, OPTIONAL_FIELDS, Shape
from cfenv.channels.network import Network
from cfenv.kernels.storage import aligned_empty
from cfenv.support.arrays import Array

# These are kept in another form: as the shape, as `groups`, and together in `positions`.
_KEPT_OTHERWISE = ("ap_antennas", "pilots", "ap_positions", "ue_positions")
_REMEDIES = {"clusters": "clusters='given'", "line_of_sight": "rician=True"}


def check_features(network: Network, features: Collection[str], name: str = "the network") -> None:
    """Refuse a network with a field that an observation of only these `features` would hide."""
    for field in OPTIONAL_FIELDS:
        if field.feature not in features and getattr(network, field.name) is not None:
            raise ValueError(
                f"{name} has {field.name}, which this task does not observe: "
                f"make the task with {_REMEDIES[field.feature]}"
            )


def stacked_field(networks: Sequence[Network], name: str) -> Array | None:
    """An optional field of all `networks` along a leading axis, or None if none has it."""
    field, values = FIELDS[name], [getattr(network, name) for network in networks]
    if all(value is None for value in values):
        return None
    neutral: Array = np.full(field.shape(networks[0].shape), field.neutral, field.dtype)
    return np.stack([neutral if value is None else value for value in values])


def _allocated(shape: tuple[int, ...], dtype: type) -> Array:
    if dtype is complex:
        return aligned_empty((*shape[:-1], 2 * shape[-1]), np.zeros).view(complex)
    return np.ones(shape, dtype)


class NetworkBatch:
    """B networks. Each array is the `Network` attribute of that name with a leading axis B.

    An optional field is None unless its feature is among `features`. `positions`, (B, M + K, 2),
    lists the APs and then the UEs, and is NaN where unknown.
    """

    def __init__(self, size: int, shape: Shape, features: Collection[str] = ()) -> None:
        self.shape, self._features, self._arrays = shape, frozenset(features), []
        for name, field in FIELDS.items():
            if field.feature and field.feature not in features:
                setattr(self, name, None)
            elif name not in _KEPT_OTHERWISE:
                setattr(self, name, _allocated((size, *field.shape(shape)), field.dtype))
                self._arrays.append(name)
        self.groups = np.zeros((size, shape[1]), np.int64)
        self.data_fraction = np.ones(size)
        self.positions = np.zeros((size, shape[0] + shape[1], 2))

    def __len__(self) -> int:
        return len(self.groups)

    def __getattr__(self, name: str) -> Array:
        # This tells type checkers of the arrays that `__init__` makes from the fields.
        raise AttributeError(f"a NetworkBatch has no {name!r}")

    def __getitem__(self, row: int) -> Network:
        """A copy of one network."""
        fields: dict[str, Any] = {name: getattr(self, name)[row].copy() for name in self._arrays}
        length, positions = float(fields["coherence_length"]), self.positions[row].copy()
        fields["coherence_length"] = int(length) if length.is_integer() else length
        if not np.isnan(positions).any():
            fields["ap_positions"] = positions[: self.shape[0]]
            fields["ue_positions"] = positions[self.shape[0] :]
        groups = self.groups[row]
        return Network.unchecked(
            **fields, ap_antennas=self.shape[2], pilots=groups.copy(), groups=groups.copy()
        )

    def some(self, names: Sequence[str], rows: Array) -> Network:
        """Only the arrays of these `names`, as one network with a leading axis over the `rows`."""
        arrays = {name: getattr(self, name) for name in names}
        return Network.unchecked(**{k: v if v is None else v[rows] for k, v in arrays.items()})

    def __setitem__(self, row: int, network: Network) -> None:
        if not isinstance(network, Network):
            raise ValueError(f"network is a {type(network).__name__}: give a cfenv.Network")
        if network.shape != self.shape:
            raise ValueError(
                f"network has shape (num_aps, num_ues, ap_antennas, ue_antennas) = "
                f"{network.shape}, not {self.shape}: make the environment with the network's sizes"
            )
        network.check_shapes()
        check_features(network, self._features)
        for name in (*self._arrays, "groups", "data_fraction"):
            value = getattr(network, name)
            getattr(self, name)[row] = FIELDS[name].neutral if value is None else value
        if network.ap_positions is None or network.ue_positions is None:
            self.positions[row] = np.nan
        else:
            self.positions[row] = np.concatenate([network.ap_positions, network.ue_positions])


class ReadOnlyBatch(NetworkBatch):
    """The arrays of `batch`, which cannot be written. Assigning a network calls `replace`."""

    def __init__(self, batch: NetworkBatch, replace: Callable[[int, Network], None]) -> None:
        vars(self).update(vars(batch))
        for name, value in vars(batch).items():
            if isinstance(value, np.ndarray):
                setattr(self, name, value.view())
                getattr(self, name).flags.writeable = False
        self._replace = replace

    def __setitem__(self, row: int, network: Network) -> None:
        self._replace(row, network)
