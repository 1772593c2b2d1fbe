"""Positions of APs and UEs, from one table or from a file for each kind."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from cfenv.arrays import Array
from cfenv.disk import variables
from cfenv.importers import units
from cfenv.importers.arrays import coordinates
from cfenv.importers.columns import UE_SPELLINGS, ue_fields
from cfenv.importers.contents import Contents
from cfenv.importers.gains import gains_from_table
from cfenv.importers.request import Request, option
from cfenv.importers.tables import Row, TextTable, heading, is_number
from cfenv.validation import check_memory

_SPELLINGS = {
    "type": ("type", "kind", "role", "node"),
    "x": ("x", "xm", "xkm"),
    "y": ("y", "ym", "ykm"),
    "z": ("z", "zm", "zkm", "height", "heightm"),
    "position": ("position", "pos", "positionm"),
    **UE_SPELLINGS,
}


def read_table(path: Path, request: Request) -> Contents:
    """The positions or the gains in a table."""
    table = TextTable(path, request.take("sheet") if path.suffix.lower() == ".xlsx" else None)
    found = _find_header(table, "type")
    if found is None and _find_header(table):
        raise ValueError(
            f"{path} holds positions without a type: add a column type with AP or UE, or give the "
            f"APs' file and {option('ue_file', 'FILE')}"
        )
    contents = (
        gains_from_table(table, request) if found is None else _both_kinds(table, *found, request)
    )
    contents.noise_dbm = request.take("noise_dbm")
    return contents


def read_two_files(ap_file: Path, ue_file: Path, request: Request) -> Contents:
    """The APs' positions from one table or array file, and the UEs' from another."""
    aps, _ = _one_kind(ap_file, "AP", request)
    ues, fields = _one_kind(ue_file, "UE", request)
    if aps.shape[1] != ues.shape[1]:
        raise ValueError(f"only one of {ap_file} and {ue_file} has heights: give both, or neither")
    return Contents(1, {"ap_sites": aps, "ue_sites": ues, **fields}, {}, request.take("noise_dbm"))


def _find_header(table: TextTable, *others: str) -> tuple[dict[str, int], int] | None:
    for needed in ({"x", "y"}, {"position"}):
        if found := table.find_header(_SPELLINGS, {*needed, *others}):
            # The shadowing's covariance alone takes this much, however the rows split.
            check_memory(
                f"{table.path}, with {table.row_count} sites,", 3 * table.row_count**2, "use fewer"
            )
            return found
    return None


def _both_kinds(
    table: TextTable, columns: dict[str, int], header: int, request: Request
) -> Contents:
    sites: dict[str, list[Row]] = {"ap": [], "ue": []}
    for row in table.rows_under(header):
        kind = row.cell(columns["type"])
        if heading(kind) not in sites:
            raise table.error(row, f"type is {kind!r}: write AP or UE, or remove the row")
        sites[heading(kind)].append(row)
    for kind, members in sites.items():
        if not members:
            raise ValueError(f"{table.path} has no row of type {kind.upper()}: add at least one")
    positions, count = _positions(table, columns, sites["ap"] + sites["ue"]), len(sites["ap"])
    _note_positions(request, "APs and UEs", positions)
    units.note_unused(request.report, "column", table.unused_headings(columns))
    fields = ue_fields(table, columns, [[row] for row in sites["ue"]], request)
    return Contents(1, {"ap_sites": positions[:count], "ue_sites": positions[count:], **fields})


def _one_kind(path: Path, kind: str, request: Request) -> tuple[Array, dict[str, Any]]:
    """The positions in a file of APs or of UEs, (count, 2 or 3), and the UEs' further fields."""
    fields: dict[str, Any] = {}
    if path.suffix.lower() in variables.SUFFIXES:
        file = variables.VariableFile(path)
        if len(file.shapes) != 1:
            raise ValueError(f"{path} holds {file.listing()}: save the {kind}s' positions alone")
        (name,) = file.shapes
        positions = coordinates(f"{name} in {path}", file.read(name))[0]
    elif found := _find_header(table := TextTable(path)):
        columns, rows = found[0], table.rows_under(found[1])
        if not rows:
            raise ValueError(f"{path} has no rows under its header: add the {kind}s")
        for row in rows if "type" in columns else ():
            if heading(row.cell(columns["type"])) in {"ap", "ue"} - {kind.lower()}:
                raise table.error(row, f"this file should hold {kind}s only: remove the row")
        positions = _positions(table, columns, rows)
        if kind == "UE":
            fields = ue_fields(table, columns, [[row] for row in rows], request)
        used = {name: i for name, i in columns.items() if kind == "UE" or name not in UE_SPELLINGS}
        units.note_unused(request.report, "column", table.unused_headings(used))
    else:
        width = len(table.first_rows[0].cells)
        if width not in (2, 3) or not all(map(is_number, table.first_rows[0].cells)):
            raise ValueError(f"{path} holds no positions: give the columns x, y and perhaps z")
        request.report.assumed.append(f"the columns of {path.name} are {', '.join('xyz'[:width])}")
        positions = _positions(table, dict(zip("xyz", range(width), strict=False)), table.rows)
    _note_positions(request, f"{kind}s", positions)
    return positions, fields


def _positions(table: TextTable, columns: dict[str, int], rows: list[Row]) -> Array:
    """In metres, (rows, 2), or (rows, 3) with heights."""

    def coordinate(axis: str) -> list[float]:
        scale = 1000 if heading(table.header.cell(columns[axis])).endswith("km") else 1
        return [scale * table.finite(row, columns[axis], axis) for row in rows]

    if "x" in columns and "y" in columns:
        ground = [coordinate("x"), coordinate("y")]
    else:
        points = [_complex(table, row, columns["position"]) for row in rows]
        ground = [[point.real for point in points], [point.imag for point in points]]
    has_heights = "z" in columns and any(row.cell(columns["z"]) for row in rows)
    return np.array(ground + ([coordinate("z")] if has_heights else [])).T


def _complex(table: TextTable, row: Row, column: int) -> complex:
    try:
        point = complex(row.cell(column).replace(" ", "").lower().replace("i", "j"))
    except ValueError:
        point = complex(math.nan)
    if not math.isfinite(abs(point)):
        raise table.error(row, f"position is {row.cell(column)!r}: write x + iy, such as 120+80i")
    return point


def _note_positions(request: Request, kind: str, positions: Array) -> None:
    heights = " with their heights" * (positions.shape[1] == 3)
    request.report.read.append(f"the positions of {len(positions)} {kind}{heights}, in metres")
