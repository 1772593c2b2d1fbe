"""A problem's random numbers, with which it is made again under other choices."""

from typing import Any, NamedTuple

import numpy as np

from cfenv.channels.network import Network
from cfenv.channels.scenario import generator
from cfenv.formulas.algebra import adjoint
from cfenv.formulas.estimation import Sharing, mismatched_estimates
from cfenv.formulas.links import unstack
from cfenv.receivers.decoder import Decoder
from cfenv.receivers.sampling import random_phases, white_noise
from cfenv.support.arrays import Array, Seed


class Draws(NamedTuple):
    """The arguments of `make_problem` that fix a problem's samples or its block."""

    samples: int
    seed: Any  # as `replayable` gives it
    backend: str
    drew_its_block: bool

    def decoder_on(self, network: Network, old: Decoder) -> Decoder:
        """A decoder like the `old` one, on another network and with the same random numbers."""
        estimates = old.estimates
        if estimates is not None and (_partners(old.network) != _partners(network)).any():
            rng = np.random.default_rng(self.replayed_seed())
            steady = self._line_of_sight(old.network, estimates, rng)
            own = np.random.default_rng(rng.integers(2**63))  # The episode draws on from `rng`.
            estimates = steady + estimated_again(estimates - steady, old.network, network, own)
        seed = self.replayed_seed()
        return old.receiver.problem(network, self.samples, seed, estimates, self.backend).decoder

    def estimated_with(self, true: Network, guess: Network) -> Array:
        """The block's estimates, (M, K, L, N), had the APs taken `guess` for the `true` links."""
        rng = generator(self.replayed_seed())
        white, phases = white_noise(true, 1, rng), random_phases(true, 1, rng)
        sharing, pilots = Sharing.of(true.groups[None]), true.pilot_precoders[None]
        return mismatched_estimates(_links(true), _links(guess), sharing, pilots, white, phases)[0]

    def replayed_seed(self) -> Seed:
        """The seed as it was before the problem drew from it."""
        if not isinstance(self.seed, tuple):
            return self.seed
        bits = self.seed[0](0)
        bits.state = self.seed[1]
        return np.random.Generator(bits)

    def _line_of_sight(self, network: Network, estimates: Array, rng: np.random.Generator) -> Any:
        """The steady part of the block's `estimates`, from the draws of `draw_block` if it can."""
        white_noise(network, 1, rng)
        if network.line_of_sight is None:
            return 0
        phases = random_phases(network, 1, rng)[0]
        if not self.drew_its_block:
            phases = np.exp(1j * np.angle((network.line_of_sight.conj() * estimates).sum((2, 3))))
        return phases[..., None, None] * network.line_of_sight


def replayable(seed: Seed) -> Any:
    """A seed, or a generator's kind and state before anything is drawn from it."""
    if isinstance(seed, np.random.Generator):
        return type(seed.bit_generator), seed.bit_generator.state
    return seed


def estimated_again(
    estimates: Array, old: Network, new: Network, rng: np.random.Generator
) -> Array:
    """One block's scattered estimates, (M, K, L, N), had its UEs sent the pilots of `new`.

    The block's channels are the `estimates` under `old` plus an error, which is drawn as the error
    of another block. UEs whose partners stay the same keep their estimates.
    """
    values, vectors = np.linalg.eigh(old.correlation)
    white = np.sqrt(0.5) * rng.standard_normal((*values.shape, 2)).view(complex)
    # The Hermitian root, as rounding may give an eigenvector any phase.
    other = (vectors * np.sqrt(values.clip(min=0))[..., None, :]) @ (adjoint(vectors) @ white)
    channels = estimates.mT.reshape(other.shape) + other - _estimate(old, other, rng)
    renewed = unstack(_estimate(new, channels, rng)[..., 0], old.ue_antennas)
    changed = (_partners(old) != _partners(new)).any(-1)
    return np.where(changed[:, None, None], renewed, estimates)


def _links(network: Network) -> tuple[Array, Array | None]:
    steady = network.line_of_sight
    return network.correlation[None], None if steady is None else steady[None]


def _partners(network: Network) -> Array:
    return network.groups[:, None] == network.groups


def _estimate(network: Network, channels: Array, rng: np.random.Generator) -> Array:
    """Send pilots over channels (M, K, NL, 1), and estimate them: ĥ = R F̃ᴴ Ψ⁻¹ y."""
    sent = network.pilot_length**0.5 * np.kron(
        network.pilot_precoders.mT, np.eye(network.ap_antennas)
    )
    heard, shared = sent @ network.correlation, _partners(network).astype(float)
    psi = np.einsum("kl,mlab->mkab", shared, heard @ adjoint(sent)) + np.eye(sent.shape[-1])
    noise = white_noise(network, 1, rng)[0, :, network.groups].swapaxes(0, 1)[..., None]
    received = np.einsum("kl,mlab->mkab", shared, sent @ channels) + noise
    return adjoint(heard) @ np.linalg.solve(psi, received)
