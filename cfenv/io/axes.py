"""Putting an array's axes into our order."""

import math
import re
from collections.abc import Sequence

import numpy as np

from cfenv.io.options import Request, option
from cfenv.support.arrays import Array
from cfenv.support.validation import finite_array

# Sionna's arrays are (receivers, their antennas, transmitters, their antennas), and then times and
# subcarriers for cfr(), paths and times for cir(), or times and taps for taps().
_PRESETS = {"SIONNA-UPLINK": "MLKN", "SIONNA-DOWNLINK": "KNML"}
_AXES = {"M": "APs", "K": "UEs", "L": "AP antennas", "N": "UE antennas", "S": "samples"}
_AXES |= {"P": "paths", "B": "drops", "C": "real and imaginary part", "D": "a side of a matrix"}


def asked_axes(request: Request) -> str:
    """The letters of the request's `axes`, or an empty text."""
    return re.sub(r"[\s,]", "", request.take("axes") or "").upper()


def grid_axes(request: Request, stated: str = "") -> str:
    """Whether a grid of gains is "MK" or "KM", by the request or its labels, or an empty text."""
    layout, axes = request.take("layout"), asked_axes(request)
    by_layout = {None: "", "ap-rows": "MK", "ue-rows": "KM"}.get(layout, "?")
    if {by_layout, axes} - {"", "MK", "KM"} or len({by_layout, axes} - {""}) > 1:
        raise ValueError(
            f"layout is {layout!r} and axes is {axes or None!r}: for a grid of gains, give "
            "ap-rows, ue-rows, MK or KM, and no other layout"
        )
    if stated and (by_layout or axes or stated) != stated:
        raise ValueError(f"the layout is {layout or axes!r}, but the labels differ: leave it out")
    return by_layout or axes or stated


def channel_axes(name: str, values: Array, request: Request) -> str:
    """The letters of an array of channels. Its `name` may tell which of Sionna's arrays it is."""
    if not (axes := asked_axes(request)):
        if values.ndim == 6:
            raise ValueError(
                f"{name} has shape {values.shape}, like Sionna's cfr(), with {len(values)} "
                f"receivers and {values.shape[2]} transmitters. If the APs receive, or else if "
                f"they transmit: add {option('axes', 'sionna-uplink', 'sionna-downlink')}"
            )
        if name != "channels" or values.ndim != 5:
            raise unknown_order(name, values.shape, "SMKLN"[: max(3, values.ndim)])
        request.report.assumed.append("channels has the axes samples, APs, UEs and their antennas")
        return "SMKLN"
    if axes not in _PRESETS:
        return axes
    lead = "" if values.ndim < 7 else "B" if values.dtype.kind == "c" else "C"
    named, start = re.search(r"cfr|freq|cir(?!c)|tap", name.lower()), lead + _PRESETS[axes]
    chosen = start + {"cir": "PS", "tap": "SP"}.get(named[0] if named else "", "SS")
    if lead == "B" and len(values) > 1:
        raise ValueError(
            f"{name} has shape {values.shape}, whose first axis could hold drops, or samples of "
            f"one drop: say which with {option('axes', chosen, f'S{chosen[1:]}')}"
        )
    if not named and math.prod(values.shape[len(start) : len(start) + 1]) > 1:
        raise ValueError(
            f"{name} has shape {values.shape}, which could hold paths, as from cir(), or times, as "
            f"from cfr(): say which with {option('axes', f'{start}PS', chosen)}"
        )
    if not named:
        request.report.assumed.append(f"{name} is from cfr(); taps() would need --axes {start}SP")
    return chosen


