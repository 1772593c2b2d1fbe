"""The network of one UE, written once for NumPy and for torch. All UEs share its weights."""

from collections.abc import Mapping
from typing import Any

from cfenv.arrays import Tensor

from ..scheduler import network as graph
from ..scheduler.network import linear

# What the second opinion reads of each UE, beside its simple observation.
FORECAST_FEATURES = 10
SECOND = "second_"


def weight_shapes(
    terms: int, width: int, layers: int, rule: list[list[float]], second: Any = None
) -> dict[str, tuple[int, int]]:
    """The inputs and outputs of each linear map. It corrects each of the `rule`'s scores.

    `second` holds the width and the layers of `team-net`'s graph network, which is the scheduler's.
    """
    shapes = {"embed": (terms, width)}
    shapes |= {f"hidden{layer}": (width, width) for layer in range(layers)}
    shapes["out"] = width, len(rule)
    if second:
        ends = {"embed": (terms + FORECAST_FEATURES, second[0]), "out": (second[0], len(rule))}
        shapes |= {
            SECOND + name: each for name, each in (graph.weight_shapes(*second) | ends).items()
        }
    return shapes


def corrections(weights: Mapping[str, Tensor], observations: Tensor) -> Tensor:
    """What to add to the rule's scores, (..., scores), for simple observations, (..., terms)."""
    states, layer = linear(weights, "embed", observations).clip(min=0), 0
    while f"hidden{layer}.weight" in weights:
        states = states + linear(weights, f"hidden{layer}", states).clip(min=0)
        layer += 1
    return linear(weights, "out", states)


def second_opinion(weights: Mapping[str, Tensor], nodes: Tensor, edges: Tensor) -> Tensor:
    """What to add to all UEs' scores, (..., K, scores), once they have heard of each other."""
    own = {name.removeprefix(SECOND): weights[name] for name in weights if name.startswith(SECOND)}
    return graph.corrections(own, graph.hidden_states(own, nodes, edges))
