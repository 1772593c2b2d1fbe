"""Tables as spreadsheets and people save them: .csv, .txt and .xlsx."""

import csv
import io
import re
import textwrap
import unicodedata
import warnings
import zipfile
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING

from cfenv.io.containers import first_bytes
from cfenv.io.names import note_unused
from cfenv.io.options import Account
from cfenv.support.files import check_file, parsing, read_text

if TYPE_CHECKING:
    from openpyxl.cell.read_only import ReadOnlyCell

MAX_BYTES, MAX_UNPACKED_BYTES = 20_000_000, 200_000_000
SUFFIXES = (".csv", ".txt", ".tsv", ".dat", ".xlsx")
# A header may stand under this many rows of titles and notes.
HEADER_DEPTH = 20
GAIN = "the gain"
_MOST_LINES_SHOWN = 5
_SPREADSHEET_ERROR = re.compile(r"#[A-Z/0]+[!?]|#N/A")
_UNCOMPUTED = "#UNCOMPUTED!"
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
    """The rows of a table that hold anything. It notes which lines and columns are read.

    Args:
        path: its file.
        sheet: a workbook's sheet, as `sheets` gives it.

    Attributes:
        first_rows: enough to find the header. The rest is parsed later, so that a table that is
            too large is refused quickly.
        commented: the last comment above those, as NumPy writes a header as one.
        row_count: about how many rows there are in all.
        header: the row that names the columns, once a reader has found it.
    """

    def __init__(self, path: Path, sheet: str | None = None) -> None:
        first_bytes(path, MAX_BYTES)
        text = unicodedata.normalize("NFKC", read_text(path, MAX_BYTES) if sheet is None else sheet)
        text = text.translate({0x2212: "-", 0x200B: None, 0xFEFF: None})
        self._delimiter, self._text = _delimited(text) if sheet is None else (",", text)
        self.path, self.header = path, Row(0, [])
        self._comments: dict[int, Row] = {}
        self._lines_read: set[int] = set()
        self._columns_read: set[int] = set()
        self.first_rows = _without_margin(islice(self._parse(), 2 * HEADER_DEPTH))
        if not self.first_rows:
            raise ValueError(f"{path} has no rows: add the table")
        self.commented = [r for n, r in self._comments.items() if n < self.first_rows[0].line][-1:]
        self.row_count = len(re.findall(r"^[^#\n\d]*\d", self._text, re.MULTILINE))

    @cached_property
    def rows(self) -> list[Row]:
        """All rows."""
        return _without_margin(self._parse())

    def _parse(self) -> Iterator[Row]:
        reader = csv.reader(
            io.StringIO(self._text), delimiter=self._delimiter, skipinitialspace=True
        )
        has_escapes = "'" in self._text or '="' in self._text
        try:
            for given in reader:
                cells = [cell.strip() for cell in given]
                if has_escapes:  # Spreadsheets keep a number as text by an apostrophe, or as ="…".
                    cells = [re.sub(r'^="(.*)"$', r"\1", cell).strip("' ") for cell in cells]
                while cells and not cells[-1]:
                    cells.pop()
                if (
                    cells
                    and cells[0].startswith("#")
                    and not _SPREADSHEET_ERROR.fullmatch(cells[0])
                ):
                    cells[:1] = filter(None, [cells[0].lstrip("# ")])
                    self._comments[reader.line_num] = Row(reader.line_num, cells)
                elif cells:
                    yield Row(reader.line_num, cells)
        except csv.Error as error:
            raise self.error(Row(reader.line_num, []), f"{error}. Save it as CSV") from None

    def rows_under(self, header: Row) -> list[Row]:
        """Take `header` as the table's, and give the rows below, none of which may be wider."""
        self.header = header
        rows = [row for row in self.rows if row.line > header.line and row.cells != header.cells]
        for row in rows:
            if len(row.cells) > len(header.cells):
                raise self.error(
                    row,
                    f"{len(row.cells)} cells stand under {len(header.cells)} headings: name every "
                    "column, and quote numbers that hold the delimiter",
                )
        return rows

    def number(self, row: Row, column: int, name: str, cell: str | None = None) -> float:
        """A cell, or the part `cell` of it, as a number. Only the `GAIN` may be infinite."""
        cell = row.cell(column) if cell is None else cell
        self._lines_read.add(row.line)
        self._columns_read.add(column)
        if cell == _UNCOMPUTED:
            remedy = "open the file in a spreadsheet program and save it again, or type the value"
            raise self.error(row, f"{name} is a formula without a value: {remedy}")
        if not is_number(cell) or ("inf" in cell.lower() and name != GAIN):
            raise self.error(row, f"{name} is {cell!r}: write a plain number, such as -12.5")
        if _MAYBE_GROUPED.fullmatch(cell) and cell[-4] not in self._decimal_marks:
            raise self.error(
                row,
                f"{name} is {cell!r}, where {cell[-4]!r} could mark decimals or thousands: write "
                "numbers without a thousands separator, with one kind of decimal mark",
            )
        return float(cell.replace(",", "."))

    @cached_property
    def _decimal_marks(self) -> set[str]:
        """Those of the numbers that cannot hold a thousands separator, or else the usual one."""
        cells = (cell for row in self.rows for cell in row.cells)
        sure = (cell for cell in cells if is_number(cell) and not _MAYBE_GROUPED.fullmatch(cell))
        marks = {mark for cell in sure for mark in ".," if mark in cell}
        return marks or {"," if self._delimiter == ";" else "."}

    def note_read(self, rows: Iterable[Row] = (), columns: Iterable[int] = ()) -> None:
        """Note rows and columns that play a part, other than through `number`."""
        self._lines_read.update(row.line for row in rows)
        self._columns_read.update(columns)

    def note_unused(self, report: Account) -> None:
        """Account every line and column that has played no part."""
        rows = sorted((*self.rows, *self._comments.values()), key=lambda row: row.line)
        read = (row for row in rows if row.line in self._lines_read)
        filled = {column for row in read for column, cell in enumerate(row.cells) if cell}
        columns = sorted(filled - self._columns_read)
        note_unused(report, "column", [self.header.cell(i) or f"number {i + 1}" for i in columns])
        others = [row for row in rows if row.line not in self._lines_read]
        others = [row for row in others if row.cells not in ([], self.header.cells)]
        for row in others[:_MOST_LINES_SHOWN]:
            report.unused.append(f"line {row.line}, {textwrap.shorten(' '.join(row.cells), 60)!r}")
        if len(others) > _MOST_LINES_SHOWN:
            report.unused.append(f"{len(others) - _MOST_LINES_SHOWN} more lines")
        last = max(self._columns_read, default=0)
        if alike := [
            r.line for r in others if r.line > self.header.line and is_number(r.cell(last))
        ]:
            report.warnings.append(
                f"line {alike[0]} looks like a row of the table, but is left out: if it is one, "
                "remove any # at its start"
            )

    def error(self, row: Row, message: str) -> ValueError:
        """An error that points to a line."""
        return ValueError(f"{self.path}, line {row.line}: {message}")


