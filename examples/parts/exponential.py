"""A channel model of your own: antennas are the less alike, the further apart they are."""

import numpy as np

import cfenv
from cfenv import Array

NEIGHBOUR_CORRELATION = 0.7


def line_array(antennas: int, angles: Array) -> Array:
    """The correlation, (..., antennas, antennas), of waves that come from around `angles`."""
    apart = np.subtract.outer(np.arange(antennas), np.arange(antennas))
    phases = np.pi * np.sin(angles)[..., None, None] * apart
    return NEIGHBOUR_CORRELATION ** abs(apart) * np.exp(1j * phases)


@cfenv.register
class Exponential(cfenv.ChannelModel):
    """The exponential model at both ends of each link. Every UE faces a random way."""

    name = "exponential"

    def draw(self, sites: cfenv.Sites) -> Array:
        """Each link's correlation, (M, K, NL, NL)."""
        num_aps, num_ues, rows, antennas = sites.scenario.shape
        bearings = np.arctan2(sites.offsets[..., 1], sites.offsets[..., 0])
        at_aps = line_array(rows, bearings)
        at_ues = line_array(antennas, bearings + sites.rng.uniform(0, 2 * np.pi, num_ues))
        links = np.einsum("mk,mkab,mkij->mkaibj", sites.gains, at_ues, at_aps)
        return links.reshape(num_aps, num_ues, antennas * rows, antennas * rows)
