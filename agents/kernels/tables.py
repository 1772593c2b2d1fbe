"""What the networks do to tables: dense layers, products, and messages along the graph."""

from typing import TypeAlias

from cfenv.kernels.indexing import quick
from cfenv.kernels.jit import helper, inlined
from cfenv.kernels.packs import WIDTH, Pack, Packs, lane_sum, splat
from cfenv.kernels.storage import block_count, floats, real_pack_empty, real_pack_zeros
from cfenv.support.arrays import Array

from .elementary import sigmoid

Table: TypeAlias = Packs


@inlined
def new_table(rows: int, features: int) -> Table:
    """A table of zeros."""
    return real_pack_zeros((rows, features))


@inlined
def blank_table(rows: int, features: int) -> Table:
    """Room for a table, all of which must be written."""
    return real_pack_empty((rows, features))


@inlined
def constant(value: float) -> Pack:
    """A real pack with `value` in every lane."""
    return splat(value).real


@helper
def table_of(values: Array) -> Table:
    """A table of UEs or APs, from plain numbers (count, features)."""
    out = new_table(block_count(len(values)), values.shape[1])
    lanes = quick(floats(out))
    for i in range(len(values)):
        for f in range(values.shape[1]):
            lanes[i // WIDTH, f, i % WIDTH] = values[i, f]
    return out


@helper
def link_table_of(values: Array) -> Table:
    """A table of links, from plain numbers (M, K, features)."""
    num_aps, num_ues, features = values.shape
    blocks = block_count(num_aps)
    out = new_table(num_ues * blocks, features)
    lanes = quick(floats(out))
    for k in range(num_ues):
        for m in range(num_aps):
            for f in range(features):
                lanes[k * blocks + m // WIDTH, f, m % WIDTH] = values[m, k, f]
    return out


@helper
def dense(x: Table, layer: Array) -> Table:
    """A linear `layer`, whose weights are (outputs, inputs + 1) with the bias last.

    It takes two rows and four outputs at a time, and computes any odd ones twice.
    """
    (rows, inputs), weights = x.shape, quick(layer)
    last = len(weights) - 1
    out = blank_table(rows, last + 1)
    for o in range(0, last + 1, 4):
        p, q, s = min(o + 1, last), min(o + 2, last), min(o + 3, last)
        for r in range(0, rows, 2):
            t = min(r + 1, rows - 1)
            ro = to = constant(weights[o, inputs])
            rp = tp = constant(weights[p, inputs])
            rq = tq = constant(weights[q, inputs])
            rs = ts = constant(weights[s, inputs])
            for i in range(inputs):
                upper, lower = x[r, i], x[t, i]
                ro, to = ro + upper * weights[o, i], to + lower * weights[o, i]
                rp, tp = rp + upper * weights[p, i], tp + lower * weights[p, i]
                rq, tq = rq + upper * weights[q, i], tq + lower * weights[q, i]
                rs, ts = rs + upper * weights[s, i], ts + lower * weights[s, i]
            out[r, o], out[r, p], out[r, q], out[r, s] = ro, rp, rq, rs
            out[t, o], out[t, p], out[t, q], out[t, s] = to, tp, tq, ts
    return out


@helper
def silu(x: Table) -> Table:
    """x · sigmoid(x), in place."""
    for r in range(len(x)):
        for f in range(x.shape[1]):
            x[r, f] *= sigmoid(x[r, f])
    return x


@helper
def add(x: Table, y: Table) -> Table:
    """x += y. If y is a table of APs and x one of links, each link gets its AP's values."""
    for r in range(len(x)):
        source = r % len(y)
        for f in range(x.shape[1]):
            x[r, f] += y[source, f]
    return x


@helper
def join(x: Table, y: Table) -> Table:
    """The features of x, and then those of y."""
    out = blank_table(len(x), x.shape[1] + y.shape[1])
    for r in range(len(x)):
        for f in range(x.shape[1]):
            out[r, f] = x[r, f]
        for f in range(y.shape[1]):
            out[r, x.shape[1] + f] = y[r, f]
    return out


@helper
def dots(x: Table, y: Table) -> Table:
    """The inner product of y with each of the vectors of that length that lie side by side in x.

    If y is a table of APs and x one of links, each link takes its AP's vector.
    """
    length = y.shape[1]
    out = blank_table(len(x), x.shape[1] // length)
    for r in range(len(x)):
        source = r % len(y)
        for c in range(out.shape[1]):
            total = constant(0.0)
            for d in range(length):
                total += x[r, c * length + d] * y[source, d]
            out[r, c] = total
    return out


@helper
def blend(shares: Table, x: Table) -> Table:
    """The sum of the vectors that lie side by side in x, each times its own feature of `shares`.

    With one share for each row, this scales x.
    """
    length = x.shape[1] // shares.shape[1]
    out = blank_table(len(x), length)
    for r in range(len(x)):
        for d in range(length):
            total = constant(0.0)
            for c in range(shares.shape[1]):
                total += shares[r, c] * x[r, c * length + d]
            out[r, d] = total
    return out


@helper
def sum_at_aps(links: Table, num_ues: int) -> Table:
    """Each AP's sum over its links."""
    blocks = len(links) // num_ues
    out = new_table(blocks, links.shape[1])
    for k in range(num_ues):
        for b in range(blocks):
            for f in range(links.shape[1]):
                out[b, f] += links[k * blocks + b, f]
    return out


@helper
def sum_at_ues(shares: Table, links: Table, num_ues: int) -> Table:
    """Each UE's sum over its links, each times the first feature of `shares`."""
    blocks = len(links) // num_ues
    out = new_table(block_count(num_ues), links.shape[1])
    lanes = quick(floats(out))
    for k in range(num_ues):
        for f in range(links.shape[1]):
            total = constant(0.0)
            for r in range(k * blocks, (k + 1) * blocks):
                total += shares[r, 0] * links[r, f]
            lanes[k // WIDTH, f, k % WIDTH] = lane_sum(total).real
    return out


@helper
def to_links(ues: Table, num_ues: int, rows: int) -> Table:
    """A table of links with that many `rows`, in which each has its UE's values."""
    out, lanes, blocks = blank_table(rows, ues.shape[1]), quick(floats(ues)), rows // num_ues
    for k in range(num_ues):
        for r in range(k * blocks, (k + 1) * blocks):
            for f in range(ues.shape[1]):
                out[r, f] = constant(lanes[k // WIDTH, f, k % WIDTH])
    return out


@helper
def sum_over_partners(partners: Array, links: Table) -> Table:
    """For each link, the sum over its AP's links to its UE's `partners`, (K, K)."""
    out, blocks = new_table(len(links), links.shape[1]), len(links) // len(partners)
    for k in range(len(partners)):
        for other in range(len(partners)):
            for b in range(blocks if partners[k, other] else 0):
                for f in range(links.shape[1]):
                    out[k * blocks + b, f] += links[other * blocks + b, f]
    return out


@helper
def mix_ues(shares: Array, ues: Table) -> Table:
    """The product of `shares`, (K, K), with a table of UEs."""
    columns, lanes = table_of(shares), quick(floats(ues))
    out = new_table(len(ues), ues.shape[1])
    for other in range(len(shares)):
        for u in range(len(ues)):
            for f in range(ues.shape[1]):
                out[u, f] += columns[u, other] * lanes[other // WIDTH, f, other % WIDTH]
    return out
