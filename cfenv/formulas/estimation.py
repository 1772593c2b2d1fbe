"""MMSE channel estimation with pilot contamination."""

from typing import NamedTuple

from cfenv.formulas.algebra import adjoint, constant, indices, library, moved
from cfenv.formulas.decompositions import cholesky, inverse, solve
from cfenv.formulas.links import by_blocks, steady_correlation, unstack, with_noise
from cfenv.support.arrays import Tensor


class Sharing(NamedTuple):
    """Who shares a pilot with whom. G is the size of the largest group."""

    groups: Tensor  # (B, K): each UE's pilot, from 0 without gaps
    partners: Tensor  # (B, K, G): the UEs on each UE's pilot, itself last
    present: Tensor  # (B, K, G): False in the places that a smaller group leaves unused

    @classmethod
    def of(cls, groups: Tensor, most: int | None = None) -> "Sharing":
        """The tables for pilot groups (B, K), which may be known to hold at `most` so many."""
        shared, ues = groups[:, :, None] == groups[:, None, :], indices(groups.shape[1], groups)
        order = ((1 * shared + (ues[:, None] == ues)) * len(ues) + ues).argsort(-1)
        partners = order[..., -(most or shared.sum(-1).max()) :]
        rows = indices(len(groups), groups)[:, None, None]
        return cls(groups, partners, shared[rows, ues[:, None], partners])

    def gather(self, values: Tensor) -> Tensor:
        """Each UE's partners' matrices: (B, M, K, r, c) to (B, M, K, G, r, c), zero if unused."""
        rows = indices(len(values), values)[:, None, None, None]
        aps = indices(values.shape[1], values)[:, None, None]
        return values[rows, aps, self.partners[:, None]] * self.present[:, None, ..., None, None]

    def products(self, left: Tensor, right: Tensor) -> Tensor:
        """left_k · right_l for k's partners l: (B, M, K, r, c) and (…, c, r) to (…, G, r, r)."""
        batch, num_aps, num_ues, side, inner = left.shape
        if self.partners.shape[-1] < num_ues:
            return left[:, :, :, None] @ self.gather(right)
        # All pairs count, so one product for each AP is far quicker, and needs no copies.
        tall, wide = (each.reshape(batch, num_aps, -1, inner) for each in (left, right.mT))
        pairs = (tall @ wide.mT).reshape(batch, num_aps, num_ues, side, num_ues, side)
        return self.pick(pairs.swapaxes(3, 4))

    def pick(self, pairs: Tensor) -> Tensor:
        """`gather` of matrices for each pair of UEs, (B, M, K, K, r, c)."""
        rows, aps, ues = (indices(count, pairs) for count in pairs.shape[:3])
        places = rows[:, None, None, None], aps[:, None, None], ues[:, None], self.partners[:, None]
        return pairs[places] * self.present[:, None, ..., None, None]


class Statistics(NamedTuple):
    """What the receivers know of the channels. R, R̂ and C are in `by_blocks` form."""

    sharing: Sharing
    ue_antennas: int
    root: Tensor  # X, (B, M, K, NL, NL): ĥ = X z, with one white z for each AP and pilot
    channel: Tensor  # R, plus h̄ h̄ᴴ with a line of sight
    estimated: Tensor  # R̂ = X Xᴴ, likewise
    error: Tensor  # C = R − R̂
    line_of_sight: Tensor | None = None  # H̄, (B, M, K, L, N)
    serving: Tensor | None = None  # (B, M, K): whether an AP takes part in decoding a UE
    fidelity: Tensor | None = None  # (B, M, K): g of each link's quantiser, under limited fronthaul

    def served(self, values: Tensor) -> Tensor:
        """Matrices of each link, (B, M, K, r, c), made zero where the AP does not serve the UE."""
        return values if self.serving is None else values * self.serving[..., None, None]


def _precode(pilots: Tensor, matrix: Tensor) -> Tensor:
    """(Pᵀ ⊗ I) · matrix, for P (B, K, N, T) and matrices (B, M, K, NL, c)."""
    rows = matrix.reshape(*matrix.shape[:3], pilots.shape[-2], -1)
    return (pilots.mT[:, None] @ rows).reshape(*matrix.shape[:3], -1, matrix.shape[-1])


def estimate(
    correlation: Tensor,
    sharing: Sharing,
    pilot_precoders: Tensor,
    line_of_sight: Tensor | None = None,
    serving: Tensor | None = None,
) -> Statistics:
    """With F̃ = F_pᵀ ⊗ I: Ψ = I + τ_p Σ_l F̃_l R_l F̃_lᴴ and X = √τ_p R F̃ᴴ chol(Ψ)⁻ᴴ.

    `correlation` is (B, M, K, NL, NL) and `pilot_precoders` is (B, K, N, N). An AP knows a line of
    sight exactly, so only the scattered part, `correlation`, is estimated.
    """
    heard, factor = _heard(correlation, sharing, _sent(sharing, pilot_precoders))
    root = adjoint(solve(factor, heard))
    return _from_root(correlation, sharing, pilot_precoders.shape[-1], root, line_of_sight, serving)


