"""The contents of an array file: .npz, .npy, .mat or .h5."""

from typing import Any

import numpy as np

from cfenv.arrays import Array
from cfenv.disk.files import check_version
from cfenv.disk.variables import VariableFile
from cfenv.importers import units
from cfenv.importers.contents import Contents
from cfenv.importers.links import LinkArray, read_links
from cfenv.importers.naming import LINK_FIELDS, is_textbook, variable_names
from cfenv.importers.request import Request
from cfenv.radio.fields import FIELDS as NETWORK_FIELDS
from cfenv.validation import finite_array, whole_number

# A file takes the lowest version that holds its contents, so that older releases can still read it.
FORMAT_VERSION = max(field.format_version for field in NETWORK_FIELDS.values())

_SIZES = ("ap_antennas", "ue_antennas", "num_aps", "num_ues", "num_pilots")
_TEXTBOOK_DEFAULTS = {"max_power": (0.1, "100 mW"), "ap_antennas": (4, "4 antennas at each AP")}
_MILLIWATT_DBM = 0.0


def read_arrays(file: VariableFile, request: Request) -> Contents:
    """All drops of an array file."""
    report, is_ours = request.report, "format_version" in file
    if is_ours:
        version = _scalar("format_version", file.read("format_version"))
        check_version(file.path, whole_number("format_version", version, 1), FORMAT_VERSION)
    textbook = is_textbook(file, request)
    names = variable_names(file, request.take("variables") or {}, textbook)
    used = {"format_version", *names.values()}
    names = {field: name for field, name in names.items() if field not in request.fields}
    sizes = {
        field: whole_number(names[field], _scalar(names[field], file.read(names[field])), 1)
        for field in _SIZES
        if field in names
    }
    known = sizes | {field: request.fields[field] for field in _SIZES if field in request.fields}
    if textbook:
        report.read.append("the textbook's names and units: L counts APs, and the gains are per mW")
        known.setdefault("ue_antennas", 1)
    links = read_links(file, names, known, request, textbook)
    contents = Contents(
        links.drops, links.sizes, dict(links.arrays), _noise(file, names, request, textbook)
    )
    contents.noise_is_a_unit = textbook and bool(names.keys() & {"correlation", "gains"})
    for field in ("num_aps", "num_ues"):
        if field in sizes and sizes[field] != links.shape[field == "num_ues"]:
            report.warnings.append(
                f"{names[field]} is {sizes[field]}, but the links are for {links.shape[0]} APs and "
                f"{links.shape[1]} UEs: check the layout"
            )

    for field, name in names.items():
        if field in (*_SIZES, *LINK_FIELDS, "noise_dbm"):
            continue
        values = file.read(name)
        if field == "max_power" and not is_ours:
            values = units.watts(values, name, request, "mw" if textbook else "w")
        else:
            report.read.append(f"{name}: {field.replace('_', ' ')}")
        if field.endswith("positions"):
            _add_sites(contents, field.replace("positions", "sites"), name, values, links)
        elif field == "pilot_sets":
            if not names.keys() & {"pilots"}:
                _add(contents, "pilots", _pilots_of_sets(values, links))
        else:
            _add(contents, field, _by_drop(field, name, values, links))
    if textbook:
        _finish_textbook(contents, sizes.get("num_pilots"), links, request)
    elif "num_pilots" in sizes:
        contents.shared["num_pilots"] = sizes["num_pilots"]
    # The textbook's gains already hold its noise, shadowing and heights.
    harmless = "noise|sigma_sf" if textbook else "$^"
    units.note_unused(
        report, "variable", [name for name in file.names if name not in used], harmless
    )
    return contents


def _noise(file: VariableFile, names: dict[str, str], request: Request, textbook: bool) -> Any:
    if textbook and names.keys() & {"correlation", "gains"}:
        # Its gains are over the noise in mW, so dividing by 1 mW gives them for each watt.
        return _MILLIWATT_DBM
    if (given := request.take("noise_dbm")) is not None or "noise_dbm" not in names:
        return given
    name = names["noise_dbm"]
    if not names.keys() & LINK_FIELDS:
        return float(_scalar(name, file.read(name)))
    request.report.warnings.append(
        f"{name} went unused, as the gains may already be divided by the noise: if they are not, "
        "give "
        "it with --noise-dbm (noise_dbm= in Python)"
    )
    return None


