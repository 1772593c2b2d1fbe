"""A graph network from an observation to precoders, in one pass.

It sees only scalars that rotations of the antennas leave alone, and it builds each precoder from
the links' own matrices with learned coefficients. So it is equivariant to those rotations and to
the order of UEs and APs, and one set of weights serves every size.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

import cfenv
from cfenv.envs.batching import FunctionPolicy
from cfenv.formulas.actions import PILOT_REACH, uniform_shape
from cfenv.formulas.algebra import adjoint, identity, library, to_hermitian, to_real, trace
from cfenv.support.arrays import Array, Observation, Tensor
from cfenv.tasks.actions import widened
from cfenv.tasks.layout import observed_entries

from ..layers import Linear, Shapes, Weights, layers_of, linear, sigmoid, silu, under
from .inputs import ESTIMATE_FEATURES, FIXED_FEATURES, LinkGraph, log, read_links

# The gaps between eigenvalues count as at least this wide in a gradient.
_BROADENING = 0.05


class State(NamedTuple):
    """What flows from layer to layer. H is 1, or 2 where the pilots are chosen too."""

    links: Tensor  # (B, K, M, width)
    ues: Tensor  # (B, K, node width)
    scores: Tensor  # (B, K, H, N, N): a precoder favours its score's strong eigenvectors
    shapes: Tensor  # (B, K, H, N, N): the precoders so far, divided by √p


def weight_shapes(
    width: int, node_width: int, layers: int, centralized: bool, joint_pilots: bool
) -> Shapes:
    """The linear maps. Their small outputs let training start near no precoding."""
    heads, (kinds, views) = 1 + joint_pilots, (3, 2) if centralized else (2, 0)
    senses = 1 + heads * (2 + 2 * views) + 2 * views
    each = {
        "sense": Linear(heads * (kinds + 2), width, bias=False),
        "ue.0": Linear(node_width + width + senses, node_width),
        "ue.2": Linear(node_width, node_width),
        "from_ues": Linear(2 * node_width, width),
        "from_aps.0": Linear(width + 1, node_width),
        "from_aps.2": Linear(node_width, width),
        "link_in": Linear(width, width, bias=False),
        "link_out": Linear(width, width),
        "coefficients": Linear(width, heads * kinds, start=0.1),
        "prices": Linear(width, heads, start=0.1),
        "ue_out.0": Linear(node_width + width, node_width),
        "ue_out.2": Linear(node_width, heads * (3 + views), start=0.1),
    }
    shapes = {
        "embed_links": Linear(FIXED_FEATURES + ESTIMATE_FEATURES * centralized, width),
        "embed_ues": Linear(2, node_width),
    }
    for layer in range(layers):
        shapes |= under(f"layers.{layer}", each)
    return shapes


def actions(weights: Weights, observation: Mapping[str, Tensor]) -> Tensor:
    """The actions, (B, action size), for a batch of full observations."""
    graph = read_links(observation)
    state = embed(weights, graph)
    for layer in layers_of(weights):
        state = _revise(layer, graph, *exchange(layer, graph, state))
    parts = [state.shapes[:, :, 0] - uniform_shape(state.scores)]
    if state.shapes.shape[2] == 2:
        pilots = _place_pilots(graph, state.shapes[:, :, 1], state.scores[:, :, 1])
        offset = (pilots - uniform_shape(state.scores)) / PILOT_REACH
        parts += [offset.real, offset.imag]
    return library(graph.snr).stack(parts, 2).reshape(len(graph.snr), -1)


def embed(weights: Weights, graph: LinkGraph) -> State:
    """The state before the first layer, which has no precoding."""
    antennas, heads = math.isqrt(graph.matrices.shape[-1]), len(weights["layers.0.prices.bias"])
    shape = *graph.snr.shape[:2], heads, antennas, antennas
    scores = library(graph.snr).zeros(shape, dtype=graph.snr.dtype, device=graph.snr.device)
    links = silu(linear(weights, "embed_links", graph.features))
    ues = linear(weights, "embed_ues", graph.ue_features)
    return State(links, ues, scores, scores + uniform_shape(scores))


def exchange(layer: Weights, graph: LinkGraph, state: State) -> tuple[State, Tensor]:
    """New link and UE states, and each UE's attention over its links, (B, K, 1, M)."""
    xp, (batch, num_ues, heads, antennas, _) = library(graph.snr), state.shapes.shape
    covariances = _square(state.shapes).reshape(batch, num_ues, heads, -1)

    # How the precoders so far load each AP, which also says which links matter.
    overlap = antennas * (_side_by_side(graph) @ covariances.mT).reshape(*graph.snr.shape, -1)
    received = graph.snr[..., None] * overlap[..., :heads].clip(min=0)
    load = 1 + received.sum(1)[:, None]
    share = received / load
    contamination = (graph.partners @ share.reshape(batch, num_ues, -1)).reshape(share.shape)
    senses = xp.concatenate([overlap - 1, share, contamination], -1)
    links = state.links + linear(layer, "sense", senses)
    reach = graph.snr / (load[..., 0] + graph.snr)
    total_reach = reach.sum(-1)[..., None]
    attention = (reach / (total_reach + 1e-12))[:, :, None]

    inputs = [state.ues, (attention @ links)[:, :, 0], log(total_reach)]
    inputs += [(state.shapes**2).sum((-2, -1)), (covariances**2).sum(-1)]
    if graph.ue_matrices is not None:
        along = (graph.ue_matrices @ covariances.mT).reshape(batch, num_ues, -1)
        norms = (graph.ue_matrices**2).sum(-1) ** 0.5
        inputs += [along, log(abs(along)), norms, log(norms)]
    ues = state.ues + _two_maps(layer, "ue", xp.concatenate(inputs, -1))

    aps = xp.concatenate([(share[..., :1] * links).sum(1), log(load[:, 0, :, :1])], -1)
    from_ues = linear(layer, "from_ues", xp.concatenate([ues, graph.partners @ ues], -1))
    messages = from_ues[:, :, None] + _two_maps(layer, "from_aps", aps)[:, None]
    links = links + linear(layer, "link_out", silu(linear(layer, "link_in", links) + messages))
    return state._replace(links=links, ues=ues), attention


