"""The sheets of an .xlsx workbook, as text."""

import csv
import html
import io
import re
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from cfenv.io.request import option
from cfenv.support.files import check_file
from cfenv.support.validation import unknown

# A workbook may unpack to this many times the limit on its file.
_XML_FACTOR = 10
# A formula that no program has computed has no value. This stands in its cell.
UNCOMPUTED = "#UNCOMPUTED!"
_MAYBE_UNCOMPUTED = re.compile(rb'<c (?![^>]*t="str")[^>]*><f[^<]*</f>(?:<v ?/>|<v></v>)?</c>')


def chosen_sheet(path: Path, sheet: str | None, max_bytes: float) -> tuple[str, list[str]]:
    """The sheet named `sheet`, or the only one with a table, as CSV; and the others' names."""
    sheets = _all_sheets(path, max_bytes)
    if sheet is not None and sheet not in sheets:
        raise unknown(f"sheet with values in {path}:", sheet, sheets)
    tables = [name for name, text in sheets.items() if _holds_a_table(text)] or list(sheets)
    if sheet is None and len(tables) > 1:
        choice = option("sheet", repr(tables[0]))
        raise ValueError(f"{path} has the sheets {', '.join(tables)}: choose one, as in {choice}")
    chosen = sheet or next(iter(tables), "")
    return sheets.get(chosen, ""), [name for name in sheets if name != chosen]


def sheet_as_text(path: Path, sheet: str | None, max_bytes: float) -> str:
    """The text of `chosen_sheet`."""
    return chosen_sheet(path, sheet, max_bytes)[0]


def sheet_names(path: Path) -> list[str]:
    """A workbook's sheets, without reading them. One that cannot be opened has none."""
    try:
        with zipfile.ZipFile(path) as archive, archive.open("xl/workbook.xml") as listing:
            text = listing.read(1_000_000).decode()
    except (OSError, KeyError, ValueError, zipfile.BadZipFile, zlib.error):
        return []
    return list(map(html.unescape, re.findall(r'<(?:\w+:)?sheet [^>]*?name="([^"]*)"', text)))


def _all_sheets(path: Path, max_bytes: float) -> dict[str, str]:
    """The sheets that hold any value, as CSV."""
    check_file(path, max_bytes)
    try:
        with zipfile.ZipFile(path) as archive:
            size = sum(member.file_size for member in archive.infolist())
            fits = size <= _XML_FACTOR * max_bytes
            parts = [name for name in archive.namelist() if "worksheets/" in name and fits]
            doubtful = any(_MAYBE_UNCOMPUTED.search(archive.read(name)) for name in parts)
        sheets = _sheets(path, doubtful) if fits else {}
    except Exception as error:  # openpyxl has many errors for a damaged file.
        raise ValueError(
            f"{path} is truncated or is not an .xlsx workbook ({type(error).__name__}: {error}): "
            "save it again"
        ) from None
    if not fits:
        raise ValueError(
            f"{path} unpacks to {size / 1e6:.3g} MB, past the limit of "
            f"{_XML_FACTOR * max_bytes / 1e6:g} MB: save the sheet as CSV"
        )
    return sheets


def _holds_a_table(text: str) -> bool:
    """Whether a good part of a sheet's cells are numbers, unlike those of notes."""
    cells = [cell for row in csv.reader(io.StringIO(text[:100_000])) for cell in row if cell]
    numbers = sum(bool(re.fullmatch(r"[-+(]?[\d.,]+([e+-]+[\d.]+)*[ij)]*", cell)) for cell in cells)
    return numbers > 1 and 4 * numbers >= len(cells)


def _sheets(path: Path, with_formulas: bool) -> dict[str, str]:
    texts, formulas = {}, dict(_rows_by_sheet(path, False)) if with_formulas else {}
    for title, rows in _rows_by_sheet(path, True):
        for row, written in zip(rows, formulas.get(title, ()), strict=False):
            row += [""] * (len(written) - len(row))
            row[:] = [
                a or UNCOMPUTED * b.startswith("=") for a, b in zip(row, written, strict=True)
            ]
        out = io.StringIO()
        csv.writer(out, lineterminator="\n").writerows(rows)
        if out.getvalue().strip(',"\n '):
            texts[title] = out.getvalue()
    return texts


def _rows_by_sheet(path: Path, values: bool) -> list[tuple[str, list[list[str]]]]:
    """Each sheet's name and rows, with the formulas' `values` or the formulas themselves."""
    import openpyxl

    found = []
    with path.open("rb") as file, warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # about styles, which play no part
        for sheet in openpyxl.load_workbook(file, read_only=True, data_only=values).worksheets:
            sheet.reset_dimensions()  # Some programs state a wrong size.
            rows = [list(_cell_texts(row)) for row in sheet.iter_rows(values_only=True)]
            found.append((sheet.title, rows))
    return found


def _cell_texts(row: tuple[Any, ...]) -> Iterator[str]:
    """Up to the last value, as a styled cell far to the right makes a row very long."""
    left = len(row) - row.count(None)
    for value in row:
        if not left:
            return
        left -= value is not None
        # With an exponent, a stored number cannot be taken for one with a thousands separator.
        if isinstance(value, float) and "e" not in repr(value):
            yield f"{value!r}e0"
        else:
            yield "" if value is None else str(value)
