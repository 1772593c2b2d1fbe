"""`cfenv_agents.general.network` and its layers, for one network."""

import math
from typing import NamedTuple

from cfenv.kernels.jit import helper, kernel
from cfenv.kernels.packs import WIDTH, lane_sum, sqrt
from cfenv.kernels.storage import complex_zeros, floats, get_lane, packs, real_zeros, zeros
from cfenv.support.arrays import Array

from ..general.features import (
    CONTEXT,
    LINK_CHOICE,
    LINK_FEATURE,
    LINK_SENSE,
    PRIORITY,
    UE_FEATURE,
    UE_SENSE,
)
from .elementary import at_least, clamp, exp, log, magnitude
from .general_links import (
    TINY,
    Hearing,
    LinkModel,
    flat_identity,
    harm_to_others,
    hear,
    lay_out,
    scaled_log,
)
from .general_step import centre, change_of, move, pressures, priorities
from .matrices import (
    Stack,
    adjoint,
    as_matrices,
    as_table,
    invert,
    plus_identity,
    product,
    sandwich,
    side_of,
    traces,
)
from .tables import (
    Table,
    add,
    blend,
    constant,
    dense,
    dots,
    join,
    mix_ues,
    new_table,
    silu,
    sum_at_aps,
    sum_at_ues,
    sum_over_partners,
    table_of,
    to_links,
)


class Weights(NamedTuple):
    """The linear maps as `dense` takes them. All but the first two have an axis for the layer."""

    embed_links: Array
    embed_ues: Array
    leak: Array
    link_in: Array
    from_ues: Array
    from_aps: Array
    link_out: Array
    link_choices: Array
    ue_in: Array
    ue_out: Array
    priority: Array
    pressure: Array
    ue_choices: Array


class Ues(NamedTuple):
    """What is fixed about the UEs."""

    weights: Table
    views: Table  # the joint view
    everyone: Array  # (K, K), which takes a mean over all UEs
    partners: Array  # (K, K), which takes a mean over a UE's partners
    objective: int


class State(NamedTuple):
    """As `cfenv_agents.general.state.State`, in tables."""

    links: Table
    ues: Table
    precoders: Stack
    previous: Stack
    link_sinr: Table
    useful: Table
    urgency: Table


@helper
def _start(graph: LinkModel, fixed: Ues, weights: Weights) -> State:
    rows, num_ues = len(graph.gram), len(graph.partners)
    side, antennas = side_of(graph.signature), side_of(graph.gram)
    missed = traces(dots(graph.passed, flat_identity(1, side, 1.0)))
    snr, ones = new_table(rows, 1), new_table(rows, 1)
    for r in range(rows):
        error = missed[r, 0] if graph.style else missed[r, 0] - graph.strength[r, 0]
        missed[r, 0], ones[r, 0] = at_least(error, 0.0), constant(1.0)
        snr[r, 0] = (graph.strength[r, 0] + missed[r, 0]) * (1 / antennas)
    loads, shared = sum_at_aps(snr, num_ues), sum_over_partners(graph.partners, snr)
    sent, received = dots(graph.gram, graph.gram), dots(graph.signature, graph.signature)
    links, link_sinr, scale = (
        new_table(rows, len(LINK_FEATURE)),
        new_table(rows, 1),
        new_table(rows, 1),
    )
    for r in range(rows):
        load, strength = 1.0 + loads[r % len(loads), 0] * (1 / side), graph.strength[r, 0]
        whole = strength + missed[r, 0] + TINY
        links[r, LINK_FEATURE.snr], links[r, LINK_FEATURE.snr_over_load] = (
            scaled_log(snr[r, 0]),
            scaled_log(snr[r, 0] / load),
        )
        links[r, LINK_FEATURE.missed_share], links[r, LINK_FEATURE.known_share] = (
            scaled_log(missed[r, 0] / whole),
            strength / whole,
        )
        links[r, LINK_FEATURE.steady_share], links[r, LINK_FEATURE.serving] = (
            graph.steady_share[r, 0],
            graph.serving[r, 0],
        )
        links[r, LINK_FEATURE.transmit_focus] = (
            2.0 * sent[r, 0] / ((strength + TINY) * (strength + TINY)) - 1.0
        )
        links[r, LINK_FEATURE.receive_focus], links[r, LINK_FEATURE.partners_snr] = (
            2.0 * received[r, 0] - 1.0,
            scaled_log(1.0 + shared[r, 0]),
        )
        scale[r, 0] = 1.0 / sqrt(load)
        link_sinr[r, 0] = snr[r, 0] * scale[r, 0]

    totals, groups = sum_at_ues(ones, snr, num_ues), table_of(graph.partners)
    ues, context = new_table(len(totals), len(UE_FEATURE)), new_table(len(totals), len(CONTEXT))
    for u in range(len(ues)):
        members = constant(1.0)
        for other in range(num_ues):
            members += groups[u, other]
        ues[u, UE_FEATURE.priority], ues[u, UE_FEATURE.log_priority] = (
            fixed.weights[u, 0] - 1.0,
            scaled_log(fixed.weights[u, 0]),
        )
        ues[u, UE_FEATURE.snr], ues[u, UE_FEATURE.group_size] = (
            scaled_log(totals[u, 0]),
            scaled_log(members),
        )
        context[u, CONTEXT.plain + graph.style] = context[u, CONTEXT.sum + fixed.objective] = (
            constant(1.0)
        )
        context[u, CONTEXT.ap_antennas] = constant(math.log(side / 2))
        context[u, CONTEXT.ue_antennas] = constant(math.log(antennas / 2))
    start = as_matrices(flat_identity(len(ues), antennas, 1 / math.sqrt(antennas)))
    return State(
        silu(dense(join(links, to_links(context, num_ues, rows)), weights.embed_links)),
        dense(join(ues, context), weights.embed_ues),
        start,
        start,
        link_sinr,
        blend(scale, graph.gram),
        new_table(len(ues), 1),
    )


