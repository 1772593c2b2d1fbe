"""Gains from a table: one row for each link, or a grid."""

import re
from functools import cache
from typing import Any

import numpy as np

from cfenv.arrays import Array
from cfenv.importers import units
from cfenv.importers.columns import UE_SPELLINGS, ue_fields
from cfenv.importers.contents import Contents
from cfenv.importers.grids import find_grid
from cfenv.importers.links import GRID_LAYOUTS
from cfenv.importers.naming import GAIN_NAMES
from cfenv.importers.request import Request, option
from cfenv.importers.tables import HEADER_DEPTH, Row, TextTable
from cfenv.radio.limits import working_memory
from cfenv.radio.scenario import Scenario
from cfenv.validation import check_memory, unknown, whole_number

_SPELLINGS = {
    "ap": ("ap", "apid", "apindex"),
    "ue": ("ue", "ueid", "ueindex", "user"),
    "gain": GAIN_NAMES,
    "serving": ("serving", "served", "serves"),
    "drop": ("drop", "setup", "dropid"),
    **UE_SPELLINGS,
}
_TRUTHS = {"1": 1, "true": 1, "yes": 1, "0": 0, "false": 0, "no": 0}


def gains_from_table(table: TextTable, request: Request) -> Contents:
    """The gains, with any further columns of a list. APs and UEs that have labels sort by them."""
    if found := table.find_header(_SPELLINGS, {"ap", "ue", "gain"}):
        columns, header = found
        if "drop" not in columns:
            _check_size(table, table.row_count - HEADER_DEPTH, request)
        return _from_list(table, columns, table.rows_under(header), request)
    width = len(table.first_rows[-1].cells) - 1
    _check_size(table, (table.row_count - min(HEADER_DEPTH, table.row_count // 2)) * width, request)
    return Contents(1, {"gains": _from_grid(table, request)})


def _check_size(table: TextTable, links: int, request: Request) -> None:
    """Refuse a table of at least this many links before it is parsed, if they cannot fit."""
    antennas = (
        whole_number(name, request.fields.get(name, Scenario.model_fields[name].default), 1)
        for name in ("ap_antennas", "ue_antennas")
    )
    sizes = 1, *antennas, 1
    each = working_memory(1, *sizes) - working_memory(0, *sizes)
    check_memory(
        f"{table.path}, with at least {links} links,", links * each, "use fewer APs or UEs"
    )


def _from_grid(table: TextTable, request: Request) -> Array:
    layout = request.take("layout")
    if layout is not None and layout not in GRID_LAYOUTS:
        raise unknown("layout for a table", layout, GRID_LAYOUTS)
    grid = find_grid(table, request.report)
    marked = grid.kind_of_rows and f"{grid.kind_of_rows}-rows"
    if marked and layout and marked != layout:
        raise ValueError(f"layout is {layout!r}, but the labels say {marked!r}: leave it out")
    if not (marked or layout):
        raise ValueError(
            f"{table.path} holds {len(grid.rows)} rows of {len(grid.columns)} numbers, and does "
            "not "
            f"say whether its rows are APs or UEs: settle it with --layout ap-rows or "
            f"{option('layout', 'ue-rows')}. If they are positions, add {option('ue_file', 'FILE')}"
        )
    for row in grid.rows:
        if len(row.cells) <= max(grid.columns):
            raise table.error(row, "the row ends early: fill it in. Is the file truncated?")
    values = np.array([[_gain(table, row, column) for column in grid.columns] for row in grid.rows])
    units.note_unused(request.report, "column", grid.unused)
    gains = units.linear_gains(values, "the grid", request, usually_db=True)
    return gains if (marked or layout) == "ap-rows" else gains.T


def _gain(table: TextTable, row: Row, column: int) -> float:
    return table.number(row, column, "the gain in dB")


def _from_list(
    table: TextTable, columns: dict[str, int], rows: list[Row], request: Request
) -> Contents:
    natural, drops = cache(_natural), dict[Any, dict[Any, Row]]()
    for row in rows:
        ap, ue = row.cell(columns["ap"]), row.cell(columns["ue"])
        if not ap or not ue:
            raise table.error(row, "the AP or the UE is empty: fill it in, or remove the row")
        links = drops.setdefault(
            natural(row.cell(columns["drop"])) if "drop" in columns else (), {}
        )
        if links.setdefault((natural(ap), natural(ue)), row) is not row:
            raise table.error(row, f"AP {ap} and UE {ue} have a gain already: remove one row")
    grids = [_as_grid(table, drops[drop]) for drop in sorted(drops)] or [_as_grid(table, {})]
    if len({(len(grid), len(grid[0])) for grid in grids}) > 1:
        raise ValueError(f"the drops in {table.path} differ in size: keep one size in a file")

    def every(read: Any, column: int) -> Array:
        return np.array(
            [[[read(table, row, column) for row in ap] for ap in grid] for grid in grids]
        )

    name = table.header.cells[columns["gain"]]
    fields = {
        "gains": units.linear_gains(every(_gain, columns["gain"]), name, request, usually_db=True)
    }
    if "serving" in columns:
        fields["serving"] = every(_truth, columns["serving"])
        request.report.read.append(f"{table.header.cells[columns['serving']]}: who serves whom")
    each = [
        ue_fields(table, columns, [list(ue) for ue in zip(*grid, strict=True)], request)
        for grid in grids
    ]
    if any(own.keys() != each[0].keys() for own in each):
        raise ValueError(f"a column of {table.path} is empty in some drops: fill it in")
    fields |= {field: np.array([own[field] for own in each]) for field in each[0]}
    units.note_unused(request.report, "column", table.unused_headings(columns))
    return Contents(len(grids), {}, fields)


def _as_grid(table: TextTable, links: dict[Any, Row]) -> list[list[Row]]:
    aps, ues = (sorted({link[side] for link in links}) for side in (0, 1))
    if not links or len(links) != len(aps) * len(ues):
        raise ValueError(
            f"{table.path} lists {len(links)} links for {len(aps)} APs and {len(ues)} UEs: "
            "it may be truncated. List every link, with -inf for a dead one"
        )
    return [[links[ap, ue] for ue in ues] for ap in aps]


def _truth(table: TextTable, row: Row, column: int) -> int:
    if (value := _TRUTHS.get(re.sub(r"[.,]0*(e0)?$", "", row.cell(column).lower()))) is None:
        raise table.error(row, f"serving is {row.cell(column)!r}: write 1 or 0")
    return value


def _natural(label: str) -> tuple[Any, ...]:
    """A key that puts UE2 before UE10, and takes 1.0 and 1.0e+00 for 1."""
    if re.fullmatch(r"\d\.\d+e[+]?\d{1,2}", label.lower()) and float(label).is_integer():
        label = str(int(float(label)))
    parts = re.split(r"(\d+)", re.sub(r"[.,]0+$", "", label.lower()), flags=re.ASCII)
    return tuple(int(part) if i % 2 else part.strip() for i, part in enumerate(parts))
