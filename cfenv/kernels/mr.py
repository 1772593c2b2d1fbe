"""LSFD with maximum-ratio combining, in closed form. Shapes follow `cfenv.kernels.lsfd`."""

from typing import NamedTuple

import numpy as np

from cfenv.kernels.estimation import Statistics, estimate
from cfenv.kernels.jit import helper, inlined, kernel, merged
from cfenv.kernels.linalg import mirror, multiply, multiply_adjoint, subtract_outer, trace
from cfenv.kernels.line_of_sight import add_line_of_sight, subtract_steady_part
from cfenv.kernels.links import add_leakage_of, add_received, add_transmitted, received_from
from cfenv.kernels.lsfd import (
    Decoded,
    decode,
    factor_disturbance,
    keep_served,
    list_partners,
    place_among,
    weigh,
)
from cfenv.kernels.packs import Packs, conj, splat
from cfenv.kernels.storage import (
    counting,
    empty,
    floats,
    packs,
    real_zeros,
    zeros,
)
from cfenv.support.arrays import Array


class MrLinks(NamedTuple):
    """All that the rates depend on besides the precoders, for the U UEs that send.

    Where links have a line of sight H̄, the functions here also take `direct`, which is
    G = H̄ᴴ H̄ as packs (M/8, K, N, N). It is None otherwise.
    """

    channel: Array  # R of all UEs, (M/8, K, NL, NL), with any line of sight
    estimated: Array  # R̂, likewise
    coupling: Array  # Λ, (M/8, U, N, GN), which is zero where an AP does not serve a UE
    partners: Array  # (U, G), numbered among the UEs that send
    ues: Array  # (U,): those UEs


class Evaluation(NamedTuple):
    """What some precoders lead to. See `disturbance` for the first two."""

    received: Packs
    factors: Packs
    decoded: Decoded


class Workings(NamedTuple):
    """What the quadratic model leaves for `root_sensitivity`. See `cfenv.kernels.lsfd.weigh`."""

    received: Array  # rx(R), (M/8, L, L)
    combiners: Array  # Ã, (M/8, K, N, N)
    spread: Array  # S, (M/8, K, N, N)
    mixing: Array  # Φ, plain numbers (K, GN, N)


@inlined
def _cross_traces(out: Packs, start: int, mine: Packs, theirs: Packs) -> None:
    """Write E{Ĥ_kᴴ Ĥ_l} from column `start` on, given the two links' Xᴴ, two entries at a time."""
    rows = len(mine) // len(out)
    for a in range(0, len(out), 2):
        below = min(a + 1, len(out) - 1)
        for n in range(len(out)):
            first = second = splat(0.0)
            for i in range(rows):
                for z in range(len(mine)):
                    first += mine[z, a * rows + i] * conj(theirs[z, n * rows + i])
                    second += mine[z, below * rows + i] * conj(theirs[z, n * rows + i])
            out[a, start + n], out[below, start + n] = first, second


@kernel
def mean_coupling(statistics: Statistics, partners: Array, antennas: int) -> Array:
    """Λ_mkl = E{Ĥ_mkᴴ Ĥ_ml} as packs (M/8, K, N, GN), from the output of `estimate`."""
    root, estimated = packs(statistics.root), packs(statistics.estimated)
    blocks, num_ues, size, _ = root.shape
    ap_antennas, places = size // antennas, partners.shape[1]
    out = empty((blocks, num_ues, antennas, places * antennas))
    for b in range(blocks):
        for k in range(num_ues):
            for place in range(places):
                other = partners[k, place]
                if other > k:
                    _cross_traces(out[b, k], place * antennas, root[b, k], root[b, other])
                    continue
                back = place_among(partners[other], k) if other >= 0 else 0
                for a in range(antennas):
                    for n in range(antennas):
                        total = splat(0.0)
                        if 0 <= other < k:
                            total = conj(out[b, other, n, back * antennas + a])
                        for i in range(ap_antennas if other == k else 0):
                            total += estimated[b, k, n * ap_antennas + i, a * ap_antennas + i]
                        out[b, k, a, place * antennas + n] = total
    return floats(out)


