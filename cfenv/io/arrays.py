"""The contents of an array file: .npz, .npy, .mat or .h5."""

from typing import Any

import numpy as np

from cfenv.channels.fields import FIELDS as NETWORK_FIELDS
from cfenv.channels.scenario import Scenario
from cfenv.io import units
from cfenv.io.contents import Contents
from cfenv.io.links import POSITIONS, LinkArray, read_links, with_unit
from cfenv.io.naming import LINK_FIELDS, NO_VARIABLE, is_textbook, variable_names
from cfenv.io.positions import site_tables
from cfenv.io.request import Request, option
from cfenv.io.variables import VariableFile
from cfenv.support.arrays import Array
from cfenv.support.files import check_version
from cfenv.support.validation import whole_number

# A file takes the lowest version that holds its contents, so that older releases can still read it.
FORMAT_VERSION = max(field.format_version for field in NETWORK_FIELDS.values())

_SIZE_WORDS = {
    "ap_antennas": "an AP's antennas",
    "ue_antennas": "a UE's antennas",
    "num_aps": "the number of APs",
    "num_ues": "the number of UEs",
    "num_pilots": "the number of pilots",
}
_SIZES = tuple(_SIZE_WORDS)
_TEXTBOOK_DEFAULTS = {"max_power": (0.1, "100 mW"), "ap_antennas": (4, "4 antennas at each AP")}
_MILLIWATT_DBM = 0.0


def read_arrays(file: VariableFile, request: Request) -> Contents:
    """All drops of an array file."""
    report, is_ours = request.report, "format_version" in file
    if is_ours:
        version = _scalar("format_version", file.read("format_version"))
        check_version(file.path, whole_number("format_version", version, 1), FORMAT_VERSION)
    textbook = is_textbook(file, request)
    found = variable_names(file, request.take("variables") or {}, textbook)
    names = {field: name for field, name in found.items() if field not in request.fields}
    if "pilots" in names:
        names.pop("pilot_sets", None)
    sizes = {field: _size(field, names[field], file) for field in _SIZES if field in names}
    known = sizes | {field: request.fields[field] for field in _SIZES if field in request.fields}
    if textbook:
        report.read.append("the textbook's names and units: L counts APs, and the gains are per mW")
        known.setdefault("ue_antennas", 1)
    links = read_links(file, names, known, request, textbook)
    if not is_ours:
        _check_filled(links, names, request)
    if not (is_ours or textbook):
        links = _with_settled_letters(links, names, found, file, request)
    contents = Contents(
        links.drops, links.sizes, dict(links.arrays), _noise(file, names, request, textbook)
    )
    contents.noise_is_a_unit = textbook and bool(names.keys() & {"correlation", "gains"})
    report.read += [f"{names[field]}: {_SIZE_WORDS[field]}" for field in _SIZES if field in names]
    for field in ("num_aps", "num_ues"):
        if field in sizes and sizes[field] != links.shape[field == "num_ues"]:
            report.warnings.append(
                f"{names[field]} is {sizes[field]}, but the links are for {links.shape[0]} APs and "
                f"{links.shape[1]} UEs: check the layout"
            )

    for field, name in names.items():
        if field in (*_SIZES, *LINK_FIELDS, *POSITIONS, "noise_dbm"):
            continue
        values = file.read(name)
        if field == "max_power" and not is_ours:
            values = units.watts(values, with_unit(file, name), request, "mw" if textbook else "w")
        else:
            report.read.append(f"{name}: {field.replace('_', ' ')}")
        if field == "pilot_sets":
            _add(contents, "pilots", _pilots_of_sets(values, links))
        else:
            _add(contents, field, _by_drop(field, name, values, links))
    _add_sites(contents, file, names, links, request)
    if textbook:
        _finish_textbook(contents, sizes.get("num_pilots"), links, request)
    elif "num_pilots" in sizes:
        contents.shared["num_pilots"] = sizes["num_pilots"]
    # The textbook's gains already hold its noise, shadowing and heights.
    harmless = "noise|sigma_sf" if textbook else "$^"
    unused = [name for name in file.names if name not in {"format_version", *names.values()}]
    replaced = [name for name in unused if name in found.values()]
    units.note_unused(report, "variable", [n for n in unused if n not in replaced], harmless)
    if replaced:
        report.unused.append(f"{', '.join(replaced)}, which other values replace")
    return contents


def _check_filled(links: LinkArray, names: dict[str, str], request: Request) -> None:
    """A script that allocates its links, and never fills them in, leaves zeros."""
    for field, given in links.arrays.items():
        values = getattr(given, "values", given)
        empty = np.flatnonzero([not drop.any() for drop in values])
        if len(empty) == len(values) and getattr(given, "form", "") not in ("db", "loss-db"):
            raise ValueError(
                f"{names[field]} is all zeros, so no UE would be heard: fill it in, or use the "
                f"file's gains or positions with --variable {field}={NO_VARIABLE} (variables= in "
                "Python)"
            )
        if len(empty):
            request.report.warnings.append(
                f"{names[field]} is all zeros in {len(empty)} of {len(values)} drops, first in "
                f"drop {empty[0]}: if those were never filled in, remove them"
            )


