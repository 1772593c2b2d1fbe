"""The maximum-ratio receiver under other assignments of the pilots.

What an AP receives in all does not depend on the pilots. So a UE's rate depends only on who shares
its own pilot, and a group that stays together keeps its rates. Shapes follow `cfenv.kernels.mr`.
"""

import numpy as np

from cfenv.kernels.estimation import Statistics, estimate_group, is_group, members_of
from cfenv.kernels.jit import helper, kernel
from cfenv.kernels.linalg import copy, trace
from cfenv.kernels.links import add_transmitted
from cfenv.kernels.lsfd import decode, factor_disturbance, keep_served, list_partners
from cfenv.kernels.mr import MrLinks, evaluate, mean_coupling
from cfenv.kernels.packs import Packs
from cfenv.kernels.storage import (
    complex_zeros,
    counting,
    empty,
    floats,
    packs,
    real_zeros,
    whole_zeros,
    zeros,
)
from cfenv.support.arrays import Array


@helper
def _group_rates(
    channel: Array,
    received: Packs,
    serving: Array,
    pilot_precoders: Array,
    gain: float,
    precoders: Array,
    ues: Array,
) -> Array:
    """The rates in nats, (G,), of G `ues` that have a pilot to themselves."""
    blocks, size, antennas = len(channel), channel.shape[2], precoders.shape[1]
    root, estimated = empty((blocks, len(ues), size, size)), empty((blocks, len(ues), size, size))
    psi, factors = empty((1, 1, size, size)), zeros((blocks, len(ues), antennas, antennas))
    places, partners = counting(len(ues)), list_partners(whole_zeros((len(ues),)))
    for b in range(blocks):
        links = packs(channel)[b]
        estimate_group(root[b], estimated[b], places, psi[0, 0], links, ues, pilot_precoders, gain)
        for i in range(len(ues)):
            add_transmitted(factors[b, i], estimated[b, i], received[b])
            factor_disturbance(factors[b, i], trace(estimated[b, i]) * trace(received[b]))
    statistics = Statistics(channel, floats(root), floats(estimated), floats(psi))
    coupling = mean_coupling(statistics, partners, antennas)
    sent = complex_zeros((len(ues), antennas, antennas))
    served = real_zeros((len(serving), len(ues)))
    for i in range(len(ues)):
        copy(sent[i], precoders[ues[i]])
        for m in range(len(serving)):
            served[m, i] = serving[m, ues[i]]
    if len(serving):
        keep_served(coupling, served)
    return decode(packs(coupling), factors, partners, sent).rates


@kernel
def rates_under(
    links: MrLinks,
    groups: Array,
    count: int,
    serving: Array,
    pilot_precoders: Array,
    precoders: Array,
    assignments: Array,
) -> Array:
    """The rates in nats, (A, K), under A `assignments`, (A, K), of `count` pilots.

    `links` are those under `groups`. `serving` is (M, K), or empty without clusters.
    """
    received, _, own = evaluate(links, precoders, None)
    out, gain = real_zeros(assignments.shape), np.sqrt(count * precoders.shape[1])
    for a in range(len(assignments)):
        for pilot in range(count):
            ues = members_of(assignments[a], pilot)
            if len(ues) == 0:
                continue
            if is_group(ues, groups):
                for k in ues:
                    out[a, k] = own.rates[k]
            elif a > 0 and is_group(ues, assignments[a - 1]):
                for k in ues:
                    out[a, k] = out[a - 1, k]
            else:
                rates = _group_rates(
                    links.channel, received, serving, pilot_precoders, gain, precoders, ues
                )
                for i in range(len(ues)):
                    out[a, ues[i]] = rates[i]
    return out