def is_number(cell: str) -> bool:
    """Whether a cell holds one plain number."""
    return _NUMBER.fullmatch(cell.lower()) is not None


def _without_margin(given: Iterable[Row]) -> list[Row]:
    """The rows of a table that may start some columns into its sheet."""
    rows = list(given)
    margin = min((next(i for i, cell in enumerate(row.cells) if cell) for row in rows), default=0)
    return [Row(row.line, row.cells[margin:]) for row in rows] if margin else rows


def _delimited(text: str) -> tuple[str, str]:
    """The delimiter, and the text to split at it. `csv.Sniffer` trips on titles and on 1,5."""
    if declared := re.match(r'"?sep=(.)"?[^\n]*', text, re.IGNORECASE):
        return declared[1], text[declared.end() :]
    lines = [re.sub(r'"[^"]*"', '""', line).strip() for line in text.split("\n", 200)[:200]]
    lines = [line for line in lines if line and not line.startswith("#")]
    numeric = [line for line in lines if re.search(r"\d", line)][-HEADER_DEPTH:]
    spaced = [
        line for line in lines if re.search(r"[^,;|\t ] +[-+.NSEW]?\d", line) and "\t" not in line
    ]
    has_marks = any(re.search(r", |,\D|[;|]|\d,\d+,|\D,", line) for line in lines[-len(spaced) :])
    is_mixed = any("\t" in line for line in lines) and any(
        re.search(r"(^|\t) *([-+.,\d]+|[AaUu][PpEe]) +[-+.\d]", line) for line in numeric
    )
    if is_mixed and not any(re.search(r"(^|\t) *[-+.,\d]+ +[-+.\d]", line) for line in numeric):
        is_mixed = len({line.count("\t") for line in lines[-len(numeric) - 1 :]}) > 1
    if is_mixed or (2 * len(spaced) > len(lines) and not has_marks):
        # A unit stays with its heading, and a compass point with its number.
        joined = re.sub(r"(?<=[a-zA-Z]) +(?=[(\[])|(?<=[\d°]) (?=[NSEW]\b)", "", text)
        return " ", re.sub(r"(?m)^ ", "", re.sub(r"[ \t]+", " ", joined))
    # Decimal commas put commas on every line too, so the rarer delimiters win ties.
    counts = {mark: sum(mark in line for line in lines) for mark in "\t;,|"}
    return next((mark for mark in counts if 2 * counts[mark] > max(counts.values())), ","), text


