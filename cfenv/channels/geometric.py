"""Channels whose directions come from the map: local scattering, and lines of sight."""

import math
from collections.abc import Sequence

import numpy as np

from cfenv.channels.base import ChannelModel, Sites
from cfenv.channels.batch import NetworkBatch
from cfenv.formulas.arrays import Geometry, bessel_series, lines_of_sight, scattered_links
from cfenv.kernels import arrays as compiled
from cfenv.kernels.jit import uses_kernels
from cfenv.support.arrays import Array
from cfenv.support.registry import register
from cfenv.support.validation import check_shapes


@register
class LocalScattering(ChannelModel):
    """Waves come from around the straight line between the AP and the UE, at both ends."""

    name = "local-scattering"
    ignored_fields = "scenes", "bases", "dominant_share"

    def draw_into(
        self, batch: NetworkBatch, rows: Array, drops: Sequence[Sites], backend: str
    ) -> Array:
        for row, sites in zip(rows, drops, strict=True):
            (geometry, gains), out = _checked(batch, sites, sites.gains), batch.correlation[row]
            spread, antennas = math.radians(sites.scenario.angular_spread), batch.shape[2:]
            if uses_kernels(backend):
                terms = [bessel_series(count, spread) for count in antennas]
                links = out.reshape(-1, *out.shape[2:])
                compiled.scattered_links(links, geometry[:], gains, *terms)
            else:
                out[:] = scattered_links(geometry, gains, *antennas, spread)
        return np.array([sites.gains for sites in drops])


def add_lines_of_sight(
    batch: NetworkBatch, row: int, sites: Sites, gains: Array, backend: str = "compiled"
) -> None:
    """Move a share of each link's power, `gains` (M, K), into its `lines_of_sight`."""
    geometry, gains = _checked(batch, sites, gains)
    correlation, steady = batch.correlation[row], batch.line_of_sight[row]
    factor = sites.scenario.rician_factor_db, sites.scenario.rician_decay_db
    if uses_kernels(backend):
        compiled.split_off_lines_of_sight(correlation, steady, geometry[:], gains, *factor)
    else:
        steady[:], left = lines_of_sight(geometry, gains, *batch.shape[2:], *factor)
        correlation *= left[..., None, None]


def _checked(batch: NetworkBatch, sites: Sites, gains: Array) -> tuple[Geometry, Array]:
    geometry, links = sites.geometry(), batch.shape[:2]
    arrays = {"gains": (gains, links), "heights": (geometry.heights, links)}
    check_shapes(arrays | {"positions": (geometry.positions, (sum(links), 2))})
    return geometry, np.array(gains, float, order="C")
