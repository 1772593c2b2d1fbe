"""One layer of the general precoder: reckon the links, pass messages, and revise the precoders."""

import math
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, nn
from torch.nn.functional import silu

from .features import (
    Leak,
    LinkChoices,
    LinkSenses,
    Pressures,
    PriorityChoices,
    StepChoices,
    UeSenses,
    layer_maps,
)
from .inputs import OBJECTIVES, Inputs
from .state import (
    TINY,
    Hearing,
    LinkModel,
    State,
    as_flat,
    as_matrix,
    flat_trace,
    mean_of_counted,
    scaled_log,
    squared_norm,
)


class Layer(nn.Module):
    """Reckon the links' state, pass messages, and revise every precoder."""

    if TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any: ...  # the maps of `layer_maps`

    def __init__(self, link_width: int, ue_width: int) -> None:
        super().__init__()
        for name, shape in layer_maps(link_width, ue_width).items():
            self.add_module(name, nn.Linear(*shape))
        # Training starts at the rough model itself.
        for output in (self.leak, self.link_choices, self.priority, self.ue_choices):
            for parameter in output.parameters():
                parameter.data *= 0.05

    def forward(self, graph: LinkModel, state: State) -> State:
        """One round."""
        inputs, precoders = graph.inputs, state.precoders
        covariance = as_flat(precoders @ precoders.mH)
        heard = self._hear(graph, state, covariance)
        sinr = (heard.useful @ covariance[..., None])[..., 0].clamp(min=0)
        links, attention = self._update_links(graph, state, heard, sinr)
        choices = LinkChoices(*self.link_choices(links).unbind(-1))
        gain, cost, echo = (
            x.clamp(-8, 4).exp() for x in (choices.gain, choices.cost, choices.echo)
        )

        channel = ((gain * inputs.serving)[:, :, None] @ heard.useful)[:, :, 0]
        pooled = (attention[:, :, None] @ links)[:, :, 0]
        ues, rough = self._update_ues(graph, state, heard, channel, covariance, pooled)
        scale, nudge, pace = PriorityChoices(*self.priority(ues).unbind(-1))
        channel = as_matrix(channel * scale.clamp(-8, 4).exp()[..., None])
        identity = torch.eye(precoders.shape[-1], device=precoders.device)
        pulled = channel @ precoders
        error = torch.linalg.inv(identity + precoders.mH @ pulled)
        priority, urgency = _priorities(inputs, state.urgency, rough, nudge, pace)

        softened = pulled @ error
        benefit = priority[..., None, None] * (channel - softened @ pulled.mH)
        curvature = priority[..., None, None] * (softened @ softened.mH)
        stake = priority[..., None] * as_flat(precoders @ error @ precoders.mH)
        harm = harm_to_others(
            graph, heard, stake * scale.clamp(-8, 4).exp()[..., None], gain * echo, cost
        )
        wish = ((attention * choices.wish / (graph.strength + TINY))[:, :, None] @ graph.gram)[
            :, :, 0
        ]
        revised = self._step(inputs, state, ues, pooled, benefit, curvature, harm, wish, covariance)
        return State(links, ues, revised, precoders, sinr, heard.useful, urgency)

    def _hear(self, graph: LinkModel, state: State, covariance: Tensor) -> Hearing:
        inputs = graph.inputs
        batch, num_ues, num_aps, _, width = inputs.known.shape
        rows = math.isqrt(width)
        known, unknown = (
            (covariance[:, :, None] @ graph.by_ue).reshape(batch, num_ues, 2, num_aps, -1).unbind(2)
        )
        signal = known[..., :: rows + 1].sum(-1).clamp(min=0)
        if inputs.style:
            sent = as_matrix(covariance)[:, :, None]
            passing = self.passing(state, sent)
            left = passing @ sent
            known = (as_flat(left + left.mH)[..., None] * inputs.known).sum(-2) / 2
        total = (known + unknown).sum(1)
        load = 1 + total[..., :: rows + 1].mean(-1).clamp(min=0)[:, None]
        if not inputs.style:
            steady = (inputs.direct @ covariance[..., None])[..., 0] * graph.steady_share
            clarity = 1 / (1 + ((graph.signature * total[:, None]).sum(-1) - steady).clamp(min=0))
            useful = graph.gram * clarity[..., None]
            return Hearing(total, total, clarity, useful, signal, load)
        # The noise grows a little with the load, as single precision cannot null any deeper.
        floor = (1 + 1e-5 * load[:, 0, :, None, None]) * torch.eye(rows, device=load.device)
        inverse = torch.linalg.inv(as_matrix(total) + floor)
        flat = as_flat(inverse)
        useful = (graph.by_ap[:, :, : graph.by_ap.shape[2] // 2] @ flat[..., None]).reshape(
            batch, num_aps, num_ues, -1
        )
        clarity = (graph.signature * flat[:, None]).sum(-1).clamp(min=0)
        return Hearing(passing, inverse, clarity, useful.transpose(1, 2), signal, load)

    def passing(self, state: State, sent: Tensor) -> Tensor:
        """(I + F Fᴴ U)⁻¹ for each link's usefulness U, from `sent`, F Fᴴ, (B, K, 1, N, N).

        An MMSE receiver spends one direction on a strong stream, however strong it is, but lets
        the same UE's faint streams through. This is that effect for many antennas.
        """
        slope, shift = Leak(*self.leak(state.links).unbind(-1))
        depth = (shift - (0.15 + slope) * state.link_sinr.log1p()).clamp(-12, 4).exp()
        depth = depth / (1 + 1e-4 * depth * flat_trace(state.useful).clamp(min=0))
        identity = torch.eye(sent.shape[-1], device=sent.device)
        return torch.linalg.inv(identity + sent @ as_matrix(state.useful * depth[..., None]))

    def _update_links(
        self, graph: LinkModel, state: State, heard: Hearing, sinr: Tensor
    ) -> tuple[Tensor, Tensor]:
        """New link states, and each UE's attention over its links, (B, K, M)."""
        inputs = graph.inputs
        share = heard.signal / (1 + heard.signal.sum(1, keepdim=True))
        reach = graph.strength * heard.clarity
        attention = reach / (1 + reach) * (0.2 + 0.8 * inputs.serving)
        attention = attention / (attention.sum(-1, keepdim=True) + TINY)
        senses = LinkSenses(
            sinr=scaled_log(sinr),
            alignment=scaled_log(heard.signal / (graph.strength + TINY)),
            suppression=scaled_log(heard.clarity * heard.load),
            load=scaled_log(heard.load).expand_as(sinr),
            share=share,
            partners_share=inputs.partners @ share,
        )
        at_aps = (share[..., None] * state.links).sum(1, keepdim=True)
        hidden = self.link_in(torch.cat([state.links, torch.stack(senses, -1)], -1))
        hidden = hidden + self.from_ues(state.ues)[:, :, None] + self.from_aps(at_aps)
        return state.links + self.link_out(silu(hidden)), attention

    def _update_ues(
        self,
        graph: LinkModel,
        state: State,
        heard: Hearing,
        channel: Tensor,
        covariance: Tensor,
        pooled: Tensor,
    ) -> tuple[Tensor, Tensor]:
        """New UE states, and the log of each UE's rough rate over its priority, (B, K)."""
        inputs, precoders = graph.inputs, state.precoders
        antennas = precoders.shape[-1]
        sinr, power = (channel * covariance).sum(-1).clamp(min=0), flat_trace(covariance)
        streams = (
            torch.eye(antennas, device=sinr.device) + precoders.mH @ as_matrix(channel) @ precoders
        )
        rate = torch.linalg.slogdet(streams).logabsdet.clamp(min=0)
        rough = (rate + 1e-4).log() - (inputs.weights + 1e-6).log()
        centred = rough - mean_of_counted(rough, inputs)
        # UEs on one pilot add up coherently, which mean powers do not show.
        amplitude = (heard.signal + TINY).sqrt() * (1 - graph.steady_share).clamp(min=0).sqrt()
        overlap = (amplitude * heard.clarity * inputs.serving) @ amplitude.mT
        coherent = (overlap.square() * inputs.partners).sum(-1) / (sinr + TINY)
        along = (inputs.joint_view @ covariance[..., None])[..., 0] / (power[..., None] + TINY)
        senses = UeSenses(
            sinr=scaled_log(sinr),
            log_rate=scaled_log(rate),
            rate=0.3 * rate,
            relative_rate=centred.clamp(-4, 4),
            log_power=scaled_log(power),
            power=power,
            focus=covariance.square().sum(-1) / (power.square() + TINY),
            gain=scaled_log(flat_trace(channel).clamp(min=0)),
            coherent=scaled_log(1 + coherent),
            urgency=0.5 * state.urgency,
            own_view=scaled_log(along[..., 0].abs()),
            others_view=scaled_log(along[..., 1].abs()),
        )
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
        precoders, power = state.precoders, flat_trace(covariance) + TINY
        worth = (as_flat(benefit) * covariance).sum(-1).clamp(min=0) / power + TINY
        price = (harm * covariance).sum(-1).clamp(min=0) / power
        unit = worth + price
        balance = (price / worth + 1e-3).log().clamp(max=5)
        spread = flat_trace(harm).clamp(min=0) / unit
        senses = Pressures(
            balance=0.5 * balance,
            price=price / unit,
            spread=scaled_log(spread),
            benefit=scaled_log(flat_trace(as_flat(benefit)).abs() / unit),
        )
        hidden = silu(self.pressure(torch.cat([ues, pooled, torch.stack(senses, -1)], -1)))
        choices = StepChoices(*self.ue_choices(hidden)[..., None, None].unbind(-3))
        view = inputs.joint_view / (inputs.joint_view.norm(dim=-1, keepdim=True) + TINY)
        wish = as_matrix(
            wish + (torch.cat([choices.own_view, choices.others_view], -1) @ view)[:, :, 0]
        )
        identity, unit = torch.eye(precoders.shape[-1], device=power.device), unit[..., None, None]
        surplus = (
            ((worth - price).clamp(min=0) * power)[..., None, None]
            / unit
            * (1 + choices.limit).clamp(min=0)
        )
        against = as_matrix(harm) / unit + surplus * identity
        brake = (curvature / unit) * choices.relief.clamp(-4, 4).exp() + identity * (
            2 * choices.damping - 3
        ).clamp(-9, 3).exp()
        brake = brake + identity * 1e-6 * spread[..., None, None]
        change = torch.linalg.solve(against + brake, benefit / unit - against + wish)
        step = change @ precoders
        moved = (
            precoders
            + (1.2 + choices.first) * step
            + choices.second * (change @ step) / (1 + squared_norm(change))
        )
        moved = moved + choices.momentum * (precoders - state.previous)
        # The power gets a step of its own, on a log scale.
        size = squared_norm(moved) + TINY
        wanted = (size.log() + 2 * choices.level - choices.push * balance[..., None, None]).clamp(
            min=-25
        )
        wanted = (wanted - wanted.amax(1, keepdim=True).clamp(max=0)).clamp(max=0)
        return moved * (wanted.exp() / size).sqrt()


def _priorities(
    inputs: Inputs, urgency: Tensor, rough: Tensor, nudge: Tensor, pace: Tensor
) -> tuple[Tensor, Tensor]:
    """Each UE's weight in this layer and its new `urgency`, from its `rough` relative rate."""
    lagging = -rough.clamp(-6, 6)
    if OBJECTIVES[inputs.objective] == "max-min":
        urgency = urgency + nudge + (0.7 + pace) * lagging
        logarithms = urgency + lagging - (inputs.weights + 1e-6).log()
        factors = (inputs.weights > 0) * (logarithms - mean_of_counted(logarithms, inputs)).clamp(
            -12, 12
        ).exp()
        return factors, urgency
    if OBJECTIVES[inputs.objective] == "proportional-fair":
        return (inputs.weights > 0) * (nudge + (1 + pace) * lagging).clamp(-12, 12).exp(), urgency
    return inputs.weights * (nudge + pace * lagging).clamp(-12, 12).exp(), urgency


def harm_to_others(
    graph: LinkModel, heard: Hearing, stake: Tensor, trust: Tensor, cost: Tensor
) -> Tensor:
    """What each UE's directions cost the others, given each UE's `stake`; both (B, K, N²)."""
    inputs = graph.inputs
    batch, num_ues, num_aps, _, width = inputs.known.shape
    trust = trust * inputs.serving
    if inputs.style:
        exposed = (stake[:, :, None] @ graph.by_ue[..., : num_aps * width]).reshape(
            batch, num_ues, num_aps, -1
        )
        weight = as_flat(
            heard.inverse @ as_matrix((trust[..., None] * exposed).sum(1)) @ heard.inverse
        )
    else:
        sensitivity = trust * heard.clarity * (heard.useful @ stake[..., None])[..., 0].clamp(min=0)
        weight = (sensitivity[..., None] * graph.signature).sum(1)
    prices = (graph.by_ap @ weight[..., None]).reshape(batch, num_aps, 2, num_ues, -1)
    known, unknown = prices.permute(2, 0, 3, 1, 4)
    if inputs.style:
        known = as_flat(heard.passing.mH @ as_matrix(known) @ heard.passing)
    else:
        known = known - (sensitivity * graph.steady_share)[..., None] * inputs.direct
    return (cost[:, :, None] @ (known + unknown))[:, :, 0]
