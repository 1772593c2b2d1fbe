"""A table with one gain in each cell: which cells are gains, and whether its rows are APs."""

import re

import numpy as np

from cfenv.channels.limits import working_memory
from cfenv.channels.scenario import Scenario
from cfenv.io.axes import grid_axes
from cfenv.io.names import plain, split_unit
from cfenv.io.options import Request, option
from cfenv.io.tables import GAIN, HEADER_DEPTH, Row, Table, is_number
from cfenv.io.units import Given
from cfenv.support.validation import check_memory, whole_number

_KINDS = {"ap": "M", "aps": "M", "apid": "M", "ue": "K", "ues": "K", "ueid": "K", "user": "K"}
_SUMMARIES = {"total", "totals", "grandtotal", "sum", "mean", "average", "avg", "all"}
# The rows and columns that hold gains, and "M" or "K" for what the rows are, if the labels tell.
_Grid = tuple[list[Row], list[int], str]


def check_size(table: Table, links: int, request: Request) -> None:
    """Refuse a table of at least this many links before it is parsed, if they cannot fit."""
    rows, columns = (
        whole_number(name, request.fields.get(name, Scenario.model_fields[name].default), 1)
        for name in ("ap_antennas", "ue_antennas")
    )
    each = working_memory(1, 1, rows, columns, 1) - working_memory(0, 1, rows, columns, 1)
    check_memory(f"{table.path}, with over {links} links,", links * each, "use fewer APs or UEs")


