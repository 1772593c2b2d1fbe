"""How a network's arrays are named and ordered in .npz and .mat files."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from cfenv.arrays import Array
from cfenv.io.files import check_version
from cfenv.io.variables import VariableFile
from cfenv.radio.fields import FIELDS as NETWORK_FIELDS
from cfenv.radio.fields import NetworkField
from cfenv.radio.network import ARGUMENTS, Network
from cfenv.validation import unknown, whole_number

# A file takes the lowest version that holds its fields, so that older releases can still read it.
FORMAT_VERSION = max(field.format_version for field in NETWORK_FIELDS.values())
LAYOUTS = ("links-first", "links-last")

# The names of the paper's MATLAB package. Other fields keep their own names in a .mat file.
MATLAB_NAMES = {
    **{name: field.matlab_name for name, field in NETWORK_FIELDS.items() if field.matlab_name},
    "ue_antennas": "N",
    "pilot_sets": "Pset",
}
FIELDS = (*ARGUMENTS, "ue_antennas", "pilot_sets")


def network_variables(network: Network, matlab: bool) -> dict[str, Any]:
    """What a file holds of `network`."""
    fields = {name: getattr(network, name) for name in ARGUMENTS}
    fields = {name: value for name, value in fields.items() if value is not None}
    version = max(NETWORK_FIELDS[name].format_version for name in fields)
    if matlab:
        for name in _with_axes(fields, lambda field: field.holds_matrices):
            fields[name] = np.moveaxis(getattr(network, name), (-2, -1), (0, 1))
        fields["ue_antennas"] = network.ue_antennas
        sets = np.zeros((np.bincount(network.groups).max(), network.num_ues))
        for k, group in enumerate(network.groups):
            members = np.flatnonzero(network.groups == group)
            sets[: len(members), k] = members + 1
        fields["pilot_sets"] = sets
        fields = {MATLAB_NAMES.get(name, name): np.multiply(v, 1.0) for name, v in fields.items()}
        del fields["pilots"]
    return {"format_version": version, **fields}


def network_arguments(
    file: VariableFile, renamed: Mapping[str, str], layout: str | None, given: Mapping[str, Any]
) -> dict[str, Any]:
    """The arguments of `Network` from a file; `given` ones take the place of the file's."""
    if "format_version" in file:
        version = _scalar("format_version", file.read("format_version"))
        check_version(file.path, whole_number("format_version", version, 1), FORMAT_VERSION)
    names = _variable_names(file, renamed)
    fields: dict[str, Any] = {
        field: file.read(name) for field, name in names.items() if field not in given
    }
    for field in {
        *_with_axes(fields, lambda field: not field.axes),
        *fields.keys() & {"ue_antennas"},
    }:
        fields[field] = _scalar(names[field], fields[field])
    for field in _with_axes(fields, lambda field: field.axes == "K"):
        fields[field] = fields[field].squeeze() if fields[field].size > 1 else fields[field].item()
    fields |= given

    matlab = file.path.suffix.lower() == ".mat"
    correlation = fields["correlation"]
    if matlab and correlation.ndim < 4:  # MATLAB drops trailing axes of length 1.
        correlation = correlation.reshape(correlation.shape + (1,) * (4 - correlation.ndim))
    settled = layout or _infer_layout(correlation.shape, names["correlation"], fields, matlab)
    if settled not in LAYOUTS:
        raise unknown("layout", settled, LAYOUTS)
    if settled == "links-last" and correlation.ndim == 4:
        correlation = correlation.transpose(2, 3, 0, 1)
        for name in _with_axes(fields.keys() - {"correlation", *given}, lambda f: f.holds_matrices):
            dropped = (1,) * (len(NETWORK_FIELDS[name].axes) - fields[name].ndim)
            fields[name] = np.moveaxis(
                fields[name].reshape(fields[name].shape + dropped), (0, 1), (-2, -1)
            )
    fields["correlation"] = correlation

    if correlation.ndim == 4:
        fields["ap_antennas"] = _ap_antennas(correlation.shape[-1], fields)
        if "pilot_sets" in fields and "pilots" not in given:
            fields["pilots"] = _pilots(fields["pilot_sets"], correlation.shape[1])
    if "pilots" in fields:
        fields["pilots"] = np.atleast_1d(fields["pilots"])
    return {"ap_antennas": 1} | {name: fields[name] for name in ARGUMENTS if name in fields}


