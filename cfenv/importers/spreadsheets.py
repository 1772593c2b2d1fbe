"""The sheets of an .xlsx workbook, as text."""

import csv
import io
import warnings
import zipfile
from pathlib import Path
from typing import Any

from cfenv.disk.files import check_file
from cfenv.importers.request import option
from cfenv.validation import unknown

# A sheet's XML takes several times the bytes of its text.
_XML_FACTOR = 2


def sheet_as_text(path: Path, sheet: str | None, max_bytes: float) -> str:
    """The values of the sheet named `sheet`, or of the only one with any, as CSV."""
    check_file(path, max_bytes)
    try:
        with zipfile.ZipFile(path) as archive:
            size = sum(member.file_size for member in archive.infolist())
        sheets = _sheets(path) if size <= _XML_FACTOR * max_bytes else None
    except Exception as error:  # openpyxl has many errors for a damaged file.
        raise ValueError(
            f"{path} is truncated or is not an .xlsx workbook ({type(error).__name__}: {error}): "
            "save it again"
        ) from None
    if sheets is None:
        raise ValueError(
            f"{path} unpacks to {size / 1e6:.3g} MB, past the limit of "
            f"{_XML_FACTOR * max_bytes / 1e6:g} MB: save the sheet as CSV"
        )
    if sheet is not None and sheet not in sheets:
        raise unknown(f"sheet with values in {path}:", sheet, sheets)
    if sheet is None and len(sheets) > 1:
        choice = option("sheet", repr(next(iter(sheets))))
        raise ValueError(f"{path} has the sheets {', '.join(sheets)}: choose one, as in {choice}")
    return next(iter(sheets.values()), "") if sheet is None else sheets[sheet]


def _sheets(path: Path) -> dict[str, str]:
    import openpyxl

    texts = {}
    with path.open("rb") as file, warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # about styles, which play no part
        for sheet in openpyxl.load_workbook(file, read_only=True, data_only=True).worksheets:
            sheet.reset_dimensions()  # Some programs state a wrong size.
            out = io.StringIO()
            rows = (map(_cell_text, row) for row in sheet.iter_rows(values_only=True))
            csv.writer(out, lineterminator="\n").writerows(rows)
            if out.getvalue().strip(',"\n '):
                texts[sheet.title] = out.getvalue()
    return texts


def _cell_text(value: Any) -> str:
    # With an exponent, a stored number cannot be taken for one with a thousands separator.
    if isinstance(value, float) and "e" not in repr(value):
        return f"{value!r}e0"
    return "" if value is None else str(value)
