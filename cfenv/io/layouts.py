"""How our own .npz and .mat files name and order a network's arrays."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from cfenv.disk.variables import VariableFile
from cfenv.importers.arrays import FORMAT_VERSION, read_arrays
from cfenv.importers.links import LAYOUTS
from cfenv.importers.naming import FIELDS, MATLAB_NAMES
from cfenv.importers.request import Request
from cfenv.radio.batch import stacked_field
from cfenv.radio.fields import FIELDS as NETWORK_FIELDS
from cfenv.radio.network import ARGUMENTS, Network

__all__ = [
    "FIELDS",
    "FORMAT_VERSION",
    "LAYOUTS",
    "MATLAB_NAMES",
    "many_network_variables",
    "network_arguments",
    "network_variables",
]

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


def network_arguments(
    file: VariableFile, renamed: Mapping[str, str], layout: str | None, given: Mapping[str, Any]
) -> dict[str, Any]:
    """The arguments of `Network` from a file of correlation matrices, in the file's own units.

    `given` ones take the place of the file's. `cfenv.load_network` reads far more.
    """
    fields = read_arrays(file, Request({"variables": renamed, "layout": layout}, given)).fields(0)
    fields |= {
        f"{end}_positions": fields[f"{end}_sites"][:, :2]
        for end in ("ap", "ue")
        if f"{end}_sites" in fields
    }
    return {name: value for name, value in (fields | dict(given)).items() if name in ARGUMENTS}
