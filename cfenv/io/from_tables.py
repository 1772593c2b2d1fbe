"""What a table gives: a row for each site, a row for each link, or a grid of gains."""

import csv
import io
import re
from collections.abc import Callable, Collection
from functools import cache
from pathlib import Path

import numpy as np

from cfenv.io import names
from cfenv.io.axes import grid_axes
from cfenv.io.grids import check_size, from_grid
from cfenv.io.names import plain, split_unit
from cfenv.io.options import Request, option
from cfenv.io.tables import GAIN, HEADER_DEPTH, Row, Table, is_number, sheets
from cfenv.io.units import Given, metres
from cfenv.support.arrays import Array
from cfenv.support.validation import check_memory, finite_array, unknown

Columns = dict[str, int]
_SHARED = ("drop", "pilots", "max_power", "weights", "ap_power", "noise_dbm")
_OF_SITES = ("type", "x", "y", "z", "latitude", "longitude", "position", *_SHARED)
_OF_LINKS = ("ap", "ue", "gains", "snr", "serving", *_SHARED)
_GROUND = ({"x", "y"}, {"position"}, {"latitude", "longitude"})
_TRUTHS = {"1": 1, "true": 1, "yes": 1, "0": 0, "false": 0, "no": 0}


def from_table(path: Path, request: Request, end: str = "") -> dict[str, Given]:
    """A file's fields. It may hold only the sites of one `end`, "ap" or "ue"."""
    if path.suffix.lower() != ".xlsx":
        return _read(Table(path), request, end)
    texts, asked = sheets(path), request.take("sheet") if end != "ue" else None
    by_end = {plain(n)[:2]: n for n in texts if re.fullmatch("(ap|ue)(s|positions)?", plain(n))}
    tables = [name for name, text in texts.items() if _holds_a_table(text)] or list(texts)
    if asked and asked not in texts:
        raise unknown(f"sheet with values in {path}:", asked, texts)
    if asked or end in by_end:
        chosen = {end: asked or by_end[end]}
    elif len(by_end) == 2 and not end:
        chosen = by_end
    elif len(tables) == 1:
        chosen = {end: tables[0]}
    else:
        choice = option("sheet", repr((tables or ["NAME"])[0]))
        raise ValueError(f"{path} has the sheets {', '.join(tables)}: choose one, as in {choice}")
    if others := [
        n for n in texts if n not in chosen.values() and not (end and n in by_end.values())
    ]:
        request.report.unused.append(f"the sheets {', '.join(others)}")
    each = (_read(Table(path, texts[name]), request, own) for own, name in sorted(chosen.items()))
    return {field: given for fields in each for field, given in fields.items()}


def _holds_a_table(text: str) -> bool:
    """Whether a good part of a sheet's cells are numbers, unlike those of notes."""
    cells = [cell for row in csv.reader(io.StringIO(text[:100_000])) for cell in row if cell]
    numbers = sum(bool(re.match(r"[-+(]?[\d.,]+([e+-]+[\d.]+)*[ij)°]*$", cell)) for cell in cells)
    return numbers > 1 and 4 * numbers >= len(cells)


def _read(table: Table, request: Request, end: str) -> dict[str, Given]:
    if sites := _header(table, _OF_SITES, _GROUND, request, set() if end else {"type"}):
        # The shadowing's covariance alone takes this much, however the rows split.
        size = 0 if "drop" in sites[1] else 3 * table.row_count**2
        check_memory(f"{table.path}, with {table.row_count} sites,", size, "use fewer")
        given = _sites(table, table.rows_under(sites[0]), sites[1], request, end)
    elif end:
        given = _sites(table, *_bare_sites(table, request), request, end)
    elif links := _header(table, _OF_LINKS, ({"gains"}, {"snr"}), request, {"ap", "ue"}):
        check_size(table, 0 if "drop" in links[1] else table.row_count - HEADER_DEPTH, request)
        given = _links(table, table.rows_under(links[0]), links[1])
    else:
        _refuse_sites(table, request)
        bare = _bare_links(table, request)
        given = _links(table, *bare) if bare else from_grid(table, request)
    if not end:
        names.check_chosen(table.header.cells, request, f"column in {table.path}:")
    table.note_unused(request.report)
    return given


