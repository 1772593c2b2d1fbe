"""One layer of the general precoder: reckon the links, pass messages, and revise the precoders."""

import math

from cfenv.formulas.algebra import adjoint, identity, library, moved, squared_norm
from cfenv.support.arrays import Tensor

from ..layers import Weights, linear, silu
from .features import (
    Leak,
    LinkChoices,
    LinkSenses,
    Pressures,
    PriorityChoices,
    StepChoices,
    UeSenses,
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
)


def revise(weights: Weights, graph: LinkModel, state: State) -> State:
    """The state after the layer with these `weights`."""
    inputs, precoders = graph.inputs, state.precoders
    covariance = as_flat(precoders @ adjoint(precoders))
    heard = _hear(weights, graph, state, covariance)
    sinr = (heard.useful @ covariance[..., None])[..., 0].clip(min=0)
    links, attention = _update_links(weights, graph, state, heard, sinr)
    choices = LinkChoices(*moved(linear(weights, "link_choices", links), -1, 0))
    gain, cost, echo = (_factor(x, -8, 4) for x in (choices.gain, choices.cost, choices.echo))
    channel = _over_links(gain * inputs.serving, heard.useful)
    pooled = _over_links(attention, links)
    ues, rough = _update_ues(weights, graph, state, heard, channel, covariance, pooled)

    scale, nudge, pace = PriorityChoices(*moved(linear(weights, "priority", ues), -1, 0))
    scale = _factor(scale, -8, 4)[..., None]
    channel = as_matrix(channel * scale)
    pulled = channel @ precoders
    streams = identity(precoders.shape[-1], precoders) + adjoint(precoders) @ pulled
    error = library(streams).linalg.inv(streams)
    priority, urgency = _priorities(inputs, state.urgency, rough, nudge, pace)
    softened = pulled @ error
    benefit = priority[..., None, None] * (channel - softened @ adjoint(pulled))
    curvature = priority[..., None, None] * (softened @ adjoint(softened))
    stake = priority[..., None] * as_flat(precoders @ error @ adjoint(precoders))
    harm = harm_to_others(graph, heard, stake * scale, gain * echo, cost)
    wish = _over_links(attention * choices.wish / (graph.strength + TINY), graph.gram)
    seen = library(ues).concatenate([ues, pooled], -1)
    revised = _step(weights, inputs, state, seen, benefit, curvature, harm, wish, covariance)
    return State(links, ues, revised, precoders, sinr, heard.useful, urgency)


def _factor(logarithm: Tensor, low: float, high: float) -> Tensor:
    return library(logarithm).exp(logarithm.clip(low, high))


def _over_links(shares: Tensor, links: Tensor) -> Tensor:
    """Each UE's sum over its `links`, (B, K, M, ·), each times its share, (B, K, M)."""
    return (shares[:, :, None] @ links)[:, :, 0]


