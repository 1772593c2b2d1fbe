"""Large-scale fading decoding: each AP combines locally, and a central unit weighs the results.

A first layer with combiners V is summed up by its moments: the coupling Λ_mkl = E{V_mkᴴ H_ml}
for the partners l of k, (B, M, K, G, N, N), and the rest of the covariance, D, (B, M, K, N, N).
"""

from collections.abc import Callable, Iterable
from typing import NamedTuple, cast

from cfenv.formulas.algebra import (
    SAMPLED_SCALE,
    adjoint,
    indices,
    load_diagonal,
    moved,
    rate_from_error,
    trace,
)
from cfenv.formulas.decompositions import inverse, solve
from cfenv.formulas.estimation import Sharing, Statistics
from cfenv.formulas.links import received, transmitted, with_noise
from cfenv.support.arrays import Tensor


class Moments(NamedTuple):
    """What the central unit gets from AP m about UE k: U s plus a disturbance of covariance D.

    The symbols s are those of the G UEs on k's pilot, k's own last. So the covariance of all that
    the AP forwards is D + U Uᴴ.

    Attributes:
        signal: U, complex (B, M, K, N, GN). It is zero where the AP does not serve the UE.
        disturbance: D, complex (B, M, K, N, N).
        gains: each link's mean gain for one pair of antennas, relative to the noise, (B, M, K).
    """

    signal: Tensor
    disturbance: Tensor
    gains: Tensor


Forward = Callable[[Moments], Moments]


class Decoding(NamedTuple):
    """The optimal second layer."""

    solved: Tensor  # D⁻¹ U, (B, M, K, N, GN)
    columns: Tensor  # the UE's own columns of J, (B, K, GN, N)

    @property
    def error(self) -> Tensor:
        """The MSE matrices E, (B, K, N, N)."""
        return self.columns[..., -self.columns.shape[-1] :, :]

    @property
    def weights(self) -> Tensor:
        """The LSFD weights A, (B, M, K, N, N)."""
        return self.solved @ self.columns[:, None]

    @property
    def rates(self) -> Tensor:
        """Each UE's rate in nats, (B, K)."""
        return rate_from_error(self.error)


def side_by_side(matrices: Tensor) -> Tensor:
    """(..., G, r, c) as (..., r, Gc)."""
    return matrices.swapaxes(-3, -2).reshape(*matrices.shape[:-3], matrices.shape[-2], -1)


def coherent_signal(coupling: Tensor, sharing: Sharing, precoders: Tensor) -> Tensor:
    """U_mk = [Λ_mkl F_l for each partner l], (B, M, K, N, GN)."""
    batch, num_aps, num_ues, places, antennas, _ = coupling.shape
    # One tall product for each UE and partner is far quicker than M small ones.
    tall = moved(coupling, 1, 3).reshape(batch, num_ues, places, -1, antennas)
    signal = tall @ sharing.gather(precoders[:, None])[:, 0]
    signal = signal.reshape(batch, num_ues, places, num_aps, antennas, antennas)
    return side_by_side(moved(signal, 3, 1))


def decode(signal: Tensor, disturbance: Tensor) -> Decoding:
    """J = (I + Σ_m Uᴴ D⁻¹ U)⁻¹, whose last N×N block is E, and A_mk = D⁻¹ U J[:, −N:]."""
    batch, num_aps, num_ues, antennas, width = signal.shape
    solved = solve(disturbance, signal)
    left, right = (x.swapaxes(1, 2).reshape(batch, num_ues, -1, width) for x in (signal, solved))
    if width > num_aps * antennas:
        # More partners than APs: count theirs as disturbance, in a system of side MN, not GN.
        others = with_noise(right[..., :-antennas] @ adjoint(left[..., :-antennas]))
        left, right = left[..., -antennas:], solve(others, right[..., -antennas:])
        solved = right.reshape(batch, num_ues, num_aps, antennas, antennas).swapaxes(1, 2)
    return Decoding(solved, inverse(with_noise(adjoint(left) @ right))[..., -antennas:])


def _decode_forwarded(
    statistics: Statistics,
    signal: Tensor,
    disturbance: Tensor,
    scale: Tensor,
    forward: Forward | None,
) -> Decoding:
    """`decode` what `forward` makes of the served links. `scale` is the size of D's terms."""
    signal = statistics.served(signal)
    if forward is not None:
        blocks, antennas = statistics.channel, statistics.ue_antennas
        rows = round(blocks.shape[-1] ** 0.5)
        gains = blocks[..., :: antennas + 1, :: rows + 1].real.mean((-2, -1))
        signal, disturbance, _ = forward(Moments(signal, disturbance, gains))
        signal, scale = statistics.served(signal), scale + trace(disturbance)
    if statistics.fidelity is not None:
        # The quantiser's output over √g: D̃ = D + (1 − g) U Uᴴ, beside the signal √g U.
        kept = statistics.fidelity[..., None, None]
        lost = (1 - kept) * (signal @ adjoint(signal))
        signal, disturbance, scale = kept**0.5 * signal, disturbance + lost, scale + trace(lost)
    return decode(signal, load_diagonal(disturbance, scale))


