"""The maximum-ratio receiver on a batch of networks whose estimates are kept from slot to slot.

A slot takes as long as reading what is kept, so that is in real form, which has half the size. A
link is then a real map, (N², L²), from a UE's transmit covariance to what the AP receives. Its
transpose maps a weight at the AP back to the UE. Other shapes follow `cfenv.kernels.mr`.
"""

from typing import NamedTuple

from cfenv.kernels.jit import helper, inlined, kernel
from cfenv.kernels.linalg import copy, multiply, subtract_outer
from cfenv.kernels.links import covariances
from cfenv.kernels.lsfd import decode, factor_disturbance
from cfenv.kernels.mr import MrLinks, links_in
from cfenv.kernels.mr_slots import among, gather, sending
from cfenv.kernels.packs import Packs, splat
from cfenv.kernels.storage import packs, prefetch, real_pack_zeros, real_zeros, zeros
from cfenv.support.arrays import Array

NOT_ESTIMATED, TOO_WIDE = 0, -1


class Store(NamedTuple):
    """What is kept of B networks, with room for pilot groups of G UEs."""

    maps: Array  # packs (B, M/8, K, N², L²), with R's as the real part and R̂'s as the imaginary
    coupling: Array  # Λ as flat floats, (B, size), of which a network uses the start
    partners: Array  # (B, K·G), likewise
    widths: Array  # each network's largest pilot group, (B,), or one of the two marks above


@inlined
def _links_of(store: Store, row: int, antennas: int, ues: Array) -> MrLinks:
    """A row's Λ and partners, with its maps in place of R and R̂."""
    maps, width = store.maps[row], store.widths[row]
    blocks, num_ues, _, _, floats = maps.shape
    size = blocks * num_ues * width * antennas**2 * floats
    coupling = store.coupling[row][:size].reshape(blocks, num_ues, antennas, -1, floats)
    partners = store.partners[row][: num_ues * width].reshape(num_ues, width)
    return MrLinks(maps, maps, coupling, partners, ues)


@kernel
def keep(
    store: Store,
    kept_direct: Array | None,
    rows: Array,
    correlation: Array,
    groups: Array,
    pilot_precoders: Array,
    line_of_sight: Array | None,
    serving: Array | None,
) -> None:
    """Estimate those of a batch's `rows` that are `NOT_ESTIMATED`."""
    antennas = pilot_precoders.shape[2]
    for row in rows:
        if store.widths[row] != NOT_ESTIMATED:
            continue
        links, direct = links_in(
            correlation, groups, row, pilot_precoders[row], line_of_sight, serving
        )
        if links.partners.size > store.partners.shape[1]:
            store.widths[row] = TOO_WIDE
            continue
        store.widths[row] = links.partners.shape[1]
        room = _links_of(store, row, antennas, links.ues)
        copy(room.partners, links.partners)
        maps, channel, estimated = packs(room.channel), packs(links.channel), packs(links.estimated)
        for b in range(len(maps)):
            for k in range(maps.shape[1]):
                _write_maps(maps[b, k], channel[b, k], estimated[b, k], antennas)
                copy(packs(room.coupling)[b, k], packs(links.coupling)[b, k])
                if kept_direct is not None:
                    copy(packs(kept_direct)[row, b, k], packs(direct)[b, k])


@inlined
def _write_maps(out: Packs, channel: Packs, estimated: Packs, antennas: int) -> None:
    size = len(channel) // antennas
    for a in range(antennas):
        for c in range(antennas):
            for i in range(size):
                for j in range(size):
                    ahead, back = (a * size + i, c * size + j), (c * size + i, a * size + j)
                    whole = channel[ahead].real + channel[back].imag
                    known = estimated[ahead].real + estimated[back].imag
                    out[a * antennas + c, i * size + j] = whole + 1j * known


@helper
def _factors(links: MrLinks, precoders: Array, direct: Array | None, row: int) -> Packs:
    """The factors of D, (M/8, U, N, N), as `cfenv.kernels.mr.disturbance` gives them."""
    maps, coupling, ues = packs(links.channel), packs(links.coupling), links.ues
    (blocks, _, depth, width), antennas = maps.shape, precoders.shape[1]
    sent, size = covariances(precoders), round(width**0.5)
    received, factors = (
        real_pack_zeros((blocks, width)),
        zeros((blocks, len(ues), antennas, antennas)),
    )
    steady = zeros((antennas, antennas))
    for b in range(blocks):
        for i in range(len(ues)):
            k, later = ues[i], ues[(i + 1) % len(ues)]
            for a in range(antennas):
                for c in range(antennas):
                    entry, at = sent[i, a, c].real + sent[i, a, c].imag, a * antennas + c
                    for j in range(width):
                        prefetch(maps, (b + (i + 1 == len(ues)), later, at, j, 0))
                        received[b, j] += entry * maps[b, k, at, j].real
        power = splat(0.0).real
        for j in range(0, width, size + 1):
            received[b, j] += 1.0
            power += received[b, j]
        for i in range(len(ues)):
            k, factor, strength = ues[i], factors[b, i], splat(0.0).real
            if direct is not None:
                multiply(steady, packs(direct)[row, b, k], precoders[i])
                subtract_outer(factor, steady)
            for a in range(antennas):
                for c in range(a + 1):
                    ahead = back = splat(0.0).real
                    for j in range(width):
                        ahead += maps[b, k, a * antennas + c, j].imag * received[b, j]
                        back += maps[b, k, c * antennas + a, j].imag * received[b, j]
                    factor[a, c] += (0.5 + 0.5j) * ahead + (0.5 - 0.5j) * back
                for j in range(coupling.shape[3]):
                    prefetch(coupling, (b, k, a, j, 0))
            for at in range(0, depth, antennas + 1):
                for j in range(0, width, size + 1):
                    strength += maps[b, k, at, j].imag
            factor_disturbance(factor, strength * power)
    return factors


@kernel
def stored_rates(store: Store, direct: Array | None, rows: Array, precoders: Array) -> Array:
    """The rates in nats, (R, K), of R `rows` under precoders (R, K, N, N); zero if `TOO_WIDE`."""
    out = real_zeros(precoders.shape[:2])
    for i, row in enumerate(rows):
        if store.widths[row] == TOO_WIDE:
            continue
        ues = sending(precoders[i])
        sent, links = gather(precoders[i], ues), _links_of(store, row, precoders.shape[2], ues)
        factors, links = _factors(links, sent, direct, row), among(links, ues)
        rates = decode(packs(links.coupling), factors, links.partners, sent).rates
        for j in range(len(ues)):
            out[i, ues[j]] = rates[j]
    return out
