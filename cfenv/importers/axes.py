"""Putting an array's axes into our order, from letters that name the order that it has."""

import math
import re

import numpy as np

from cfenv.arrays import Array
from cfenv.importers.request import option

# Sionna's cfr() is (receivers, their antennas, transmitters, their antennas, times, subcarriers).
PRESETS = {"sionna-uplink": "MLKNSS", "sionna-downlink": "KNMLSS"}
MEANINGS = (
    "M APs, K UEs, L AP antennas, N UE antennas, S samples, B drops, C real and imaginary part"
)


def reordered(values: Array, name: str, axes: str, order: str) -> Array:
    """`values` with the axes `order`, from the letters `axes` that name its own.

    A letter that `axes` lacks gets an axis of length 1. Several S or B axes are merged. The two
    axes of a matrix are both D.
    """
    letters = PRESETS.get(str(axes).lower()) or re.sub(r"[\s,]", "", str(axes).upper())
    if letters in PRESETS.values() and values.ndim == 7:
        # Sionna can give the real and imaginary parts as a pair, or a leading batch of samples.
        letters = ("S" if values.dtype.kind == "c" else "C") + letters
    counts = {letter: letters.count(letter) for letter in {*letters, *order}}
    allowed = {letter: math.inf if letter in "SB" else order.count(letter) for letter in order} | {
        "C": 1
    }
    needed = all(counts[letter] == order.count(letter) for letter in order if letter in "MKD")
    if not needed or any(count > allowed.get(letter, 0) for letter, count in counts.items()):
        raise ValueError(
            f"axes is {axes!r}: for {name}, give one of the letters {', '.join(order)} for each "
            "axis "
            f"({MEANINGS}, D a side of a correlation matrix)"
        )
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
