"""The graph network of `cfenv_agents.graph`, for one observation."""

import math
from typing import NamedTuple

from cfenv.kernels.jit import helper, inlined, kernel
from cfenv.kernels.linalg import copy
from cfenv.kernels.packs import WIDTH, Pack, Packs, sqrt
from cfenv.kernels.storage import block_count, floats, real_pack_zeros, real_zeros
from cfenv.support.arrays import Array

from .elementary import at_least, at_most, exp, log, magnitude, sigmoid
from .matrices import (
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
    link_table_of,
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
    sense: Array
    ue_0: Array
    ue_2: Array
    from_ues: Array
    from_aps_0: Array
    from_aps_2: Array
    link_in: Array
    link_out: Array
    coefficients: Array
    prices: Array
    ue_out_0: Array
    ue_out_2: Array


class Graph(NamedTuple):
    """As `cfenv_agents.graph.inputs.Links`, in tables."""

    snr: Table
    transmit: Table  # the first of `matrices`
    matrices: Table
    partners: Array
    ue_matrices: Table  # no features unless the receiver is centralized


@inlined
def _log(value: Pack) -> Pack:
    return 0.3 * log(value + 1e-5)


@helper
def _partial_traces(correlation: Array, antennas: int) -> tuple[Table, Table]:
    """E{Hᴴ H} and E{H Hᴴ} of each link, from the observation's (M, K, NL, NL)."""
    num_aps, num_ues, size, _ = correlation.shape
    rows, blocks = size // antennas, block_count(num_aps)
    transmit = new_table(num_ues * blocks, antennas * antennas)
    receive = new_table(num_ues * blocks, rows * rows)
    sent, heard = floats(transmit), floats(receive)
    for m in range(num_aps):
        for k in range(num_ues):
            r, lane = k * blocks + m // WIDTH, m % WIDTH
            for a in range(antennas):
                for i in range(rows):
                    line = correlation[m, k, a * rows + i]
                    for b in range(antennas):
                        sent[r, b * antennas + a, lane] += line[b * rows + i]
                    for j in range(rows):
                        heard[r, i * rows + j, lane] += line[a * rows + j]
    return transmit, receive


@helper
def _link_features(
    snr: Table, transmit: Table, receive: Table, partners: Array, num_pilots: float
) -> tuple[Table, Table]:
    """Each link's fixed features, and the E{Hᴴ H} of its pilot partners."""
    rows, antennas, load = len(snr), side_of(transmit), sum_at_aps(snr, len(partners))
    pilot_snr, share, scale = new_table(rows, 1), new_table(rows, 1), new_table(rows, 1)
    for r in range(rows):
        pilot_snr[r, 0] = snr[r, 0] * (num_pilots * antennas)
        share[r, 0] = snr[r, 0] / (1.0 + load[r % len(load), 0])
    contamination = sum_over_partners(partners, pilot_snr)
    for r in range(rows):
        scale[r, 0] = 1.0 / (1.0 + pilot_snr[r, 0] + contamination[r, 0])
    blurred = blend(scale, sum_over_partners(partners, blend(pilot_snr, transmit)))
    heard = dots(receive, sum_at_aps(blend(share, receive), len(partners)))
    overlap, sent, received = (
        dots(transmit, blurred),
        dots(transmit, transmit),
        dots(receive, receive),
    )
    out = new_table(rows, 10)
    for r in range(rows):
        own, others = pilot_snr[r, 0], contamination[r, 0]
        out[r, 0], out[r, 1], out[r, 2] = _log(snr[r, 0]), _log(share[r, 0]), share[r, 0]
        out[r, 3], out[r, 4] = own * scale[r, 0], _log(1.0 + others)
        out[r, 5], out[r, 6] = own / (antennas * antennas + own + others), 2.0 * overlap[r, 0]
        out[r, 7], out[r, 8] = 4.0 * sent[r, 0] - 3.0, 2.0 * received[r, 0] - 1.0
        out[r, 9] = side_of(receive) * heard[r, 0] - 1.0
    return out, blurred


@helper
def _block_features(grams: Table, transmit: Table) -> tuple[Table, Table]:
    """The further features of a centralized receiver's links, and their Ĥᴴ Ĥ at unit trace."""
    energy, scale, out = traces(grams), new_table(len(grams), 1), new_table(len(grams), 3)
    for r in range(len(grams)):
        scale[r, 0] = 1.0 / (energy[r, 0] + 1e-12)
    unit = blend(scale, grams)
    own, overlap = dots(unit, unit), dots(unit, transmit)
    for r in range(len(grams)):
        out[r, 0], out[r, 1], out[r, 2] = _log(energy[r, 0]), own[r, 0], overlap[r, 0]
    return out, unit


@helper
def _ue_features(weights: Array) -> Table:
    out, mean = real_zeros((len(weights), 2)), 1e-12
    for k in range(len(weights)):
        out[k, 0] = math.expm1(weights[k] * math.log(2))
        mean += out[k, 0] / len(weights)
    for k in range(len(weights)):
        out[k, 1] = 0.9 * math.log(out[k, 0] / mean + 1e-5)
        out[k, 0] = out[k, 0] / mean - 1
    return table_of(out)


@helper
def _sense(graph: Graph, shapes: Packs) -> tuple[Table, Table, Table, Table]:
    """What the links and the UEs make of the precoders; each link's share, and each AP's load."""
    rows, num_ues, heads = len(graph.snr), len(graph.partners), len(shapes)
    depth, blocks = shapes[0].shape[1], len(shapes[0])
    kinds, views = graph.matrices.shape[1] // depth, graph.ue_matrices.shape[1] // depth
    overlaps, shares = new_table(rows, kinds * heads), new_table(rows, heads)
    own = new_table(blocks, 2 * (heads + views * heads + views))
    loads = new_table(rows // num_ues, heads)
    for h in range(heads):
        matrices = as_matrices(shapes[h])
        covariance = as_table(product(matrices, matrices))
        overlap = dots(graph.matrices, to_links(covariance, num_ues, rows))
        for r in range(rows):
            for c in range(kinds):
                overlaps[r, c * heads + h] = side_of(covariance) * overlap[r, c] - 1.0
            shares[r, h] = graph.snr[r, 0] * at_least(overlaps[r, h] + 1.0, 0.0)
            loads[r % len(loads), h] += shares[r, h]
        for r in range(rows):
            shares[r, h] = shares[r, h] / (1.0 + loads[r % len(loads), h])
        power, focus = dots(shapes[h], shapes[h]), dots(covariance, covariance)
        along = dots(graph.ue_matrices, covariance)
        for u in range(blocks):
            own[u, h], own[u, heads + h] = power[u, 0], focus[u, 0]
            for v in range(views):
                own[u, (2 + v) * heads + h] = along[u, v]
                own[u, (2 + views + v) * heads + h] = _log(magnitude(along[u, v]))
    for u in range(blocks):
        for v in range(views):
            norm, place = _view_norm(graph.ue_matrices, u, v, depth), 2 * heads * (1 + views) + v
            own[u, place], own[u, place + views] = norm, _log(norm)
    senses = join(join(overlaps, shares), sum_over_partners(graph.partners, shares))
    return senses, own, shares, loads


@inlined
def _view_norm(views: Table, u: int, v: int, depth: int) -> Pack:
    total = constant(0.0)
    for d in range(v * depth, (v + 1) * depth):
        total += views[u, d] * views[u, d]
    return sqrt(total)


@helper
def _exchange(
    graph: Graph, weights: Weights, layer: int, links: Table, ues: Table, shapes: Packs
) -> Table:
    """Update `links` and `ues` in place, and give each UE's attention over its links."""
    rows, num_ues = len(links), len(graph.partners)
    senses, own, shares, loads = _sense(graph, shapes)
    add(links, dense(senses, weights.sense[layer]))
    reach, ones, share = new_table(rows, 1), new_table(rows, 1), new_table(rows, 1)
    for r in range(rows):
        reach[r, 0] = graph.snr[r, 0] / (1.0 + loads[r % len(loads), 0] + graph.snr[r, 0])
        ones[r, 0], share[r, 0] = constant(1.0), shares[r, 0]
    total, load = sum_at_ues(ones, reach, num_ues), new_table(len(loads), 1)
    attention = to_links(total, num_ues, rows)
    for r in range(rows):
        attention[r, 0] = reach[r, 0] / (attention[r, 0] + 1e-12)
    for u in range(len(total)):
        total[u, 0] = _log(total[u, 0])
    for b in range(len(load)):
        load[b, 0] = _log(1.0 + loads[b, 0])

    inputs = join(join(ues, sum_at_ues(attention, links, num_ues)), join(total, own))
    add(ues, dense(silu(dense(inputs, weights.ue_0[layer])), weights.ue_2[layer]))
    aps = join(sum_at_aps(blend(share, links), num_ues), load)
    from_aps = dense(silu(dense(aps, weights.from_aps_0[layer])), weights.from_aps_2[layer])
    from_ues = dense(join(ues, mix_ues(graph.partners, ues)), weights.from_ues[layer])
    hidden = add(dense(links, weights.link_in[layer]), to_links(from_ues, num_ues, rows))
    add(links, dense(silu(add(hidden, from_aps)), weights.link_out[layer]))
    return attention


@helper
def _revise(
    graph: Graph,
    choices: tuple[Table, Table, Table],
    attention: Table,
    head: int,
    scores: Table,
) -> Table:
    """Update one head's `scores` in place, and give its new shapes."""
    coefficients, prices, outputs = choices
    rows, num_ues, heads = len(attention), len(graph.partners), prices.shape[1]
    depth, antennas = scores.shape[1], side_of(scores)
    own, price = new_table(rows, coefficients.shape[1] // heads), new_table(rows, 1)
    for r in range(rows):
        for c in range(own.shape[1]):
            own[r, c] = coefficients[r, c * heads + head]
        price[r, 0] = attention[r, 0] * exp(at_most(3.0 * prices[r, head] - 1.0, 6.0))
    step = sum_at_ues(attention, blend(own, graph.matrices), num_ues)
    first, level = head * (outputs.shape[1] // heads), new_table(len(scores), 1)
    for u in range(len(scores)):
        for v in range(graph.ue_matrices.shape[1] // depth):
            norm = at_least(_view_norm(graph.ue_matrices, u, v, depth), 1e-12)
            for d in range(depth):
                step[u, d] += outputs[u, first + 3 + v] / norm * graph.ue_matrices[u, v * depth + d]
    trace = traces(step)
    for u in range(len(scores)):
        for a in range(antennas):
            step[u, a * (antennas + 1)] -= trace[u, 0] * (1 / antennas)
        keep, gain, size = 1.0 + outputs[u, first], 1.0 + outputs[u, first + 1], constant(0.25)
        for d in range(depth):
            scores[u, d] = keep * scores[u, d] + gain * step[u, d]
            size += scores[u, d] * scores[u, d]
        level[u, 0] = 1.0 / sqrt(size)

    root = plus_identity(as_matrices(blend(level, scores)))
    square, harm = product(root, root), sum_at_ues(price, graph.transmit, num_ues)
    avoiding, _ = invert(plus_identity(as_matrices(harm)))
    shapes = as_table(sandwich(avoiding, product(square, square)))
    sizes = dots(shapes, shapes)
    for u in range(len(scores)):
        level[u, 0] = sigmoid(4.0 + 4.0 * outputs[u, first + 2]) / sqrt(sizes[u, 0] + 1e-20)
    return blend(level, shapes)


@kernel
def forward(
    weights: Weights,
    correlation: Array,
    snr: Array,
    sharing: Array,
    priorities: Array,
    grams: Array,
    ue_matrices: Array,
    antennas: int,
) -> Array:
    """The final shapes and scores of each head, (2, K, heads, N²), in real form.

    `correlation`, (M, K, NL, NL), `sharing`, (K, K), and `priorities`, (K,), are the observation's
    entries, and `snr` is (M, K, 1). For a centralized receiver, `grams` is Ĥᴴ Ĥ, (M, K, N²), and
    `ue_matrices` is (K, 2·N²). Otherwise the last axis of both is empty.
    """
    num_ues, heads, depth = len(sharing), weights.prices.shape[1], antennas * antennas
    partners, num_pilots = real_zeros(sharing.shape), 0.0
    for k in range(num_ues):
        members = 0.0
        for other in range(num_ues):
            partners[k, other] = sharing[k, other] - (k == other)
            members += sharing[k, other]
        num_pilots += 1 / members
    transmit, receive = _partial_traces(correlation, antennas)
    strengths = link_table_of(snr)
    features, blurred = _link_features(strengths, transmit, receive, partners, num_pilots)
    matrices = join(transmit, blurred)
    if grams.shape[2]:
        further, unit = _block_features(link_table_of(grams), transmit)
        features, matrices = join(features, further), join(matrices, unit)
    graph = Graph(strengths, transmit, matrices, partners, table_of(ue_matrices))

    links = silu(dense(features, weights.embed_links))
    ues = dense(_ue_features(priorities), weights.embed_ues)
    size = heads, len(ues), depth
    shapes, scores = real_pack_zeros(size), real_pack_zeros(size)
    for h in range(heads):
        for u in range(len(ues)):
            for a in range(antennas):
                shapes[h, u, a * (antennas + 1)] = constant(1 / math.sqrt(antennas))
    for layer in range(len(weights.sense)):
        attention = _exchange(graph, weights, layer, links, ues, shapes)
        hidden = dense(join(ues, sum_at_ues(attention, links, num_ues)), weights.ue_out_0[layer])
        choices = (
            dense(links, weights.coefficients[layer]),
            dense(links, weights.prices[layer]),
            dense(silu(hidden), weights.ue_out_2[layer]),
        )
        for h in range(heads):
            copy(shapes[h], _revise(graph, choices, attention, h, scores[h]))

    out = real_zeros((2, num_ues, heads, depth))
    for h in range(heads):
        shape, score = floats(shapes[h]), floats(scores[h])
        for k in range(num_ues):
            for d in range(depth):
                out[0, k, h, d] = shape[k // WIDTH, d, k % WIDTH]
                out[1, k, h, d] = score[k // WIDTH, d, k % WIDTH]
    return out
