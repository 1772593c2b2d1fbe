"""The general precoder: a graph network whose layers share a rough model of the radio links.

The model uses mean powers only, and never evaluates a receiver. From the precoders so far it
reckons what each AP hears, how useful each UE's directions are, and how much they harm the others.
The network corrects those figures link by link, and chooses each UE's step. Its inputs are
logarithms and ratios that no rotation of the antennas changes, so the weights fit every size.
Shapes are those of `cfenv_agents.general.inputs`.
"""

import math

import torch
from torch import Tensor, nn
from torch.nn.functional import silu

from ..scheduler.parameters import LinearMaps
from .bits import weight_shapes
from .features import CONTEXT, LinkFeatures, UeFeatures, embeddings
from .inputs import Inputs
from .layer import Layer
from .state import (
    TINY,
    LinkModel,
    State,
    lay_out,
    scaled_log,
)


class GeneralPrecoder(nn.Module):
    """Maps `Inputs` to precoders divided by √p, complex (B, K, N, N).

    With a `bits_width` it holds the head `bits` too. If it `sets_pilots`, those follow its
    precoders.
    """

    observation = "full"

    def __init__(
        self,
        link_width: int,
        ue_width: int,
        layers: int,
        bits_width: int = 0,
        sets_pilots: bool = False,
    ) -> None:
        super().__init__()
        self.sets_pilots = sets_pilots
        self.bits = LinearMaps(weight_shapes(bits_width)) if bits_width else None
        self.embed_links, self.embed_ues = (
            nn.Linear(*s) for s in embeddings(link_width, ue_width).values()
        )
        self.layers = nn.ModuleList(Layer(link_width, ue_width) for _ in range(layers))

    def forward(self, inputs: Inputs) -> Tensor:
        """The precoders."""
        graph = lay_out(inputs)
        state = self._start(graph)
        for layer in self.layers:
            state = layer(graph, state)
        return state.precoders

    def _start(self, graph: LinkModel) -> State:
        """The state before the first layer, which has no precoding."""
        inputs = graph.inputs
        batch, num_ues, _, depth, width = inputs.known.shape
        rows, antennas = math.isqrt(width), math.isqrt(depth)
        context = inputs.weights.new_zeros(len(CONTEXT))
        context[CONTEXT.plain + inputs.style] = context[CONTEXT.sum + inputs.objective] = 1
        context[CONTEXT.ap_antennas] = math.log(rows / 2)
        context[CONTEXT.ue_antennas] = math.log(antennas / 2)
        missed = inputs.unknown[..., :: antennas + 1, :: rows + 1].sum((-2, -1)).clamp(min=0)
        snr, whole = (graph.strength + missed) / antennas, graph.strength + missed + TINY
        load = 1 + snr.sum(1, keepdim=True) / rows
        shape = graph.gram / (graph.strength[..., None] + TINY)
        features = LinkFeatures(
            snr=scaled_log(snr),
            snr_over_load=scaled_log(snr / load),
            missed_share=scaled_log(missed / whole),
            known_share=graph.strength / whole,
            steady_share=graph.steady_share,
            serving=inputs.serving,
            transmit_focus=2 * shape.square().sum(-1) - 1,
            receive_focus=2 * graph.signature.square().sum(-1) - 1,
            partners_snr=scaled_log(1 + inputs.partners @ snr),
        )
        links = torch.cat([torch.stack(features, -1), context.expand(*snr.shape, -1)], -1)
        own = UeFeatures(
            priority=inputs.weights - 1,
            log_priority=scaled_log(inputs.weights),
            snr=scaled_log(snr.sum(-1)),
            group_size=scaled_log(inputs.partners.sum(-1) + 1),
        )
        ues = torch.cat([torch.stack(own, -1), context.expand(batch, num_ues, -1)], -1)
        start = torch.eye(antennas, dtype=snr.dtype.to_complex(), device=snr.device) / antennas**0.5
        start = start.expand(batch, num_ues, -1, -1)
        return State(
            silu(self.embed_links(links)),
            self.embed_ues(ues),
            start,
            start,
            snr / load.sqrt(),
            graph.gram / load.sqrt()[..., None],
            0 * inputs.weights,
        )
