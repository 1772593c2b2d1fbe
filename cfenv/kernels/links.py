"""The two linear maps of a link's correlation matrix A, (NL, NL), and their sums."""

from cfenv.kernels.indexing import quick
from cfenv.kernels.jit import helper, inlined
from cfenv.kernels.linalg import add_lane_sums, add_outer, fill, mirror, set_identity
from cfenv.kernels.packs import Packs, as_complex, splat
from cfenv.kernels.storage import complex_zeros, counting, zeros
from cfenv.support.arrays import Array


@inlined
def add_received(out: Packs, correlation: Packs, covariance: Packs) -> None:
    """out += E{H F̄ Hᴴ}, (L, L), in the lower triangle, for a transmit covariance F̄, (N, N)."""
    size = len(out)
    for i in range(size):
        for j in range(i):
            total = out[i, j]
            for a in range(len(covariance)):
                row = splat(0.0)
                for b in range(len(covariance)):
                    row += covariance[a, b] * correlation[a * size + i, b * size + j]
                total += row
            out[i, j] = total
        # On the diagonal, the terms (a, b) and (b, a) are conjugates.
        power = out[i, i].real
        for a in range(len(covariance)):
            power += covariance[a, a].real * correlation[a * size + i, a * size + i].real
            for b in range(a):
                power += 2.0 * (covariance[a, b] * correlation[a * size + i, b * size + i]).real
        out[i, i] = as_complex(power)


@inlined
def add_transmitted(out: Packs, correlation: Packs, weight: Packs) -> None:
    """out += E{Hᴴ Y H}, (N, N), in the lower triangle, for a weight Y, (L, L)."""
    size = len(weight)
    for a in range(len(out)):
        for b in range(a + 1):
            total = out[a, b]
            for j in range(size):
                for i in range(size):
                    total += weight[i, j] * correlation[b * size + j, a * size + i]
            out[a, b] = total


@inlined
def precode(out: Packs, estimates: Packs, precoders: Array, lower: bool) -> None:
    """out = [Ĥ_k F_k for each k], (rows, KN). `lower` says that each F_k is triangular."""
    (num_ues, antennas, _), entries = precoders.shape, quick(precoders)
    for k in range(num_ues):
        start = k * antennas
        for i in range(0, len(estimates), 2):
            below = min(i + 1, len(estimates) - 1)
            for n in range(antennas):
                first = second = splat(0.0)
                for a in range(n if lower else 0, antennas):
                    entry = entries[k, a, n]
                    first += estimates[i, start + a] * entry
                    second += estimates[below, start + a] * entry
                out[i, start + n], out[below, start + n] = first, second


@helper
def covariances(precoders: Array) -> Array:
    """F Fᴴ for each UE, (K, N, N)."""
    out = complex_zeros(precoders.shape)
    for k in range(len(precoders)):
        add_outer(out[k], precoders[k])
        mirror(out[k])
    return out


@helper
def received_from(correlation: Packs, ues: Array, precoders: Array) -> Packs:
    """Noise plus what each AP receives from `ues`, whose precoders these are: (M/8, L, L)."""
    size = correlation.shape[2] // precoders.shape[1]
    transmit = covariances(precoders)
    out = zeros((len(correlation), size, size))
    for b in range(len(correlation)):
        set_identity(out[b])
        for i in range(len(ues)):
            add_received(out[b], correlation[b, ues[i]], transmit[i])
        mirror(out[b])
    return out


@helper
def add_leakage_of(quadratic: Array, correlation: Packs, ues: Array, weight: Packs) -> None:
    """T_k += Σ_m E{H_mkᴴ Y_m H_mk} in the lower triangles, for k in `ues`; Y is (M/8, L, L)."""
    total = zeros(quadratic.shape[1:])
    for i in range(len(ues)):
        fill(total, splat(0.0))
        for b in range(len(correlation)):
            add_transmitted(total, correlation[b, ues[i]], weight[b])
        add_lane_sums(quadratic[i], total)


@inlined
def received_covariance(correlation: Packs, precoders: Array) -> Packs:
    """`received_from` all UEs, over links (M/8, K, NL, NL)."""
    return received_from(correlation, counting(len(precoders)), precoders)


@inlined
def add_leakage(quadratic: Array, correlation: Packs, weight: Packs) -> None:
    """`add_leakage_of` all UEs, in T, (K, N, N)."""
    add_leakage_of(quadratic, correlation, counting(len(quadratic)), weight)