def _header(
    table: Table,
    fields: Collection[str],
    choices: Collection[set[str]],
    request: Request,
    needed: set[str],
) -> tuple[Row, Columns] | None:
    """The first row with the `needed` headings and one set of the `choices`, and its columns."""
    for row in (*table.first_rows[:HEADER_DEPTH], *table.commented):
        cells, chosen = [c for c in row.cells if not is_number(c)], request.take("variables") or {}
        present = {f for f in fields for c in cells if names.means(c, f) or chosen.get(f) == c}
        if any(needed | each <= present for each in choices):
            found = names.find_fields(cells, fields, request)
            if any(needed | each <= found.keys() for each in choices):
                return row, {field: row.cells.index(name) for field, name in found.items()}
    return None


def _refuse_sites(table: Table, request: Request) -> None:
    """Refuse what lists sites, so that it is never taken for a grid of gains."""
    if _header(table, _OF_SITES, _GROUND, request, set()):
        raise ValueError(
            f"{table.path} holds positions without a type: add a column type with AP or UE, or "
            f"give the APs' file and {option('ue_file', 'FILE')}"
        )
    rows = [row for row in table.first_rows if any(map(is_number, row.cells))][:3]
    if len(rows) > 1 and all({"ap", "ue"}.intersection(map(plain, row.cells)) for row in rows):
        raise ValueError(
            f"{table.path} lists APs and UEs, but has no known headings for their positions: name "
            "the columns type, x and y, or type, latitude and longitude"
        )


def _natural(label: str) -> tuple[int | str, ...]:
    """A key that puts UE2 before UE10, and takes 1.0 and 1.0e+00 for 1."""
    if re.fullmatch(r"\d\.\d+e[+]?\d{1,2}", label.lower()) and float(label).is_integer():
        label = str(int(float(label)))
    parts = re.split(r"(\d+)", re.sub(r"[.,]0+$", "", label.lower()), flags=re.ASCII)
    return tuple(int(part) if i % 2 else part.strip() for i, part in enumerate(parts))


def _arranged(
    table: Table, rows: list[Row], columns: Columns, arrange: Callable[[list[Row]], Array]
) -> Array:
    """The rows as an array: over the drops in the order of their labels, and then as `arrange`d."""
    key, drops = cache(_natural), dict[tuple[int | str, ...], list[Row]]()
    for row in rows:
        drops.setdefault(key(row.cell(columns["drop"])) if "drop" in columns else (), []).append(
            row
        )
    table.note_read(columns=[columns[f] for f in ("drop", "type", "ap", "ue") if f in columns])
    each = [arrange(drops[label]) for label in sorted(drops)] or [arrange([])]
    if len({one.shape for one in each}) > 1:
        raise ValueError(f"the drops in {table.path} differ in size: keep one size in a file")
    return np.array(each)


def _numbers(table: Table, rows: Array, column: int, name: str) -> Array:
    return np.reshape([table.number(row, column, name) for row in rows.flat], rows.shape)


def _optional(table: Table, rows: Array, column: int | None) -> Given | None:
    """A column's values, if it has any. The `rows` along the last axis must agree on one."""
    if column is None or not any(row.cell(column) for row in rows.flat):
        return None
    name, values = table.header.cell(column), []
    for group in rows.reshape(-1, rows.shape[-1]):
        first, *others = [row for row in group if row.cell(column)] or group[:1]
        values.append(value := table.number(first, column, name))
        for row in others:
            if row.cell(column) != first.cell(column) and table.number(row, column, name) != value:
                fault = f"{name} is {row.cell(column)}, but {value:g} on line {first.line}"
                raise table.error(row, f"{fault}: give both the same value")
    return Given(name, finite_array(name, values, None, float).reshape(rows.shape[:-1]))


def _shared(table: Table, by_ue: Array, rows: Array, columns: Columns) -> dict[str, Given]:
    """The optional fields of the UEs, whose rows are (drops, K, any), and of all `rows`."""
    given = {f: _optional(table, by_ue, columns.get(f)) for f in ("pilots", "max_power", "weights")}
    for field in ("noise_dbm", "ap_power"):
        filled = [row for row in rows.flat if field in columns and row.cell(columns[field])]
        given[field] = _optional(table, np.array(filled).reshape(1, -1, 1), columns.get(field))
    return {field: each for field, each in given.items() if each}


