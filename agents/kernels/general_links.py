"""The general precoder's rough model of the links: `cfenv_agents.general.inputs` and `layer`."""

from typing import NamedTuple

from cfenv.kernels.jit import helper, inlined
from cfenv.kernels.lanes import pack_links
from cfenv.kernels.packs import Pack, Packs, conj
from cfenv.support.arrays import Array

from ..general.features import CONTEXT, LEAK
from .elementary import at_least, clamp, exp, log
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
    blank_table,
    blend,
    constant,
    dots,
    link_table_of,
    new_table,
    sum_at_aps,
    sum_at_ues,
    to_links,
)

TINY = 1e-12
# The index in `cfenv_agents.general.inputs.STYLES`, where the plain one is 0.
_JOINT = CONTEXT.joint - CONTEXT.plain


class LinkModel(NamedTuple):
    """As `cfenv_agents.general.state.LinkModel`, in tables."""

    known: Table  # N²·L² features
    passed: Table  # what no combiner suppresses: `unknown`, and for a plain receiver `known` too
    direct: Table
    serving: Table
    partners: Array
    gram: Table
    strength: Table
    signature: Table
    steady_share: Table
    style: int


class Hearing(NamedTuple):
    """As `cfenv_agents.general.state.Hearing`, in tables."""

    passing: Stack
    inverse: Stack
    clarity: Table
    useful: Table
    signal: Table
    load: Table


@inlined
def scaled_log(value: Pack) -> Pack:
    """See `cfenv_agents.general.state.scaled_log`."""
    return 0.25 * log(value + 1e-5)


@helper
def flat_identity(rows: int, side: int, scale: float) -> Table:
    """A multiple of the identity matrix in each row."""
    out = new_table(rows, side * side)
    for r in range(rows):
        for i in range(side):
            out[r, i * (side + 1)] = constant(scale)
    return out


@helper
def _as_maps(
    channel: Packs, estimated: Packs, steady: Array, power: Array, style: int
) -> tuple[Table, Table, Table]:
    """`known`, `passed` and `direct`, from R and R̂, (M/8, K, NL, NL), and H̄, (M, K, L, N)."""
    blocks, num_ues, size, _ = channel.shape
    rows, antennas, paths = steady.shape[2], steady.shape[3], pack_links(steady)
    known = blank_table(num_ues * blocks, size * size)
    passed = blank_table(num_ues * blocks, size * size)
    direct = new_table(num_ues * blocks, antennas * antennas)
    for k in range(num_ues):
        for block in range(blocks):
            r, whole, seen = k * blocks + block, channel[block, k], estimated[block, k]
            for a in range(antennas):
                for b in range(antennas):
                    for i in range(rows):
                        row, turned = a * rows + i, b * rows + i
                        for j in range(rows):
                            f = ((a * antennas + b) * rows + i) * rows + j
                            ahead, back = b * rows + j, a * rows + j
                            part = seen[row, ahead].real + seen[turned, back].imag
                            total = whole[row, ahead].real + whole[turned, back].imag
                            error = (total - part) * power[k]
                            known[r, f] = part * (0.0 if style == _JOINT else power[k])
                            if len(paths):
                                path = paths[block, k]
                                part = (path[i, a] * conj(path[j, b])).real
                                part += (path[i, b] * conj(path[j, a])).imag
                                known[r, f] += part * power[k]
                            passed[r, f] = error if style else error + known[r, f]
                        if len(paths):
                            entry = conj(paths[block, k, i, a]) * paths[block, k, i, b]
                            direct[r, a * antennas + b] += (entry.real + entry.imag) * power[k]
    return known, passed, direct


@helper
def lay_out(
    channel: Packs,
    estimated: Packs,
    steady: Array,
    power: Array,
    serving: Array,
    partners: Array,
    style: int,
) -> LinkModel:
    """The links. `steady` is the line of sight or the block's estimates, or has no APs."""
    known, passed, direct = _as_maps(channel, estimated, steady, power, style)
    rows = len(known)
    gram = dots(known, flat_identity(1, steady.shape[2], 1.0))
    strength, share, scale = traces(gram), traces(direct), new_table(rows, 1)
    for r in range(rows):
        strength[r, 0] = at_least(strength[r, 0], 0.0)
        scale[r, 0] = 1.0 / (strength[r, 0] + TINY)
        share[r, 0] = clamp(share[r, 0] * scale[r, 0], 0.0, 1.0)
    signature = blend(scale, blend(flat_identity(rows, steady.shape[3], 1.0), known))
    served = link_table_of(serving)
    return LinkModel(
        known, passed, direct, served, partners, gram, strength, signature, share, style
    )


