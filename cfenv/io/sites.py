"""Positions of APs and UEs, from one table or from a file for each kind."""

import contextlib
import math
import re
from pathlib import Path
from typing import Any

import numpy as np

from cfenv.io import units, variables
from cfenv.io.columns import DROP_SPELLINGS, UE_SPELLINGS, by_drop, ue_fields_by_drop
from cfenv.io.contents import Contents
from cfenv.io.gains import gains_from_table
from cfenv.io.geography import on_a_plane
from cfenv.io.links import with_unit
from cfenv.io.positions import site_tables
from cfenv.io.request import Request, option
from cfenv.io.spreadsheets import sheet_names
from cfenv.io.tables import Row, TextTable, heading, is_number
from cfenv.support.arrays import Array
from cfenv.support.validation import check_memory

_SPELLINGS = {
    "type": ("type", "kind", "role", "node"),
    "x": ("x", "xm", "xkm"),
    "y": ("y", "ym", "ykm"),
    "z": ("z", "zm", "zkm", "height", "heightm"),
    "latitude": ("latitude", "lat"),
    "longitude": ("longitude", "lon", "long", "lng"),
    "position": ("position", "pos", "positionm"),
    "drop": DROP_SPELLINGS,
    **UE_SPELLINGS,
}
_ANGLES = "latitude", "longitude"
_DEGREES = re.compile("(decimal)?(deg|degrees?)?(n|e|north|east)?|wgs84")


def read_table(path: Path, request: Request) -> Contents:
    """The positions or the gains in a table."""
    sheet = request.take("sheet") if _is_workbook(path) else None
    if _is_workbook(path) and sheet is None and all(_sheet_of(path, kind) for kind in ("AP", "UE")):
        return read_two_files(path, path, request)
    table = TextTable(path, sheet)
    found = _find_header(table, "type")
    if found is None and _find_header(table):
        raise ValueError(
            f"{path} holds positions without a type: add a column type with AP or UE, or give the "
            f"APs' file and {option('ue_file', 'FILE')}"
        )
    if found is None and _lists_sites(table):
        raise ValueError(
            f"{path} lists APs and UEs, but has no known headings for their positions: name the "
            "columns type, x and y, or type, latitude and longitude"
        )
    contents = (
        gains_from_table(table, request) if found is None else _both_kinds(table, *found, request)
    )
    table.note_unused(request.report)
    contents.noise_dbm = request.take("noise_dbm")
    return contents


def read_two_files(ap_file: Path, ue_file: Path, request: Request) -> Contents:
    """The APs' positions from one table or array file, and the UEs' from another."""
    (aps, _), (ues, fields) = _one_kind(ap_file, "AP", request), _one_kind(ue_file, "UE", request)
    if sum(origin is not None for origin in request.origins) == 1:
        raise ValueError(f"only one of {ap_file} and {ue_file} is in degrees: give both alike")
    if aps.shape[-1] != ues.shape[-1]:
        raise ValueError(f"only one of {ap_file} and {ue_file} has heights: give both, or neither")
    if len({len(aps), len(ues)} - {1}) > 1:
        raise ValueError(f"{ap_file} and {ue_file} differ in their drops: give both for each drop")
    return _contents({"ap_sites": aps, "ue_sites": ues, **fields}, request)


def _contents(fields: dict[str, Array], request: Request) -> Contents:
    """From fields that each have a leading axis over the drops, of length 1 if those share it."""
    shared = {name: values[0] for name, values in fields.items() if len(values) == 1}
    each = {name: values for name, values in fields.items() if name not in shared}
    return Contents(max(map(len, fields.values())), shared, each, request.take("noise_dbm"))


def _is_workbook(path: Path) -> bool:
    return path.suffix.lower() == ".xlsx"


def _sheet_of(path: Path, kind: str) -> str | None:
    """The sheet that is named after the APs or the UEs, if there is one."""
    names = {kind.lower() + end for end in ("", "s", "positions")}
    return next((name for name in sheet_names(path) if heading(name) in names), None)