def reordered(values: Array, name: str, axes: str, order: str) -> Array:
    """`values` with the axes `order`, from the letters `axes` that name its own.

    A letter that `axes` lacks gets an axis of length 1. Several S, P or B axes are merged. The two
    axes of a matrix are both D.
    """
    most = {letter: len(axes) if letter in "SPB" else order.count(letter) for letter in order}
    is_lacking = any(axes.count(letter) < most[letter] for letter in order if letter in "MKD")
    if is_lacking or any(axes.count(letter) > most.get(letter, letter == "C") for letter in axes):
        offered = ", ".join(f"{letter} {_AXES[letter]}" for letter in most)
        raise ValueError(f"axes is {axes!r}: give a letter for each axis of {name}, from {offered}")
    if len(axes) < values.ndim:
        raise ValueError(f"axes is {axes!r}, but {name} has shape {values.shape}: name every axis")
    # MATLAB drops trailing axes of length 1.
    values = values.reshape(values.shape + (1,) * (len(axes) - values.ndim))
    if "C" in axes:
        parts, axes = np.moveaxis(values, axes.index("C"), 0), axes.replace("C", "")
        if len(parts) != 2 or parts.dtype.kind == "c":
            raise ValueError(f"axis C of {name} has length {len(parts)}: give two real parts there")
        values = parts[0] + 1j * parts[1]
    lengths = {x: [n for n, own in zip(values.shape, axes, strict=True) if own == x] for x in order}
    shape = [lengths["D"].pop(0) if x == "D" else math.prod(lengths[x]) for x in order]
    places = sorted(range(len(axes)), key=lambda place: order.index(axes[place]))
    return values.transpose(places).reshape(shape)


def unknown_order(name: str, shape: tuple[int, ...], example: str) -> ValueError:
    """The error for an array whose axes could be in several orders."""
    meanings = ", ".join(f"{letter} {_AXES[letter]}" for letter in "MKLNSPBC")
    return ValueError(
        f"{name} has shape {shape}: name its axes in order, such as {option('axes', example)}, "
        f"for {meanings}"
    )


def site_readings(values: Array, drops_last: bool) -> dict[str, Array]:
    """Positions as (drops, sites, 2 or 3), for each place in which they could have their sites."""
    if values.dtype.kind == "c":
        grid = values.reshape(1, -1) if values.squeeze().ndim < 2 else values.squeeze()
        pairs = np.stack([grid.real, grid.imag], -1)
        both = {"rows": pairs if len(grid) == 1 else pairs.swapaxes(0, 1), "columns": pairs}
    else:
        table = np.atleast_2d(values)
        table = table[None] if table.ndim == 2 else np.moveaxis(table, -1 if drops_last else 0, 0)
        both = {"rows": table, "columns": table.mT}
    return {place: each for place, each in both.items() if each.shape[2:] in ((2,), (3,))}


def site_tables(
    given: Sequence[tuple[str, Array, int | None]],
    drops: int | None,
    drops_last: bool,
    request: Request,
) -> list[Array]:
    """Positions as (1 or `drops`, sites, 2 or 3), from x + iy or from rows or columns.

    A file keeps both kinds alike, so one of them may settle how to read the other.

    Args:
        given: the name, the array and, if known, the count of the APs, the UEs, or both.
        drops: how many the file has, if that is known.
        drops_last: whether the file keeps its drops in the last axis, as MATLAB users do.
        request: its `sites_in` has the last word.
    """
    fitting, names = [], " and ".join(name for name, *_ in given)
    for name, values, count in given:
        readings = {
            place: finite_array(name, table, None, float)
            for place, table in site_readings(values, drops_last).items()
            if count in (None, table.shape[1]) and (drops is None or len(table) in (1, drops))
        }
        if not readings:
            raise ValueError(
                f"{name} has shape {values.shape}: give x + iy for each of {count or 'the'} sites, "
                "or one row of x, y and perhaps a height"
            )
        fitting.append(readings)

    def agree(place: str) -> bool:
        shapes = [each[place].shape for each in fitting if place in each]
        has_one_count = len({shape[0] for shape in shapes} - {1}) < 2
        return len(shapes) == len(fitting) and has_one_count and len({s[2] for s in shapes}) < 2

    places = (
        [request.take("sites_in")]
        if request.options.sites_in
        else [*filter(agree, ("rows", "columns"))]
    )
    differ = any(
        len(each) > 1 and not np.array_equal(each["rows"], each["columns"]) for each in fitting
    )
    if differ and len(places) != 1:
        raise ValueError(
            f"{names} could hold the sites in rows or in columns: say which with "
            + option("sites_in", "rows", "columns")
        )
    return [each.get((places or [""])[0], next(iter(each.values()))) for each in fitting]
