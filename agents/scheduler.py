"""The scheduler: a graph network that corrects `urgency`, what it reads, and its policy."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

import cfenv
from cfenv.formulas.algebra import library
from cfenv.support.arrays import Array, Tensor
from cfenv.tasks.radio_entries import from_decibels
from cfenv.traffic import Traffic
from cfenv_baselines.traffic import urgency
from cfenv_baselines.traffic.slots import RulePolicy

from .layers import NEAR_ZERO, Linear, Shapes, Weights, linear

# The features of a UE, with a rule of the first nine terms. Each further term adds one.
NODE_FEATURES, FIRST_TERMS = 30, 9
# How much each other UE disturbs a UE, how much it disturbs them, and who shares its pilot.
RELATIONS = 3


class SlotGraph(NamedTuple):
    """The UEs as a graph. A batch of observations adds a leading axis to each array."""

    nodes: Array  # (K, features)
    edges: Array  # (RELATIONS, K, K)


def node_features(terms: int) -> int:
    """How many features a UE has, under a rule of so many terms."""
    return NODE_FEATURES + terms - FIRST_TERMS


def disturbances(snr: Array, partners: Array) -> Array:
    """The edges, (..., RELATIONS, K, K), from the links' `snr`, (..., M, K), and shared pilots."""
    # An AP matters to a UE as far as it hears it above the noise, and another UE disturbs it
    # there as far as it is louder.
    reach = snr / (1 + snr)
    attention = reach / (reach.sum(-2, keepdims=True) + 1e-9)
    louder = snr[..., None, :] / (1 + snr[..., None, :] + snr[..., :, None])
    others = 1 - np.eye(snr.shape[-1], dtype=np.float32)
    disturbed = np.einsum("...mk,...mkl->...kl", attention, louder) * others
    return np.stack([disturbed, disturbed.mT, partners * others], -3)


def read_graph(
    traffic: Traffic, entries: dict[str, Array], terms: Array, scores: Array
) -> SlotGraph:
    """The graph of one slot, given the `terms` and `scores` of the rule that it corrects."""
    solo, has_frame = np.maximum(traffic.solo_rate, 1e-3), traffic.size > 0
    shape = solo.shape
    gains = from_decibels(entries["gain"]).reshape(*shape[:-1], -1, shape[-1])
    snr = gains * traffic.max_power[..., None, :].astype(np.float32)

    edges = disturbances(snr, entries["pilots"].reshape(*shape, shape[-1]))

    # A rough SINR if the frames that the rule keeps were all sent, at full power and at their caps.
    kept = has_frame & (scores[..., 2] <= 0)
    need = traffic.remaining / (solo * np.maximum(traffic.slots_left, 1))
    powers = np.stack([kept, kept * np.minimum(need, 1), entries["last_power"]], -1)
    load = 1 + snr @ powers.astype(np.float32)
    sinr = snr.mT @ (1 / load)
    alone = (snr / (1 + snr)).sum(-2)[..., None]

    nodes = np.zeros((*shape, node_features(terms.shape[-1])), np.float32)
    nodes[..., 0], nodes[..., 1], nodes[..., 2] = has_frame, kept, 2 * np.minimum(need, 2)
    nodes[..., 3:11] = terms[..., 1:FIRST_TERMS]
    nodes[..., 11:14] = scores.clip(-5, 5) * (0.5, 0.5, 2)
    nodes[..., 14] = 4 * np.minimum(traffic.remaining / (solo * 12), 2)
    nodes[..., 15] = traffic.slots_left == 2
    nodes[..., 16] = (
        traffic.weights
        * traffic.size
        / (8 * (traffic.weights * solo).mean(-1, keepdims=True) + 1e-9)
    )
    nodes[..., :17] *= has_frame[..., None]
    nodes[..., 17:20] = np.log(sinr / (alone + 1e-6) + 1e-3)
    nodes[..., 20] = np.log(alone[..., 0] + 1e-2)
    nodes[..., 21] = np.log(solo / 3)
    nodes[..., 22] = 0.3 * np.log(snr.sum(-2) + 1e-2)
    nodes[..., 23] = 3 * np.minimum(10 * entries["last_spectral_efficiency"] / solo, 2)
    nodes[..., 24] = np.sqrt(entries["last_power"])
    nodes[..., 25] = (8 * entries["frame_window"]).clip(-1, 2)
    nodes[..., 26] = np.minimum(np.expand_dims(traffic.slots_to_end, -1) / 32, 2)
    nodes[..., 27] = np.expand_dims(traffic.slots_to_end, -1) < traffic.slots_left + 5
    nodes[..., 28] = np.minimum(traffic.energy / traffic.max_power / 8, 2) * np.isfinite(
        traffic.energy
    )
    nodes[..., 29:] = terms[..., FIRST_TERMS - 1 :]
    return SlotGraph(nodes, edges)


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
