"""Arrays of positions: which of their axes hold the sites, the coordinates and the drops."""

from collections.abc import Sequence

import numpy as np

from cfenv.io.request import Request, option
from cfenv.support.arrays import Array
from cfenv.support.validation import finite_array

_OTHER = {"rows": "columns", "columns": "rows"}


def _readings(values: Array, drops_last: bool) -> dict[str, Array]:
    """The array as (drops, sites, 2 or 3), for each place in which it could have its sites."""
    if values.dtype.kind == "c":
        grid = values.reshape(1, -1) if values.squeeze().ndim < 2 else values.squeeze()
        pairs = np.stack([grid.real, grid.imag], -1)
        if grid.ndim > 2:
            return {}
        return {"": pairs} if len(grid) == 1 else {"rows": pairs.swapaxes(0, 1), "columns": pairs}
    table = np.atleast_2d(values)
    table = table[None] if table.ndim == 2 else np.moveaxis(table, -1 if drops_last else 0, 0)
    both = {"rows": table, "columns": table.mT}
    return {place: each for place, each in both.items() if each.shape[2:] in ((2,), (3,))}


def sure_count(values: Array) -> int | None:
    """How many sites an array holds, if all its readings agree."""
    counts = {each.shape[1] for last in (False, True) for each in _readings(values, last).values()}
    return counts.pop() if len(counts) == 1 else None


def site_tables(
    given: dict[str, Array],
    counts: Sequence[int | None],
    drops: int | None,
    drops_last: bool,
    request: Request | None,
) -> list[Array]:
    """Positions as (1 or `drops`, sites, 2 or 3), from x + iy or from rows or columns.

    A file keeps both kinds alike, so one of them may settle how to read the other.

    Args:
        given: by name, the APs' array, the UEs', or both.
        counts: how many sites each has, where that is known.
        drops: how many the file has, if that is known.
        drops_last: whether the file keeps its drops in the last axis, as MATLAB users do.
        request: its `sites_in` has the last word, and it is told of any doubt.
    """
    fitting = []
    for (name, values), count in zip(given.items(), counts, strict=True):
        readings = {
            place: table
            for place, table in _readings(values, drops_last).items()
            if count in (None, table.shape[1]) and (drops is None or len(table) in (1, drops))
        }
        if not readings:
            raise ValueError(
                f"{name} has shape {values.shape}: give x + iy for each of {count or 'the'} sites, "
                "or one row of x, y and perhaps a height"
            )
        fitting.append(readings)
    is_complex = any(values.dtype.kind == "c" for values in given.values())
    usual = "columns" if is_complex and not drops_last else "rows"
    alike = [place for place in (usual, _OTHER[usual]) if _agree(fitting, place)]
    if request is not None and (asked := request.take("sites_in")):
        alike = [asked]
    elif request is not None and len(alike) != 1 and any(len(each) > 1 for each in fitting):
        reading = f"{' and '.join(given)} hold their sites in {usual}"
        other = _OTHER[usual]
        request.doubt(reading, f"those are in {other}", option("sites_in", other))
    place = (alike or [usual])[0]
    tables = [each.get(place, next(iter(each.values()))) for each in fitting]
    if len({len(table) for table in tables} - {1}) > 1:
        raise ValueError(f"{' and '.join(given)} differ in their drops: give both for each drop")
    return [finite_array(n, table, None, float) for n, table in zip(given, tables, strict=True)]


def _agree(fitting: list[dict[str, Array]], place: str) -> bool:
    """Whether all arrays can have their sites there, with the same drops and coordinates."""
    tables = [each.get(place, each.get("")) for each in fitting]
    if any(table is None for table in tables):
        return False
    shapes = [np.shape(table) for table in tables if table is not None]
    return len({shape[0] for shape in shapes} - {1}) < 2 and len({s[2] for s in shapes}) < 2


def coordinates(
    name: str, values: Array, sites: int | None = None, drops: int = 1, drops_last: bool = False
) -> Array:
    """`site_tables` of one array."""
    return site_tables({name: values}, [sites], drops, drops_last, None)[0]
