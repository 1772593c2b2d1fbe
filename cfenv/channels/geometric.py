"""Channels whose directions come from the map: local scattering, and lines of sight."""

import math
from collections.abc import Sequence

import numpy as np

from cfenv.arrays import Array
from cfenv.channels.base import ChannelModel, Sites
from cfenv.formulas.arrays import array_response, local_scattering
from cfenv.parts import register
from cfenv.radio.batch import NetworkBatch


@register
class LocalScattering(ChannelModel):
    """Waves come from around the straight line between the AP and the UE, at both ends."""

    name = "local-scattering"

    def draw_into(
        self, batch: NetworkBatch, rows: Array, drops: Sequence[Sites], backend: str
    ) -> Array:
        for row, sites in zip(rows, drops, strict=True):
            scenario, angles = sites.scenario, sites.angles()
            spread = math.radians(scenario.angular_spread)
            at_aps = local_scattering(scenario.ap_antennas, angles.at_aps, angles.elevation, spread)
            at_ues = local_scattering(scenario.ue_antennas, angles.at_ues, angles.elevation, spread)
            at_ues *= sites.gains[..., None, None]
            links = at_ues[..., :, None, :, None] * at_aps[..., None, :, None, :]
            batch.correlation[row] = links.reshape(batch.correlation.shape[1:])
        return np.array([sites.gains for sites in drops])


def add_lines_of_sight(batch: NetworkBatch, row: int, sites: Sites, gains: Array) -> None:
    """Move the share κ / (κ + 1) of each link's power, `gains` (M, K), into a line of sight.

    The Rician factor κ falls with the distance (Özdogan, Björnson and Zhang, 2019).
    """
    scenario, angles = sites.scenario, sites.angles()
    factor = 10 ** ((scenario.rician_factor_db - scenario.rician_decay_db * sites.distances) / 10)
    at_aps = array_response(scenario.ap_antennas, angles.at_aps, angles.elevation)
    at_ues = array_response(scenario.ue_antennas, angles.at_ues, angles.elevation)
    amplitude = np.sqrt(gains * factor / (factor + 1))[..., None, None]
    batch.line_of_sight[row] = amplitude * at_aps[..., :, None] * at_ues[..., None, :]
    batch.correlation[row] /= (factor + 1)[..., None, None]
