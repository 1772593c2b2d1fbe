"""A table with one gain in each cell: which cells are gains, and whether its rows are APs."""

import re
from typing import NamedTuple

from cfenv.io.request import Account
from cfenv.io.tables import HEADER_DEPTH, Row, TextTable, heading, is_number
from cfenv.io.units import split_unit

_KINDS = {
    "ap": "ap",
    "aps": "ap",
    "apid": "ap",
    "ue": "ue",
    "ues": "ue",
    "ueid": "ue",
    "user": "ue",
}
_SUMMARIES = {"total", "totals", "grandtotal", "sum", "mean", "average", "avg", "all"}
_OTHER = {"ap": "ue", "ue": "ap"}


class Grid(NamedTuple):
    """Where a grid's gains are, in the order of any labels."""

    columns: list[int]
    rows: list[Row]
    kind_of_rows: str | None  # "ap" or "ue", if the labels tell
    unused: list[str]  # the headings of other columns


def find_grid(table: TextTable, report: Account) -> Grid:
    """The grid in a table."""
    for index, row in enumerate(table.first_rows[:HEADER_DEPTH]):
        if any(map(is_number, row.cells)):
            if (
                index
                and len(table.rows[index - 1].cells) == len(row.cells) > 2
                and not _is_numbered(row)
            ):
                break  # A header, but none that is known.
            return _without_known_header(table, table.rows[index:], report)
        labels = [(label, i) for i, cell in enumerate(row.cells) if (label := _label(cell))]
        kinds = {kind for (kind, _), _ in labels}
        if len(kinds) == 1 and (rows := table.rows_under(index)):
            if len(dict(labels)) < len(labels):
                raise table.error(row, "two columns have the same label: remove one")
            columns, across = [column for _, column in sorted(labels)], kinds.pop()
            rows, down, labelled = _by_label(table, rows, columns)
            if down == across:
                raise ValueError(
                    f"{table.path} has {across.upper()}s both across and down: relabel one"
                )
            unused = [
                c
                for i, c in enumerate(row.cells)
                if c and i not in (*columns, labelled) and heading(c) not in _KINDS
            ]
            table.header = row
            table.note_read(columns=[] if labelled is None else [labelled])
            return Grid(columns, rows, _OTHER[across], unused)
    raise ValueError(
        f"{table.path} has no known header with rows under it: use the columns type, x, y for "
        "positions, or ap, ue, gain_db for gains, or a grid labelled AP1, AP2, … and UE1, UE2, …"
    )


def _without_known_header(table: TextTable, rows: list[Row], report: Account) -> Grid:
    """A grid whose labels, if it has any, are bare numbers, as pandas writes them."""
    first, kind = rows[0], None
    for row in rows:
        if heading(row.cell(0)) in _SUMMARIES:
            raise table.error(row, f"{row.cell(0)!r} is a summary, not a site: remove the row")
    names_a_kind = heading(first.cells[0]) in _KINDS and is_number(rows[-1].cell(0))
    if names_a_kind and not _is_numbered(first):
        raise table.error(first, "the columns' labels are not distinct whole numbers: number them")
    if len(rows) > 1 and _is_numbered(first):
        kind, rows = _KINDS.get(heading(first.cells[0])), rows[1:]
        if len(rows) > 1 and len(rows[0].cells) == 1 and heading(rows[0].cells[0]) in _KINDS:
            kind, rows = _KINDS[heading(rows[0].cells[0])], rows[1:]  # the corner named the columns
        report.read.append(f"line {first.line} and the first column as labels")
        table.header = first
        table.note_read([first], [0])
        columns = sorted(range(1, len(first.cells)), key=lambda column: float(first.cells[column]))
        for row in rows:
            if len(row.cells) > len(first.cells):
                raise table.error(
                    row,
                    f"{len(row.cells)} cells stand under {len(first.cells)} headings: name every "
                    "column",
                )
        if all(_is_whole(row.cell(0)) for row in rows):
            if len({float(row.cell(0)) for row in rows}) < len(rows):
                raise ValueError(f"{table.path} has two rows with the same label: remove one")
            return Grid(columns, sorted(rows, key=lambda row: float(row.cell(0))), kind, [])
        rows, down, _ = _by_label(table, rows, columns)
        return Grid(columns, rows, down or kind, [])

    start = int(not is_number(first.cells[0]))
    # A row or a column that merely counts is labels, unless the gains are whole numbers too.
    has_fractions = any(not _is_whole(cell) for row in rows[1:] for cell in row.cells[1:])
    for place, cells in (("row", first.cells[start:]), ("column", [row.cell(0) for row in rows])):
        if not _counts(cells) or (place == "column" and start):
            continue
        if not has_fractions:
            report.warnings.append(
                f"the first {place} counts {cells[0]}, {cells[1]}, … and is read as gains: if it "
                "holds labels, remove it"
            )
            continue
        report.assumed.append(
            f"the first {place}, which counts {cells[0]}, {cells[1]}, …, holds labels"
        )
        table.note_read([first], [0] if place == "column" else [])
        rows, start = (rows[1:], start) if place == "row" else (rows, 1)
        break
    columns = list(range(start, max(len(row.cells) for row in rows)))
    rows, down, labelled = _by_label(table, rows, columns)
    table.note_read(columns=[] if labelled is None else [labelled])
    return Grid(columns, rows, down, [])


def _is_whole(cell: str) -> bool:
    return re.fullmatch(r"[+-]?\d+", cell) is not None


def _counts(cells: list[str]) -> bool:
    return len(cells) > 1 and any(
        cells == [str(start + i) for i in range(len(cells))] for start in (0, 1)
    )


def _is_numbered(row: Row) -> bool:
    """Whether a row is an empty or named corner, and then distinct whole numbers."""
    corner, *numbers = row.cells
    is_corner = not is_number(corner) and not _label(corner)
    distinct = all(cell.isdecimal() for cell in numbers) and len(set(numbers)) == len(numbers) > 0
    return is_corner and distinct and (not corner or heading(corner) in _KINDS or _counts(numbers))


def _label(cell: str) -> tuple[str, int] | None:
    """("ue", 2) for "UE 2"; None for what is not a numbered AP or UE."""
    found = re.fullmatch(r"(ap|ue)(\d{1,9})", heading(split_unit(cell)[0]))
    return (found[1], int(found[2])) if found else None


def _by_label(
    table: TextTable, rows: list[Row], gains: list[int]
) -> tuple[list[Row], str | None, int | None]:
    """The rows in the order of any labels, and those labels' kind and column."""
    for column, cell in enumerate(rows[0].cells):
        if column not in gains and (first := _label(cell)):
            labelled: dict[int, Row] = {}
            for row in rows:
                label = _label(row.cell(column))
                if label is None or label[0] != first[0] or label[1] in labelled:
                    problem = f"{row.cell(column)!r} is not a new {first[0].upper()} label"
                    raise table.error(row, f"{problem}: fix it, or remove the row")
                labelled[label[1]] = row
            return [labelled[number] for number in sorted(labelled)], first[0], column
    return rows, None, None
