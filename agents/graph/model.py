"""A graph network from an observation to precoders, in one pass.

It sees only scalars that rotations of the antennas leave alone, and it builds each precoder from
the links' own matrices with learned coefficients. So it is equivariant to those rotations and to
the order of UEs and APs, and one set of weights serves every size.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import normalize, silu

from cfenv.formulas.actions import PILOT_REACH, uniform_shape
from cfenv.formulas.algebra import to_hermitian, to_real

from .hermitian import eigenvectors, square, unit_norm
from .inputs import ESTIMATE_FEATURES, FIXED_FEATURES, LinkGraph, log, read_links


class State(NamedTuple):
    """What flows from layer to layer. H is 1, or 2 where the pilots are chosen too."""

    links: Tensor  # (B, K, M, width)
    ues: Tensor  # (B, K, node width)
    scores: Tensor  # (B, K, H, N, N): a precoder favours its score's strong eigenvectors
    shapes: Tensor  # (B, K, H, N, N): the precoders so far, divided by √p


class Layer(nn.Module):
    """Pass messages between links, UEs and APs, then revise every precoder."""

    def __init__(self, width: int, node_width: int, heads: int, centralized: bool) -> None:
        super().__init__()
        kinds, ue_kinds = (3, 2) if centralized else (2, 0)
        self.heads = heads
        self.sense = nn.Linear(heads * (kinds + 2), width, bias=False)
        ue_inputs = node_width + width + 1 + heads * (2 + 2 * ue_kinds) + 2 * ue_kinds
        self.ue = _mlp(ue_inputs, node_width, node_width)
        self.from_ues = nn.Linear(2 * node_width, width)
        self.from_aps = _mlp(width + 1, node_width, width)
        self.link_in, self.link_out = nn.Linear(width, width, bias=False), nn.Linear(width, width)
        self.coefficients = nn.Linear(width, heads * kinds)
        self.prices = nn.Linear(width, heads)
        self.ue_out = _mlp(node_width + width, node_width, heads * (3 + ue_kinds))
        # Training starts near no precoding.
        for output in (self.coefficients, self.prices, self.ue_out[-1]):
            for parameter in output.parameters():
                parameter.data *= 0.1

    def forward(self, graph: LinkGraph, state: State) -> State:
        """One round."""
        return self.revise(graph, *self.exchange(graph, state))

    def exchange(self, graph: LinkGraph, state: State) -> tuple[State, Tensor]:
        """New link and UE states, and each UE's attention over its links, (B, K, 1, M)."""
        batch, num_ues, num_aps = graph.snr.shape
        antennas = state.shapes.shape[-1]
        matrices = graph.matrices.flatten(2, 3)
        covariances = square(state.shapes).flatten(-2)

        # How the precoders so far load each AP, which also says which links matter.
        overlap = antennas * (matrices @ covariances.mT).reshape(batch, num_ues, num_aps, -1)
        received = graph.snr[..., None] * overlap[..., : self.heads].clamp(min=0)
        load = 1 + received.sum(1, keepdim=True)
        share = received / load
        contamination = (graph.partners @ share.flatten(2)).reshape(share.shape)
        links = state.links + self.sense(torch.cat([overlap - 1, share, contamination], -1))
        reach = graph.snr / (load[..., 0] + graph.snr)
        total_reach = reach.sum(-1, keepdim=True)
        attention = (reach / (total_reach + 1e-12))[:, :, None]

        inputs = [
            state.ues,
            (attention @ links)[:, :, 0],
            log(total_reach),
            state.shapes.square().sum((-2, -1)),
            covariances.square().sum(-1),
        ]
        if graph.ue_matrices is not None:
            along = (graph.ue_matrices @ covariances.mT).flatten(2)
            norms = graph.ue_matrices.norm(dim=-1)
            inputs += [along, log(along.abs()), norms, log(norms)]
        ues = state.ues + self.ue(torch.cat(inputs, -1))
        aps = torch.cat([(share[..., :1] * links).sum(1), log(load[:, 0, :, :1])], -1)
        messages = self.from_ues(torch.cat([ues, graph.partners @ ues], -1))[:, :, None]
        links = links + self.link_out(
            silu(self.link_in(links) + messages + self.from_aps(aps)[:, None])
        )
        return state._replace(links=links, ues=ues), attention

    def revise(self, graph: LinkGraph, state: State, attention: Tensor) -> State:
        """New precoders from the link and UE states."""
        links, ues, scores, _ = state
        batch, num_ues, _, antennas, _ = scores.shape
        outputs = self.ue_out(torch.cat([ues, (attention @ links)[:, :, 0]], -1))
        outputs = outputs.reshape(batch, num_ues, self.heads, -1)
        coefficients = (attention.mT * self.coefficients(links)).flatten(2)
        step = coefficients.reshape(batch, num_ues, -1, self.heads).mT @ graph.matrices.flatten(
            2, 3
        )
        if graph.ue_matrices is not None:
            step = step + outputs[..., 3:] @ normalize(graph.ue_matrices, dim=-1)
        keep, gain, power = outputs[..., :3, None, None].unbind(-3)
        scores = (1 + keep) * scores + (1 + gain) * _traceless(step, antennas)
        prices = attention.mT * (3 * self.prices(links) - 1).clamp(max=6).exp()
        harm = (prices.mT @ graph.matrices[..., 0, :]).unflatten(-1, (antennas, antennas))
        return State(links, ues, scores, _shape(scores, harm) * torch.sigmoid(4 + 4 * power))