def _find_header(table: TextTable, *others: str) -> tuple[dict[str, int], int] | None:
    for needed in ({"x", "y"}, {"position"}, {*_ANGLES}):
        if found := table.find_header(_SPELLINGS, {*needed, *others}):
            # The shadowing's covariance alone takes this much, however the rows split.
            size = 0 if "drop" in found[0] else 3 * table.row_count**2
            check_memory(f"{table.path}, with {table.row_count} sites,", size, "use fewer")
            return found
    return None


def _lists_sites(table: TextTable) -> bool:
    """Whether its first rows of numbers each say AP or UE. In a grid, only the corner does."""
    rows = [row for row in table.first_rows if any(map(is_number, row.cells))]
    kinds = [{"ap", "ue"}.intersection(map(heading, row.cells)) for row in rows]
    return len(kinds) > 1 and all(kinds[:3])


def _both_kinds(
    table: TextTable, columns: dict[str, int], header: int, request: Request
) -> Contents:
    table.note_read(columns=[columns["type"]])
    drops = [
        _by_kind(table, columns, rows) for rows in by_drop(table, columns, table.rows_under(header))
    ]
    count, _ = _common_size(table, [(len(aps), len(ues)) for aps, ues in drops])
    positions = _positions(table, columns, [aps + ues for aps, ues in drops], request)
    _note_positions(request, "APs and UEs", positions)
    fields = ue_fields_by_drop(table, columns, [[[r] for r in ues] for _, ues in drops], request)
    sites = {"ap_sites": positions[:, :count], "ue_sites": positions[:, count:]}
    return _contents(sites | fields, request)


def _by_kind(
    table: TextTable, columns: dict[str, int], rows: list[Row]
) -> tuple[list[Row], list[Row]]:
    sites: dict[str, list[Row]] = {"ap": [], "ue": []}
    for row in rows:
        kind = row.cell(columns["type"])
        if heading(kind) not in sites:
            raise table.error(row, f"type is {kind!r}: write AP or UE, or remove the row")
        sites[heading(kind)].append(row)
    for kind, members in sites.items():
        if not members:
            where = f" in the drop of line {rows[0].line}" if rows and "drop" in columns else ""
            raise ValueError(
                f"{table.path} has no row of type {kind.upper()}{where}: add at least one"
            )
    return sites["ap"], sites["ue"]


def _common_size(table: TextTable, sizes: list[Any]) -> Any:
    if len(set(sizes)) > 1:
        raise ValueError(f"the drops in {table.path} differ in size: keep one size in a file")
    return sizes[0]


def _one_kind(path: Path, kind: str, request: Request) -> tuple[Array, dict[str, Any]]:
    """The positions in a file of APs or of UEs, (drops, count, 2 or 3), and the UEs' fields."""
    if path.suffix.lower() in variables.SUFFIXES:
        positions, fields = _from_array(path, kind, request), dict[str, Any]()
    else:
        asked = request.take("sheet") if kind == "AP" and _is_workbook(path) else None
        table = TextTable(path, asked or (_sheet_of(path, kind) if _is_workbook(path) else None))
        found = _find_header(table)
        columns, rows = (found[0], table.rows_under(found[1])) if found else _bare(table, request)
        if not rows:
            raise ValueError(f"{path} has no rows under its header: add the {kind}s")
        for row in rows if "type" in columns else ():
            if heading(row.cell(columns["type"])) in {"ap", "ue"} - {kind.lower()}:
                raise table.error(row, f"this file should hold {kind}s only: remove the row")
        drops = by_drop(table, columns, rows)
        _common_size(table, list(map(len, drops)))
        positions, each = (
            _positions(table, columns, drops, request),
            [[[r] for r in d] for d in drops],
        )
        fields = ue_fields_by_drop(table, columns, each, request) if kind == "UE" else {}
        table.note_unused(request.report)
    _note_positions(request, f"{kind}s", positions)
    return positions, fields