@helper
def _sense_links(graph: LinkModel, heard: Hearing, sinr: Table) -> tuple[Table, Table, Table]:
    """Each link's senses, its share of what its AP hears, and its UE's attention to it."""
    rows, num_ues = len(sinr), len(graph.partners)
    signals, share = sum_at_aps(heard.signal, num_ues), new_table(rows, 1)
    senses, attention, ones = (
        new_table(rows, len(LINK_SENSE)),
        new_table(rows, 1),
        new_table(rows, 1),
    )
    for r in range(rows):
        load, signal = heard.load[r % len(signals), 0], heard.signal[r, 0]
        share[r, 0] = senses[r, LINK_SENSE.share] = signal / (1.0 + signals[r % len(signals), 0])
        reach, ones[r, 0] = graph.strength[r, 0] * heard.clarity[r, 0], constant(1.0)
        attention[r, 0] = reach / (1.0 + reach) * (0.2 + 0.8 * graph.serving[r, 0])
        senses[r, LINK_SENSE.sinr] = scaled_log(sinr[r, 0])
        senses[r, LINK_SENSE.alignment] = scaled_log(signal / (graph.strength[r, 0] + TINY))
        senses[r, LINK_SENSE.suppression], senses[r, LINK_SENSE.load] = (
            scaled_log(heard.clarity[r, 0] * load),
            scaled_log(load),
        )
    totals = to_links(sum_at_ues(ones, attention, num_ues), num_ues, rows)
    shared = sum_over_partners(graph.partners, share)
    for r in range(rows):
        attention[r, 0] = attention[r, 0] / (totals[r, 0] + TINY)
        senses[r, LINK_SENSE.partners_share] = shared[r, 0]
    return senses, share, attention


@helper
def _coherent_powers(graph: LinkModel, heard: Hearing) -> Table:
    """How much of each UE's pilot partners adds up coherently with it."""
    num_ues, amplitude = len(graph.partners), new_table(len(heard.signal), 1)
    blocks, out = len(amplitude) // num_ues, real_zeros((num_ues, 1))
    for r in range(len(amplitude)):
        amplitude[r, 0] = sqrt((heard.signal[r, 0] + TINY) * (1.0 - graph.steady_share[r, 0]))
    for k in range(num_ues):
        for other in range(num_ues):
            if graph.partners[k, other]:
                overlap = constant(0.0)
                for b in range(blocks):
                    r = k * blocks + b
                    own = amplitude[r, 0] * heard.clarity[r, 0] * graph.serving[r, 0]
                    overlap += own * amplitude[other * blocks + b, 0]
                out[k, 0] += lane_sum(overlap).real * lane_sum(overlap).real
    return table_of(out)