def _finish_textbook(
    contents: Contents, pilots: int | None, links: LinkArray, request: Request
) -> None:
    """Fill in the textbook's own defaults, where its files leave them to its scripts."""
    for field, (value, words) in _TEXTBOOK_DEFAULTS.items():
        if field not in contents and field not in request.fields:
            contents.shared[field] = value
            request.report.assumed.append(f"{words}, as in the textbook")
    if "pilots" not in contents:
        contents.shared["pilot_rule"] = "textbook"
        if pilots is not None:
            contents.shared["num_pilots"] = min(pilots, links.shape[1])
    in_use = (
        len(np.unique(contents.fields(0)["pilots"])) if "pilots" in contents else links.shape[1]
    )
    if pilots is not None and in_use < pilots:
        request.report.warnings.append(
            f"tau_p is {pilots}, but only {in_use} pilots are in use. We spend symbols on those "
            "alone, so the SE will differ a little from the textbook's"
        )


def _add(contents: Contents, field: str, values: Array) -> None:
    if len(values) == 1:
        contents.shared[field] = values[0] if values.ndim > 1 else values.item()
    else:
        contents.by_drop[field] = values


def _scalar(name: str, values: Array) -> Any:
    # A struct array repeats a constant in each of its elements.
    if not values.size or (values != values.flat[0]).any():
        raise ValueError(f"{name} has shape {values.shape}: give one number")
    return values.flat[0].item()


def _by_drop(field: str, name: str, values: Array, links: LinkArray) -> Array:
    """A field with a leading axis over the drops, of length 1 if they share it."""
    declared = NETWORK_FIELDS[field]
    shape = declared.shape(links.shape)
    if declared.axes == "K" and field != "pilots" and values.size in {1, links.drops} - {shape[0]}:
        return values.ravel()  # one value for all UEs
    matrix_first = links.drops_last and declared.holds_matrices
    stored = (*shape[-2:], *shape[:-2]) if matrix_first else shape
    for count in (1, links.drops):
        expected = (*stored, count) if links.drops_last else (count, *stored)
        if _squeezed(values.shape) == _squeezed(expected):
            values = values.reshape(expected)
            values = np.moveaxis(values, -1, 0) if links.drops_last else values
            return np.moveaxis(values, (1, 2), (-2, -1)) if matrix_first else values
    each = f", or {expected} with one for each drop" if links.drops > 1 else ""
    raise ValueError(f"{name} has shape {values.shape}: give shape {stored}{each}")


def _squeezed(shape: tuple[int, ...]) -> list[int]:
    return [length for length in shape if length != 1]


def _add_sites(contents: Contents, field: str, name: str, values: Array, links: LinkArray) -> None:
    sites = links.shape[field == "ue_sites"]
    _add(contents, field, coordinates(name, values, sites, links.drops, links.drops_last))


def coordinates(
    name: str, values: Array, sites: int | None = None, drops: int = 1, drops_last: bool = False
) -> Array:
    """Positions as (1 or `drops`, sites, 2 or 3), from x + iy or from rows or columns."""
    if values.dtype.kind == "c":
        many = drops > 1 and sites is not None and values.size == drops * sites
        pairs = (
            values.reshape((-1, drops) if drops_last else (drops, -1))
            if many
            else values.reshape(1, -1)
        )
        pairs = pairs.T if many and drops_last else pairs
        table = np.stack([pairs.real, pairs.imag], -1)
    else:
        table = np.atleast_2d(values)
        table = table[None] if table.ndim == 2 else np.moveaxis(table, -1 if drops_last else 0, 0)
        if table.shape[-1] not in (2, 3) or sites not in (None, table.shape[-2]):
            table = table.mT
    if (
        table.ndim != 3
        or len(table) not in (1, drops)
        or table.shape[2] not in (2, 3)
        or sites not in (None, table.shape[1])
    ):
        raise ValueError(
            f"{name} has shape {values.shape}: give x + iy for each of {sites or 'the'} sites, or "
            "one row of x, y and perhaps a height"
        )
    return finite_array(name, table, None, float)


def _pilots_of_sets(sets: Array, links: LinkArray) -> Array:
    by_drop = (
        np.moveaxis(sets, -1, 0) if sets.ndim == 3 and sets.shape[-1] == links.drops else [sets]
    )
    return np.array([_pilots(each, links.shape[1]) for each in by_drop])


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
