"""The random numbers behind sampled channel estimates."""

import math
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import numpy as np

from cfenv.channels.network import Network
from cfenv.channels.scenario import generator
from cfenv.formulas.noise import STRIDE
from cfenv.kernels.forms import form_of
from cfenv.support.arrays import Array, Seed

Made = TypeVar("Made")
MAX_SAMPLES = 10_000_000
CHUNK_BYTES = 16_000_000
# Estimates are kept between calls up to this size, and drawn again from their seed past it.
KEPT_BYTES = 256_000_000
# The fast stream comes in chunks that stay in the processor's cache.
_CACHED_BYTES = 2_000_000


def white_noise(network: Network, count: int, rng: np.random.Generator) -> Array:
    """Unit complex Gaussian z, (count, M, P, NL): one vector for each block, AP and pilot."""
    shape = (count, network.num_aps, network.num_pilots, 2 * network.correlation.shape[2])
    parts = rng.standard_normal(shape)
    parts *= math.sqrt(0.5)
    return parts.view(complex)


class FastSeed(int):
    """A seed whose `Noise` comes from `fast_white_noise`."""


def fast_white_noise(network: Network, count: int, key: int, start: int) -> Array:
    """`white_noise` from a quicker stream: that of `key`, from its block `start` on."""
    shape = (count, network.num_aps, network.num_pilots, network.correlation.shape[2])
    out, skipped = np.empty(math.prod(shape), complex), start * math.prod(shape[1:])
    form_of("noise").fill_normal(out, np.uint64((key + skipped * int(STRIDE)) % 2**64))
    return out.reshape(shape)


def random_phases(network: Network, count: int, rng: np.random.Generator) -> Array:
    """e^{jφ}, (count, M, K): the phase of each line of sight in each block."""
    return np.exp(2j * np.pi * rng.random((count, network.num_aps, network.num_ues)))


def draw_block(network: Network, scattered: Callable[[Array], Array], seed: Seed) -> Array:
    """One block's estimates, (M, K, L, N). `scattered` makes that part of one `white_noise`."""
    rng = generator(seed)
    block = scattered(white_noise(network, 1, rng))
    if network.line_of_sight is None:
        return block
    return block + random_phases(network, 1, rng)[0, ..., None, None] * network.line_of_sight


class Noise:
    """A fixed sequence of `count` draws of `white_noise`, which iterates in chunks."""

    def __init__(self, network: Network, count: int, seed: Seed) -> None:
        if count > MAX_SAMPLES:
            raise ValueError(f"samples is {count}: give at most {MAX_SAMPLES}")
        self.count = count
        self._network, self.is_fast = network, isinstance(seed, FastSeed)
        self._entropy: Any = [seed] if self.is_fast else generator(seed).integers(2**63, size=2)
        sample_bytes = 16 * (network.num_aps + 7) * math.prod(network.shape[1:])
        self._chunk = max(1, CHUNK_BYTES // sample_bytes)
        if self.is_fast:
            self._chunk = min(self._chunk, max(8, _CACHED_BYTES // sample_bytes // 4 * 4))
        self.worth_keeping = count * sample_bytes <= KEPT_BYTES

    def __iter__(self) -> Iterator[Array]:
        rng = None if self.is_fast else np.random.default_rng(self._entropy)
        for start in range(0, self.count, self._chunk):
            count = min(self._chunk, self.count - start)
            if rng is None:
                yield fast_white_noise(self._network, count, self._entropy[0], start)
            else:
                yield white_noise(self._network, count, rng)

    def phases(self) -> Iterator[Array]:
        """The `random_phases` that go with the chunks."""
        rng = np.random.default_rng([*self._entropy, 1])
        for start in range(0, self.count, self._chunk):
            yield random_phases(self._network, min(self._chunk, self.count - start), rng)

    def mapped(self, transform: Callable[..., Made]) -> Iterator[Made]:
        """`transform` of each chunk of white noise and, with a line of sight, of its phases."""
        if self._network.line_of_sight is None:
            return map(transform, self)
        return map(transform, self, self.phases())


class Chunks:
    """Chunks of estimates, made from `noise` by `transform` on first use."""

    _was_read = False

    def __init__(self, noise: Noise, transform: Callable[..., Array]) -> None:
        self.noise = noise
        self._transform = transform
        self._kept: list[Array] | None = None

    def __iter__(self) -> Iterator[Array]:
        # Training mostly reads the fast stream once, which is quicker if nothing is kept.
        is_first, self._was_read = not self._was_read, True
        if not self.noise.worth_keeping or (self.noise.is_fast and is_first):
            return self.noise.mapped(self._transform)
        if self._kept is None:
            self._kept = list(self.noise.mapped(self._transform))
        return iter(self._kept)

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "_kept": None}