@helper
def _sense_ues(
    fixed: Ues, state: State, channel: Table, covariance: Table, coherent: Table
) -> tuple[Table, Table]:
    """Each UE's senses, and the log of its rough rate over its priority."""
    _, rates = invert(plus_identity(sandwich(adjoint(state.precoders), as_matrices(channel))))
    rough, senses = new_table(len(rates), 1), new_table(len(rates), len(UE_SENSE))
    for u in range(len(rates)):
        rates[u, 0] = at_least(rates[u, 0], 0.0)
        rough[u, 0] = log((rates[u, 0] + 1e-4) / (fixed.weights[u, 0] + 1e-6))
    centre(rough, fixed.weights)
    sinrs, powers, gains = dots(channel, covariance), traces(covariance), traces(channel)
    focus, along = dots(covariance, covariance), dots(fixed.views, covariance)
    for u in range(len(rates)):
        sinr, power, own = at_least(sinrs[u, 0], 0.0), powers[u, 0], senses[u]
        own[UE_SENSE.sinr], own[UE_SENSE.log_rate], own[UE_SENSE.rate] = (
            scaled_log(sinr),
            scaled_log(rates[u, 0]),
            0.3 * rates[u, 0],
        )
        own[UE_SENSE.relative_rate], own[UE_SENSE.log_power], own[UE_SENSE.power] = (
            clamp(rough[u, 0], -4.0, 4.0),
            scaled_log(power),
            power,
        )
        own[UE_SENSE.focus] = focus[u, 0] / (power * power + TINY)
        own[UE_SENSE.gain] = scaled_log(at_least(gains[u, 0], 0.0))
        own[UE_SENSE.coherent], own[UE_SENSE.urgency] = (
            scaled_log(1.0 + coherent[u, 0] / (sinr + TINY)),
            0.5 * state.urgency[u, 0],
        )
        for v in range(2):
            own[UE_SENSE.own_view + v] = scaled_log(magnitude(along[u, v]) / (power + TINY))
    return senses, rough


