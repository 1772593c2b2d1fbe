"""The maximum-ratio receiver over many slots of one drop, in which some UEs are silent.

A silent UE changes nobody's rate, so each kernel works on the others alone. Shapes follow
`cfenv.kernels.mr`.
"""

from cfenv.kernels.jit import helper, kernel
from cfenv.kernels.linalg import copy
from cfenv.kernels.mr import MrLinks, evaluate, model_from
from cfenv.kernels.storage import (
    complex_zeros,
    empty,
    floats,
    packs,
    real_zeros,
    whole_zeros,
)
from cfenv.kernels.update import extrapolate, minimize_quadratic
from cfenv.support.arrays import Array


@helper
def _chosen(wanted: Array) -> Array:
    """The indices of the positive entries."""
    indices, count = whole_zeros((len(wanted),)), 0
    for k in range(len(wanted)):
        if wanted[k] > 0:
            indices[count] = k
            count += 1
    return indices[:count]


@helper
def sending(precoders: Array) -> Array:
    """The UEs whose precoders, (K, N, N), are not zero."""
    entries = real_zeros((len(precoders),))
    for k in range(len(precoders)):
        for a in range(precoders.shape[1]):
            for n in range(precoders.shape[2]):
                entries[k] += precoders[k, a, n] != 0
    return _chosen(entries)


@helper
def among(links: MrLinks, ues: Array) -> MrLinks:
    """The same links with only `ues` sending. Partners are renumbered among those."""
    if len(ues) == len(links.partners):
        return links
    full, places = packs(links.coupling), whole_zeros((len(links.partners),))
    coupling = empty((len(full), len(ues), full.shape[2], full.shape[3]))
    partners = whole_zeros((len(ues), links.partners.shape[1]))
    for i in range(len(ues)):
        places[ues[i]] = i + 1
    for i in range(len(ues)):
        for b in range(len(full)):
            copy(coupling[b, i], full[b, ues[i]])
        for place in range(partners.shape[1]):
            partner = links.partners[ues[i], place]
            partners[i, place] = places[partner] - 1 if partner >= 0 else -1
    return MrLinks(links.channel, links.estimated, floats(coupling), partners, ues)


@helper
def gather(precoders: Array, ues: Array) -> Array:
    out = complex_zeros((len(ues), precoders.shape[1], precoders.shape[2]))
    for i in range(len(ues)):
        copy(out[i], precoders[ues[i]])
    return out


@helper
def _gather_numbers(values: Array, ues: Array) -> Array:
    out = real_zeros((len(ues),))
    for i in range(len(ues)):
        out[i] = values[ues[i]]
    return out


@kernel
def iterate(
    links: MrLinks,
    direct: Array | None,
    start: Array,
    weights: Array,
    limits: Array,
    max_iterations: int,
    tolerance: float,
    acceleration: tuple[float, float, float] | None,
) -> tuple[Array, Array, int, int]:
    """See `cfenv.solvers.iterations.iterate`.

    Gives the precoders, the history in nats, the stop's number and the evaluations.
    """
    ues = sending(start)
    active, own, caps = (
        among(links, ues),
        _gather_numbers(weights, ues),
        _gather_numbers(limits, ues),
    )
    previous = precoders = candidate = quadratic = linear = gather(start, ues)
    history, accepted, failures = real_zeros((min(max_iterations, 1023) + 1,)), 0, 0
    stop, evaluations = 2, 0
    while True:
        trial = evaluate(active, candidate, direct)
        evaluations, value = evaluations + 1, 0.0
        for i in range(len(ues)):
            value += own[i] * trial.decoded.rates[i]
        if accepted and value < history[accepted - 1]:
            if acceleration is None or failures == 2:
                stop = 1
                break
            failures += 1
        else:
            previous, precoders = precoders, candidate
            if accepted == len(history):
                history = _doubled(history)
            history[accepted], accepted, failures = value, accepted + 1, 0
            if accepted > 1 and value - history[accepted - 2] <= tolerance * history[accepted - 2]:
                stop = 0
                break
        if evaluations > max_iterations:
            break
        if not failures:
            _, quadratic, linear, _ = model_from(active, trial, own, direct)
        if acceleration is None:  # noqa: SIM114 (so that numba leaves out the rest)
            candidate = minimize_quadratic(quadratic, linear, caps)
        elif failures == 2:
            candidate = minimize_quadratic(quadratic, linear, caps)
        else:
            step, relief, momentum = acceleration
            retry = step * (0.5 if failures else 1.0), relief, 0.0 if failures else momentum
            candidate = extrapolate(quadratic, linear, precoders, previous, own, caps, retry)
    out = complex_zeros(start.shape)
    for i in range(len(ues)):
        copy(out[ues[i]], precoders[i])
    return out, history[:accepted], stop, evaluations


@helper
def _doubled(values: Array) -> Array:
    out = real_zeros((2 * len(values),))
    for i in range(len(values)):
        out[i] = values[i]
    return out


@kernel
def update_slots(
    links: MrLinks,
    direct: Array | None,
    precoders: Array,
    weights: Array,
    limits: Array,
    costs: Array,
    relief: float,
) -> Array:
    """See `cfenv.solvers.iterations.update_slots`. Here `costs` and the rates are in nats."""
    out = real_zeros(weights.shape)
    for s in range(len(weights)):
        ues = _chosen(weights[s])
        own, sent = _gather_numbers(weights[s], ues), gather(precoders[s], ues)
        active = among(links, ues)
        rates, quadratic, linear, _ = model_from(
            active, evaluate(active, sent, direct), own, direct
        )
        for i in range(len(ues)):
            out[s, ues[i]] = rates[i]
            for a in range(quadratic.shape[1]):
                quadratic[i, a, a] += costs[ues[i]]
        caps = _gather_numbers(limits, ues)
        updated = extrapolate(quadratic, linear, sent, sent, own, caps, (1.0, relief, 0.0))
        for i in range(len(ues)):
            copy(precoders[s, ues[i]], updated[i])
    return out