@helper
def disturbance(
    links: MrLinks, precoders: Array, direct: Array | None, added: Array | None
) -> tuple[Packs, Packs]:
    """rx(R), (M/8, L, L), and the factors of D = tx(R̂, rx(R)) − G F Fᴴ G, (M/8, U, N, N).

    D starts from `added`, if that is given, which the factors then overwrite.
    """
    estimated, ues, antennas = packs(links.estimated), links.ues, precoders.shape[1]
    received = received_from(packs(links.channel), ues, precoders)
    shape = len(received), len(ues), antennas, antennas
    factors = zeros(shape) if added is None else packs(added)
    if direct is not None:
        steady = zeros((antennas, antennas))
    for b in range(len(received)):
        for i in range(len(ues)):
            factor, link = factors[b, i], estimated[b, ues[i]]
            scale = trace(link) * trace(received[b])
            if added is not None:
                scale += trace(factor)
            if direct is not None:
                multiply(steady, packs(direct)[b, ues[i]], precoders[i])
                subtract_outer(factor, steady)
            add_transmitted(factor, link, received[b])
            factor_disturbance(factor, scale)
    return received, factors


@merged
def evaluate(links: MrLinks, precoders: Array, direct: Array | None) -> Evaluation:
    """The first half of the work on a model, which gives the rates."""
    received, factors = disturbance(links, precoders, direct, None)
    decoded = decode(packs(links.coupling), factors, links.partners, precoders)
    return Evaluation(received, factors, decoded)


@kernel
def rates_of(links: MrLinks, precoders: Array, direct: Array | None) -> Array:
    """The rates in nats, (U,), under precoders (U, N, N)."""
    return evaluate(links, precoders, direct).decoded.rates


@kernel
def model_of(
    links: MrLinks, precoders: Array, weights: Array, direct: Array | None
) -> tuple[Array, Array, Array, Workings]:
    """The rates (U,), T and B (U, N, N), and what `root_sensitivity` needs."""
    return model_from(links, evaluate(links, precoders, direct), weights, direct)


@helper
def model_from(
    links: MrLinks, evaluation: Evaluation, weights: Array, direct: Array | None
) -> tuple[Array, Array, Array, Workings]:
    """`model_of` the precoders that were evaluated."""
    coupling, partners, ues = packs(links.coupling), links.partners, links.ues
    received, factors, decoded = evaluation
    quadratic, linear, combiners, spread, mixing = weigh(
        coupling, factors, decoded, partners, weights
    )
    estimated, harm = packs(links.estimated), zeros(received.shape)
    for b in range(len(harm)):
        for i in range(len(ues)):
            add_received(harm[b], estimated[b, ues[i]], spread[b, i])
        mirror(harm[b])
    add_leakage_of(quadratic, packs(links.channel), ues, harm)
    if direct is not None:
        subtract_steady_part(quadratic, packs(direct), ues, combiners, weights)
    for i in range(len(ues)):
        mirror(quadratic[i])
    workings = Workings(floats(received), floats(combiners), floats(spread), mixing)
    return decoded.rates, quadratic, linear, workings


@kernel
def quadratic_model_of(
    links: MrLinks, precoders: Array, weights: Array, direct: Array | None
) -> tuple[Array, Array, Array]:
    """The rates, T and B alone, as each array handed to Python takes a while."""
    return model_from(links, evaluate(links, precoders, direct), weights, direct)[:3]


@helper
def links_in(
    correlation: Array,
    groups: Array,
    row: int,
    pilot_precoders: Array,
    line_of_sight: Array | None,
    serving: Array | None,
) -> tuple[MrLinks, Array]:
    """The links and `direct`, which may be empty, of a batch's `row` under some pilot precoders."""
    partners, direct = list_partners(groups[row]), real_zeros((0, 0, 0, 0, 0))
    statistics = estimate(correlation[row], groups[row], pilot_precoders)
    if line_of_sight is not None:
        direct = add_line_of_sight(statistics.channel, statistics.estimated, line_of_sight[row])
    coupling = mean_coupling(statistics, partners, pilot_precoders.shape[1])
    if serving is not None:
        keep_served(coupling, serving[row])
    ues = counting(len(partners))
    links = MrLinks(statistics.channel, statistics.estimated, coupling, partners, ues)
    return links, direct


