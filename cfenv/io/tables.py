"""CSV tables as spreadsheets and people save them."""

import csv
import io
import math
import re
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from cfenv.io.files import read_text

MAX_BYTES = 20_000_000
# A header may stand under this many rows of titles and notes.
HEADER_DEPTH = 20
_DELIMITERS = ("\t", ";", ",", "|")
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


class Table:
    """The rows of a CSV file that hold anything, and its way of writing numbers."""

    def __init__(self, path: Path) -> None:
        self.path = path
        text = unicodedata.normalize("NFKC", read_text(path, MAX_BYTES))
        text = text.replace("\u2212", "-").replace("\u200b", "").replace("\ufeff", "")
        self._delimiter, text = _find_delimiter(text)
        reader = csv.reader(io.StringIO(text), delimiter=self._delimiter, skipinitialspace=True)
        try:
            rows = [Row(reader.line_num, _trimmed(cells)) for cells in reader]
        except csv.Error as error:
            raise ValueError(f"{path}, line {reader.line_num}: {error}. Save it as CSV") from None
        rows = [row for row in rows if row.cells and not row.cells[0].startswith("#")]
        if not rows:
            raise ValueError(f"{path} has no rows: add the table")
        # A table that starts some columns into the sheet.
        margin = min(next(i for i, cell in enumerate(row.cells) if cell) for row in rows)
        self.rows = [Row(row.line, row.cells[margin:]) for row in rows]
        numbers = [cell for row in self.rows for cell in row.cells if is_number(cell)]
        self._sure_marks = {
            mark
            for mark in ".,"
            if any(mark in cell and not _MAYBE_GROUPED.fullmatch(cell) for cell in numbers)
        }

    def under_header(
        self, spellings: Mapping[str, tuple[str, ...]], needed: set[str]
    ) -> tuple[dict[str, int], list[Row]] | None:
        """Where each known column is, and the rows under the first header with those needed."""
        known = {spelling: name for name in spellings for spelling in spellings[name]}
        for index, header in enumerate(self.rows[:HEADER_DEPTH]):
            names = [known.get(heading(cell)) for cell in header.cells]
            if needed <= set(names):
                for name in names:
                    if name is not None and names.count(name) > 1:
                        raise self.error(header, f"two columns mean {name}: remove one")
                return {name: i for i, name in enumerate(names) if name}, self.rows_under(index)
        return None

    def rows_under(self, index: int) -> list[Row]:
        """The rows under the header `rows[index]`, none of which may be wider than it."""
        header = self.rows[index].cells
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


def is_number(cell: str) -> bool:
    """Whether a cell holds one plain number."""
    return _NUMBER.fullmatch(cell.lower()) is not None


def heading(cell: str) -> str:
    """A header cell in one spelling: "Gain (dB)" and "gainDB" both give "gaindb"."""
    return re.sub(r"[^a-z0-9]", "", cell.lower())


def _trimmed(cells: list[str]) -> list[str]:
    # Spreadsheets keep numbers as text with a leading apostrophe, or as ="…".
    cells = [re.sub(r'^="(.*)"$', r"\1", cell.strip()).strip("'").strip() for cell in cells]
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
    return next((m for m in _DELIMITERS if most and 2 * counts[m] > most), ","), text
