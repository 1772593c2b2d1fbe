"""Precoders that need no optimisation. Each is complex (K, N, N) at full power."""

import numpy as np

from cfenv.channels.network import Network
from cfenv.channels.scenario import generator
from cfenv.formulas.algebra import squared_norm
from cfenv.support.arrays import Array, Seed


def no_precoding(network: Network) -> Array:
    """Equal power on every antenna.

    Args:
        network: the links, pilots and power limits.

    Returns:
        Complex precoders, (K, N, N), in √W.
    """
    return network.no_precoding()


def random_precoders(network: Network, seed: Seed = None) -> Array:
    """Independent complex Gaussian entries.

    Args:
        network: the links, pilots and power limits.
        seed: a whole number or a NumPy generator.

    Returns:
        Complex precoders, (K, N, N), in √W.
    """
    shape = (network.num_ues, network.ue_antennas, 2 * network.ue_antennas)
    matrices = generator(seed).standard_normal(shape).view(complex)
    return matrices * np.sqrt(network.max_power / squared_norm(matrices))[:, None, None]


def transmit_directions(network: Network) -> Array:
    """The eigenvectors of each UE's Σ_m E{Hᴴ H}, strongest first, (K, N, N)."""
    _, num_ues, rows, antennas = network.shape
    blocks = network.total_correlation.sum(0).reshape(num_ues, antennas, rows, antennas, rows)
    return np.linalg.eigh(np.einsum("kaibi->kba", blocks))[1][..., ::-1]


def eigenbeam(network: Network) -> Array:
    """One stream, in the UE's strongest transmit direction.

    Args:
        network: the links, pilots and power limits.

    Returns:
        Complex precoders, (K, N, N), in √W.
    """
    first_column = np.arange(network.ue_antennas) == 0
    return transmit_directions(network) * first_column * np.sqrt(network.max_power)[:, None, None]
