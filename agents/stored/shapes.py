"""The kinds of model that are only named linear maps, and what gives those maps' sizes."""

from collections.abc import Callable

from ..link_net import network as links
from ..local import corrector
from ..local import network as local
from ..pilot_net import network as pilots
from ..power_net import network as powers

LINEAR_MAPS: dict[str, Callable[..., dict[str, tuple[int, int]]]] = {
    "local": local.weight_shapes,
    "corrector": corrector.weight_shapes,
    "links": links.weight_shapes,
    "pilots": pilots.weight_shapes,
    "powers": powers.weight_shapes,
}
