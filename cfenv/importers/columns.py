"""The optional columns that tables of positions and of gains share."""

from typing import Any

import numpy as np

from cfenv.importers import units
from cfenv.importers.request import Request
from cfenv.importers.tables import Row, TextTable

_POWERS = ("maxpower", "power", "txpower", "transmitpower")
UE_SPELLINGS = {
    "pilots": ("pilot", "pilots", "pilotindex", "pilotid"),
    "max_power": tuple(name + unit for name in _POWERS for unit in ("", "w", "mw", "dbm")),
    "weights": ("weight", "weights", "priority"),
}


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