@kernel
def batch_rates(
    correlation: Array,
    groups: Array,
    rows: Array,
    pilot_precoders: Array,
    precoders: Array,
    line_of_sight: Array | None,
    serving: Array | None,
) -> Array:
    """Estimate and score the networks `rows` of a batch in one call; gives (len(rows), K).

    The precoders are those of the chosen rows. The other arrays hold the whole batch. A row that
    repeats the one before it, with the same pilot precoders, is not estimated again.
    """
    out, i = real_zeros(precoders.shape[:2]), 0
    while i < len(rows):
        row, first = rows[i], i
        links, direct = links_in(
            correlation, groups, row, pilot_precoders[i], line_of_sight, serving
        )
        while i == first or (i < len(rows) and rows[i] == row and _repeats(pilot_precoders, i)):
            if line_of_sight is None:
                nats = evaluate(links, precoders[i], None).decoded.rates
            else:
                nats = evaluate(links, precoders[i], direct).decoded.rates
            for k in range(len(nats)):
                out[i, k] = nats[k]
            i += 1
    return out


@merged
def _repeats(precoders: Array, i: int) -> bool:
    """Whether set `i` of many precoders, (R, K, N, N), is the same as the one before."""
    for k in range(precoders.shape[1]):
        for a in range(precoders.shape[2]):
            for n in range(precoders.shape[3]):
                if precoders[i, k, a, n] != precoders[i - 1, k, a, n]:
                    return False
    return True


def all_links(statistics: Statistics, coupling: Array, partners: Array) -> MrLinks:
    """The `MrLinks` on which every UE sends."""
    return MrLinks(
        statistics.channel, statistics.estimated, coupling, partners, np.arange(len(partners))
    )


@kernel
def root_sensitivity(
    statistics: Statistics, workings: Workings, partners: Array, weights: Array
) -> Array:
    """∂f/∂conj(Xᴴ), (M/8, K, NL, NL), for the weighted sum rate f.

    The LSFD weights are optimal, so df = Σ 2 Re tr((μ Ã Φᴴ)ᴴ dΛ) − tr(S dD).
    """
    root, received = packs(statistics.root), packs(workings.received)
    combiners, spread, mixing = packs(workings.combiners), packs(workings.spread), workings.mixing
    blocks, num_ues, size, _ = root.shape
    antennas, ap_antennas = spread.shape[2], received.shape[1]
    out = zeros(root.shape)
    places = partners.shape[1]
    pulls, mixed = (
        zeros((num_ues, antennas, places * antennas)),
        zeros((antennas, places * antennas)),
    )
    heard = zeros((size,))
    for b in range(blocks):
        for k in range(num_ues):
            multiply_adjoint(pulls[k], combiners[b, k], mixing[k])
        for k in range(num_ues):
            _both_ways(mixed, pulls, partners, weights, k)
            for z in range(size):
                for a in range(antennas):
                    for j in range(ap_antennas):
                        total = splat(0.0)
                        for i in range(ap_antennas):
                            total += root[b, k, z, a * ap_antennas + i] * received[b, i, j]
                        heard[a * ap_antennas + j] = total
                for a in range(antennas):
                    for j in range(ap_antennas):
                        gained = lost = splat(0.0)
                        for place in range(places):
                            other = partners[k, place]
                            for n in range(antennas if other >= 0 else 0):
                                entry = root[b, other, z, n * ap_antennas + j]
                                gained += mixed[a, place * antennas + n] * entry
                        for n in range(antennas):
                            lost += spread[b, k, a, n] * heard[n * ap_antennas + j]
                        out[b, k, z, a * ap_antennas + j] = gained - lost
    return floats(out)


@helper
def _both_ways(out: Packs, pulls: Packs, partners: Array, weights: Array, k: int) -> None:
    """μ_k P_kl + μ_l P_lkᴴ for UE k's partners l, (N, GN), where `pulls` holds P, (K, N, GN)."""
    antennas = len(out)
    for place in range(partners.shape[1]):
        other = partners[k, place]
        if other < 0:
            continue
        back = place_among(partners[other], k)
        for a in range(antennas):
            for n in range(antennas):
                theirs = weights[other] * conj(pulls[other, n, back * antennas + a])
                out[a, place * antennas + n] = (
                    weights[k] * pulls[k, a, place * antennas + n] + theirs
                )