def _links(table: Table, rows: list[Row], columns: Columns) -> dict[str, Given]:
    key = cache(_natural)

    def as_grid(own: list[Row]) -> Array:
        links = {}
        for row in own:
            ap, ue = row.cell(columns["ap"]), row.cell(columns["ue"])
            if not ap or not ue:
                raise table.error(row, "the AP or the UE is empty: fill it in, or remove the row")
            if (key(ap), key(ue)) in links:
                raise table.error(row, f"AP {ap} and UE {ue} have a gain already: remove one row")
            links[key(ap), key(ue)] = row
        aps, ues = (sorted({link[side] for link in links}) for side in (0, 1))
        if not links or len(links) != len(aps) * len(ues):
            raise ValueError(
                f"{table.path} lists {len(links)} links for {len(aps)} APs and {len(ues)} UEs: "
                "it may be truncated. List every link, with -inf for a dead one"
            )
        return np.array([[links[ap, ue] for ue in ues] for ap in aps])

    def truth(row: Row) -> int:
        cell = row.cell(columns["serving"])
        if (value := _TRUTHS.get(re.sub(r"[.,]0*(e0)?$", "", cell.lower()))) is None:
            raise table.error(row, f"serving is {cell!r}: write 1 or 0")
        return value

    grid, field = _arranged(table, rows, columns, as_grid), "gains" if "gains" in columns else "snr"
    gains = _numbers(table, grid, columns[field], GAIN)[..., None]
    given = {field: Given(table.header.cell(columns[field]), gains)}
    if "serving" in columns:
        table.note_read(columns=[columns["serving"]])
        given["serving"] = Given(table.header.cell(columns["serving"]), np.vectorize(truth)(grid))
    return given | _shared(table, grid.mT, grid, columns)


def _bare_links(table: Table, request: Request) -> tuple[list[Row], Columns] | None:
    """A list without known headings, whose first two columns count through all pairs."""
    if any(len(row.cells) != 3 for row in table.first_rows[-2:]):
        return None
    rows = [row for row in table.rows if is_number(row.cell(0))]
    pairs = {(_natural(row.cell(0)), _natural(row.cell(1))) for row in rows}
    sides = [{pair[side] for pair in pairs} for side in (0, 1)]
    counting = [
        {_natural(str(start + i)) for i in range(len(s))} for s in sides for start in (0, 1)
    ]
    is_complete = 0 < len(rows) == len(pairs) == len(sides[0]) * len(sides[1])
    if not is_complete or any(side not in counting for side in sides):
        return None
    if not (order := grid_axes(request)):
        raise ValueError(
            f"{table.path} lists one link in each row, and does not say whether its first column "
            f"counts APs or UEs: settle it with {option('layout', 'ap-rows', 'ue-rows')}"
        )
    above = [row for row in (*table.commented, *table.first_rows) if row.line < rows[0].line]
    table.header = [Row(0, ["", "", "the third column"]), *(r for r in above if len(r.cells) == 3)][
        -1
    ]
    ap = order.index("M")
    request.report.assumed.append(f"each row is one link, and column {ap + 1} counts the APs")
    if min(map(len, sides)) < 2:
        request.report.warnings.append(
            "this is read as a list of links, as its first two columns count: if it is a grid, "
            "label its columns AP1, AP2, … or UE1, UE2, …"
        )
    field = "snr" if names.means(table.header.cell(2), "snr") else "gains"
    return rows, {"ap": ap, "ue": 1 - ap, field: 2}


def _sites(
    table: Table, rows: list[Row], columns: Columns, request: Request, only: str
) -> dict[str, Given]:
    """The sites of both ends, or of the `only` one that the table holds."""
    kinds = {
        row.line: plain(row.cell(columns["type"])) if "type" in columns else "" for row in rows
    }
    for row in rows:
        if only and kinds[row.line] in {"ap", "ue"} - {only}:
            raise table.error(row, f"this file should hold {only.upper()}s only: remove the row")
        if not only and kinds[row.line] not in ("ap", "ue"):
            fault = f"type is {row.cell(columns['type'])!r}"
            raise table.error(row, f"{fault}: write AP or UE, or remove the row")
    given = dict[str, Given]()
    for end in [only] if only else ["ap", "ue"]:

        def of_this_end(drop: list[Row], end: str = end) -> Array:
            if not (own := [row for row in drop if only or kinds[row.line] == end]):
                where = f" in the drop of line {drop[0].line}" if drop and "drop" in columns else ""
                raise ValueError(f"{table.path} has no row of type {end.upper()}{where}: add one")
            return np.array(own)

        own = _arranged(table, rows, columns, of_this_end)
        given[f"{end}_positions"] = _ground(table, own, columns, request)
        if heights := _optional(table, own[..., None], columns.get("z")):
            given[f"{end}_heights"] = heights
        if end == "ue":
            given |= _shared(table, own[..., None], np.array(rows), columns)
        else:  # The power in an AP's row is the AP's.
            of_aps = {"ap_power": columns["max_power"]} if "max_power" in columns else {}
            given |= _shared(table, own[:0], own, of_aps | columns)
    return given


