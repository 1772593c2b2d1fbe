"""The general precoder: a graph network whose layers share a rough model of the radio links.

The model uses mean powers only, and never evaluates a receiver. From the precoders so far it
reckons what each AP hears, how useful each UE's directions are, and how much they harm the others.
The network corrects those figures link by link, and chooses each UE's step. Its inputs are
logarithms and ratios that no rotation of the antennas changes, so the weights fit every size.
Shapes are those of `cfenv_agents.general.inputs`.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import silu

from cfenv.formulas.algebra import to_hermitian, to_real

from .inputs import OBJECTIVES, STYLES, Inputs

_TINY = 1e-12
_CONTEXT = len(STYLES) + len(OBJECTIVES) + 2
_FIXED, _LINK_SENSES, _UE_SENSES, _UE_CHOICES = 9, 6, 12, 11


class Links(NamedTuple):
    """`Inputs`, laid out for the products that every layer takes."""

    inputs: Inputs
    by_ue: Tensor  # known and unknown, (B, K, N², 2·M·L²)
    by_ap: Tensor  # known and unknown, (B, M, 2·K·N², L²)
    gram: Tensor  # E{Ĥᴴ Ĥ}, (B, K, M, N²)
    strength: Tensor  # its trace, (B, K, M)
    signature: Tensor  # E{Ĥ Ĥᴴ} at unit trace, (B, K, M, L²)
    steady_share: Tensor  # of `strength`, (B, K, M)


class State(NamedTuple):
    """What flows from layer to layer."""

    links: Tensor  # (B, K, M, link width)
    ues: Tensor  # (B, K, UE width)
    precoders: Tensor  # complex (B, K, N, N), over √p
    previous: Tensor  # the layer before's
    link_sinr: Tensor  # (B, K, M)
    urgency: Tensor  # the log of a factor on each UE's priority, (B, K)


class Hearing(NamedTuple):
    """What the APs make of the precoders."""

    leak: Tensor  # the share of each link's known signal that disturbs the others, (B, K, M)
    inverse: Tensor  # of each AP's noise and interference, complex (B, M, L, L)
    clarity: Tensor  # 1 over the interference that a link meets, (B, K, M)
    useful: Tensor  # what each link adds to its UE's SINR matrix, (B, K, M, N²)
    signal: Tensor  # each link's known power, (B, K, M)
    load: Tensor  # each AP's noise and interference for one antenna, (B, 1, M)


class Layer(nn.Module):
    """Reckon the links' state, pass messages, and revise every precoder."""

    def __init__(self, link_width: int, ue_width: int) -> None:
        super().__init__()
        self.leak = nn.Linear(link_width, 2)
        self.link_in = nn.Linear(link_width + _LINK_SENSES, link_width)
        self.from_ues, self.from_aps = (
            nn.Linear(ue_width, link_width),
            nn.Linear(link_width, link_width),
        )
        self.link_out, self.link_choices = (
            nn.Linear(link_width, link_width),
            nn.Linear(link_width, 4),
        )
        self.ue_in = nn.Linear(3 * ue_width + link_width + _UE_SENSES, ue_width)
        self.ue_out, self.priority = nn.Linear(ue_width, ue_width), nn.Linear(ue_width, 3)
        self.pressure, self.ue_choices = (
            nn.Linear(ue_width + link_width + 4, ue_width),
            nn.Linear(ue_width, _UE_CHOICES),
        )
        # Training starts at the rough model itself.
        for output in (self.leak, self.link_choices, self.priority, self.ue_choices):
            for parameter in output.parameters():
                parameter.data *= 0.05

    def forward(self, graph: Links, state: State) -> State:
        """One round."""
        inputs, precoders = graph.inputs, state.precoders
        covariance = _flat(precoders @ precoders.mH)
        heard = self._hear(graph, state, covariance)
        sinr = (heard.useful @ covariance[..., None])[..., 0].clamp(min=0)
        links, attention = self._update_links(graph, state, heard, sinr)
        choices = self.link_choices(links)
        gain, cost, echo = choices[..., :3].clamp(-8, 4).exp().unbind(-1)

        channel = ((gain * inputs.serving)[:, :, None] @ heard.useful)[:, :, 0]
        pooled = (attention[:, :, None] @ links)[:, :, 0]
        ues, rough = self._update_ues(graph, state, heard, channel, covariance, pooled)
        scale, nudge, pace = self.priority(ues).unbind(-1)
        channel = _matrix(channel * scale.clamp(-8, 4).exp()[..., None])
        identity = torch.eye(precoders.shape[-1], device=precoders.device)
        pulled = channel @ precoders
        error = torch.linalg.inv(identity + precoders.mH @ pulled)
        priority, urgency = _priorities(inputs, state.urgency, rough, nudge, pace)

        softened = pulled @ error
        benefit = priority[..., None, None] * (channel - softened @ pulled.mH)
        curvature = priority[..., None, None] * (softened @ softened.mH)
        stake = priority[..., None] * _flat(precoders @ error @ precoders.mH)
        harm = _harm(graph, heard, stake * scale.clamp(-8, 4).exp()[..., None], gain * echo, cost)
        wish = ((attention * choices[..., 3] / (graph.strength + _TINY))[:, :, None] @ graph.gram)[
            :, :, 0
        ]
        revised = self._step(inputs, state, ues, pooled, benefit, curvature, harm, wish, covariance)
        return State(links, ues, revised, precoders, sinr, urgency)

    def _hear(self, graph: Links, state: State, covariance: Tensor) -> Hearing:
        inputs = graph.inputs
        batch, num_ues, num_aps, _, width = inputs.known.shape
        rows = math.isqrt(width)
        known, unknown = (
            (covariance[:, :, None] @ graph.by_ue).reshape(batch, num_ues, 2, num_aps, -1).unbind(2)
        )
        signal = known[..., :: rows + 1].sum(-1).clamp(min=0)
        leak = torch.ones_like(signal)
        if inputs.style:
            # An MMSE receiver spends one direction on a strong signal, however strong it is.
            slope, shift = self.leak(state.links).unbind(-1)
            leak = (shift - (0.7 + slope) * state.link_sinr.log1p()).clamp(-30, 0.5).exp()
        total = (leak[..., None] * known + unknown).sum(1)
        load = 1 + total[..., :: rows + 1].mean(-1).clamp(min=0)[:, None]
        if not inputs.style:
            steady = (inputs.direct @ covariance[..., None])[..., 0] * graph.steady_share
            clarity = 1 / (1 + ((graph.signature * total[:, None]).sum(-1) - steady).clamp(min=0))
            return Hearing(leak, total, clarity, graph.gram * clarity[..., None], signal, load)
        # The noise grows a little with the load, as single precision cannot null any deeper.
        floor = (1 + 1e-5 * load[:, 0, :, None, None]) * torch.eye(rows, device=load.device)
        inverse = torch.linalg.inv(_matrix(total) + floor)
        flat = _flat(inverse)
        useful = (graph.by_ap[:, :, : graph.by_ap.shape[2] // 2] @ flat[..., None]).reshape(
            batch, num_aps, num_ues, -1
        )
        clarity = (graph.signature * flat[:, None]).sum(-1).clamp(min=0)
        return Hearing(leak, inverse, clarity, useful.transpose(1, 2), signal, load)

    def _update_links(
        self, graph: Links, state: State, heard: Hearing, sinr: Tensor
    ) -> tuple[Tensor, Tensor]:
        """New link states, and each UE's attention over its links, (B, K, M)."""
        inputs = graph.inputs
        share = heard.signal / (1 + heard.signal.sum(1, keepdim=True))
        reach = graph.strength * heard.clarity
        attention = reach / (1 + reach) * (0.2 + 0.8 * inputs.serving)
        attention = attention / (attention.sum(-1, keepdim=True) + _TINY)
        senses = [
            _log(sinr),
            _log(heard.signal / (graph.strength + _TINY)),
            _log(heard.clarity * heard.load),
            _log(heard.load).expand_as(sinr),
            share,
            inputs.partners @ share,
        ]
        at_aps = (share[..., None] * state.links).sum(1, keepdim=True)
        hidden = self.link_in(torch.cat([state.links, torch.stack(senses, -1)], -1))
        hidden = hidden + self.from_ues(state.ues)[:, :, None] + self.from_aps(at_aps)
        return state.links + self.link_out(silu(hidden)), attention

    def _update_ues(
        self,
        graph: Links,
        state: State,
        heard: Hearing,
        channel: Tensor,
        covariance: Tensor,
        pooled: Tensor,
    ) -> tuple[Tensor, Tensor]:
        """New UE states, and the log of each UE's rough rate over its priority, (B, K)."""
        inputs, precoders = graph.inputs, state.precoders
        antennas = precoders.shape[-1]
        sinr, power = (channel * covariance).sum(-1).clamp(min=0), _trace(covariance)
        streams = (
            torch.eye(antennas, device=sinr.device) + precoders.mH @ _matrix(channel) @ precoders
        )
        rate = torch.linalg.slogdet(streams).logabsdet.clamp(min=0)
        rough = (rate + 1e-4).log() - (inputs.weights + 1e-6).log()
        centred = rough - _mean_of_counted(rough, inputs)
        # UEs on one pilot add up coherently, which mean powers do not show.
        amplitude = (heard.signal + _TINY).sqrt() * (1 - graph.steady_share).clamp(min=0).sqrt()
        overlap = (amplitude * heard.clarity * inputs.serving) @ amplitude.mT
        coherent = (overlap.square() * inputs.partners).sum(-1) / (sinr + _TINY)
        along = (inputs.joint_view @ covariance[..., None])[..., 0] / (power[..., None] + _TINY)
        senses = [
            _log(sinr),
            _log(rate),
            0.3 * rate,
            centred.clamp(-4, 4),
            _log(power),
            power,
            covariance.square().sum(-1) / (power.square() + _TINY),
            _log(_trace(channel).clamp(min=0)),
            _log(1 + coherent),
            0.5 * state.urgency,
            *_log(along.abs()).unbind(-1),
        ]
        others = state.ues.mean(1, keepdim=True).expand_as(state.ues)
        partners = inputs.partners @ state.ues / inputs.partners.sum(-1, keepdim=True).clamp(min=1)
        hidden = self.ue_in(
            torch.cat([state.ues, others, partners, pooled, torch.stack(senses, -1)], -1)
        )
        return state.ues + self.ue_out(silu(hidden)), centred

    def _step(
        self,
        inputs: Inputs,
        state: State,
        ues: Tensor,
        pooled: Tensor,
        benefit: Tensor,
        curvature: Tensor,
        harm: Tensor,
        wish: Tensor,
        covariance: Tensor,
    ) -> Tensor:
        """Move each precoder towards the directions whose benefit exceeds their harm."""
        precoders, power = state.precoders, _trace(covariance) + _TINY
        worth = (_flat(benefit) * covariance).sum(-1).clamp(min=0) / power + _TINY
        price = (harm * covariance).sum(-1).clamp(min=0) / power
        unit = worth + price
        balance = (price / worth + 1e-3).log().clamp(max=5)
        spread = _trace(harm).clamp(min=0) / unit
        senses = torch.stack(
            [0.5 * balance, price / unit, _log(spread), _log(_trace(_flat(benefit)).abs() / unit)],
            -1,
        )
        choices = self.ue_choices(silu(self.pressure(torch.cat([ues, pooled, senses], -1))))
        first, second, momentum, level, push, limit, damping, relief = choices[
            ..., :8, None, None
        ].unbind(-3)

        view = inputs.joint_view / (inputs.joint_view.norm(dim=-1, keepdim=True) + _TINY)
        wish = _matrix(wish + (choices[:, :, None, 8:10] @ view)[:, :, 0])
        identity, unit = torch.eye(precoders.shape[-1], device=power.device), unit[..., None, None]
        surplus = (
            ((worth - price).clamp(min=0) * power)[..., None, None]
            / unit
            * (1 + limit).clamp(min=0)
        )
        against = _matrix(harm) / unit + surplus * identity
        brake = (curvature / unit) * relief.clamp(-4, 4).exp() + identity * (2 * damping - 3).clamp(
            -9, 3
        ).exp()
        brake = brake + identity * 1e-6 * spread[..., None, None]
        change = torch.linalg.solve(against + brake, benefit / unit - against + wish)
        step = change @ precoders
        moved = (
            precoders
            + (1.2 + first) * step
            + second * (change @ step) / (1 + _squared_norm(change))
        )
        moved = moved + momentum * (precoders - state.previous)
        # The power gets a step of its own, on a log scale.
        size = _squared_norm(moved) + _TINY
        wanted = (size.log() + 2 * level - push * balance[..., None, None]).clamp(min=-25)
        wanted = (wanted - wanted.amax(1, keepdim=True).clamp(max=0)).clamp(max=0)
        return moved * (wanted.exp() / size).sqrt()


class GeneralPrecoder(nn.Module):
    """Maps `Inputs` to precoders over √p, complex (B, K, N, N)."""

    observation = "full"

    def __init__(self, link_width: int, ue_width: int, layers: int) -> None:
        super().__init__()
        self.embed_links = nn.Linear(_FIXED + _CONTEXT, link_width)
        self.embed_ues = nn.Linear(4 + _CONTEXT, ue_width)
        self.layers = nn.ModuleList(Layer(link_width, ue_width) for _ in range(layers))

    def forward(self, inputs: Inputs) -> Tensor:
        """The precoders."""
        graph = _lay_out(inputs)
        state = self._start(graph)
        for layer in self.layers:
            state = layer(graph, state)
        return state.precoders

    def _start(self, graph: Links) -> State:
        """The state before the first layer, which has no precoding."""
        inputs = graph.inputs
        batch, num_ues, _, depth, width = inputs.known.shape
        rows, antennas = math.isqrt(width), math.isqrt(depth)
        context = inputs.weights.new_zeros(_CONTEXT)
        context[inputs.style] = context[len(STYLES) + inputs.objective] = 1
        context[-2], context[-1] = math.log(rows / 2), math.log(antennas / 2)
        missed = inputs.unknown[..., :: antennas + 1, :: rows + 1].sum((-2, -1)).clamp(min=0)
        snr, whole = (graph.strength + missed) / antennas, graph.strength + missed + _TINY
        load = 1 + snr.sum(1, keepdim=True) / rows
        shape = graph.gram / (graph.strength[..., None] + _TINY)
        features = [
            _log(snr),
            _log(snr / load),
            _log(missed / whole),
            graph.strength / whole,
            graph.steady_share,
            inputs.serving,
            2 * shape.square().sum(-1) - 1,
            2 * graph.signature.square().sum(-1) - 1,
            _log(1 + inputs.partners @ snr),
        ]
        links = torch.cat([torch.stack(features, -1), context.expand(*snr.shape, -1)], -1)
        own = [
            inputs.weights - 1,
            _log(inputs.weights),
            _log(snr.sum(-1)),
            _log(inputs.partners.sum(-1) + 1),
        ]
        ues = torch.cat([torch.stack(own, -1), context.expand(batch, num_ues, -1)], -1)
        start = torch.eye(antennas, dtype=torch.complex64, device=snr.device) / antennas**0.5
        start = start.expand(batch, num_ues, -1, -1)
        return State(
            silu(self.embed_links(links)),
            self.embed_ues(ues),
            start,
            start,
            snr / load.sqrt(),
            0 * inputs.weights,
        )


def _lay_out(inputs: Inputs) -> Links:
    batch, num_ues, num_aps, depth, width = inputs.known.shape
    both = torch.stack([inputs.known, inputs.unknown])
    gram = inputs.known[..., :: math.isqrt(width) + 1].sum(-1)
    strength = _trace(gram).clamp(min=0)
    return Links(
        inputs,
        both.permute(1, 2, 4, 0, 3, 5).reshape(batch, num_ues, depth, -1),
        both.permute(1, 3, 0, 2, 4, 5).reshape(batch, num_aps, -1, width),
        gram,
        strength,
        inputs.known[..., :: math.isqrt(depth) + 1, :].sum(-2) / (strength[..., None] + _TINY),
        (_trace(inputs.direct) / (strength + _TINY)).clamp(0, 1),
    )


def _priorities(
    inputs: Inputs, urgency: Tensor, rough: Tensor, nudge: Tensor, pace: Tensor
) -> tuple[Tensor, Tensor]:
    """Each UE's weight in this layer and its new `urgency`, from its `rough` relative rate."""
    lagging = -rough.clamp(-6, 6)
    if OBJECTIVES[inputs.objective] == "max-min":
        urgency = urgency + nudge + (0.7 + pace) * lagging
        logarithms = urgency + lagging - (inputs.weights + 1e-6).log()
        factors = (inputs.weights > 0) * (logarithms - _mean_of_counted(logarithms, inputs)).clamp(
            -12, 12
        ).exp()
        return factors, urgency
    if OBJECTIVES[inputs.objective] == "proportional-fair":
        return (inputs.weights > 0) * (nudge + (1 + pace) * lagging).clamp(-12, 12).exp(), urgency
    return inputs.weights * (nudge + pace * lagging).clamp(-12, 12).exp(), urgency


def _harm(graph: Links, heard: Hearing, stake: Tensor, trust: Tensor, cost: Tensor) -> Tensor:
    """What each UE's directions cost the others, given each UE's `stake`; both (B, K, N²)."""
    inputs = graph.inputs
    batch, num_ues, num_aps, _, width = inputs.known.shape
    trust = trust * inputs.serving
    if inputs.style:
        exposed = (stake[:, :, None] @ graph.by_ue[..., : num_aps * width]).reshape(
            batch, num_ues, num_aps, -1
        )
        weight = _flat(heard.inverse @ _matrix((trust[..., None] * exposed).sum(1)) @ heard.inverse)
    else:
        sensitivity = trust * heard.clarity * (heard.useful @ stake[..., None])[..., 0].clamp(min=0)
        weight = (sensitivity[..., None] * graph.signature).sum(1)
    prices = (graph.by_ap @ weight[..., None]).reshape(batch, num_aps, 2, num_ues, -1)
    known, unknown = prices.permute(2, 0, 3, 1, 4)
    if inputs.style:
        known = known * (heard.leak * heard.leak.sqrt())[..., None]
    else:
        known = known - (sensitivity * graph.steady_share)[..., None] * inputs.direct
    return (cost[:, :, None] @ (known + unknown))[:, :, 0]


def _mean_of_counted(values: Tensor, inputs: Inputs) -> Tensor:
    counted = inputs.weights > 0
    return (values * counted).sum(1, keepdim=True) / counted.sum(1, keepdim=True).clamp(min=1)


def _matrix(flat: Tensor) -> Tensor:
    side = math.isqrt(flat.shape[-1])
    return to_hermitian(flat.unflatten(-1, (side, side)))


def _flat(hermitian: Tensor) -> Tensor:
    return to_real(hermitian).flatten(-2)


def _trace(flat: Tensor) -> Tensor:
    return flat[..., :: math.isqrt(flat.shape[-1]) + 1].sum(-1)


def _squared_norm(matrices: Tensor) -> Tensor:
    return torch.view_as_real(matrices).square().sum((-3, -2, -1))[..., None, None]


def _log(values: Tensor) -> Tensor:
    """A logarithm at the scale of a network's inputs, with a floor for dead links."""
    return 0.25 * torch.log(values + 1e-5)
