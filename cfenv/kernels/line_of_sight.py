"""What a line of sight H̄ adds to the kernels. It does not fade, and each AP knows its phase."""

from cfenv.kernels.jit import helper, kernel
from cfenv.kernels.lanes import pack_links
from cfenv.kernels.linalg import add_lane_sums, adjoint_multiply, fill, multiply, subtract_outer
from cfenv.kernels.packs import WIDTH, Packs, conj, splat
from cfenv.kernels.storage import floats, lane_count, packs, set_lane, zeros
from cfenv.support.arrays import Array


@kernel
def add_line_of_sight(channel: Array, estimated: Array, line_of_sight: Array) -> Array:
    """Add h̄ h̄ᴴ to R and R̂, (M/8, K, NL, NL), in place, for H̄, (M, K, L, N).

    Gives G = H̄ᴴ H̄, (M/8, K, N, N).
    """
    means, total, known = pack_links(line_of_sight), packs(channel), packs(estimated)
    blocks, num_ues, rows, antennas = means.shape
    direct = zeros((blocks, num_ues, antennas, antennas))
    for b in range(blocks):
        for k in range(num_ues):
            mean = means[b, k]
            adjoint_multiply(direct[b, k], mean, mean)
            for a in range(antennas):
                for i in range(rows):
                    for n in range(antennas):
                        for j in range(rows):
                            entry = mean[i, a] * conj(mean[j, n])
                            total[b, k, a * rows + i, n * rows + j] += entry
                            known[b, k, a * rows + i, n * rows + j] += entry
    return floats(direct)


@helper
def subtract_steady_part(
    quadratic: Array, direct: Packs, ues: Array, combiners: Packs, weights: Array
) -> None:
    """T_k −= Σ_m G_mk A_mk W_k A_mkᴴ G_mk in the lower triangles, for k in `ues`."""
    total, steady = zeros(quadratic.shape[1:]), zeros(quadratic.shape[1:])
    for i in range(len(ues)):
        fill(total, splat(0.0))
        for b in range(len(direct)):
            multiply(steady, direct[b, ues[i]], combiners[b, i])
            subtract_outer(total, steady)
        for a in range(len(total)):
            for n in range(a + 1):
                total[a, n] *= weights[i]
        add_lane_sums(quadratic[i], total)


@kernel
def add_to_samples(chunk: Array, line_of_sight: Array, phases: Array) -> None:
    """Add e^{jφ} H̄ to sampled estimates, (M/8, S, L, KN), in place. `phases` is (S, M, K)."""
    estimates, means = packs(chunk), pack_links(line_of_sight)
    blocks, num_ues, rows, antennas = means.shape
    turns = zeros((num_ues,))
    for b in range(blocks):
        for s in range(len(phases)):
            for lane in range(lane_count(len(line_of_sight), b)):
                for k in range(num_ues):
                    set_lane(turns, (k, lane), phases[s, b * WIDTH + lane, k])
            for k in range(num_ues):
                for i in range(rows):
                    for n in range(antennas):
                        estimates[b, s, i, k * antennas + n] += turns[k] * means[b, k, i, n]
