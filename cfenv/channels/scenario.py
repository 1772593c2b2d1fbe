"""A distribution over networks. The defaults are those of Wang et al. (2023)."""

import numpy as np
from numpy.typing import ArrayLike

from cfenv.channels.drawing import draw_networks
from cfenv.radio.batch import NetworkBatch
from cfenv.radio.network import Network
from cfenv.radio.parameters import Parameters
from cfenv.support.arrays import Seed
from cfenv.support.validation import finite_array, whole_number


class Scenario(Parameters):
    """How networks are drawn. Lengths are in metres and powers in watts.

    >>> Scenario(num_aps=8, num_ues=4).draw(seed=0).correlation.shape
    (8, 4, 8, 8)
    """

    def draw(
        self, seed: Seed = None, *, backend: str = "compiled", positions: ArrayLike | None = None
    ) -> Network:
        """Draw one random network, a "drop".

        Args:
            seed: a whole number or a NumPy generator; None takes fresh entropy.
            backend: "compiled", or "numpy" for the readable formulas.
            positions: those of the APs and then of the UEs, in metres, (M + K, 2). The same seed
                gives the same other random numbers, so the links change little with small moves.


        Returns:
            The network.
        """
        batch = NetworkBatch(1, self.shape, self.features)
        sites = self.num_aps + self.num_ues, 2
        given = (
            None if positions is None else finite_array("positions", positions, sites, float)[None]
        )
        draw_networks(
            self, [generator(seed)], batch, np.arange(1), positions=given, backend=backend
        )
        if given is not None and (batch.positions != given).any():
            raise ValueError(
                f"fading is {self.fading!r}, which has its own positions: leave them out"
            )
        return batch[0]


def generator(seed: Seed) -> np.random.Generator:
    """A random generator from a seed; a generator passes through."""
    if seed is None or isinstance(seed, np.random.Generator):
        return np.random.default_rng(seed)
    return np.random.default_rng(whole_number("seed", seed, 0))
