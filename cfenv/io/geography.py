"""Latitudes and longitudes as metres on a local plane."""

import numpy as np

from cfenv.support.arrays import Array

# The Earth as a sphere, which gives distances to within 0.6 %.
_METRES_PER_DEGREE = 6_371_009 * np.pi / 180
# A flat map serves a town. Sites further apart than this are usually a typing error.
_LARGEST_EXTENT = 100e3


def on_a_plane(degrees: Array, origin: Array) -> Array:
    """The metres east and north of `origin`, (sites, 2), from latitudes and longitudes."""
    for name, values, most in zip(("latitude", "longitude"), degrees.T, (90, 360), strict=True):
        if (wrong := abs(values) > most).any():
            raise ValueError(f"a {name} is {values[wrong][0]:g}: give decimal degrees up to {most}")
    north, east = ((degrees - origin + 180) % 360 - 180).T
    metres = _METRES_PER_DEGREE * np.stack([east * np.cos(np.radians(origin[0])), north], -1)
    if (distances := np.hypot(*metres.T)).max() > _LARGEST_EXTENT:
        raise ValueError(
            f"the site at {degrees[distances.argmax()].tolist()} is {distances.max() / 1e3:.0f} km "
            f"from the first: correct it, or keep to sites within {_LARGEST_EXTENT / 1e3:g} km"
        )
    return metres