@helper
def _for_links(precoders: Stack, num_ues: int, rows: int) -> Stack:
    """Each link's UE's precoder."""
    out, side = zeros((rows, precoders.shape[1], precoders.shape[1])), precoders.shape[1]
    for r in range(rows):
        k = r // (rows // num_ues)
        for i in range(side):
            for j in range(side):
                out[r, i, j] += get_lane(precoders, (k // WIDTH, i, j, k % WIDTH))
    return out


@helper
def _layer(graph: LinkModel, fixed: Ues, weights: Weights, layer: int, state: State) -> State:
    links, ues, precoders = state.links, state.ues, state.precoders
    rows, num_ues = len(links), len(graph.partners)
    covariance = as_table(product(precoders, adjoint(precoders)))
    covariances, leak, sent = to_links(covariance, num_ues, rows), links, precoders
    if graph.style:
        leak, sent = dense(links, weights.leak[layer]), _for_links(precoders, num_ues, rows)
    heard = hear(graph, leak, state.link_sinr, state.useful, sent, covariances)
    sinr = dots(heard.useful, covariances)
    for r in range(rows):
        sinr[r, 0] = at_least(sinr[r, 0], 0.0)

    senses, share, attention = _sense_links(graph, heard, sinr)
    hidden = dense(join(links, senses), weights.link_in[layer])
    add(hidden, to_links(dense(ues, weights.from_ues[layer]), num_ues, rows))
    add(hidden, dense(sum_at_aps(blend(share, links), num_ues), weights.from_aps[layer]))
    add(links, dense(silu(hidden), weights.link_out[layer]))
    choices = dense(links, weights.link_choices[layer])
    gain, cost, trust = new_table(rows, 1), new_table(rows, 1), new_table(rows, 1)
    for r in range(rows):
        gain[r, 0] = exp(clamp(choices[r, LINK_CHOICE.gain], -8.0, 4.0)) * graph.serving[r, 0]
        cost[r, 0] = exp(clamp(choices[r, LINK_CHOICE.cost], -8.0, 4.0))
        trust[r, 0] = exp(clamp(choices[r, LINK_CHOICE.echo], -8.0, 4.0)) * gain[r, 0]
        share[r, 0] = attention[r, 0] * choices[r, LINK_CHOICE.wish] / (graph.strength[r, 0] + TINY)
    channel, pooled = sum_at_ues(gain, heard.useful, num_ues), sum_at_ues(attention, links, num_ues)
    wish = sum_at_ues(share, graph.gram, num_ues)

    senses, rough = _sense_ues(fixed, state, channel, covariance, _coherent_powers(graph, heard))
    others = join(mix_ues(fixed.everyone, ues), mix_ues(fixed.partners, ues))
    hidden = dense(join(join(ues, others), join(pooled, senses)), weights.ue_in[layer])
    add(ues, dense(silu(hidden), weights.ue_out[layer]))
    knobs, scale = dense(ues, weights.priority[layer]), new_table(len(ues), 1)
    for u in range(len(ues)):
        scale[u, 0] = exp(clamp(knobs[u, PRIORITY.scale], -8.0, 4.0))
    priority = priorities(fixed.weights, fixed.objective, state.urgency, rough, knobs)

    channel = blend(scale, channel)
    pulled = product(as_matrices(channel), precoders)
    error, _ = invert(plus_identity(product(adjoint(precoders), pulled)))
    softened, benefit = product(pulled, error), as_table(sandwich(pulled, error))
    for u in range(len(ues)):
        for d in range(benefit.shape[1]):
            benefit[u, d] = priority[u, 0] * (channel[u, d] - benefit[u, d])
    curvature = blend(priority, as_table(product(softened, adjoint(softened))))
    stake = blend(scale, blend(priority, as_table(sandwich(precoders, error))))
    harm = harm_to_others(graph, heard, stake, trust, cost)

    senses, scales = pressures(benefit, harm, covariance)
    hidden = dense(join(join(ues, pooled), senses), weights.pressure[layer])
    choices = dense(silu(hidden), weights.ue_choices[layer])
    change = change_of(choices, scales, benefit, curvature, harm, wish, fixed.views)
    revised = move(choices, senses, change, precoders, state.previous, num_ues)
    return State(links, ues, revised, precoders, sinr, heard.useful, state.urgency)


@kernel
def unknown_powers(channel: Array, estimated: Array, power: Array) -> Array:
    """Σ_k p_k tr(R − R̂) at each AP, (M/8, 8), from the statistics of `estimate`."""
    whole, seen, out = packs(channel), packs(estimated), new_table(len(channel), 1)
    for b in range(len(whole)):
        for k in range(len(power)):
            for i in range(whole.shape[2]):
                out[b, 0] += (whole[b, k, i, i].real - seen[b, k, i, i].real) * power[k]
    return floats(out)


@kernel
def forward(
    weights: Weights,
    channel: Array,
    estimated: Array,
    steady: Array,
    serving: Array,
    groups: Array,
    power: Array,
    priority: Array,
    views: Array,
    style: int,
    objective: int,
) -> Array:
    """The precoders, complex (K, N, N), in √W.

    `channel` and `estimated` are the statistics of `estimate`. `steady`, (M, K, L, N), is the line
    of sight or the block's estimates, and has no APs if there is neither. `serving` is (M, K, 1),
    `priority` is μ over its mean, (K, 1), and `views` is the joint view, (K, 2·N²).
    """
    num_ues, antennas = len(groups), steady.shape[3]
    square = num_ues, num_ues
    partners, everyone, shares = real_zeros(square), real_zeros(square), real_zeros(square)
    for k in range(num_ues):
        count = 0.0
        for other in range(num_ues):
            partners[k, other] = other != k and groups[other] == groups[k]
            count += partners[k, other]
        for other in range(num_ues):
            everyone[k, other], shares[k, other] = 1 / num_ues, partners[k, other] / max(count, 1.0)
    graph = lay_out(packs(channel), packs(estimated), steady, power, serving, partners, style)
    fixed = Ues(table_of(priority), table_of(views), everyone, shares, objective)
    state = _start(graph, fixed, weights)
    for layer in range(len(weights.leak)):
        state = _layer(graph, fixed, weights, layer, state)
    out = complex_zeros((num_ues, antennas, antennas))
    for k in range(num_ues):
        for i in range(antennas):
            for j in range(antennas):
                shape = get_lane(state.precoders, (k // WIDTH, i, j, k % WIDTH))
                out[k, i, j] = shape * math.sqrt(power[k])
    return out
