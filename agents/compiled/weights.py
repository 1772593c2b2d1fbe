"""A file's linear maps, checked and laid out for the kernels, which trust their shapes."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from cfenv.support.arrays import Array
from cfenv.support.validation import whole_number

from ..stored.cards import Card, misfitting_weights, read_arrays
from ..unfolded.updates import UPDATES

_MAX_LAYERS = 1000


class Linear(NamedTuple):
    """The shape of one of torch's linear maps."""

    inputs: int
    outputs: int
    bias: bool = True


# The maps of a model outside its layers, and those of each layer, by their names in torch.
Layout = tuple[dict[str, Linear], dict[str, Linear]]


def read_maps(
    path: Path, card: Card, layout: Callable[..., Layout]
) -> tuple[dict[str, Array], Array | None]:
    """Each map as (outputs, inputs + 1), stacked over the layers; and `unfolded`'s coefficients.

    `layout` takes the card's architecture, less its number of layers.
    """
    try:
        settings = dict(card.architecture)
        count = whole_number("layers", settings.pop("layers", None), 1)
        once, repeated = layout(**settings)
    except (TypeError, ValueError) as error:
        raise misfitting_weights(path, error) from None
    unfolded = card.model.startswith("unfolded")
    prefix = "start." if unfolded else ""
    places = {name: [prefix + name] for name in once} | {
        name: [f"{prefix}layers.{i}.{name}" for i in range(min(count, _MAX_LAYERS))]
        for name in repeated
    }
    shapes: dict[str, tuple[int, ...]] = {"coefficients": (UPDATES, 3)} if unfolded else {}
    for name, (inputs, outputs, bias) in (once | repeated).items():
        for place in places[name]:
            shapes[f"{place}.weight"] = outputs, inputs
            shapes |= {f"{place}.bias": (outputs,)} if bias else {}
    arrays = read_arrays(path, shapes)

    def joined(place: str) -> Array:
        weight = arrays[f"{place}.weight"]
        return np.column_stack([weight, arrays.get(f"{place}.bias", np.zeros(len(weight)))])

    maps = {name: joined(*places[name]) for name in once}
    maps |= {name.replace(".", "_"): np.array([*map(joined, places[name])]) for name in repeated}
    return maps, arrays.get("coefficients")