def _ground(table: Table, rows: Array, columns: Columns, request: Request) -> Given:
    """The sites' x and y, or their latitudes and longitudes, (drops, sites, 2)."""
    heading = {field: table.header.cell(column) or field for field, column in columns.items()}
    if columns.keys() >= {"x", "y"}:
        given = [Given(heading[a], _numbers(table, rows, columns[a], a)) for a in "xy"]
        ground = np.stack([metres(each, request) for each in given], -1)
        # Say that these are metres only if the file or the user does.
        is_sure = names.unit_of(heading["x"], "x") or request.options.length_unit
        name = "x and y (m)" if is_sure else "x and y"
    elif "position" in columns:
        table.note_read(rows.flat, [columns["position"]])
        points = np.vectorize(lambda row: _complex(table, row, columns["position"]))(rows)
        name, ground = heading["position"], np.stack([points.real, points.imag], -1)
    else:
        name, angles = "latitude, longitude (deg)", {"latitude": "NS", "longitude": "EW"}
        each = [[_degrees(table, r, columns[a], a, angles[a]) for a in angles] for r in rows.flat]
        ground = np.reshape(each, (*rows.shape, 2))
    return Given(name, finite_array(name, ground, None, float))


def _degrees(table: Table, row: Row, column: int, name: str, compass: str) -> float:
    """An angle such as 48.8566, 48.8566° or 48.8566 N. The `compass` has its plus and its minus."""
    unit, cell = split_unit(table.header.cell(column))[1], row.cell(column)
    if not re.fullmatch("(decimal)?(deg|degrees?)?(n|e|north|east)?|wgs84", unit):
        fault = f"{table.header.cell(column)} has another unit"
        raise table.error(table.header, f"{fault}: give degrees north and east")
    # Normalised text has an o for the ordinal sign that keyboards offer in place of °.
    number, point = cell.strip(f"°o {compass}"), re.sub(f"[^{compass}]", "", cell)
    if not is_number(number) or len(point) > 1 or (point and "-" in number):
        raise table.error(row, f"{name} is {cell!r}: write decimal degrees, such as 48.8566")
    return table.number(row, column, name, number) * (-1 if point == compass[1] else 1)


def _complex(table: Table, row: Row, column: int) -> complex:
    try:
        return complex(row.cell(column).replace(" ", "").lower().replace("i", "j"))
    except ValueError:
        fault = f"position is {row.cell(column)!r}"
        raise table.error(row, f"{fault}: write x + iy, such as 120+80i") from None


def _bare_sites(table: Table, request: Request) -> tuple[list[Row], Columns]:
    """The rows and columns of positions without a header, or with only the numbers of pandas."""
    first, rows, start = table.rows[0], table.rows, 0
    check_memory(f"{table.path}, with {len(rows)} sites,", 3 * len(rows) ** 2, "use fewer")
    labels = first.cells if first.cells[0] else first.cells[1:]
    if len(rows) > 1 and labels == [str(i) for i in range(len(labels))]:
        rows, start = rows[1:], len(first.cells) - len(labels)
        request.report.assumed.append(f"line {first.line} of {table.path.name} numbers the columns")
        table.note_read([first], range(start))
    cells = rows[0].cells[start:]
    if len(cells) == 1 and re.search(r"\d[ij]\)?$", cells[0]):
        return rows, {"position": start}
    if len(cells) not in (2, 3) or not all(map(is_number, cells)):
        raise ValueError(f"{table.path} holds no positions: give the columns x, y and perhaps z")
    axes = "xyz"[: len(cells)]
    request.report.assumed.append(f"the columns of {table.path.name} are {', '.join(axes)}")
    table.header = Row(0, [""] * start + [*axes])
    return rows, {axis: start + place for place, axis in enumerate(axes)}
