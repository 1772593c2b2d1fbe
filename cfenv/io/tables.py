"""Tables as spreadsheets and people save them: .csv, .txt and .xlsx."""

import csv
import io
import math
import re
import textwrap
import unicodedata
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from pathlib import Path

from cfenv.io.containers import refuse_octave
from cfenv.io.request import Account
from cfenv.io.spreadsheets import UNCOMPUTED, chosen_sheet
from cfenv.io.units import note_unused, plain_name, split_unit
from cfenv.support.files import read_text

MAX_BYTES = 20_000_000
SUFFIXES = (".csv", ".txt", ".tsv", ".dat", ".xlsx")
# A header may stand under this many rows of titles and notes.
HEADER_DEPTH = 20
_FIRST_ROWS = 2 * HEADER_DEPTH
_MOST_LINES_SHOWN = 5
_DELIMITERS = ("\t", ";", ",", "|")
_SPREADSHEET_ERROR = re.compile(r"#[A-Z/0]+[!?]|#N/A")
_NUMBER = re.compile(r"[+-]?((\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?|inf|infinity)", re.ASCII)
# 1,234 or 1.234: a decimal fraction, or a thousand and more.
_MAYBE_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")


@dataclass(frozen=True)
class Row:
    """The cells of one line, trimmed, without the empty ones at its end."""

    line: int
    cells: list[str]

    def cell(self, column: int) -> str:
        """A cell, empty if the row is too short for it."""
        return self.cells[column] if column < len(self.cells) else ""


class TextTable:
    """The rows of a table that hold anything, and its way of writing numbers.

    Only `first_rows` are parsed at once, so that a table that is too large is refused quickly.

    It notes which lines and columns are read, so that `note_unused` can account for all the rest.

    Attributes:
        first_rows: enough to find the header.
        row_count: about how many rows there are in all.
        header: the row that `under_header` last found.
    """

    def __init__(self, path: Path, sheet: str | None = None) -> None:
        self.path = path
        is_sheet = path.suffix.lower() == ".xlsx"
        text, self._other_sheets = (
            chosen_sheet(path, sheet, MAX_BYTES) if is_sheet else (_read(path), [])
        )
        text = unicodedata.normalize("NFKC", text)
        text = text.replace("\u2212", "-").replace("\u200b", "").replace("\ufeff", "")
        self._delimiter, self._text = (",", text) if is_sheet else _find_delimiter(text)
        self._comments: list[Row] = []
        self.first_rows = _without_margin(list(islice(self._parse(), _FIRST_ROWS)))
        if not self.first_rows:
            raise ValueError(f"{path} has no rows: add the table")
        # NumPy writes a header as a comment.
        self.commented = [row for row in self._comments if row.line < self.first_rows[0].line][-1:]
        self._lines_read: set[int] = set()
        self._columns_read: set[int] = set()
        self.row_count = len(re.findall(r"^[^#\n\d]*\d", self._text, re.MULTILINE))
        self.header = Row(0, [])

    @cached_property
    def rows(self) -> list[Row]:
        """All rows."""
        self._comments = []
        return _without_margin(list(self._parse()))

    def note_read(self, rows: Iterable[Row] = (), columns: Iterable[int] = ()) -> None:
        """Note rows and columns that play a part, other than through `number`."""
        self._lines_read.update(row.line for row in rows)
        self._columns_read.update(columns)

    def note_unused(self, report: Account) -> None:
        """Account every sheet, line and column that has played no part."""
        if self._other_sheets:
            report.unused.append(f"the sheets {', '.join(self._other_sheets)}")
        read, others = list[Row](), list[Row]()
        for row in (*self.rows, *self._comments):
            (read if row.line in self._lines_read else others).append(row)
        filled = {i for row in read for i, cell in enumerate(row.cells) if cell}
        columns = sorted(filled - self._columns_read)
        note_unused(report, "column", [self.header.cell(i) or f"number {i + 1}" for i in columns])
        width = max(self._columns_read, default=0)
        others = sorted((r for r in others if r.cells and r.cells != self.header.cells), key=_line)
        for row in others[:_MOST_LINES_SHOWN]:
            report.unused.append(f"line {row.line}, {textwrap.shorten(' '.join(row.cells), 60)!r}")
        if len(others) > _MOST_LINES_SHOWN:
            report.unused.append(f"{len(others) - _MOST_LINES_SHOWN} more lines")
        for row in others:
            if row.line > self.header.line and is_number(row.cell(width)):
                report.warnings.append(
                    f"line {row.line} looks like a row of the table, but is left out: if it is "
                    "one, remove any # at its start"
                )
                break

    def title(self, before: int) -> str:
        """The text above line `before`, and in that line's first cell."""
        rows = [row for row in (*self.commented, *self.first_rows) if row.line <= before]
        cells = [cell for row in rows for cell in row.cells[: 1 if row.line == before else None]]
        return " ".join(cell for cell in cells if not is_number(cell))

    def find_header(
        self, spellings: Mapping[str, tuple[str, ...]], needed: set[str]
    ) -> tuple[dict[str, int], int] | None:
        """The known columns of the first header with those needed, and that row's index."""
        known = {spelling: name for name in spellings for spelling in spellings[name]}
        candidates = [
            *enumerate(self.first_rows[:HEADER_DEPTH]),
            *((-1, row) for row in self.commented),
        ]
        for index, header in candidates:
            names = [
                known.get(heading(cell)) or known.get(heading(split_unit(cell)[0]))
                for cell in header.cells
            ]
            if needed <= set(names):
                for name in names:
                    if name is not None and names.count(name) > 1:
                        raise self.error(header, f"two columns mean {name}: remove one")
                self.header = header
                return {name: i for i, name in enumerate(names) if name}, index
        return None

    def unused_headings(self, columns: Mapping[str, int]) -> list[str]:
        """The cells of `header` outside `columns`."""
        return [
            cell for i, cell in enumerate(self.header.cells) if cell and i not in columns.values()
        ]

    def _parse(self) -> Iterator[Row]:
        lines: Iterator[str] = io.StringIO(self._text)
        if self._delimiter == " ":
            lines = (line.strip() for line in lines)
        reader = csv.reader(lines, delimiter=self._delimiter, skipinitialspace=True)
        as_text = "'" in self._text or '="' in self._text
        try:
            for cells in reader:
                if not (cells := _trimmed(cells, as_text)):
                    continue
                if cells[0].startswith("#") and not _SPREADSHEET_ERROR.fullmatch(cells[0]):
                    first = cells[0].lstrip("# ")
                    self._comments.append(Row(reader.line_num, [first] * bool(first) + cells[1:]))
                else:
                    yield Row(reader.line_num, cells)
        except csv.Error as error:
            raise ValueError(
                f"{self.path}, line {reader.line_num}: {error}. Save it as CSV"
            ) from None

    @cached_property
    def _sure_marks(self) -> set[str]:
        """The decimal marks of the numbers that cannot hold a thousands separator."""
        return {
            mark
            for mark in ".,"
            if any(
                mark in cell and is_number(cell) and not _MAYBE_GROUPED.fullmatch(cell)
                for row in self.rows
                for cell in row.cells
            )
        }

    def rows_under(self, index: int) -> list[Row]:
        """The rows under the header `rows[index]`, none of which may be wider than it."""
        header = (self.rows[index] if index >= 0 else self.header).cells
        rows = [row for row in self.rows[index + 1 :] if row.cells != header]
        for row in rows:
            if len(row.cells) > len(header):
                raise self.error(
                    row,
                    f"{len(row.cells)} cells stand under {len(header)} headings: name every "
                    "column, and quote numbers that hold the delimiter",
                )
        return rows

    def number(self, row: Row, column: int, name: str) -> float:
        """A cell as a number, with a decimal point or comma; infinities are left to the caller."""
        cell = row.cell(column)
        self._lines_read.add(row.line)
        self._columns_read.add(column)
        if cell == UNCOMPUTED:
            remedy = "open the file in a spreadsheet program and save it again, or type the value"
            raise self.error(row, f"{name} is a formula without a value: {remedy}")
        if not is_number(cell):
            raise self.error(row, f"{name} is {cell!r}: write a plain number, such as -12.5")
        if _MAYBE_GROUPED.fullmatch(cell):
            mark = cell[-4]
            usual = "," if self._delimiter == ";" else "."
            if mark not in (self._sure_marks or {usual}):
                raise self.error(
                    row,
                    f"{name} is {cell!r}, where {mark!r} could mark decimals or thousands: "
                    "write numbers without a thousands separator, with one kind of decimal mark",
                )
        return float(cell.replace(",", "."))

    def finite(self, row: Row, column: int, name: str) -> float:
        """A cell as a finite number."""
        value = self.number(row, column, name)
        if not math.isfinite(value):
            raise self.error(row, f"{name} is {row.cell(column)!r}: give a finite number")
        return value

    def error(self, row: Row, message: str) -> ValueError:
        """An error that points to a line."""
        return ValueError(f"{self.path}, line {row.line}: {message}")


