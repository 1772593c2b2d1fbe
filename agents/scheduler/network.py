"""The scheduler's network, and the policy that plays it."""

from collections.abc import Sequence

import numpy as np

import cfenv
from cfenv.formulas.algebra import library
from cfenv.support.arrays import Array, Tensor
from cfenv.traffic import Traffic
from cfenv_baselines.traffic import urgency
from cfenv_baselines.traffic.slots import RulePolicy

from ..layers import NEAR_ZERO, Linear, Shapes, Weights, linear
from .features import FIRST_TERMS, RELATIONS, node_features, read_graph

# The corrections to the rule's three scores, in units of these.
SCORE_UNITS = (1.0, 1.0, 0.4)


def weight_shapes(width: int, layers: int, rule: Sequence[Sequence[float]] = ()) -> Shapes:
    """The linear maps. The weights keep the `rule` that they correct, and so outlive its tuning."""
    shapes = {
        "embed": Linear(node_features(len(rule[0]) if rule else FIRST_TERMS), width),
        "head": Linear(width, width),
        "out": Linear(width, len(SCORE_UNITS), start=NEAR_ZERO),
    }
    for layer in range(layers):
        shapes[f"send{layer}"] = Linear(width, width // 2)
        shapes[f"mix{layer}"] = Linear(width + (RELATIONS + 1) * (width // 2), width)
        shapes[f"update{layer}"] = Linear(width, width)
    return shapes


def hidden_states(weights: Weights, nodes: Tensor, edges: Tensor) -> Tensor:
    """Each UE's state, (..., K, width), after passing messages along `edges`."""
    xp, states, layer = library(nodes), linear(weights, "embed", nodes).clip(min=0), 0
    while f"send{layer}.weight" in weights:
        sent = linear(weights, f"send{layer}", states)
        heard = [edges[..., relation, :, :] @ sent for relation in range(RELATIONS)]
        everyone = xp.broadcast_to(sent.mean(-2)[..., None, :], sent.shape)
        mixed = linear(weights, f"mix{layer}", xp.concatenate([states, everyone, *heard], -1))
        states = states + linear(weights, f"update{layer}", mixed.clip(min=0))
        layer += 1
    return states


def corrections(weights: Weights, states: Tensor) -> Tensor:
    """What to add to the rule's scores, (..., K, 3), in `SCORE_UNITS`."""
    return linear(weights, "out", linear(weights, "head", states).clip(min=0))


def scheduler(
    weights: Weights, task: cfenv.Task, rule: list[list[float]], **_: object
) -> cfenv.Policy:
    """Plays `urgency` under the constants `rule`, as the network of `weights` corrects it."""
    constants = np.array(rule)

    def priorities(traffic: Traffic, entries: dict[str, Array]) -> Array:
        terms = urgency.terms_of(traffic, entries)[..., : constants.shape[1]]
        scores = terms @ constants.T
        states = hidden_states(weights, *read_graph(traffic, entries, terms, scores))
        return urgency.action_of(scores + SCORE_UNITS * corrections(weights, states), traffic)

    return RulePolicy(task, priorities)