def _sent(sharing: Sharing, pilot_precoders: Tensor) -> Tensor:
    """√τ_p F_p."""
    length = pilot_precoders.shape[-1] * (library(sharing.groups).amax(sharing.groups, -1) + 1)
    return ((length * constant([1], pilot_precoders)) ** 0.5)[:, None, None, None] * pilot_precoders


def _heard(correlation: Tensor, sharing: Sharing, sent: Tensor) -> tuple[Tensor, Tensor]:
    """√τ_p F̃ R and chol(Ψ), both (B, M, K, NL, NL)."""
    heard = _precode(sent, correlation)
    return heard, cholesky(with_noise(sharing.gather(_precode(sent, adjoint(heard))).sum(3)))


def mismatched_estimates(
    true: tuple[Tensor, Tensor | None],
    guess: tuple[Tensor, Tensor | None],
    sharing: Sharing,
    pilot_precoders: Tensor,
    noise: Tensor,
    phases: Tensor,
) -> Tensor:
    """One block's Ĥ, (B, M, K, L, N), from APs that take a `guess` for the `true` links.

    Each is a correlation and any line of sight. The APs hear what `sample_estimates` stands for:
    y = chol(Ψ) z, and any line of sight that they do not expect. `noise` is z, (B, M, P, NL), and
    `phases` is (B, M, K).
    """
    (correlation, steady), (guessed, guessed_steady) = true, guess
    sent, rows = _sent(sharing, pilot_precoders), indices(len(noise), noise)[:, None]
    white = noise.swapaxes(1, 2)[rows, sharing.groups].swapaxes(1, 2)[..., None]
    received = _heard(correlation, sharing, sent)[1] @ white
    expected: Tensor | float = 0
    if guessed_steady is not None:
        expected = phases[..., None, None] * guessed_steady
    if steady is not None:
        surprise = (phases[..., None, None] * steady - expected).mT.reshape(white.shape)
        received = received + sharing.gather(_precode(sent, surprise)).sum(3)
    heard, factor = _heard(guessed, sharing, sent)
    stacked = adjoint(solve(factor, heard)) @ solve(factor, received)
    return unstack(stacked[..., 0], pilot_precoders.shape[-1]) + expected


def estimate_from_matrices(
    correlation: Tensor,
    pilot_matrices: Tensor,
    line_of_sight: Tensor | None = None,
    serving: Tensor | None = None,
) -> Statistics:
    """`estimate` for any pilots P, (B, K, N, τ_p), under which all UEs may be partners.

    With P̃ = Pᵀ ⊗ I: Ψ = I + Σ_l P̃_l R_l P̃_lᴴ and X = R P̃ᴴ chol(Ψ)⁻ᴴ, which is (NL, τ_p L).
    """
    xp, (batch, num_ues, antennas, _) = library(correlation), pilot_matrices.shape
    heard = _precode(pilot_matrices, correlation)
    psi = with_noise(_precode(pilot_matrices, adjoint(heard)).sum(2))
    root = adjoint(inverse(cholesky(psi))[:, :, None] @ heard)
    groups, partners, _ = Sharing.of(0 * indices(batch * num_ues, root).reshape(batch, -1), num_ues)
    # UEs whose pilots no chain of overlaps joins are independent, which samples would only blur.
    joined = abs(pilot_matrices[:, :, None] @ adjoint(pilot_matrices)[:, None]).sum((-2, -1))
    for _ in range(num_ues.bit_length()):
        joined = xp.sign(joined @ joined)
    rows, ues = indices(batch, root)[:, None, None], indices(num_ues, root)[:, None]
    sharing = Sharing(groups, partners, (joined[rows, ues, partners] > 0) | (partners == ues))
    return _from_root(correlation, sharing, antennas, root, line_of_sight, serving)


def _from_root(
    correlation: Tensor,
    sharing: Sharing,
    antennas: int,
    root: Tensor,
    line_of_sight: Tensor | None,
    serving: Tensor | None,
) -> Statistics:
    channel, estimated = by_blocks(correlation, antennas), by_blocks(root @ adjoint(root), antennas)
    error = channel - estimated
    if line_of_sight is not None:
        steady = by_blocks(steady_correlation(line_of_sight), antennas)
        channel, estimated = channel + steady, estimated + steady
    return Statistics(sharing, antennas, root, channel, estimated, error, line_of_sight, serving)


def sample_estimates(statistics: Statistics, noise: Tensor, phases: Tensor | None = None) -> Tensor:
    """Ĥ, (B, M, K, S, L, N), from unit complex Gaussian z, (B, S, M, P, NL), for P pilots.

    Under pilot matrices, those P vectors are one. A line of sight is added with the `phases`
    e^{jφ}, (B, S, M, K).
    """
    rows = indices(len(noise), noise)[:, None]
    noise = noise.reshape(*noise.shape[:3], -1, statistics.root.shape[-1])
    white = moved(noise, 1, 3).swapaxes(1, 2)[rows, statistics.sharing.groups]
    scattered = unstack(white.swapaxes(1, 2) @ statistics.root.mT, statistics.ue_antennas)
    if statistics.line_of_sight is None or phases is None:
        return scattered
    return (
        scattered + moved(phases, 1, 3)[..., None, None] * statistics.line_of_sight[:, :, :, None]
    )
