"""The random numbers behind sampled channel estimates."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from cfenv.arrays import Array, Seed
from cfenv.radio.network import Network
from cfenv.radio.scenario import generator

MAX_SAMPLES = 10_000_000
CHUNK_BYTES = 16_000_000
# Estimates are kept between calls up to this size, and drawn again from their seed past it.
KEPT_BYTES = 256_000_000


def white_noise(network: Network, count: int, rng: np.random.Generator) -> Array:
    """Unit complex Gaussian z, (count, M, P, NL): one vector for each block, AP and pilot."""
    shape = (count, network.num_aps, network.num_pilots, 2 * network.correlation.shape[2])
    parts = rng.standard_normal(shape)
    parts *= math.sqrt(0.5)
    return parts.view(complex)


class Noise:
    """A fixed sequence of `count` draws of `white_noise`, which iterates in chunks."""

    def __init__(self, network: Network, count: int, seed: Seed) -> None:
        if count > MAX_SAMPLES:
            raise ValueError(f"samples is {count}: give at most {MAX_SAMPLES}")
        self.count = count
        self._network = network
        self._entropy = generator(seed).integers(2**63, size=2)
        sample_bytes = 16 * (network.num_aps + 7) * math.prod(network.shape[1:])
        self._chunk = max(1, CHUNK_BYTES // sample_bytes)
        self.worth_keeping = count * sample_bytes <= KEPT_BYTES

    def __iter__(self) -> Iterator[Array]:
        rng = np.random.default_rng(self._entropy)
        for start in range(0, self.count, self._chunk):
            yield white_noise(self._network, min(self._chunk, self.count - start), rng)


class Chunks:
    """Chunks of estimates, made from `noise` by `transform` on first use."""

    def __init__(self, noise: Noise, transform: Callable[[Array], Array]) -> None:
        self.noise = noise
        self._transform = transform
        self._kept: list[Array] | None = None

    def __iter__(self) -> Iterator[Array]:
        if not self.noise.worth_keeping:
            return map(self._transform, self.noise)
        if self._kept is None:
            self._kept = [self._transform(chunk) for chunk in self.noise]
        return iter(self._kept)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_kept": None}
