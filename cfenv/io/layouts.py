"""How our own .npz and .mat files name and order a network's arrays."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from cfenv.channels.batch import stacked_field
from cfenv.channels.fields import FIELDS as NETWORK_FIELDS
from cfenv.channels.network import ARGUMENTS, Network
from cfenv.io.naming import MATLAB_NAMES

_FIRST_VERSION_WITH_DROPS = 2


def network_variables(network: Network, matlab: bool) -> dict[str, Any]:
    """What a file holds of `network`."""
    fields = {name: getattr(network, name) for name in ARGUMENTS}
    fields = {name: value for name, value in fields.items() if value is not None}
    version = max(NETWORK_FIELDS[name].format_version for name in fields)
    if matlab:
        sets = np.zeros((np.bincount(network.groups).max(), network.num_ues))
        for k, group in enumerate(network.groups):
            members = np.flatnonzero(network.groups == group)
            sets[: len(members), k] = members + 1
        del fields["pilots"]
        fields = _for_matlab(fields | {"ue_antennas": network.ue_antennas, "pilot_sets": sets})
    return {"format_version": version, **fields}


def many_network_variables(networks: Sequence[Network], matlab: bool) -> dict[str, Any]:
    """What one file holds of many networks of one size. The drops' axis is last for MATLAB."""
    first, fields = networks[0], {}
    for name, field in NETWORK_FIELDS.items():
        values = [getattr(network, name) for network in networks]
        if field.feature:
            fields[name] = stacked_field(networks, name)
        elif name != "ap_antennas" and all(value is not None for value in values):
            fields[name] = np.array(values)
    fields = {name: values for name, values in fields.items() if values is not None}
    sizes = {"ap_antennas": first.ap_antennas, "ue_antennas": first.ue_antennas}
    if matlab:
        fields = _for_matlab(fields | sizes, drops=True)
    return {"format_version": _FIRST_VERSION_WITH_DROPS, **(fields if matlab else fields | sizes)}


def _for_matlab(fields: dict[str, Any], drops: bool = False) -> dict[str, Any]:
    """With MATLAB's names, as doubles, and with any matrix in the first two axes."""
    converted = {}
    for name, given in fields.items():
        values = np.multiply(given, 1.0)
        is_matrices = name in NETWORK_FIELDS and NETWORK_FIELDS[name].holds_matrices
        if is_matrices:
            values = np.moveaxis(values, (-2, -1), (0, 1))
        if drops and values.ndim:
            values = np.moveaxis(values, 2 * is_matrices, -1)
        converted[MATLAB_NAMES.get(name, name)] = values
    return converted