def _revise(layer: Weights, graph: LinkGraph, state: State, attention: Tensor) -> State:
    """New precoders from the link and UE states."""
    xp, (links, ues, scores, _) = library(attention), state
    batch, num_ues, heads, antennas, _ = scores.shape
    pooled = xp.concatenate([ues, (attention @ links)[:, :, 0]], -1)
    outputs = _two_maps(layer, "ue_out", pooled).reshape(batch, num_ues, heads, -1)
    coefficients = attention.mT * linear(layer, "coefficients", links)
    step = coefficients.reshape(batch, num_ues, -1, heads).mT @ _side_by_side(graph)
    if graph.ue_matrices is not None:
        norms = ((graph.ue_matrices**2).sum(-1) ** 0.5).clip(min=1e-12)
        step = step + outputs[..., 3:] @ (graph.ue_matrices / norms[..., None])
    step = step.reshape(scores.shape)
    step = step - identity(antennas, step) * (trace(step) / antennas)[..., None, None]
    keep, gain, power = (outputs[..., place, None, None] for place in range(3))
    scores = (1 + keep) * scores + (1 + gain) * step
    prices = attention.mT * xp.exp((3 * linear(layer, "prices", links) - 1).clip(max=6))
    harm = (prices.mT @ graph.matrices[..., 0, :]).reshape(scores.shape)
    return State(links, ues, scores, _shape(scores, harm) * sigmoid(4 + 4 * power))


def _two_maps(layer: Weights, name: str, inputs: Tensor) -> Tensor:
    return linear(layer, f"{name}.2", silu(linear(layer, f"{name}.0", inputs)))


def _side_by_side(graph: LinkGraph) -> Tensor:
    """The matrices of all of each UE's links, (B, K, M·C, N²)."""
    return graph.matrices.reshape(*graph.snr.shape[:2], -1, graph.matrices.shape[-1])


def _square(matrices: Tensor) -> Tensor:
    """H², for matrices (..., N, N) in real form."""
    flipped = matrices.mT
    return 0.5 * (matrices @ (matrices + flipped) + flipped @ (matrices - flipped))


def _shape(scores: Tensor, harm: Tensor) -> Tensor:
    """A positive definite matrix of unit norm that follows `scores` and avoids `harm`.

    (I + S / √(¼ + ‖S‖²))⁴ is a cheap stand-in for exp(S). (I + harm)⁻¹ on both sides of it can
    put the deep nulls that a polynomial cannot.
    """
    unit = identity(scores.shape[-1], scores)
    bounded = scores * (0.25 + (scores**2).sum((-2, -1))[..., None, None]) ** -0.5
    half = library(scores).linalg.solve(
        to_hermitian(unit + harm), to_hermitian(_square(unit + bounded))
    )
    whole = to_real(half @ adjoint(half))
    return whole * ((whole**2).sum((-2, -1))[..., None, None] + 1e-20) ** -0.5


def _place_pilots(graph: LinkGraph, shapes: Tensor, scores: Tensor) -> Tensor:
    """Pilot precoders (B, K, N, N) that send each eigendirection on a sequence of its own.

    Partners fill the sequences from opposite ends, so their strong directions do not collide.
    """
    xp, strength = library(shapes), graph.snr.sum(-1)
    pilots = to_hermitian(shapes) @ eigenvectors(to_hermitian(scores))
    stronger_partners = (graph.partners * (strength[:, None] > strength[..., None])).sum(-1)
    return xp.where(stronger_partners[..., None, None] % 2 == 1, xp.flip(pilots, (-1,)), pilots)


def eigenvectors(hermitian: Tensor) -> Tensor:
    """The eigenvectors, strongest first, of matrices (..., N, N).

    The gradient is first-order perturbation theory with the gaps broadened, so it stays finite
    where eigenvalues meet.
    """
    xp = library(hermitian)
    fixed = hermitian.detach() if hasattr(hermitian, "detach") else hermitian
    values, vectors = xp.linalg.eigh(fixed)
    gaps = values[..., None, :] - values[..., :, None]
    change = adjoint(vectors) @ (hermitian - fixed) @ vectors
    return xp.flip(vectors + vectors @ (change * gaps / (gaps**2 + _BROADENING**2)), (-1,))


def graph_action(weights: Weights, observation: Observation, task: cfenv.Task) -> Array:
    """The numbers of the precoders, and of any pilot precoders, for one full observation."""
    entries = observed_entries(observation, task)
    batch = {key: np.asarray(values, float).reshape(1, -1) for key, values in entries.items()}
    return actions(weights, batch)[0].astype(np.float32).clip(-1, 1)


def graph_policy(weights: Weights, task: cfenv.Task, **_: object) -> cfenv.Policy:
    """The network of `weights`, which leaves any further choices at their defaults."""
    return FunctionPolicy(
        lambda observation: widened(task, graph_action(weights, observation, task))
    )
