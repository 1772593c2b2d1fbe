"""The network of one UE, written once for NumPy and for torch. All UEs share its weights."""

from collections.abc import Mapping

from cfenv.support.arrays import Tensor

from ..scheduler.network import linear


def weight_shapes(
    terms: int, width: int, layers: int, rule: list[list[float]]
) -> dict[str, tuple[int, int]]:
    """The inputs and outputs of each linear map. It corrects each of the `rule`'s scores."""
    hidden = {f"hidden{layer}": (width, width) for layer in range(layers)}
    return {"embed": (terms, width), **hidden, "out": (width, len(rule))}


def corrections(weights: Mapping[str, Tensor], observations: Tensor) -> Tensor:
    """What to add to the rule's scores, (..., scores), for simple observations, (..., terms)."""
    states, layer = linear(weights, "embed", observations).clip(min=0), 0
    while f"hidden{layer}.weight" in weights:
        states = states + linear(weights, f"hidden{layer}", states).clip(min=0)
        layer += 1
    return linear(weights, "out", states)