def from_grid(table: Table, request: Request) -> dict[str, Given]:
    """The gains of a grid. Its title, its corner and its labels may say what they are."""
    height = table.row_count - min(HEADER_DEPTH, table.row_count // 2)
    check_size(table, height * (len(table.first_rows[-1].cells) - 1), request)
    rows, columns, kind = _find_grid(table, request)
    if not (order := grid_axes(request, {"M": "MK", "K": "KM", "": ""}[kind])):
        raise ValueError(
            f"{table.path} holds {len(rows)} rows of {len(columns)} numbers, and does not say "
            f"whether its rows are APs or UEs. For positions add {option('ue_file', 'FILE')}, and "
            f"for gains: {option('layout', 'ap-rows', 'ue-rows')}"
        )
    for row in rows:
        if len(row.cells) <= max(columns):
            raise table.error(row, "the row ends early: fill it in. Is the file truncated?")
    gains = np.array([[table.number(row, column, GAIN) for column in columns] for row in rows])
    last = table.header.line or min(row.line for row in rows) - 1
    above = [row for row in (*table.commented, *table.first_rows) if row.line <= last]
    title = " ".join(" ".join(row.cells[:1] if row.line == last else row.cells) for row in above)
    words = {*re.findall(r"[a-z]+", re.sub(r"path\W*", "path ", title.lower()))}
    units = {split_unit(table.header.cell(column))[1] for column in columns} - {""}
    if len(units := units | (words & {"db", "dbm", "linear"})) > 1:
        raise ValueError(f"{table.path} states the units {' and '.join(sorted(units))}: keep one")
    name = "the grid of losses" if words & {"loss", "losses", "attenuation", "pl"} else "the grid"
    name += "".join(f" ({unit})" for unit in units)
    values = gains if order == "MK" else gains.T
    return {"snr" if words & {"snr", "snrs"} else "gains": Given(name, values[None, ..., None])}


def _find_grid(table: Table, request: Request) -> _Grid:
    for index, row in enumerate(table.first_rows[:HEADER_DEPTH]):
        if any(map(is_number, row.cells)):
            has_header = index and len(table.rows[index - 1].cells) == len(row.cells) > 2
            if has_header and not _is_numbered(row):
                break
            for each in table.rows[index:]:
                if plain(each.cell(0)) in _SUMMARIES:
                    fault = f"{each.cell(0)!r} is a summary, not a site"
                    raise table.error(each, f"{fault}: remove the row")
            if len(table.rows) > index + 1 and _is_numbered(row):
                return _numbered(table, table.rows[index], request)
            if plain(row.cells[0]) in _KINDS and is_number(table.rows[-1].cell(0)):
                raise table.error(
                    row, "the columns' labels are not distinct whole numbers: number them"
                )
            return _bare(table, table.rows[index:], request)
        labels = [(label, i) for i, cell in enumerate(row.cells) if (label := _label(cell))]
        if len({kind for (kind, _), _ in labels}) == 1 and (
            rows := table.rows_under(table.rows[index])
        ):
            if len(dict(labels)) < len(labels):
                raise table.error(row, "two columns have the same label: remove one")
            rows, columns, down = _by_label(table, rows, [column for _, column in sorted(labels)])
            if down == (across := labels[0][0][0]):
                raise ValueError(f"{table.path} has the same kind across and down: relabel one")
            return rows, columns, "K" if across == "M" else "M"
    raise ValueError(
        f"{table.path} has no known header with rows under it: use the columns type, x, y for "
        "positions, or ap, ue, gain_db for gains, or a grid labelled AP1, AP2, … and UE1, UE2, …"
    )


def _numbered(table: Table, header: Row, request: Request) -> _Grid:
    """A grid whose columns have bare numbers for labels, as pandas writes them."""
    kind, rows = _KINDS.get(plain(header.cells[0]), ""), table.rows_under(header)
    if len(rows) > 1 and len(rows[0].cells) == 1 and plain(rows[0].cells[0]) in _KINDS:
        kind, rows = _KINDS[plain(rows[0].cells[0])], rows[1:]  # The corner named the columns.
    request.report.read.append(f"line {header.line} and the first column as labels")
    table.note_read([header], [0])
    columns = sorted(range(1, len(header.cells)), key=lambda column: int(header.cells[column]))
    if not all(_is_whole(row.cell(0)) for row in rows):
        rows, columns, down = _by_label(table, rows, columns)
        return rows, columns, down or kind
    if len({int(row.cell(0)) for row in rows}) < len(rows):
        raise ValueError(f"{table.path} has two rows with the same label: remove one")
    return sorted(rows, key=lambda row: int(row.cell(0))), columns, kind


def _bare(table: Table, rows: list[Row], request: Request) -> _Grid:
    """A grid without a header. A row or a column that merely counts is labels."""
    start = 0 if is_number(rows[0].cells[0]) else 1
    place = (
        "row"
        if _counts(rows[0].cells[start:])
        else "column"
        if _counts([r.cell(0) for r in rows])
        else ""
    )
    if place and all(_is_whole(cell) for row in rows[1:] for cell in row.cells[1:]):
        request.report.warnings.append(
            f"the first {place} counts, but is read as gains, as all others are whole numbers too: "
            "if it holds labels, remove it"
        )
    elif place:
        request.report.assumed.append(f"the first {place}, which counts, holds labels")
        table.note_read(rows[:1], [0] if place == "column" else [])
        rows, start = (rows[1:], start) if place == "row" else (rows, 1)
    return _by_label(table, rows, list(range(start, max(len(row.cells) for row in rows))))


def _by_label(table: Table, rows: list[Row], gains: list[int]) -> _Grid:
    """The grid with its rows in the order of any labels such as AP1."""
    for column, cell in enumerate(rows[0].cells):
        if column not in gains and (first := _label(cell)):
            labelled: dict[int, Row] = {}
            for row in rows:
                label = _label(row.cell(column))
                if label is None or label[0] != first[0] or label[1] in labelled:
                    fault = f"{row.cell(column)!r} is not a new {cell[:2].upper()} label"
                    raise table.error(row, f"{fault}: fix it, or remove the row")
                labelled[label[1]] = row
            table.note_read(columns=[column])
            return [labelled[number] for number in sorted(labelled)], gains, first[0]
    return rows, gains, ""


def _is_whole(cell: str) -> bool:
    return re.fullmatch(r"[+-]?\d+", cell) is not None


def _counts(cells: list[str]) -> bool:
    counting = ([str(start + i) for i in range(len(cells))] for start in (0, 1))
    return len(cells) > 1 and cells in counting


def _is_numbered(row: Row) -> bool:
    """Whether a row is an empty or named corner, and then distinct whole numbers."""
    corner, *numbers = row.cells
    is_corner = not is_number(corner) and not _label(corner)
    distinct = all(cell.isdecimal() for cell in numbers) and len(set(numbers)) == len(numbers) > 0
    return is_corner and distinct and (not corner or plain(corner) in _KINDS or _counts(numbers))


def _label(cell: str) -> tuple[str, int] | None:
    """("K", 2) for "UE 2"; None for what is not a numbered AP or UE."""
    found = re.fullmatch(r"(ap|ue)(\d{1,9})", split_unit(cell)[0])
    return (_KINDS[found[1]], int(found[2])) if found else None