def _hear(weights: Weights, graph: LinkModel, state: State, covariance: Tensor) -> Hearing:
    inputs = graph.inputs
    batch, num_ues, num_aps, _, width = inputs.known.shape
    rows = math.isqrt(width)
    both = (covariance[:, :, None] @ graph.by_ue).reshape(batch, num_ues, 2, num_aps, -1)
    known, unknown = moved(both, 2, 0)
    signal = flat_trace(known).clip(min=0)
    if inputs.style:
        sent = as_matrix(covariance)[:, :, None]
        passed = passing(weights, state, sent)
        left = passed @ sent
        known = (as_flat(left + adjoint(left))[..., None] * inputs.known).sum(-2) / 2
    total = (known + unknown).sum(1)
    load = 1 + flat_trace(total).clip(min=0)[:, None] / rows
    if not inputs.style:
        steady = (inputs.direct @ covariance[..., None])[..., 0] * graph.steady_share
        clarity = 1 / (1 + ((graph.signature * total[:, None]).sum(-1) - steady).clip(min=0))
        return Hearing(total, total, clarity, graph.gram * clarity[..., None], signal, load)
    # The noise grows a little with the load, as single precision cannot null any deeper.
    floor = (1 + 1e-5 * load[:, 0, :, None, None]) * identity(rows, load)
    inverse = library(load).linalg.inv(as_matrix(total) + floor)
    flat = as_flat(inverse)
    useful = graph.by_ap[:, :, : graph.by_ap.shape[2] // 2] @ flat[..., None]
    useful = useful.reshape(batch, num_aps, num_ues, -1).swapaxes(1, 2)
    clarity = (graph.signature * flat[:, None]).sum(-1).clip(min=0)
    return Hearing(passed, inverse, clarity, useful, signal, load)


def passing(weights: Weights, state: State, sent: Tensor) -> Tensor:
    """(I + F Fᴴ U)⁻¹ for each link's usefulness U, from `sent`, F Fᴴ, (B, K, 1, N, N).

    An MMSE receiver spends one direction on a strong stream, however strong it is, but lets the
    same UE's faint streams through. This is that effect for many antennas.
    """
    xp, (slope, shift) = library(sent), Leak(*moved(linear(weights, "leak", state.links), -1, 0))
    depth = _factor(shift - (0.15 + slope) * xp.log1p(state.link_sinr), -12, 4)
    depth = depth / (1 + 1e-4 * depth * flat_trace(state.useful).clip(min=0))
    softened = as_matrix(state.useful * depth[..., None])
    return xp.linalg.inv(identity(sent.shape[-1], sent) + sent @ softened)


def _update_links(
    weights: Weights, graph: LinkModel, state: State, heard: Hearing, sinr: Tensor
) -> tuple[Tensor, Tensor]:
    """New link states, and each UE's attention over its links, (B, K, M)."""
    xp, inputs = library(sinr), graph.inputs
    share = heard.signal / (1 + heard.signal.sum(1)[:, None])
    reach = graph.strength * heard.clarity
    attention = reach / (1 + reach) * (0.2 + 0.8 * inputs.serving)
    attention = attention / (attention.sum(-1)[..., None] + TINY)
    senses = LinkSenses(
        sinr=scaled_log(sinr),
        alignment=scaled_log(heard.signal / (graph.strength + TINY)),
        suppression=scaled_log(heard.clarity * heard.load),
        load=xp.broadcast_to(scaled_log(heard.load), sinr.shape),
        share=share,
        partners_share=inputs.partners @ share,
    )
    at_aps = (share[..., None] * state.links).sum(1)[:, None]
    hidden = linear(weights, "link_in", xp.concatenate([state.links, xp.stack(senses, -1)], -1))
    hidden = hidden + linear(weights, "from_ues", state.ues)[:, :, None]
    hidden = hidden + linear(weights, "from_aps", at_aps)
    return state.links + linear(weights, "link_out", silu(hidden)), attention


def _update_ues(
    weights: Weights,
    graph: LinkModel,
    state: State,
    heard: Hearing,
    channel: Tensor,
    covariance: Tensor,
    pooled: Tensor,
) -> tuple[Tensor, Tensor]:
    """New UE states, and the log of each UE's rough rate over its priority, (B, K)."""
    xp, inputs, precoders = library(channel), graph.inputs, state.precoders
    sinr, power = (channel * covariance).sum(-1).clip(min=0), flat_trace(covariance)
    streams = adjoint(precoders) @ as_matrix(channel) @ precoders
    rate = xp.linalg.slogdet(identity(precoders.shape[-1], streams) + streams)[1].clip(min=0)
    rough = xp.log(rate + 1e-4) - xp.log(inputs.weights + 1e-6)
    centred = rough - mean_of_counted(rough, inputs)
    # UEs on one pilot add up coherently, which mean powers do not show.
    amplitude = (heard.signal + TINY) ** 0.5 * (1 - graph.steady_share).clip(min=0) ** 0.5
    overlap = (amplitude * heard.clarity * inputs.serving) @ amplitude.mT
    coherent = (overlap**2 * inputs.partners).sum(-1) / (sinr + TINY)
    along = (inputs.joint_view @ covariance[..., None])[..., 0] / (power[..., None] + TINY)
    senses = UeSenses(
        sinr=scaled_log(sinr),
        log_rate=scaled_log(rate),
        rate=0.3 * rate,
        relative_rate=centred.clip(-4, 4),
        log_power=scaled_log(power),
        power=power,
        focus=(covariance**2).sum(-1) / (power**2 + TINY),
        gain=scaled_log(flat_trace(channel).clip(min=0)),
        coherent=scaled_log(1 + coherent),
        urgency=0.5 * state.urgency,
        own_view=scaled_log(abs(along[..., 0])),
        others_view=scaled_log(abs(along[..., 1])),
    )
    others = xp.broadcast_to(state.ues.mean(1)[:, None], state.ues.shape)
    partners = inputs.partners @ state.ues / inputs.partners.sum(-1)[..., None].clip(min=1)
    seen = xp.concatenate([state.ues, others, partners, pooled, xp.stack(senses, -1)], -1)
    return state.ues + linear(weights, "ue_out", silu(linear(weights, "ue_in", seen))), centred


def _step(
    weights: Weights,
    inputs: Inputs,
    state: State,
    seen: Tensor,
    benefit: Tensor,
    curvature: Tensor,
    harm: Tensor,
    wish: Tensor,
    covariance: Tensor,
) -> Tensor:
    """Move each precoder towards the directions whose benefit exceeds their harm."""
    xp, precoders, power = library(harm), state.precoders, flat_trace(covariance) + TINY
    worth = (as_flat(benefit) * covariance).sum(-1).clip(min=0) / power + TINY
    price = (harm * covariance).sum(-1).clip(min=0) / power
    unit = worth + price
    balance = xp.log(price / worth + 1e-3).clip(max=5)
    spread = flat_trace(harm).clip(min=0) / unit
    senses = Pressures(
        balance=0.5 * balance,
        price=price / unit,
        spread=scaled_log(spread),
        benefit=scaled_log(abs(flat_trace(as_flat(benefit))) / unit),
    )
    hidden = silu(linear(weights, "pressure", xp.concatenate([seen, xp.stack(senses, -1)], -1)))
    choices = StepChoices(*moved(linear(weights, "ue_choices", hidden), -1, 0)[..., None, None])
    view = inputs.joint_view / ((inputs.joint_view**2).sum(-1)[..., None] ** 0.5 + TINY)
    viewed = xp.concatenate([choices.own_view, choices.others_view], -1) @ view
    wish = as_matrix(wish + viewed[:, :, 0])
    ones, unit = identity(precoders.shape[-1], power), unit[..., None, None]
    surplus = ((worth - price).clip(min=0) * power)[..., None, None] / unit
    against = as_matrix(harm) / unit + surplus * (1 + choices.limit).clip(min=0) * ones
    damping = _factor(2 * choices.damping - 3, -9, 3) + 1e-6 * spread[..., None, None]
    brake = curvature / unit * _factor(choices.relief, -4, 4) + ones * damping
    change = xp.linalg.solve(against + brake, benefit / unit - against + wish)
    step = change @ precoders
    bend = (change @ step) / (1 + squared_norm(change)[..., None, None])
    ahead = precoders + (1.2 + choices.first) * step + choices.second * bend
    ahead = ahead + choices.momentum * (precoders - state.previous)
    # The power gets a step of its own, on a log scale.
    size = squared_norm(ahead)[..., None, None] + TINY
    wanted = xp.log(size) + 2 * choices.level - choices.push * balance[..., None, None]
    wanted = wanted.clip(min=-25)
    wanted = (wanted - xp.amax(wanted, 1)[:, None].clip(max=0)).clip(max=0)
    return ahead * (xp.exp(wanted) / size) ** 0.5


def _priorities(
    inputs: Inputs, urgency: Tensor, rough: Tensor, nudge: Tensor, pace: Tensor
) -> tuple[Tensor, Tensor]:
    """Each UE's weight in this layer and its new `urgency`, from its `rough` relative rate."""
    lagging, counted = -rough.clip(-6, 6), inputs.weights > 0
    if OBJECTIVES[inputs.objective] == "max-min":
        urgency = urgency + nudge + (0.7 + pace) * lagging
        levels = urgency + lagging - library(rough).log(inputs.weights + 1e-6)
        return counted * _factor(levels - mean_of_counted(levels, inputs), -12, 12), urgency
    if OBJECTIVES[inputs.objective] == "proportional-fair":
        return counted * _factor(nudge + (1 + pace) * lagging, -12, 12), urgency
    return inputs.weights * _factor(nudge + pace * lagging, -12, 12), urgency


def harm_to_others(
    graph: LinkModel, heard: Hearing, stake: Tensor, trust: Tensor, cost: Tensor
) -> Tensor:
    """What each UE's directions cost the others, given each UE's `stake`; both (B, K, N²)."""
    inputs = graph.inputs
    batch, num_ues, num_aps, _, width = inputs.known.shape
    trust = trust * inputs.serving
    if inputs.style:
        exposed = stake[:, :, None] @ graph.by_ue[..., : num_aps * width]
        exposed = (trust[..., None] * exposed.reshape(batch, num_ues, num_aps, -1)).sum(1)
        weight = as_flat(heard.inverse @ as_matrix(exposed) @ heard.inverse)
    else:
        sensitivity = trust * heard.clarity * (heard.useful @ stake[..., None])[..., 0].clip(min=0)
        weight = (sensitivity[..., None] * graph.signature).sum(1)
    prices = (graph.by_ap @ weight[..., None]).reshape(batch, num_aps, 2, num_ues, -1)
    known, unknown = moved(prices, 2, 0).swapaxes(2, 3)
    if inputs.style:
        known = as_flat(adjoint(heard.passing) @ as_matrix(known) @ heard.passing)
    else:
        known = known - (sensitivity * graph.steady_share)[..., None] * inputs.direct
    return _over_links(cost, known + unknown)
