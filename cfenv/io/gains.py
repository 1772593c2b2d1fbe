"""Gains in dB from a table: one row for each link, or a grid."""

import math
import re
from typing import Any

import numpy as np

from cfenv.arrays import Array
from cfenv.io.tables import HEADER_DEPTH, Row, Table, heading, is_number
from cfenv.validation import unknown

GRID_LAYOUTS = ("ap-rows", "ue-rows")

_SPELLINGS = {
    "ap": ("ap", "apid", "apindex"),
    "ue": ("ue", "ueid", "ueindex", "user"),
    "gain_db": ("gaindb", "gain"),
}


def read_gains(table: Table, layout: str | None) -> Array:
    """The gains, (M, K). APs and UEs that have labels sort by them."""
    if layout is not None and layout not in GRID_LAYOUTS:
        raise unknown("layout for a table", layout, GRID_LAYOUTS)
    if found := table.under_header(_SPELLINGS, set(_SPELLINGS)):
        return _read_list(table, *found)
    columns, rows, across = _find_grid(table)
    rows, down = _by_label(table, rows, columns)
    if across is not None and across == down:
        raise ValueError(f"{table.path} has {across.upper()}s both across and down: relabel one")
    marked = f"{down}-rows" if down else {"ue": "ap-rows", "ap": "ue-rows"}.get(across or "")
    if marked and layout and marked != layout:
        raise ValueError(f"layout is {layout!r}, but the labels say {marked!r}: leave it out")
    if not (marked or layout):
        raise ValueError(
            f"{table.path} does not say whether its rows are APs or UEs: settle it with "
            "--layout ap-rows or --layout ue-rows (layout= in Python)"
        )
    for row in rows:
        if len(row.cells) <= max(columns):
            raise table.error(row, "the row ends early: fill it in. Is the file truncated?")
    grid = np.array([[_gain(table, row, column) for column in columns] for row in rows])
    return grid if (marked or layout) == "ap-rows" else grid.T


def _gain(table: Table, row: Row, column: int) -> float:
    value = table.number(row, column, "the gain in dB")
    if value == math.inf:
        raise table.error(row, "the gain is infinite: give dB, or -inf for a dead link")
    return value


def _read_list(table: Table, columns: dict[str, int], rows: list[Row]) -> Array:
    """Gains in dB, (M, K), from one row for each link. APs and UEs sort by their labels."""
    links: dict[tuple[Any, Any], float] = {}
    for row in rows:
        ap, ue = row.cell(columns["ap"]), row.cell(columns["ue"])
        if not ap or not ue:
            raise table.error(row, "the AP or the UE is empty: fill it in, or remove the row")
        link = _natural(ap), _natural(ue)
        if link in links:
            raise table.error(row, f"AP {ap} and UE {ue} have a gain already: remove one row")
        links[link] = _gain(table, row, columns["gain_db"])
    aps, ues = (sorted({link[side] for link in links}) for side in (0, 1))
    if not links or len(links) != len(aps) * len(ues):
        raise ValueError(
            f"{table.path} lists {len(links)} links for {len(aps)} APs and {len(ues)} UEs: "
            "it may be truncated. List every link, with -inf for a dead one"
        )
    return np.array([[links[ap, ue] for ue in ues] for ap in aps])


def _natural(label: str) -> tuple[Any, ...]:
    """A key that puts UE2 before UE10, and takes 1.0 for 1."""
    parts = re.split(r"(\d+)", re.sub(r"[.,]0+$", "", label.lower()), flags=re.ASCII)
    return tuple(int(part) if i % 2 else part.strip() for i, part in enumerate(parts))


def _label(cell: str) -> tuple[str, int] | None:
    """("ue", 2) for "UE 2"; None for what is no numbered AP or UE."""
    found = re.fullmatch(r"(ap|ue)(\d{1,9})", heading(cell))
    return (found[1], int(found[2])) if found else None


def _find_grid(table: Table) -> tuple[list[int], list[Row], str | None]:
    """The columns that hold gains, the rows, and whether the header labels APs or UEs."""
    for index, row in enumerate(table.rows[:HEADER_DEPTH]):
        if any(map(is_number, row.cells)):
            if index and len(table.rows[index - 1].cells) == len(row.cells) > 2:
                break  # A header, but none that is known.
            rows, first = table.rows[index:], int(not is_number(row.cells[0]))
            return list(range(first, max(len(each.cells) for each in rows))), rows, None
        labels = [(label, i) for i, cell in enumerate(row.cells) if (label := _label(cell))]
        kinds = {kind for (kind, _), _ in labels}
        if len(kinds) == 1 and (rows := table.rows_under(index)):
            if len(dict(labels)) < len(labels):
                raise table.error(row, "two columns have the same label: remove one")
            return [column for _, column in sorted(labels)], rows, kinds.pop()
    raise ValueError(
        f"{table.path} has no known header with rows under it: use the columns type, x, y for "
        "positions, or ap, ue, gain_db for gains, or a grid labelled AP1, AP2, … and UE1, UE2, …"
    )


def _by_label(table: Table, rows: list[Row], gains: list[int]) -> tuple[list[Row], str | None]:
    """The rows in the order of their labels, and the labels' kind, if a column has such labels."""
    for column, cell in enumerate(rows[0].cells):
        if column not in gains and (first := _label(cell)):
            labelled: dict[int, Row] = {}
            for row in rows:
                label = _label(row.cell(column))
                if label is None or label[0] != first[0] or label[1] in labelled:
                    problem = f"{row.cell(column)!r} is no new {first[0].upper()} label"
                    raise table.error(row, f"{problem}: mend it, or remove the row")
                labelled[label[1]] = row
            return [labelled[number] for number in sorted(labelled)], first[0]
    return rows, None
