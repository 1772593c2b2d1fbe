"""The optional columns that tables of positions and of gains share."""

import re
from functools import cache
from typing import Any

import numpy as np

from cfenv.io import units
from cfenv.io.request import Request
from cfenv.io.tables import Row, TextTable

_POWERS = ("maxpower", "power", "txpower", "transmitpower")
UE_SPELLINGS = {
    "pilots": ("pilot", "pilots", "pilotindex", "pilotid"),
    "max_power": tuple(name + unit for name in _POWERS for unit in ("", "w", "mw", "dbm")),
    "weights": ("weight", "weights", "priority"),
}
DROP_SPELLINGS = ("drop", "setup", "dropid", "realization", "realisation", "snapshot", "trial")


def by_drop(table: TextTable, columns: dict[str, int], rows: list[Row]) -> list[list[Row]]:
    """The rows of each drop, in the order of the drops' labels."""
    if "drop" not in columns or not rows:
        return [rows]
    table.note_read(columns=[columns["drop"]])
    key, drops = cache(natural), dict[Any, list[Row]]()
    for row in rows:
        drops.setdefault(key(row.cell(columns["drop"])), []).append(row)
    return [drops[label] for label in sorted(drops)]


def ue_fields_by_drop(
    table: TextTable, columns: dict[str, int], by_ue: list[list[list[Row]]], request: Request
) -> dict[str, Any]:
    """`ue_fields` of each drop, (drops, K)."""
    each = [ue_fields(table, columns, rows, request) for rows in by_ue]
    if any(own.keys() != each[0].keys() for own in each):
        raise ValueError(f"a column of {table.path} is empty in some drops: fill it in")
    return {field: np.array([own[field] for own in each]) for field in each[0]}


def ue_fields(
    table: TextTable, columns: dict[str, int], by_ue: list[list[Row]], request: Request
) -> dict[str, Any]:
    """The UEs' pilots, powers and weights, each (K,), on which a UE's rows must agree."""
    fields = {}
    for field in UE_SPELLINGS:
        if field in columns and any(row.cell(columns[field]) for rows in by_ue for row in rows):
            name = table.header.cells[columns[field]]
            values = np.array([_value(table, rows, columns[field], name) for rows in by_ue])
            if field == "max_power":
                values = units.watts(values, name, request)
            else:
                request.report.read.append(f"{name}: {field}")
            fields[field] = values
    return fields


def _value(table: TextTable, rows: list[Row], column: int, name: str) -> float:
    first, *others = [row for row in rows if row.cell(column)] or rows[:1]
    value = table.finite(first, column, name)
    for row in others:
        if row.cell(column) != first.cell(column) and table.finite(row, column, name) != value:
            problem = (
                f"{name} is {row.cell(column)}, but {value:g} for this UE on line {first.line}"
            )
            raise table.error(row, f"{problem}: give each UE one value")
    return value


def natural(label: str) -> tuple[Any, ...]:
    """A key that puts UE2 before UE10, and takes 1.0 and 1.0e+00 for 1."""
    if re.fullmatch(r"\d\.\d+e[+]?\d{1,2}", label.lower()) and float(label).is_integer():
        label = str(int(float(label)))
    parts = re.split(r"(\d+)", re.sub(r"[.,]0+$", "", label.lower()), flags=re.ASCII)
    return tuple(int(part) if i % 2 else part.strip() for i, part in enumerate(parts))
