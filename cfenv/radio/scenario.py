"""A distribution over networks. The defaults are those of Wang et al. (2023)."""

import numpy as np

from cfenv.arrays import Seed
from cfenv.radio.batch import NetworkBatch
from cfenv.radio.drawing import draw_networks
from cfenv.radio.network import Network
from cfenv.radio.parameters import Parameters
from cfenv.validation import whole_number


class Scenario(Parameters):
    """How networks are drawn. Lengths are in metres and powers in watts.

    >>> Scenario(num_aps=8, num_ues=4).draw(seed=0).correlation.shape
    (8, 4, 8, 8)
    """

    def draw(self, seed: Seed = None, *, backend: str = "compiled") -> Network:
        """Draw one random network, a "drop".

        Args:
            seed: a whole number or a NumPy generator; None takes fresh entropy.
            backend: "compiled", or "numpy" for the readable formulas.

        Returns:
            The network.
        """
        batch = NetworkBatch(1, self.shape, self.features)
        draw_networks(self, [generator(seed)], batch, np.arange(1), backend=backend)
        return batch[0]


def generator(seed: Seed) -> np.random.Generator:
    """A random generator from a seed; a generator passes through."""
    if seed is None or isinstance(seed, np.random.Generator):
        return np.random.default_rng(seed)
    return np.random.default_rng(whole_number("seed", seed, 0))
