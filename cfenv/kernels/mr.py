"""LSFD with maximum-ratio combining, in closed form. Shapes follow `cfenv.kernels.lsfd`."""

from typing import NamedTuple

import numpy as np

from cfenv.arrays import Array
from cfenv.kernels.estimation import Statistics, estimate
from cfenv.kernels.jit import helper, kernel
from cfenv.kernels.linalg import mirror, multiply_adjoint, trace
from cfenv.kernels.links import add_leakage, add_received, add_transmitted, received_covariance
from cfenv.kernels.lsfd import decode, factor_disturbance, list_partners, weigh
from cfenv.kernels.packs import Packs, conj, splat
from cfenv.kernels.storage import floats, packs, zeros


class Workings(NamedTuple):
    """What the quadratic model leaves for `root_sensitivity`. See `cfenv.kernels.lsfd.weigh`."""

    received: Array  # rx(R), (M/8, L, L)
    combiners: Array  # Ã, (M/8, K, N, N)
    spread: Array  # S, (M/8, K, N, N)
    mixing: Array  # Φ, plain numbers (K, GN, N)


@kernel
def mean_coupling(statistics: Statistics, partners: Array, antennas: int) -> Array:
    """Λ_mkl = E{Ĥ_mkᴴ Ĥ_ml} as packs (M/8, K, N, GN), from the output of `estimate`."""
    root, estimated = packs(statistics.root), packs(statistics.estimated)
    blocks, num_ues, size, _ = root.shape
    ap_antennas, places = size // antennas, partners.shape[1]
    out = zeros((blocks, num_ues, antennas, places * antennas))
    for b in range(blocks):
        for k in range(num_ues):
            for place in range(places):
                other = partners[k, place]
                if other < 0:
                    continue
                back = 0
                while partners[other, back] != k:
                    back += 1
                for a in range(antennas):
                    for n in range(antennas):
                        total = splat(0.0)
                        if other < k:
                            total = conj(out[b, other, n, back * antennas + a])
                        else:
                            for i in range(ap_antennas):
                                mine, theirs = a * ap_antennas + i, n * ap_antennas + i
                                if other == k:
                                    total += estimated[b, k, theirs, mine]
                                    continue
                                for z in range(size):
                                    total += root[b, k, z, mine] * conj(root[b, other, z, theirs])
                        out[b, k, a, place * antennas + n] = total
    return floats(out)


@helper
def _disturbance(statistics: Statistics, precoders: Array) -> tuple[Packs, Packs]:
    """rx(R), (M/8, L, L), and the factors of D = tx(R̂, rx(R)), (M/8, K, N, N)."""
    estimated = packs(statistics.estimated)
    received = received_covariance(packs(statistics.channel), precoders)
    num_ues, antennas, _ = precoders.shape
    factors = zeros((len(received), num_ues, antennas, antennas))
    for b in range(len(received)):
        for k in range(num_ues):
            add_transmitted(factors[b, k], estimated[b, k], received[b])
            factor_disturbance(factors[b, k], trace(estimated[b, k]) * trace(received[b]))
    return received, factors


@kernel
def rates(statistics: Statistics, coupling: Array, partners: Array, precoders: Array) -> Array:
    """Each UE's rate in nats, (K,)."""
    _, factors = _disturbance(statistics, precoders)
    return decode(packs(coupling), factors, partners, precoders).rates


@kernel
def batch_rates(
    correlation: Array, groups: Array, rows: Array, pilot_precoders: Array, precoders: Array
) -> Array:
    """Estimate and score the networks `rows` of a batch in one call; gives (len(rows), K).

    `correlation` and `groups` hold the whole batch, the precoders only the chosen rows.
    """
    out = np.zeros(precoders.shape[:2])
    for i, row in enumerate(rows):
        partners = list_partners(groups[row])
        statistics = estimate(correlation[row], groups[row], pilot_precoders[i])
        coupling = mean_coupling(statistics, partners, precoders.shape[2])
        for k, rate in enumerate(rates(statistics, coupling, partners, precoders[i])):
            out[i, k] = rate
    return out


@kernel
def model_with_workings(
    statistics: Statistics,
    coupling: Array,
    partners: Array,
    precoders: Array,
    weights: Array,
) -> tuple[Array, Array, Array, Workings]:
    """The rates (K,), T and B (K, N, N), and what `root_sensitivity` needs."""
    received, factors = _disturbance(statistics, precoders)
    decoded = decode(packs(coupling), factors, partners, precoders)
    quadratic, linear, combiners, spread, mixing = weigh(
        packs(coupling), factors, decoded, partners, weights
    )
    estimated = packs(statistics.estimated)
    harm = zeros(received.shape)
    for b in range(len(harm)):
        for k in range(len(precoders)):
            add_received(harm[b], estimated[b, k], spread[b, k])
        mirror(harm[b])
    add_leakage(quadratic, packs(statistics.channel), harm)
    for k in range(len(precoders)):
        mirror(quadratic[k])
    workings = Workings(floats(received), floats(combiners), floats(spread), mixing)
    return decoded.rates, quadratic, linear, workings


@kernel
def quadratic_model(
    statistics: Statistics,
    coupling: Array,
    partners: Array,
    precoders: Array,
    weights: Array,
) -> tuple[Array, Array, Array]:
    """The rates, T and B alone, as each array handed to Python takes a while."""
    return model_with_workings(statistics, coupling, partners, precoders, weights)[:3]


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
    pull = zeros((antennas, mixing.shape[1]))
    heard = zeros((size,))
    for b in range(blocks):
        for k in range(num_ues):
            multiply_adjoint(pull, combiners[b, k], mixing[k])
            for place in range(partners.shape[1]):
                other = partners[k, place]
                if other < 0:
                    continue
                for a in range(antennas):
                    for n in range(antennas):
                        entry = weights[k] * pull[a, place * antennas + n]
                        for z in range(size):
                            for i in range(ap_antennas):
                                mine, theirs = a * ap_antennas + i, n * ap_antennas + i
                                out[b, k, z, mine] += entry * root[b, other, z, theirs]
                                out[b, other, z, theirs] += conj(entry) * root[b, k, z, mine]
            for z in range(size):
                for a in range(antennas):
                    for j in range(ap_antennas):
                        total = splat(0.0)
                        for i in range(ap_antennas):
                            total += root[b, k, z, a * ap_antennas + i] * received[b, i, j]
                        heard[a * ap_antennas + j] = total
                for n in range(antennas):
                    for j in range(ap_antennas):
                        total = splat(0.0)
                        for a in range(antennas):
                            total += spread[b, k, n, a] * heard[a * ap_antennas + j]
                        out[b, k, z, n * ap_antennas + j] -= total
    return floats(out)
