"""Putting an array's axes into our order, from letters that name the order that it has."""

import math
import re

import numpy as np

from cfenv.io.request import Request, option
from cfenv.support.arrays import Array

# Sionna's arrays are (receivers, their antennas, transmitters, their antennas), and then times and
# subcarriers for cfr(), paths and times for cir(), or times and taps for taps().
PRESETS = {"sionna-uplink": "MLKNSS", "sionna-downlink": "KNMLSS"}
_AXES = {
    **{"M": "APs", "K": "UEs", "L": "AP antennas", "N": "UE antennas", "S": "samples"},
    **{"P": "paths", "B": "drops", "C": "real and imaginary part", "D": "a side of a matrix"},
}
MEANINGS = ", ".join(f"{letter} {_AXES[letter]}" for letter in "MKLNSPBC")


def letters_of(axes: str, values: Array, name: str, request: Request | None = None) -> str:
    """`axes` as plain letters. A preset leaves some open, which `request` is told of."""
    if (letters := PRESETS.get(str(axes).lower())) is None:
        return re.sub(r"[\s,]", "", str(axes).upper())
    is_batch = values.ndim == 7 and values.dtype.kind == "c"
    lead = "B" if is_batch else "C" * (values.ndim == 7)
    fifth, sixth = (*values.shape[len(lead) :], 1, 1, 1, 1, 1, 1)[4:6]
    paths, times, taps = (f"{lead}{letters[:4]}{ends}" for ends in ("PS", "SS", "SP"))
    named = re.search("cfr|freq|cir|tap", name.lower())
    has_paths = named[0] == "cir" if named else fifth > 1 and sixth == 1
    chosen, other = (paths, times) if has_paths else (times, paths)
    chosen = taps if named and named[0] == "tap" else chosen
    if request is not None and sixth > 1 and not named:
        request.report.assumed.append(
            f"the last axis holds samples, as from cfr(); those of taps() need --axes {taps}"
        )
    if request is not None and fifth > 1 and not named:
        meanings = {paths: "paths, as from cir()", times: "times, as from cfr()"}
        reading = f"the axis of length {fifth} after the antennas holds {meanings[chosen]}"
        request.doubt(reading, f"it holds {meanings[other]}", option("axes", other))
    if request is not None and is_batch and len(values) > 1:
        samples = option("axes", f"S{chosen[1:]}")
        request.doubt("the first axis holds drops", "it holds samples of one drop", samples)
    return chosen


def reordered(values: Array, name: str, axes: str, order: str) -> Array:
    """`values` with the axes `order`, from the letters `axes` that name its own.

    A letter that `axes` lacks gets an axis of length 1. Several S, P or B axes are merged. The two
    axes of a matrix are both D.
    """
    letters = letters_of(axes, values, name)
    counts = {letter: letters.count(letter) for letter in {*letters, *order}}
    allowed = {letter: math.inf if letter in "SPB" else order.count(letter) for letter in order} | {
        "C": 1
    }
    needed = all(counts[letter] == order.count(letter) for letter in order if letter in "MKD")
    if not needed or any(count > allowed.get(letter, 0) for letter, count in counts.items()):
        offered = ", ".join(f"{letter} {_AXES[letter]}" for letter in dict.fromkeys(order))
        raise ValueError(f"axes is {axes!r}: give a letter for each axis of {name}, from {offered}")
    if len(letters) < values.ndim:
        raise ValueError(f"axes is {axes!r}, but {name} has shape {values.shape}: name every axis")
    # MATLAB drops trailing axes of length 1.
    values = values.reshape(values.shape + (1,) * (len(letters) - values.ndim))
    if "C" in letters:
        parts, letters = np.moveaxis(values, letters.index("C"), 0), letters.replace("C", "")
        if len(parts) != 2 or parts.dtype.kind == "c":
            raise ValueError(f"axis C of {name} has length {len(parts)}: give two real parts there")
        values = parts[0] + 1j * parts[1]
    places = sorted(range(len(letters)), key=lambda place: order.index(letters[place]))
    lengths = {
        letter: [n for n, own in zip(values.shape, letters, strict=True) if own == letter]
        for letter in order
    }
    shape = [
        lengths["D"].pop(0) if letter == "D" else math.prod(lengths[letter]) for letter in order
    ]
    return values.transpose(places).reshape(shape)


def unknown_order(name: str, shape: tuple[int, ...], example: str) -> ValueError:
    """The error for an array whose axes could be in several orders."""
    if len(shape) == 6:
        return ValueError(
            f"{name} has shape {shape}, like Sionna's cfr(), with {shape[0]} receivers and "
            f"{shape[2]} transmitters. Add --axes sionna-uplink if the receivers are the APs, or "
            f"{option('axes', 'sionna-downlink')} if the transmitters are"
        )
    return ValueError(
        f"{name} has shape {shape}: name its axes in order, such as {option('axes', example)}, "
        f"for {MEANINGS}"
    )