def _size(field: str, name: str, file: VariableFile) -> int:
    try:
        return whole_number(name, _scalar(name, file.read(name)), 1)
    except ValueError as error:
        if not field.endswith("antennas"):
            raise
        raise ValueError(
            f"{error}. If {name} is something else than antennas, add --ap-antennas 1 "
            "--ue-antennas 1, or your own numbers (ap_antennas= and ue_antennas= in Python)"
        ) from None


def _with_settled_letters(
    links: LinkArray,
    names: dict[str, str],
    found: dict[str, str],
    file: VariableFile,
    request: Request,
) -> LinkArray:
    """`links`, with the antennas that the letters L and N stand for in this file.

    The paper counts an AP's antennas with L and a UE's with N. The field's textbook counts the APs
    with L, and an AP's antennas with N. `names`, which are those `found` that no option replaces,
    are changed to what was chosen.
    """
    chosen, paper = (request.take("variables") or {}).values(), option("convention", "paper")
    is_sure = request.take("convention") == "paper"
    letters = {
        units.leaf_name(name)
        for field, name in found.items()
        if field.endswith("antennas") and name not in chosen
    }
    if "correlation" in names and units.leaf_name(names["correlation"]) in ("correlation", "R_Vec"):
        return links
    if not is_sure and names.keys() & {"correlation", "gains"} and "pilotIndex" in file:
        request.report.warnings.append(
            "pilotIndex is a name from the textbook's code, whose gains are for each mW, but these "
            f"are read for each W: add --convention textbook, or confirm it with {paper}"
        )
    if is_sure or names.keys() & {"correlation", "channels"}:
        return links
    is_free = "L" in letters and "ap_antennas" in names and "num_aps" not in names
    if is_free and links.shape[2] == links.shape[0] and (links.shape[0] > 1 or "N" in letters):
        names["num_aps"], sizes = names.pop("ap_antennas"), {}
        if "N" in letters:
            names.pop("ue_antennas", None)
            name = names["ap_antennas"] = found["ue_antennas"]
            sizes = {"ap_antennas": _size("ap_antennas", name, file)}
            sizes["ue_antennas"] = request.fields.get("ue_antennas", 1)
        reading = "L counts the APs" + ", and N an AP's antennas" * bool(sizes)
        request.doubt(reading, "L counts an AP's antennas and N a UE's", paper)
        rows, antennas = (sizes.get(f, Scenario.model_fields[f].default) for f in _SIZES[:2])
        return links._replace(sizes=sizes, shape=(*links.shape[:2], rows, antennas))
    if letters == {"N"} and "ue_antennas" in names and "ap_antennas" not in names | request.fields:
        other = f"--variable ap_antennas={names['ue_antennas']} --ue-antennas 1"
        request.doubt(
            "N counts a UE's antennas", "it counts an AP's", f"{other} (variables= in Python)"
        )
    return links


def _noise(file: VariableFile, names: dict[str, str], request: Request, textbook: bool) -> Any:
    if textbook and names.keys() & {"correlation", "gains"}:
        names.pop("noise_dbm", None)
        # Its gains are over the noise in the unit of its power, which is usually the milliwatt.
        in_watts = "max_power" in names and request.take("power_unit") in ("w", "dbw")
        return None if in_watts else _MILLIWATT_DBM
    if (given := request.take("noise_dbm")) is not None or "noise_dbm" not in names:
        names.pop("noise_dbm", None)
        return given
    name = names["noise_dbm"]
    if not names.keys() & LINK_FIELDS or name in (request.take("variables") or {}).values():
        return float(_scalar(name, file.read(name)))
    del names["noise_dbm"]
    request.report.warnings.append(
        f"{name} went unused, as the gains may already be divided by the noise: if they are not, "
        f"add --variable noise_dbm={name} (variables= in Python), or give --noise-dbm"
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


def _add_sites(
    contents: Contents,
    file: VariableFile,
    names: dict[str, str],
    links: LinkArray,
    request: Request,
) -> None:
    fields = [field for field in POSITIONS if field in names]
    given = {names[field]: file.read(names[field]) for field in fields}
    counts = [links.shape[POSITIONS.index(field)] for field in fields]
    tables = site_tables(given, counts, links.drops, links.drops_last, request) if given else []
    for field, name, table in zip(fields, given, tables, strict=True):
        request.report.read.append(f"{name}: {field.replace('_', ' ')}")
        scale = units.metres(with_unit(file, name), request.report)
        _add(contents, field.replace("positions", "sites"), scale * table)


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