def mr_coupling(statistics: Statistics) -> Tensor:
    """Λ_mkl[a, b] = the trace of block (b, a) of X_ml X_mkᴴ, for V = Ĥ.

    A line of sight adds G = H̄ᴴ H̄ to Λ_mkk alone, as the phases of two links are independent.
    """
    root = statistics.root
    rows = root.reshape(*root.shape[:3], statistics.ue_antennas, -1)
    coupling = statistics.sharing.products(rows.conj(), rows.mT)
    if statistics.line_of_sight is None:
        return coupling
    is_own = indices(coupling.shape[3], coupling) == coupling.shape[3] - 1
    return coupling + direct_gain(statistics)[:, :, :, None] * is_own[:, None, None]


def direct_gain(statistics: Statistics) -> Tensor:
    """G = H̄ᴴ H̄, (B, M, K, N, N)."""
    steady = cast(Tensor, statistics.line_of_sight)
    return adjoint(steady) @ steady


def mr_decoding(
    statistics: Statistics, coupling: Tensor, precoders: Tensor, forward: Forward | None = None
) -> Decoding:
    """MR in closed form, with D = tx(R̂, rx(R)), less G F̄ G as a line of sight does not fade."""
    covariance = (precoders @ adjoint(precoders))[:, None]
    total = with_noise(received(statistics.channel, covariance))
    scale = trace(coupling[:, :, :, -1]) * trace(total)[..., None]
    disturbance = transmitted(statistics.estimated, total)
    if statistics.line_of_sight is not None:
        steady = direct_gain(statistics) @ precoders[:, None]
        disturbance = disturbance - steady @ adjoint(steady)
    signal = coherent_signal(coupling, statistics.sharing, precoders)
    return _decode_forwarded(statistics, signal, disturbance, scale, forward)


def at_each_ap(matrices: Tensor) -> Tensor:
    """All UEs' matrices side by side: (B, M, K, S, L, N) as (B, M, S, L, KN)."""
    return side_by_side(matrices.swapaxes(2, 3))


def stack_samples(matrices: Tensor) -> Tensor:
    """(B, M, K, S, L, N) as (B, M, K, SL, N), so that a product sums over the samples."""
    return matrices.reshape(*matrices.shape[:3], -1, matrices.shape[-1])


def apply_at_each_ap(operator: Tensor, matrices: Tensor) -> Tensor:
    """operator (B, M, S, L, L) times each UE's matrices (B, M, K, S, L, N)."""
    product = operator @ at_each_ap(matrices)
    split = product.reshape(*product.shape[:-1], -1, matrices.shape[-1])
    return moved(split, 4, 2)


def local_covariance(statistics: Statistics, estimates: Tensor, precoders: Tensor) -> Tensor:
    """Q_m = Σ_l Ĥ_ml F̄_l Ĥ_mlᴴ + rx_m(C), (B, M, S, L, L), for estimates (B, M, K, S, L, N)."""
    precoded = (stack_samples(estimates) @ precoders[:, None]).reshape(estimates.shape)
    effective = at_each_ap(precoded)
    noise = with_noise(received(statistics.error, (precoders @ adjoint(precoders))[:, None]))
    return effective @ adjoint(effective) + noise[:, :, None]


def sampled_decoding(
    statistics: Statistics,
    chunks: Iterable[Tensor],
    precoders: Tensor,
    mmse: bool = True,
    forward: Forward | None = None,
) -> tuple[Decoding, Tensor]:
    """The decoding and Λ, from chunks of sampled estimates (B, M, K, S, L, N).

    V = Q⁻¹ Ĥ if `mmse`, else Ĥ. Λ_mkl = mean V_mkᴴ Ĥ_ml and D = mean Vᴴ Q V − U Uᴴ.
    """
    coupling = power = cast(Tensor, 0)
    count = 0
    for estimates in chunks:
        covariance = local_covariance(statistics, estimates, precoders)
        operator = inverse(covariance) if mmse else covariance
        plain = stack_samples(estimates)
        filtered = adjoint(stack_samples(apply_at_each_ap(operator, estimates)))
        combiners = filtered if mmse else adjoint(plain)
        moments = statistics.sharing.products(combiners, plain)
        coupling = coupling + moments
        power = power + (moments[:, :, :, -1] if mmse else filtered @ plain)
        count += estimates.shape[3]
    coupling, power = coupling / count, power / count
    signal = coherent_signal(coupling, statistics.sharing, precoders)
    disturbance, scale = power - signal @ adjoint(signal), SAMPLED_SCALE * trace(power)
    return _decode_forwarded(statistics, signal, disturbance, scale, forward), coupling