def _with_axes(names: Iterable[str], test: Callable[[NetworkField], bool]) -> list[str]:
    """Those of `names` that are fields of a network and pass `test`."""
    return [name for name in names if name in NETWORK_FIELDS and test(NETWORK_FIELDS[name])]


def _variable_names(file: VariableFile, renamed: Mapping[str, str]) -> dict[str, str]:
    """The variable that holds each field."""
    names = {
        field: name
        for field in FIELDS
        for name in (field, MATLAB_NAMES.get(field, field))
        if name in file and 0 not in file.shapes.get(name, ())
    }
    fields_by_alias = {name: field for field, name in MATLAB_NAMES.items()}
    for field, name in renamed.items():
        if fields_by_alias.get(field, field) not in FIELDS:
            raise unknown("field", field, FIELDS)
        if name not in file:
            raise unknown(f"variable in {file.path}:", name, file.shapes)
        names[fields_by_alias.get(field, field)] = name
    if "correlation" not in names:
        listing = ", ".join(f"{name} {shape}" for name, shape in file.shapes.items())
        raise ValueError(
            f"{file.path} has no variable 'correlation' or 'R_Vec', only {listing or 'others'}: "
            "name it with --variable correlation=NAME (variables= in Python)"
        )
    return names


def _scalar(name: str, values: Array) -> Any:
    if values.size != 1:
        raise ValueError(f"{name} has shape {values.shape}: give one number")
    return values.item()


def _infer_layout(shape: tuple[int, ...], name: str, fields: dict[str, Any], matlab: bool) -> str:
    if len(shape) != 4:
        return "links-first"  # Network explains the fault.
    first, last = shape[2] == shape[3], shape[0] == shape[1]
    if first and last and "ap_antennas" in fields and "ue_antennas" in fields:
        size = fields["ap_antennas"] * fields["ue_antennas"]
        first, last = shape[2] == size, shape[0] == size
    if first != last:
        return "links-first" if first else "links-last"
    # Each format's own variable name comes with its own order.
    if name == "R_Vec" or (name == "correlation" and not matlab) or not first or max(shape) == 1:
        return "links-last" if name == "R_Vec" else "links-first"
    raise ValueError(
        f"{name} has shape {shape}, which could be (M, K, NL, NL) or (NL, NL, M, K): "
        "say which with --layout links-first or --layout links-last (layout= in Python)"
    )


def _ap_antennas(size: int, fields: dict[str, Any]) -> int:
    known = {
        name: whole_number(name, fields[name], 1)
        for name in ("ap_antennas", "ue_antennas")
        if name in fields
    }
    if not known and size > 1:
        raise ValueError(
            f"the file does not say how its {size}×{size} matrices split into AP and UE antennas: "
            "give L with --ap-antennas (ap_antennas= in Python)"
        )
    rows = known.get("ap_antennas", size // known.get("ue_antennas", 1))
    if rows * known.get("ue_antennas", size // max(rows, 1)) != size:
        counts = " and ".join(f"{name} = {value}" for name, value in known.items())
        raise ValueError(
            f"the correlation matrices are {size}×{size}, which does not fit {counts}: "
            "correct --ap-antennas, --ue-antennas or --layout"
        )
    return rows


def _pilots(sets: Array, num_ues: int) -> Array:
    """Pilot indices from Pset, whose column k lists UE k's group from 1, padded with 0 or NaN."""
    if sets.ndim != 2 or sets.shape[1] != num_ues:
        raise ValueError(f"Pset has shape {sets.shape}: give one column for each of {num_ues} UEs")
    groups = [frozenset(column[column > 0].tolist()) | {k + 1} for k, column in enumerate(sets.T)]
    for k, group in enumerate(groups):
        for member in group:
            if member % 1 or member > num_ues or groups[int(member) - 1] != group:
                raise ValueError(
                    f"Pset's column {k + 1} lists UE {member:g}, whose own column is missing or "
                    "differs: list in each column, from 1, all UEs on that UE's pilot"
                )
    return np.unique_inverse([min(group) for group in groups]).inverse_indices