@helper
def _passing(leak: Table, link_sinr: Table, useful: Table, precoders: Stack) -> tuple[Stack, Table]:
    """(I + F Fᴴ U)⁻¹ for each link, and that times F Fᴴ. Here `precoders` are F for each link."""
    depth = traces(useful)
    for r in range(len(leak)):
        level = leak[r, LEAK.shift] - (0.15 + leak[r, LEAK.slope]) * log(1.0 + link_sinr[r, 0])
        level = exp(clamp(level, -12.0, 4.0))
        depth[r, 0] = level / (1.0 + 1e-4 * level * at_least(depth[r, 0], 0.0))
    softened = as_matrices(blend(depth, useful))
    error, _ = invert(plus_identity(sandwich(adjoint(precoders), softened)))
    left = sandwich(precoders, error)
    passing = product(left, softened)
    for r in range(len(leak)):
        for i in range(passing.shape[1]):
            for j in range(passing.shape[1]):
                passing[r, i, j] *= -1.0
    return plus_identity(passing), as_table(left)


@helper
def hear(
    graph: LinkModel,
    leak: Table,
    link_sinr: Table,
    useful: Table,
    precoders: Stack,
    covariance: Table,
) -> Hearing:
    """What the APs make of the precoders, from their `covariance` for each link."""
    rows, num_ues = len(covariance), len(graph.partners)
    received, passing = blend(covariance, graph.passed), precoders
    signal = dots(graph.gram, covariance)
    if graph.style:
        passing, left = _passing(leak, link_sinr, useful, precoders)
        add(received, blend(left, graph.known))
    total = sum_at_aps(received, num_ues)
    load, side = traces(total), side_of(total)
    for b in range(len(load)):
        load[b, 0] = 1.0 + at_least(load[b, 0] * (1 / side), 0.0)
    for r in range(rows):
        signal[r, 0] = at_least(signal[r, 0], 0.0)
    if not graph.style:
        clarity, steady = dots(graph.signature, total), dots(graph.direct, covariance)
        for r in range(rows):
            met = clarity[r, 0] - steady[r, 0] * graph.steady_share[r, 0]
            clarity[r, 0] = 1.0 / (1.0 + at_least(met, 0.0))
        return Hearing(passing, passing, clarity, blend(clarity, graph.gram), signal, load)
    for b in range(len(load)):
        for i in range(side):
            total[b, i * (side + 1)] += 1.0 + 1e-5 * load[b, 0]
    inverse, _ = invert(as_matrices(total))
    flat = as_table(inverse)
    clarity = dots(graph.signature, flat)
    for r in range(rows):
        clarity[r, 0] = at_least(clarity[r, 0], 0.0)
    return Hearing(passing, inverse, clarity, dots(graph.known, flat), signal, load)


@helper
def harm_to_others(
    graph: LinkModel, heard: Hearing, stake: Table, trust: Table, cost: Table
) -> Table:
    """What each UE's directions cost the others. `trust` is zero on links that do not serve."""
    rows, num_ues = len(trust), len(graph.partners)
    stakes = to_links(stake, num_ues, rows)
    if graph.style:
        exposed = sum_at_aps(blend(trust, blend(stakes, graph.known)), num_ues)
        weight = as_table(sandwich(heard.inverse, as_matrices(exposed)))
        prices = as_table(sandwich(adjoint(heard.passing), as_matrices(dots(graph.known, weight))))
        add(prices, dots(graph.passed, weight))
    else:
        sensitivity = dots(heard.useful, stakes)
        for r in range(rows):
            sensitivity[r, 0] = trust[r, 0] * heard.clarity[r, 0] * at_least(sensitivity[r, 0], 0.0)
        weight = sum_at_aps(blend(sensitivity, graph.signature), num_ues)
        prices = dots(graph.passed, weight)
        for r in range(rows):
            for d in range(prices.shape[1]):
                prices[r, d] -= sensitivity[r, 0] * graph.steady_share[r, 0] * graph.direct[r, d]
    return sum_at_ues(cost, prices, num_ues)
