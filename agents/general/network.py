"""The general precoder: a graph network whose layers share a rough model of the radio links.

The model uses mean powers only, and never evaluates a receiver. From the precoders so far it
reckons what each AP hears, how useful each UE's directions are, and how much they harm the others.
The network corrects those figures link by link, and chooses each UE's step. Its inputs are
logarithms and ratios that no rotation of the antennas changes, so the weights fit every size.
Shapes are those of `cfenv_agents.general.inputs`.
"""

import math

import numpy as np

from cfenv.formulas.algebra import constant, identity, library
from cfenv.support.arrays import Tensor

from ..layers import Shapes, Weights, layers_of, linear, silu, under
from . import bits
from .features import CONTEXT, LinkFeatures, UeFeatures, embeddings, layer_maps
from .inputs import Inputs
from .layer import revise
from .state import TINY, LinkModel, State, lay_out, scaled_log


def weight_shapes(
    link_width: int, ue_width: int, layers: int, bits_width: int = 0, sets_pilots: bool = False
) -> Shapes:
    """The linear maps, with the head "bits" if that has a width. Pilots need no maps."""
    shapes = under("bits", bits.weight_shapes(bits_width)) if bits_width else {}
    shapes |= embeddings(link_width, ue_width)
    for layer in range(layers):
        shapes |= under(f"layers.{layer}", layer_maps(link_width, ue_width))
    return shapes


def precoder_shapes(weights: Weights, inputs: Inputs) -> Tensor:
    """The precoders divided by √p, complex (B, K, N, N)."""
    graph = lay_out(inputs)
    state = _start(weights, graph)
    for layer in layers_of(weights):
        state = revise(layer, graph, state)
    return state.precoders


def _start(weights: Weights, graph: LinkModel) -> State:
    """The state before the first layer, which has no precoding."""
    xp, inputs = library(graph.gram), graph.inputs
    batch, num_ues, _, depth, width = inputs.known.shape
    rows, antennas = math.isqrt(width), math.isqrt(depth)
    context = np.zeros(len(CONTEXT))
    context[CONTEXT.plain + inputs.style] = context[CONTEXT.sum + inputs.objective] = 1
    context[CONTEXT.ap_antennas] = math.log(rows / 2)
    context[CONTEXT.ue_antennas] = math.log(antennas / 2)
    shared = constant(context, graph.gram)
    missed = inputs.unknown[..., :: antennas + 1, :: rows + 1].sum((-2, -1)).clip(min=0)
    snr, whole = (graph.strength + missed) / antennas, graph.strength + missed + TINY
    load = 1 + snr.sum(1)[:, None] / rows
    shape = graph.gram / (graph.strength[..., None] + TINY)
    features = LinkFeatures(
        snr=scaled_log(snr),
        snr_over_load=scaled_log(snr / load),
        missed_share=scaled_log(missed / whole),
        known_share=graph.strength / whole,
        steady_share=graph.steady_share,
        serving=inputs.serving,
        transmit_focus=2 * (shape**2).sum(-1) - 1,
        receive_focus=2 * (graph.signature**2).sum(-1) - 1,
        partners_snr=scaled_log(1 + inputs.partners @ snr),
    )
    links = xp.concatenate(
        [xp.stack(features, -1), xp.broadcast_to(shared, (*snr.shape, len(shared)))], -1
    )
    own = UeFeatures(
        priority=inputs.weights - 1,
        log_priority=scaled_log(inputs.weights),
        snr=scaled_log(snr.sum(-1)),
        group_size=scaled_log(inputs.partners.sum(-1) + 1),
    )
    ues = xp.concatenate(
        [xp.stack(own, -1), xp.broadcast_to(shared, (batch, num_ues, len(shared)))], -1
    )
    uniform = identity(antennas, snr) * (antennas**-0.5 + 0j)
    start = xp.broadcast_to(uniform, (batch, num_ues, antennas, antennas))
    return State(
        silu(linear(weights, "embed_links", links)),
        linear(weights, "embed_ues", ues),
        start,
        start,
        snr / load**0.5,
        graph.gram / load[..., None] ** 0.5,
        0 * inputs.weights,
    )