def _from_array(path: Path, kind: str, request: Request) -> Array:
    with contextlib.closing(variables.VariableFile(path)) as file:
        if len(file.shapes) != 1:
            raise ValueError(f"{path} holds {file.listing()}: save the {kind}s' positions alone")
        (name,) = file.shapes
        units.note_unused(request.report, "variable", [n for n in file.names if n != name])
        given = {f"{name} in {path}": file.read(name)}
        (table,) = site_tables(given, [None], None, file.is_matlab, request)
        return table * units.metres(with_unit(file, name), request.report)


def _bare(table: TextTable, request: Request) -> tuple[dict[str, int], list[Row]]:
    """The columns and rows of positions without a header, or with only the numbers of pandas."""
    first, rows, start = table.rows[0], table.rows, 0
    labels = first.cells[not first.cells[0] :]
    if len(rows) > 1 and labels == [str(i) for i in range(len(labels))]:
        table.header, rows, start = first, rows[1:], len(first.cells) - len(labels)
        request.report.assumed.append(f"line {first.line} of {table.path.name} numbers the columns")
        table.note_read(columns=range(start))
    cells = rows[0].cells[start:]
    if len(cells) == 1 and not is_number(cells[0]) and re.search(r"\d[ij]\)?$", cells[0]):
        return {"position": start}, rows
    if len(cells) not in (2, 3) or not all(map(is_number, cells)):
        raise ValueError(f"{table.path} holds no positions: give the columns x, y and perhaps z")
    axes = "xyz"[: len(cells)]
    request.report.assumed.append(f"the columns of {table.path.name} are {', '.join(axes)}")
    return {axis: start + i for i, axis in enumerate(axes)}, rows


def _positions(
    table: TextTable, columns: dict[str, int], drops: list[list[Row]], request: Request
) -> Array:
    """In metres, (drops, rows, 2), or (drops, rows, 3) with heights."""
    rows = [row for own in drops for row in own]

    def scale(axis: str) -> float:
        return units.metres(table.header.cell(columns[axis]), request.report)

    def coordinate(axis: str) -> Array:
        return scale(axis) * np.array([table.finite(row, columns[axis], axis) for row in rows])

    origin = None
    if "x" in columns and "y" in columns:
        ground = [coordinate("x"), coordinate("y")]
    elif "position" not in columns:
        degrees = np.transpose([_degrees(table, columns, rows, name) for name in _ANGLES])
        origin = next((each for each in request.origins if each is not None), degrees[0])
        ground = list(on_a_plane(degrees, origin).T)
        request.report.read.append("latitudes and longitudes, as metres from the first site")
    else:
        table.note_read(rows, [columns["position"]])
        points = scale("position") * np.array(
            [_complex(table, r, columns["position"]) for r in rows]
        )
        ground = [points.real, points.imag]
    request.origins.append(origin)
    has_heights = "z" in columns and any(row.cell(columns["z"]) for row in rows)
    stacked = np.stack(ground + ([coordinate("z")] if has_heights else []), -1)
    return stacked.reshape(len(drops), -1, stacked.shape[-1])


def _degrees(table: TextTable, columns: dict[str, int], rows: list[Row], name: str) -> Array:
    cell = table.header.cell(columns[name])
    if not _DEGREES.fullmatch(units.split_unit(cell)[1]):
        raise table.error(table.header, f"{cell} has another unit: give degrees north and east")
    return np.array([table.finite(row, columns[name], name) for row in rows])


def _complex(table: TextTable, row: Row, column: int) -> complex:
    try:
        point = complex(row.cell(column).replace(" ", "").lower().replace("i", "j"))
    except ValueError:
        point = complex(math.nan)
    if not math.isfinite(abs(point)):
        raise table.error(row, f"position is {row.cell(column)!r}: write x + iy, such as 120+80i")
    return point


def _note_positions(request: Request, kind: str, positions: Array) -> None:
    heights = " with their heights" * (positions.shape[-1] == 3)
    request.report.read.append(f"the positions of {positions.shape[1]} {kind}{heights}, in metres")
