"""A constraint: each UE's exposure of its user's body, tr(Fᴴ S F), must stay under a limit.

The model is that of Ying, Love and Hochwald (2015), "Closed-loop precoding and capacity analysis
for multiple-antenna wireless systems with user radiation exposure constraints". Here, S is largest
where neighbouring antennas send in phase.
"""

from dataclasses import dataclass

import numpy as np

import cfenv
from cfenv import Network, Tensor


@dataclass(frozen=True)
class ExposureLimited(cfenv.Precoders):
    """Precoders that are scaled down to an exposure of `watts`, if they would pass it."""

    name = "exposure-limited"
    watts: float = 0.05
    coupling: float = 0.9

    def exposure(self, precoders: Tensor) -> Tensor:
        """tr(Fᴴ S F) for each UE, (K,), in NumPy or in torch."""
        antennas = np.arange(precoders.shape[-2])
        matrix = self.coupling ** abs(antennas[:, None] - antennas) + 0j
        weighted = cfenv.array_namespace(precoders).asarray(matrix) @ precoders
        return (precoders.conj() * weighted).real.sum((-2, -1))

    def limit(self, network: Network, precoders: Tensor) -> Tensor:
        excess = (self.exposure(precoders) / self.watts).clip(min=1)
        return precoders * excess[:, None, None] ** -0.5


# The limit holds for the pilots too. I-WMMSE's updates ignore it, so the reference is `gradient`.
TASK = cfenv.load_task("small", decisions=(ExposureLimited(),))

if __name__ == "__main__":
    cfenv.check_part(ExposureLimited(), joint_pilots=True)
    print(cfenv.evaluate("no-precoding", "iwmmse", tasks={"exposure": TASK}))
