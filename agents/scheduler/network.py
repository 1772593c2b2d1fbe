"""The scheduler's network, written once for NumPy and for torch."""

from collections.abc import Mapping

from cfenv.formulas.algebra import library
from cfenv.support.arrays import Tensor

from .features import FIRST_TERMS, RELATIONS, node_features

# The corrections to the rule's three scores, in units of these.
SCORE_UNITS = (1.0, 1.0, 0.4)


def weight_shapes(width: int, layers: int, terms: int = FIRST_TERMS) -> dict[str, tuple[int, int]]:
    """The inputs and outputs of each linear map. Its parameters are NAME.weight and NAME.bias."""
    shapes = {
        "embed": (node_features(terms), width),
        "head": (width, width),
        "out": (width, len(SCORE_UNITS)),
    }
    for layer in range(layers):
        shapes[f"send{layer}"] = width, width // 2
        shapes[f"mix{layer}"] = width + (RELATIONS + 1) * (width // 2), width
        shapes[f"update{layer}"] = width, width
    return shapes


def hidden_states(weights: Mapping[str, Tensor], nodes: Tensor, edges: Tensor) -> Tensor:
    """Each UE's state, (..., K, width), after passing messages along `edges`."""
    xp, states, layer = library(nodes), _activate(linear(weights, "embed", nodes)), 0
    while f"send{layer}.weight" in weights:
        sent = linear(weights, f"send{layer}", states)
        heard = [edges[..., relation, :, :] @ sent for relation in range(RELATIONS)]
        everyone = xp.broadcast_to(sent.mean(-2)[..., None, :], sent.shape)
        mixed = linear(weights, f"mix{layer}", xp.concatenate([states, everyone, *heard], -1))
        states = states + linear(weights, f"update{layer}", _activate(mixed))
        layer += 1
    return states


def corrections(weights: Mapping[str, Tensor], states: Tensor) -> Tensor:
    """What to add to the rule's scores, (..., K, 3), in `SCORE_UNITS`."""
    return linear(weights, "out", _activate(linear(weights, "head", states)))


def linear(weights: Mapping[str, Tensor], name: str, inputs: Tensor) -> Tensor:
    """The linear map `name` on the last axis."""
    return inputs @ weights[f"{name}.weight"].T + weights[f"{name}.bias"]


def _activate(values: Tensor) -> Tensor:
    return values.clip(min=0)