class GraphPrecoder(nn.Module):
    """Maps a batch of full observations to actions, (B, action size)."""

    observation = "full"

    def __init__(
        self, width: int, node_width: int, layers: int, centralized: bool, joint_pilots: bool
    ) -> None:
        super().__init__()
        self.heads = 2 if joint_pilots else 1
        self.embed_links = nn.Linear(FIXED_FEATURES + ESTIMATE_FEATURES * centralized, width)
        self.embed_ues = nn.Linear(2, node_width)
        self.layers = nn.ModuleList(
            Layer(width, node_width, self.heads, centralized) for _ in range(layers)
        )

    def embed(self, graph: LinkGraph) -> State:
        """The state before the first layer, which has no precoding."""
        antennas = math.isqrt(graph.matrices.shape[-1])
        scores = graph.snr.new_zeros(*graph.snr.shape[:2], self.heads, antennas, antennas)
        links, ues = silu(self.embed_links(graph.features)), self.embed_ues(graph.ue_features)
        return State(links, ues, scores, scores + uniform_shape(scores))

    def forward(self, observation: dict[str, Tensor]) -> Tensor:
        """The actions."""
        graph = read_links(observation)
        state = self.embed(graph)
        for layer in self.layers:
            state = layer(graph, state)
        parts = [state.shapes[:, :, 0] - uniform_shape(state.scores)]
        if self.heads == 2:
            pilots = _place_pilots(graph, state.shapes[:, :, 1], state.scores[:, :, 1])
            offset = (pilots - uniform_shape(state.scores)) / PILOT_REACH
            parts += [offset.real, offset.imag]
        return torch.stack(parts, 2).flatten(1)


def _mlp(inputs: int, hidden: int, outputs: int) -> nn.Sequential:
    return nn.Sequential(nn.Linear(inputs, hidden), nn.SiLU(), nn.Linear(hidden, outputs))


def _traceless(flat: Tensor, antennas: int) -> Tensor:
    identity = torch.eye(antennas, dtype=flat.dtype, device=flat.device)
    matrices = flat.unflatten(-1, (antennas, antennas))
    return matrices - identity * (flat @ identity.flatten() / antennas)[..., None, None]


def _shape(scores: Tensor, harm: Tensor) -> Tensor:
    """A positive definite matrix of unit norm that follows `scores` and avoids `harm`.

    (I + S / √(¼ + ‖S‖²))⁴ is a cheap stand-in for exp(S). (I + harm)⁻¹ on both sides of it can
    put the deep nulls that a polynomial cannot.
    """
    identity = torch.eye(scores.shape[-1], dtype=scores.dtype, device=scores.device)
    bounded = scores * (0.25 + scores.square().sum((-2, -1), keepdim=True)).rsqrt()
    half = torch.linalg.solve(
        to_hermitian(identity + harm), to_hermitian(square(identity + bounded))
    )
    return unit_norm(to_real(half @ half.mH))


def _place_pilots(graph: LinkGraph, shapes: Tensor, scores: Tensor) -> Tensor:
    """Pilot precoders (B, K, N, N) that send each eigendirection on a sequence of its own.

    Partners fill the sequences from opposite ends, so their strong directions do not collide.
    """
    pilots = to_hermitian(shapes) @ eigenvectors(scores)
    strength = graph.snr.sum(-1)
    stronger_partners = (graph.partners * (strength[:, None] > strength[..., None])).sum(-1)
    return torch.where(stronger_partners[..., None, None] % 2 == 1, pilots.flip(-1), pilots)