def sheets(path: Path) -> dict[str, str]:
    """A workbook's sheets that hold any value, as CSV, by name."""
    check_file(path, MAX_BYTES)
    with parsing(path):
        with zipfile.ZipFile(path) as archive:
            size = sum(member.file_size for member in archive.infolist())
        if size > MAX_UNPACKED_BYTES:
            raise ValueError(
                f"{path} unpacks to {size / 1e6:.3g} MB, past the limit of "
                f"{MAX_UNPACKED_BYTES / 1e6:g} MB: save the sheet as CSV"
            )
        texts: dict[str, list[list[str]]] = {}
        blanks = set()
        for title, cell in _cells(path, computed=True):
            if cell.value is not None:
                _put(texts.setdefault(title, []), cell, cell.value)
            elif cell.data_type != "str":
                blanks.add((title, cell.coordinate))
        for title, cell in _cells(path, computed=False) if blanks else ():
            if cell.data_type == "f" and (title, cell.coordinate) in blanks:
                _put(texts.setdefault(title, []), cell, _UNCOMPUTED)
    return {title: "\n".join(map(",".join, rows)) for title, rows in texts.items()}


def _cells(path: Path, computed: bool) -> Iterator[tuple[str, "ReadOnlyCell"]]:
    """Each sheet's name with each of its cells, which hold their formulas unless `computed`."""
    import openpyxl
    from openpyxl.cell.read_only import EMPTY_CELL

    with path.open("rb") as file, warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # about styles, which play no part
        for sheet in openpyxl.load_workbook(file, read_only=True, data_only=computed).worksheets:
            sheet.reset_dimensions()  # Some programs state a wrong size.
            for row in sheet.iter_rows():
                yield from [(sheet.title, cell) for cell in row if cell is not EMPTY_CELL]


def _put(rows: list[list[str]], cell: "ReadOnlyCell", value: object) -> None:
    rows += [[] for _ in range(cell.row - len(rows))]
    row = rows[cell.row - 1]
    row += [""] * (cell.column - len(row))
    # With an exponent, a stored number cannot be taken for one with a thousands separator.
    text = f"{value}e0" if isinstance(value, float) and "e" not in str(value) else str(value)
    row[cell.column - 1] = '"' + text.replace('"', '""') + '"'
