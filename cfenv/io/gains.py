"""Gains from a table: one row for each link, or a grid."""

import re
from functools import cache
from typing import Any

import numpy as np

from cfenv.channels.limits import working_memory
from cfenv.channels.scenario import Scenario
from cfenv.io import units
from cfenv.io.columns import DROP_SPELLINGS, UE_SPELLINGS, by_drop, natural, ue_fields_by_drop
from cfenv.io.contents import Contents
from cfenv.io.grids import Grid, find_grid
from cfenv.io.links import GRID_LAYOUTS
from cfenv.io.naming import GAIN_NAMES
from cfenv.io.request import Request, option
from cfenv.io.tables import HEADER_DEPTH, Row, TextTable, is_number
from cfenv.support.arrays import Array
from cfenv.support.validation import check_memory, unknown, whole_number

_SPELLINGS = {
    "ap": ("ap", "apid", "apindex"),
    "ue": ("ue", "ueid", "ueindex", "user"),
    "gain": (*GAIN_NAMES, "snr", "gainovernoise"),
    "serving": ("serving", "served", "serves"),
    "drop": DROP_SPELLINGS,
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
    if (guessed := _unnamed_list(table, request)) is not None:
        return _from_list(table, guessed, [r for r in table.rows if is_number(r.cell(0))], request)
    width = len(table.first_rows[-1].cells) - 1
    _check_size(table, (table.row_count - min(HEADER_DEPTH, table.row_count // 2)) * width, request)
    return Contents(1, {"gains": _from_grid(table, request)})


def _unnamed_list(table: TextTable, request: Request) -> dict[str, int] | None:
    """The columns of a list without known headings, whose first two count through all pairs."""
    if any(len(row.cells) != 3 for row in table.first_rows[-2:]):
        return None
    rows = [row for row in table.rows if is_number(row.cell(0))]
    pairs = {(natural(row.cell(0)), natural(row.cell(1))) for row in rows}
    sides = [{pair[side] for pair in pairs} for side in (0, 1)]
    counting = [{natural(str(first + i)) for i in range(len(s))} for s in sides for first in (0, 1)]
    is_complete = len(rows) == len(pairs) == len(sides[0]) * len(sides[1])
    if not is_complete or not rows or any(side not in counting for side in sides):
        return None
    if (layout := _layout(request)) not in GRID_LAYOUTS:
        raise ValueError(
            f"{table.path} lists one link in each row, and does not say whether its first column "
            f"counts APs or UEs: settle it with --layout ap-rows or {option('layout', 'ue-rows')}"
        )
    above = [row for row in (*table.commented, *table.first_rows) if row.line < rows[0].line]
    named = [row for row in above if len(row.cells) == 3]
    table.header = named[-1] if named else Row(0, ["", "", "the third column"])
    ap = GRID_LAYOUTS.index(layout)
    request.report.assumed.append(f"each row is one link, and column {ap + 1} counts the APs")
    if min(map(len, sides)) < 2:
        request.report.warnings.append(
            "this is read as a list of links, as its first two columns count: if it is a grid, "
            "label its columns AP1, AP2, … or UE1, UE2, …"
        )
    return {"ap": ap, "ue": 1 - ap, "gain": 2}


def _layout(request: Request) -> str | None:
    """Whether the rows are APs or UEs, as either `layout` or `axes` says."""
    layout, axes = request.take("layout"), request.take("axes")
    if axes is None:
        return layout
    said = {"MK": "ap-rows", "KM": "ue-rows"}.get(re.sub(r"[\s,]", "", str(axes).upper()))
    if said is None or layout not in (None, said):
        raise ValueError(f"axes is {axes!r}: for a table, give MK or KM, and no other layout")
    return said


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
    layout = _layout(request)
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
    gains = units.linear_gains(values, _name_of_grid(table, grid), request, usually_db=True)
    return gains if (marked or layout) == "ap-rows" else gains.T


def _name_of_grid(table: TextTable, grid: Grid) -> str:
    """What the title, the corner and the columns' labels say of the gains and their unit."""
    title = table.title(table.header.line or min(row.line for row in grid.rows) - 1)
    words = re.findall(r"[a-z]+", re.sub(r"path\W*loss", "loss", title.lower()))
    stated = {units.split_unit(table.header.cell(column))[1] for column in grid.columns}
    stated = (stated | {word for word in words if word in ("db", "dbm", "linear")}) - {""}
    if len(stated) > 1:
        raise ValueError(
            f"{table.path} states the units {' and '.join(sorted(stated))}: keep only one"
        )
    is_loss = bool({"loss", "losses", "attenuation", "pl"} & set(words))
    return "the grid" + " of losses" * is_loss + "".join(f" ({unit})" for unit in stated)


def _gain(table: TextTable, row: Row, column: int) -> float:
    return table.number(row, column, "the gain in dB")


def _from_list(
    table: TextTable, columns: dict[str, int], rows: list[Row], request: Request
) -> Contents:
    key, grids = cache(natural), []
    table.note_read(columns=[columns[name] for name in ("ap", "ue", "serving") if name in columns])
    for own in by_drop(table, columns, rows):
        links: dict[Any, Row] = {}
        for row in own:
            ap, ue = row.cell(columns["ap"]), row.cell(columns["ue"])
            if not ap or not ue:
                raise table.error(row, "the AP or the UE is empty: fill it in, or remove the row")
            if links.setdefault((key(ap), key(ue)), row) is not row:
                raise table.error(row, f"AP {ap} and UE {ue} have a gain already: remove one row")
        grids.append(_as_grid(table, links))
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
    by_ue = [[list(ue) for ue in zip(*grid, strict=True)] for grid in grids]
    return Contents(len(grids), {}, fields | ue_fields_by_drop(table, columns, by_ue, request))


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