def _line(row: Row) -> int:
    return row.line


def heading(cell: str) -> str:
    """A header cell in one spelling: "Gain (dB)" and "gainDB" both give "gaindb"."""
    return plain_name(cell)


def is_number(cell: str) -> bool:
    """Whether a cell holds one plain number."""
    return _NUMBER.fullmatch(cell.lower()) is not None


def _read(path: Path) -> str:
    if path.is_file():
        with path.open("rb") as file:
            refuse_octave(path, file.read(128))
    return read_text(path, MAX_BYTES)


def _without_margin(rows: list[Row]) -> list[Row]:
    """The rows of a table that may start some columns into its sheet."""
    margin = min((next(i for i, cell in enumerate(row.cells) if cell) for row in rows), default=0)
    return [Row(row.line, row.cells[margin:]) for row in rows] if margin else rows


def _trimmed(cells: list[str], as_text: bool) -> list[str]:
    cells = [cell.strip() for cell in cells]
    if as_text:  # Spreadsheets keep numbers as text with a leading apostrophe, or as ="…".
        cells = [re.sub(r'^="(.*)"$', r"\1", cell).strip("'").strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _find_delimiter(text: str) -> tuple[str, str]:
    """The delimiter, and the text with Excel's `sep=` line blanked."""
    declared = re.match(r'"?sep=(.)"?[^\n]*', text, re.IGNORECASE)
    if declared:
        return declared[1], text[declared.end() :]
    lines = [re.sub(r'"[^"]*"', "", line).strip() for line in text.split("\n", 200)[:200]]
    lines = [line for line in lines if line and not line.startswith("#")]
    # Decimal commas put commas on every line too, so the rarer delimiters win ties.
    counts = {mark: sum(mark in line for line in lines) for mark in _DELIMITERS}
    most = max(counts.values())
    # NumPy and MATLAB put only spaces between numbers.
    spaced = sum(
        bool(re.search(r"[^,;|\t ] +[-+.\d]", line)) and "\t" not in line for line in lines
    )
    if 2 * spaced > len(lines) and not any(
        re.search(r", |,\D|[;|]|\d,\d+,|\D,", line) for line in lines[-spaced:]
    ):
        return " ", text
    return next((m for m in _DELIMITERS if most and 2 * counts[m] > most), ","), text
